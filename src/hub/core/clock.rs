//! The core's time, which the driver sets.

use std::time::{Duration, Instant};

use crate::can::Timestamp;
use crate::net::StallWatch;

pub(super) struct Clock {
    now: Instant,
    started_at: Instant,
    /// The wall clock at the start, from which hub time counts on.
    start_time: Timestamp,
    stall: StallWatch,
}

impl Clock {
    pub(super) fn new(now: Instant, wall_time: Timestamp, max_frame_age: Duration) -> Self {
        Self { now, started_at: now, start_time: wall_time, stall: StallWatch::new(max_frame_age) }
    }

    /// A hub without peers sleeps, and that is no stall.
    pub(super) fn advance(&mut self, now: Instant, has_peers: bool) {
        self.now = self.now.max(now);
        if has_peers { self.stall.observe(self.now) } else { self.stall.rest() }
    }

    /// The time of the input being handled.
    #[inline]
    pub(super) fn now(&self) -> Instant {
        self.now
    }

    pub(super) fn since(&self, earlier: Instant) -> Duration {
        self.now.saturating_duration_since(earlier)
    }

    pub(super) fn uptime(&self) -> Duration {
        self.since(self.started_at)
    }

    /// In microseconds. It looks like a wall-clock time and never steps.
    pub(super) fn hub_time(&self) -> u64 {
        self.start_time.as_micros().saturating_add(self.uptime().as_micros() as u64)
    }

    /// How long what is read now may have waited, because the hub itself had stalled.
    pub(super) fn backlog(&self) -> Duration {
        self.stall.backlog(self.now)
    }

    pub(super) fn next_wake(&self) -> Option<Instant> {
        self.stall.next_wake()
    }
}
