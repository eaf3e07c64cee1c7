//! Probing a connection that has gone idle, and giving up on it.

use std::time::{Duration, Instant};

const FIRST_PROBE: Duration = Duration::from_secs(2);
/// The hub waits longer, so that one probe serves both ends.
const SERVER_DELAY: Duration = Duration::from_millis(500);
const PROBE_PERIOD: Duration = Duration::from_secs(1);
/// With this many unanswered, the peer has been silent for 8 s.
const MAX_PROBES: u8 = 6;

/// It counts probes and not time, so that a stall of our own is not taken for the peer's silence.
pub(super) struct KeepAlive {
    first_delay: Duration,
    /// None while the link is quiet.
    due: Option<Instant>,
    probes: u8,
}

impl KeepAlive {
    pub(super) fn new(is_server: bool, now: Instant) -> Self {
        let first_delay = FIRST_PROBE + if is_server { SERVER_DELAY } else { Duration::ZERO };
        Self { first_delay, due: Some(now + first_delay), probes: 0 }
    }

    pub(super) fn handle_packet(&mut self, now: Instant) {
        (self.due, self.probes) = (self.due.and(Some(now + self.first_delay)), 0);
    }

    pub(super) fn set_quiet(&mut self, is_quiet: bool, now: impl FnOnce() -> Instant) {
        if is_quiet != self.due.is_none() {
            (self.due, self.probes) = ((!is_quiet).then(|| now() + self.first_delay), 0);
        }
    }

    pub(super) fn next_wake(&self) -> Option<Instant> {
        self.due
    }

    /// Whether to send a probe now.
    pub(super) fn take_probe(&mut self, now: Instant) -> bool {
        let is_due = self.due.is_some_and(|due| now >= due);
        if is_due {
            (self.due, self.probes) = (Some(now + PROBE_PERIOD), self.probes.saturating_add(1));
        }
        is_due
    }

    pub(super) fn has_given_up(&self) -> bool {
        self.probes > MAX_PROBES
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_silent_peer_is_given_up_after_8_s_unless_the_link_is_quiet() {
        let start = Instant::now();
        let at = |seconds| start + Duration::from_secs(seconds);
        let mut keep_alive = KeepAlive::new(false, start);
        keep_alive.set_quiet(true, || start);
        keep_alive.handle_packet(at(1));
        assert!((0..100).all(|second| !keep_alive.take_probe(at(second))));
        keep_alive.set_quiet(false, || at(100));
        let is_over = |&second: &u64| keep_alive.take_probe(at(second)) && keep_alive.has_given_up();
        assert_eq!((100..200).find(is_over), Some(108));
    }
}
