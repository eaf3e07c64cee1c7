//! One bus's injections: those that wait for the kernel, and those that wait for their echo.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use crate::can::Frame;
use crate::wire::extension::LossReason;
use crate::wire::{Origin, Route};

/// Beyond this the oldest is dropped. Reliable frames are bounded by the window instead.
const MAX_LOSSY_WAITING: usize = 8192;
/// What the kernel holds cannot be recalled when it grows stale, so it is given little.
const MAX_UNCONFIRMED: usize = 8;
/// A frame whose echo has not come by then makes way for the next.
const ECHO_LIMIT: Duration = Duration::from_secs(2);
const FIRST_RETRY: Duration = Duration::from_millis(1);
const LONGEST_RETRY: Duration = Duration::from_millis(32);

/// What a bus did with a frame.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Written {
    /// Its echo will follow.
    Taken,
    /// Try the same frame again later.
    Busy,
    Refused(LossReason),
}

#[derive(Debug, Clone, Copy)]
pub(super) struct Injection {
    pub frame: Frame,
    /// Goes back on the echo.
    pub route: Route,
    /// A reliable frame never does.
    pub expires: Option<Instant>,
}

impl Injection {
    pub(super) fn is_reliable(&self) -> bool {
        self.expires.is_none()
    }
}

/// What became of an injection that left a queue.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Outcome {
    Written,
    Dropped(LossReason),
}

#[derive(Debug, Default)]
pub(super) struct Transmitter {
    /// The lossy frames and the reliable, which take turns.
    waiting: [VecDeque<Injection>; 2],
    next_turn: usize,
    unconfirmed: VecDeque<(Injection, Instant)>,
    /// After a refusal, when to try again and how long that wait was. ENOBUFS is not followed by any event.
    retry: Option<(Instant, Duration)>,
    /// For the owner to drain after each call.
    pub outcomes: Vec<(Injection, Outcome)>,
}

impl Transmitter {
    pub(super) fn push(&mut self, injection: Injection) {
        let queue = &mut self.waiting[usize::from(injection.is_reliable())];
        if !injection.is_reliable() && queue.len() == MAX_LOSSY_WAITING {
            self.outcomes
                .extend(queue.pop_front().map(|oldest| (oldest, Outcome::Dropped(LossReason::AgentBacklog))));
        }
        queue.push_back(injection);
    }

    pub(super) fn reliable_waiting(&self) -> usize {
        self.waiting[1].len()
    }

    /// Offers `write` the fresh frames in order, until it is busy. Tells whether it took any.
    pub(super) fn transmit(&mut self, now: Instant, mut write: impl FnMut(&Frame) -> Written) -> bool {
        let mut wrote = false;
        loop {
            while let Some(stale) =
                pop_if(&mut self.waiting[0], |oldest| oldest.expires.is_some_and(|at| now > at))
            {
                self.outcomes.push((stale, Outcome::Dropped(LossReason::Stale)));
            }
            let Some(turn) =
                [self.next_turn, 1 - self.next_turn].into_iter().find(|&turn| !self.waiting[turn].is_empty())
            else {
                return wrote;
            };
            if !self.make_room(now) {
                return wrote;
            }
            let injection = self.waiting[turn][0];
            let outcome = match write(&injection.frame) {
                Written::Busy => {
                    let wait = self.retry.map_or(FIRST_RETRY, |(_, last)| (last * 2).min(LONGEST_RETRY));
                    self.retry = Some((now + wait, wait));
                    return wrote;
                }
                Written::Taken => {
                    self.unconfirmed.push_back((injection, now));
                    wrote = true;
                    Outcome::Written
                }
                Written::Refused(reason) => Outcome::Dropped(reason),
            };
            self.waiting[turn].pop_front();
            self.outcomes.push((injection, outcome));
            (self.next_turn, self.retry) = (1 - turn, None);
        }
    }

    /// Whether the kernel may be given another frame now.
    fn make_room(&mut self, now: Instant) -> bool {
        if self.unconfirmed.len() == MAX_UNCONFIRMED {
            let Some((oldest, _)) = pop_if(&mut self.unconfirmed, |(_, since)| now >= *since + ECHO_LIMIT)
            else {
                return false;
            };
            self.outcomes.push((oldest, Outcome::Dropped(LossReason::Unconfirmed)));
            // A bus that is stuck takes one more frame for each limit that passes, not a whole new set.
            self.unconfirmed.iter_mut().for_each(|(_, since)| *since = now);
        }
        self.retry.is_none_or(|(due, _)| now >= due)
    }

    /// The route of the frame that `echo` confirms. Controllers with several mailboxes confirm out of order.
    pub(super) fn confirm(&mut self, echo: &Frame, now: Instant) -> Route {
        // The kernel has room again.
        self.retry = None;
        let echo = echo.comparable();
        let Some(place) = self.unconfirmed.iter().position(|(sent, _)| sent.frame.comparable() == echo)
        else {
            return Route::default();
        };
        let Some((confirmed, written_at)) = self.unconfirmed.remove(place) else { return Route::default() };
        // Frames that it overtook by so much were lost in a bus-off or an overrun.
        while let Some((lost, _)) =
            pop_if(&mut self.unconfirmed, |(_, since)| *since + ECHO_LIMIT <= written_at.min(now))
        {
            self.outcomes.push((lost, Outcome::Dropped(LossReason::Unconfirmed)));
        }
        confirmed.route
    }

