//! One bus's injections: those that wait for the kernel, and those that wait for their echo.

#[cfg(test)]
mod tests;

use std::collections::VecDeque;
use std::iter;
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
    /// The frames of one write, kept to spare an allocation.
    offer: Vec<Frame>,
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
    pub(super) fn transmit(&mut self, now: Instant, mut write: impl FnMut(&[Frame]) -> Written) -> bool {
        let mut wrote = false;
        loop {
            self.drop_stale(now);
            if !self.is_waiting() || self.blocked_until().is_some_and(|time| now < time) {
                return wrote;
            }
            self.prepare_offer(now);
            let written = write(&self.offer);
            let (count, outcome) = match written {
                Written::Taken => (self.offer.len(), Outcome::Written),
                Written::Partly(count) => (count, Outcome::Written),
                Written::Busy => (0, Outcome::Written),
                Written::Refused(reason) => (1, Outcome::Dropped(reason)),
            };
            for _ in 0..count {
                let Some(injection) = self.pop_next() else { break };
                if outcome == Outcome::Written {
                    self.unconfirmed.push(injection, now, note_unconfirmed(&mut self.outcomes));
                    wrote = true;
                }
                self.outcomes.push_back((injection, outcome));
                self.retry = None;
            }
            // After a short write, another at once would only be told that the kernel is full.
            if matches!(written, Written::Partly(_) | Written::Busy) {
                let wait = self.retry.map_or(FIRST_RETRY, |last| (last.wait * 2).min(LONGEST_RETRY));
                self.retry = Some(Retry { due: now + wait, wait });
            }
        }
    }

    fn is_waiting(&self) -> bool {
        !self.lossy.is_empty() || !self.reliable.is_empty()
    }

    /// Copies what `pop_next` would give, as far as the kernel has room and no frame is stale.
    fn prepare_offer(&mut self, now: Instant) {
        let (mut lossy, mut reliable) = (self.lossy.iter(), self.reliable.iter());
        let mut is_reliable_next = self.is_reliable_next;
        let in_turn = iter::from_fn(|| take_turn(&mut is_reliable_next, || lossy.next(), || reliable.next()));
        let fresh = in_turn.take(self.unconfirmed.room()).take_while(|injection| !injection.is_stale(now));
        self.offer.clear();
        self.offer.extend(fresh.map(|injection| injection.frame));
    }

    fn pop_next(&mut self) -> Option<Injection> {
        take_turn(&mut self.is_reliable_next, || self.lossy.pop_front(), || self.reliable.pop_front())
    }

    fn drop_stale(&mut self, now: Instant) {
        while self.lossy.front().is_some_and(|oldest| oldest.is_stale(now)) {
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
        let next_try = self.is_waiting().then(|| self.blocked_until().unwrap_or(now));
        earliest([stale_at, next_try, self.echo_deadline()])
    }
}

/// Takes from the queue whose turn it is, or else from the other.
fn take_turn<T>(
    is_reliable_next: &mut bool,
    mut lossy: impl FnMut() -> Option<T>,
    mut reliable: impl FnMut() -> Option<T>,
) -> Option<T> {
    [*is_reliable_next, !*is_reliable_next].into_iter().find_map(|is_reliable| {
        let next = if is_reliable { reliable() } else { lossy() }?;
        *is_reliable_next = !is_reliable;
        Some(next)
    })
}

fn note_unconfirmed(outcomes: &mut VecDeque<(Injection, Outcome)>) -> impl FnMut(Injection) {
    |lost| outcomes.push_back((lost, Outcome::Unconfirmed))
}
