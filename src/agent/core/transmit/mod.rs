//! One bus's injections: those that wait for the kernel, and those that wait for their echo.

#[cfg(test)]
mod tests;

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use super::injection::Injection;
use super::unconfirmed::Unconfirmed;
use crate::agent::port::Written;
use crate::base::clock::earliest;
use crate::can::Frame;
use crate::wire::extension::LossReason;

/// Beyond this the oldest is dropped. Reliable frames are bounded by the window instead.
const MAX_LOSSY_WAITING: usize = 8192;
const FIRST_RETRY: Duration = Duration::from_millis(1);
const LONGEST_RETRY: Duration = Duration::from_millis(32);

/// What became of an injection.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Outcome {
    Written,
    Dropped(LossReason),
    /// It was written earlier, and its echo is overdue.
    Unconfirmed,
}

/// After a refusal. ENOBUFS is not followed by any event.
#[derive(Debug, Clone, Copy)]
struct Retry {
    due: Instant,
    wait: Duration,
}

#[derive(Debug, Default)]
pub(super) struct Transmitter {
    lossy: VecDeque<Injection>,
    reliable: VecDeque<Injection>,
    /// The two queues take turns.
    is_reliable_next: bool,
    unconfirmed: Unconfirmed,
    retry: Option<Retry>,
    outcomes: VecDeque<(Injection, Outcome)>,
}

impl Transmitter {
    pub(super) fn push(&mut self, injection: Injection) {
        if injection.is_reliable() {
            return self.reliable.push_back(injection);
        }
        if self.lossy.len() == MAX_LOSSY_WAITING {
            let oldest = self.lossy.pop_front();
            self.outcomes.extend(oldest.map(|oldest| (oldest, Outcome::Dropped(LossReason::AgentBacklog))));
        }
        self.lossy.push_back(injection);
    }

    pub(super) fn reliable_waiting(&self) -> usize {
        self.reliable.len()
    }

    /// The owner takes them all after each call.
    pub(super) fn poll_outcome(&mut self) -> Option<(Injection, Outcome)> {
        self.outcomes.pop_front()
    }

    /// When the kernel may be offered a frame, unless it may at any time.
    fn blocked_until(&self) -> Option<Instant> {
        self.unconfirmed.full_until().max(self.retry.map(|retry| retry.due))
    }

    /// Offers `write` the fresh frames in order, until it is busy. Tells whether it took any.
    pub(super) fn transmit(&mut self, now: Instant, mut write: impl FnMut(&Frame) -> Written) -> bool {
        let mut wrote = false;
        loop {
            self.drop_stale(now);
            let is_reliable = self.lossy.is_empty() || self.is_reliable_next && !self.reliable.is_empty();
            let next = if is_reliable { self.reliable.front() } else { self.lossy.front() };
            let Some(&injection) = next.filter(|_| self.blocked_until().is_none_or(|time| now >= time))
            else {
                return wrote;
            };
            let outcome = match write(&injection.frame) {
                Written::Busy => {
                    let wait = self.retry.map_or(FIRST_RETRY, |last| (last.wait * 2).min(LONGEST_RETRY));
                    self.retry = Some(Retry { due: now + wait, wait });
                    return wrote;
                }
                Written::Taken => {
                    self.unconfirmed.push(injection, now, note_unconfirmed(&mut self.outcomes));
                    wrote = true;
                    Outcome::Written
                }
                Written::Refused(reason) => Outcome::Dropped(reason),
            };
            let queue = if is_reliable { &mut self.reliable } else { &mut self.lossy };
            queue.pop_front();
            self.outcomes.push_back((injection, outcome));
            (self.is_reliable_next, self.retry) = (!is_reliable, None);
        }
    }

    fn drop_stale(&mut self, now: Instant) {
        while self.lossy.front().and_then(Injection::expires).is_some_and(|expires| now > expires) {
            self.outcomes
                .extend(self.lossy.pop_front().map(|old| (old, Outcome::Dropped(LossReason::Stale))));
        }
    }

    /// The injection that `echo` confirms, if it is still remembered.
    pub(super) fn confirm(&mut self, echo: &Frame, now: Instant) -> Option<Injection> {
        // The kernel has room again.
        self.retry = None;
        self.unconfirmed.confirm(echo, now)
    }

    pub(super) fn echo_deadline(&self) -> Option<Instant> {
        self.unconfirmed.next_deadline()
    }

    pub(super) fn expire_unconfirmed(&mut self, now: Instant) {
        self.unconfirmed.expire(now, note_unconfirmed(&mut self.outcomes));
    }

    pub(super) fn handle_bus_up(&mut self, now: Instant) {
        self.unconfirmed.note_progress(now);
    }

    pub(super) fn handle_bus_down(&mut self, now: Instant) {
        self.unconfirmed.abandon(now, note_unconfirmed(&mut self.outcomes));
        self.drop_waiting();
    }

    pub(super) fn handle_disconnected(&mut self) {
        self.unconfirmed.disown_all();
        self.drop_waiting();
    }

    fn drop_waiting(&mut self) {
        let waiting = self.lossy.drain(..).chain(self.reliable.drain(..));
        self.outcomes.extend(waiting.map(|injection| (injection, Outcome::Dropped(LossReason::Offline))));
        self.retry = None;
    }

    /// When `transmit` or `expire_unconfirmed` has work that no echo will announce.
    pub(super) fn next_wake(&self, now: Instant) -> Option<Instant> {
        let stale_at =
            self.lossy.front().and_then(Injection::expires).map(|at| at + Duration::from_millis(1));
        let is_waiting = !self.lossy.is_empty() || !self.reliable.is_empty();
        let next_try = is_waiting.then(|| self.blocked_until().unwrap_or(now));
        earliest([stale_at, next_try, self.echo_deadline()])
    }
}

fn note_unconfirmed(outcomes: &mut VecDeque<(Injection, Outcome)>) -> impl FnMut(Injection) {
    |lost| outcomes.push_back((lost, Outcome::Unconfirmed))
}