    /// Drops all that waits.
    pub(super) fn clear(&mut self, reason: LossReason) {
        let waiting = self.waiting.iter_mut().flat_map(|queue| queue.drain(..));
        self.outcomes.extend(waiting.map(|injection| (injection, Outcome::Dropped(reason))));
        self.retry = None;
    }

    /// The kernel has thrown away what it held.
    pub(super) fn abandon_unconfirmed(&mut self) {
        self.outcomes.extend(
            self.unconfirmed.drain(..).map(|(lost, _)| (lost, Outcome::Dropped(LossReason::Unconfirmed))),
        );
    }

    /// The next connection's hub gives the same tokens to other writers.
    pub(super) fn forget_origins(&mut self) {
        for (sent, written_at) in &mut self.unconfirmed {
            *sent = Injection {
                route: Route::new(sent.route.is_bridged(), false, Origin::NONE),
                expires: Some(*written_at),
                ..*sent
            };
        }
    }

    /// When `transmit` has work that no echo will announce.
    pub(super) fn next_wake(&self, now: Instant) -> Option<Instant> {
        let stale_at =
            self.waiting[0].front().and_then(|oldest| oldest.expires).map(|at| at + Duration::from_millis(1));
        let next_try = match self.unconfirmed.front() {
            _ if self.waiting.iter().all(VecDeque::is_empty) => return None,
            Some((_, since)) if self.unconfirmed.len() == MAX_UNCONFIRMED => *since + ECHO_LIMIT,
            _ => self.retry.map_or(now, |(due, _)| due),
        };
        Some(stale_at.map_or(next_try, |stale_at| stale_at.min(next_try)))
    }
}

fn pop_if<T>(queue: &mut VecDeque<T>, is_due: impl FnOnce(&T) -> bool) -> Option<T> {
    if queue.front().is_some_and(is_due) { queue.pop_front() } else { None }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MS: Duration = Duration::from_millis(1);

    fn injection(frame: &str, origin: u8, expires: Option<Instant>) -> Injection {
        Injection { frame: frame.parse().unwrap(), route: Route::new(false, false, Origin(origin)), expires }
    }

    fn drops(transmitter: &Transmitter) -> Vec<(String, LossReason)> {
        let dropped = |(injection, outcome): &(Injection, Outcome)| match outcome {
            Outcome::Dropped(reason) => Some((injection.frame.to_string(), *reason)),
            Outcome::Written => None,
        };
        transmitter.outcomes.iter().filter_map(dropped).collect()
    }

    #[test]
    fn a_busy_bus_is_waited_out_in_order_and_without_spinning() {
        let (mut transmitter, start) = (Transmitter::default(), Instant::now());
        ["001#", "002#"].iter().for_each(|frame| transmitter.push(injection(frame, 1, None)));
        let (mut now, mut tries, mut written) = (start, 0, Vec::new());
        while let Some(wake) = transmitter.next_wake(now) {
            now = wake;
            transmitter.transmit(now, |frame| {
                tries += 1;
                written.extend((now > start + 1000 * MS).then(|| frame.to_string()));
                if written.is_empty() { Written::Busy } else { Written::Taken }
            });
        }
        assert_eq!(written, ["001#", "002#"]);
        assert!(tries < 50, "{tries}");
    }

    #[test]
    fn a_command_that_waited_too_long_never_reaches_the_bus() {
        let (mut transmitter, start) = (Transmitter::default(), Instant::now());
        transmitter.push(injection("001#", 1, Some(start + 500 * MS)));
        transmitter.transmit(start, |_| Written::Busy);
        transmitter.transmit(start + 501 * MS, |frame| panic!("{frame} is stale"));
        assert_eq!(drops(&transmitter), [("001#".to_owned(), LossReason::Stale)]);
    }

    #[test]
    fn echoes_out_of_order_find_their_own_tokens() {
        let (mut transmitter, now) = (Transmitter::default(), Instant::now());
        for (frame, origin) in [("700#", 1), ("100#", 2), ("700#", 3)] {
            transmitter.push(injection(frame, origin, None));
        }
        transmitter.transmit(now, |_| Written::Taken);
        let origins = ["100#", "700#", "555#", "700#"]
            .map(|echo| transmitter.confirm(&echo.parse().unwrap(), now).origin().0);
        assert_eq!(origins, [2, 1, 0, 3]);
    }

    #[test]
    fn a_bus_that_never_confirms_is_given_only_a_few_frames() {
        let (mut transmitter, start) = (Transmitter::default(), Instant::now());
        (0..100).for_each(|_| transmitter.push(injection("001#", 1, None)));
        let mut taken = 0;
        for elapsed in 0..5000 {
            transmitter.transmit(start + elapsed * MS, |_| {
                taken += 1;
                Written::Taken
            });
        }
        assert_eq!((taken, drops(&transmitter).len()), (MAX_UNCONFIRMED + 2, 2));
    }
}
