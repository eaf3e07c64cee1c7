//! Waking at the right time, at little cost.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::os::fd::{AsFd, AsRawFd};
use std::time::{Duration, Instant};

use mio::unix::SourceFd;
use mio::{Interest, Registry, Token};
use nix::sys::timerfd::{ClockId, Expiration, TimerFd, TimerFlags, TimerSetTimeFlags};

use crate::Result;

/// The connections' deadlines. One that moves later is left in place, and comes up early.
#[derive(Default)]
pub struct Timers {
    heap: BinaryHeap<Reverse<(Instant, usize)>>,
    earliest: Vec<Option<Instant>>,
}

impl Timers {
    pub fn set(&mut self, key: usize, due: Option<Instant>) {
        let Some(due) = due else { return };
        if key >= self.earliest.len() {
            self.earliest.resize(key + 1, None);
        }
        if self.earliest[key].is_none_or(|earliest| due < earliest) {
            self.earliest[key] = Some(due);
            self.heap.push(Reverse((due, key)));
        }
    }

    pub fn next_wake(&self) -> Option<Instant> {
        self.heap.peek().map(|Reverse((due, _))| *due)
    }

    pub fn pop_due(&mut self, now: Instant) -> Option<usize> {
        while self.next_wake()? <= now {
            let Reverse((due, key)) = self.heap.pop()?;
            if self.earliest[key].take_if(|earliest| *earliest == due).is_some() {
                return Some(key);
            }
        }
        None
    }
}

/// Ends a poll on time, where its own timeout counts in milliseconds and is set anew for every call.
pub struct Alarm {
    timer: TimerFd,
    due: Option<Instant>,
}

impl Alarm {
    pub const TOKEN: Token = Token(usize::MAX);

    pub fn new(registry: &Registry) -> Result<Self> {
        let timer =
            TimerFd::new(ClockId::CLOCK_MONOTONIC, TimerFlags::TFD_NONBLOCK | TimerFlags::TFD_CLOEXEC)?;
        registry.register(&mut SourceFd(&timer.as_fd().as_raw_fd()), Self::TOKEN, Interest::READABLE)?;
        Ok(Self { timer, due: None })
    }

    /// Makes it ring at `due` or before.
    pub fn ring_by(&mut self, due: Instant) -> Result {
        let now = Instant::now();
        if self.due.is_none_or(|set| due < set || set <= now) {
            // A zero would turn the timer off.
            let wait = due.saturating_duration_since(now).max(Duration::from_nanos(1));
            self.timer.set(Expiration::OneShot(wait.into()), TimerSetTimeFlags::empty())?;
            self.due = Some(due);
        }
        Ok(())
    }
}
