//! The way of one transaction's or socket's frames to the bus.
//!
//! Only the next frame ever waits here, so dropping a `Sender` leaves nothing to run later but the one or two
//! frames that the kernel has.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use super::Write;
use crate::agent::port::Written;
use crate::base::clock::earliest;
use crate::can::{Frame, take_echoed};

/// How long the bus may take to accept a frame unless its step says otherwise, and then to confirm it.
pub(super) const TRANSMIT_TIMEOUT: Duration = Duration::from_secs(1);
/// One on the wire and one behind it keep the bus full.
const MAX_UNCONFIRMED: usize = 2;
const SHORTEST_RETRY: Duration = Duration::from_millis(1);
const LONGEST_RETRY: Duration = Duration::from_millis(32);

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Failure {
    Refused,
    Unconfirmed,
}

struct Outgoing {
    frame: Frame,
    /// The least time from this frame's echo to the next step.
    gap: Duration,
    since: Instant,
    deadline: Instant,
}

pub(super) struct Sender {
    waiting: Option<Outgoing>,
    /// When to offer the waiting frame again. No event says that a full transmit queue has room.
    retry_at: Option<Instant>,
    unconfirmed: VecDeque<Outgoing>,
    gap_ends: Instant,
}

impl Sender {
    pub(super) fn new(now: Instant) -> Self {
        Self { waiting: None, retry_at: None, unconfirmed: VecDeque::new(), gap_ends: now }
    }

    /// Whether every frame has been on the bus.
    pub(super) fn is_idle(&self) -> bool {
        self.waiting.is_none() && self.unconfirmed.is_empty()
    }

    pub(super) fn is_blocked(&self) -> bool {
        self.waiting.is_some()
    }

    /// When the next step may send, which is unknown until every frame has been on the bus.
    pub(super) fn ready_at(&self) -> Option<Instant> {
        self.is_idle().then_some(self.gap_ends)
    }

    /// Takes the next frame. The one before must have been flushed.
    pub(super) fn push(&mut self, frame: Frame, gap: Duration, timeout: Duration, now: Instant) {
        debug_assert!(self.waiting.is_none());
        self.waiting = Some(Outgoing { frame, gap, since: now, deadline: now + timeout });
    }

    /// Offers the waiting frame to the bus, and tells whether none waits any more.
    pub(super) fn flush(&mut self, now: Instant, write: Write<'_>) -> Result<bool, Failure> {
        if self.unconfirmed.front().is_some_and(|oldest| now >= oldest.deadline) {
            return Err(Failure::Unconfirmed);
        }
        self.retry_at = None;
        let Some(next) = self.waiting.take_if(|_| self.unconfirmed.len() < MAX_UNCONFIRMED) else {
            return Ok(self.waiting.is_none());
        };
        match write(&next.frame) {
            Written::Taken | Written::Partly(_) => {
                self.unconfirmed.push_back(Outgoing { deadline: now + TRANSMIT_TIMEOUT, ..next })
            }
            Written::Busy if now < next.deadline => {
                let pause =
                    (now.saturating_duration_since(next.since) / 4).clamp(SHORTEST_RETRY, LONGEST_RETRY);
                self.retry_at = Some(next.deadline.min(now + pause));
                self.waiting = Some(next);
            }
            Written::Busy | Written::Refused(_) => return Err(Failure::Refused),
        }
        Ok(self.waiting.is_none())
    }

    /// The frame of ours that `echo` confirms, as it was given to `push`.
    pub(super) fn confirm(&mut self, echo: &Frame, now: Instant) -> Option<Frame> {
        let sent = take_echoed(&mut self.unconfirmed, echo, |sent| &sent.frame)?;
        self.gap_ends = self.gap_ends.max(now + sent.gap);
        Some(sent.frame)
    }

    pub(super) fn next_wake(&self) -> Option<Instant> {
        earliest([self.retry_at, self.unconfirmed.front().map(|oldest| oldest.deadline)])
    }
}
