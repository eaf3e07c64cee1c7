//! When datagrams are acknowledged.
//!
//! Nothing waits for such an acknowledgement but congestion control, and at a low rate of frames it would cost as much
//! as the frame itself. Any other packet is acknowledged at once.

use std::time::{Duration, Instant};

use super::MIN_PACKET_BYTES;

/// Half of the smallest congestion window: from here on, a sender may be waiting.
const SOON_AFTER_BYTES: usize = MIN_PACKET_BYTES;
/// What such a sender waits at most. Each acknowledgement wakes it, so a steady stream gets no more than this asks.
const SOON: Duration = Duration::from_millis(5);
/// Half of the first congestion window, which only losses make smaller.
const AT_ONCE_AFTER_BYTES: usize = 5 * MIN_PACKET_BYTES;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Patience {
    Short,
    /// Only for the hub, and only while no stream is in use.
    Long,
}

impl Patience {
    /// The `max_ack_delay` that allows it.
    pub(super) const fn announced(self) -> Duration {
        Duration::from_millis(match self {
            Self::Short => 25,
            Self::Long => 350,
        })
    }

    /// Leaves room for a timer that is late.
    fn delay(self) -> Duration {
        Duration::from_millis(match self {
            Self::Short => 20,
            Self::Long => 330,
        })
    }
}

#[derive(Debug, Default)]
pub(super) struct Acks {
    due: Option<Instant>,
    bytes: usize,
    /// When the oldest packet came that is not acknowledged.
    first_packet_at: Option<Instant>,
    last_packet_at: Option<Instant>,
}

impl Acks {
    /// Takes note of a packet with datagrams, and tells whether to acknowledge now.
    ///
    /// If the next packet is likely to come after the deadline, this is the cheaper moment: it needs no wake-up.
    pub(super) fn handle_packet(&mut self, length: usize, patience: Patience, now: Instant) -> bool {
        let (first, previous) = (*self.first_packet_at.get_or_insert(now), self.last_packet_at.replace(now));
        self.bytes += length;
        let is_pressing = self.bytes >= SOON_AFTER_BYTES;
        let latest = if is_pressing { first + SOON } else { now + patience.delay() };
        let due = *self.due.insert(self.due.map_or(latest, |due| due.min(latest)));
        let is_last_chance = previous.is_some_and(|previous| now + (now - previous) > due);
        let is_worth_it = is_pressing || patience == Patience::Long && first < now;
        self.bytes >= AT_ONCE_AFTER_BYTES || is_last_chance && is_worth_it
    }

    /// Every packet that we send acknowledges all that has come.
    pub(super) fn handle_sent(&mut self) {
        (self.due, self.bytes, self.first_packet_at) = (None, 0, None);
    }

    pub(super) fn next_wake(&self) -> Option<Instant> {
        self.due
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// How many acknowledgements 100 packets get, and the longest that one waits, in milliseconds.
    fn acknowledge(gap_ms: u64, length: usize, patience: Patience) -> (usize, u128) {
        let (start, mut acks, mut waits) = (Instant::now(), Acks::default(), Vec::new());
        let mut oldest = None;
        for now in (0..100).map(|number| start + Duration::from_millis(number * gap_ms)) {
            if let Some(due) = acks.next_wake().filter(|due| *due <= now) {
                waits.push(due - oldest.take().unwrap());
                acks.handle_sent();
            }
            oldest.get_or_insert(now);
            if acks.handle_packet(length, patience, now) {
                waits.push(now - oldest.take().unwrap());
                acks.handle_sent();
            }
        }
        (waits.len(), waits.iter().max().unwrap().as_millis())
    }

    #[test]
    fn sparse_datagrams_share_an_acknowledgement_within_the_announced_delay() {
        assert_eq!(acknowledge(100, 70, Patience::Long), (25, 300));
        assert_eq!(acknowledge(1000, 70, Patience::Long), (99, 330));
        assert_eq!(acknowledge(100, 70, Patience::Short), (99, 20));
    }

    #[test]
    fn a_busy_sender_waits_5_ms_at_most_and_a_burst_not_at_all() {
        for patience in [Patience::Short, Patience::Long] {
            assert_eq!(acknowledge(1, 700, patience), (19, 5));
            assert_eq!(acknowledge(1, 1200, patience), (20, 4));
            assert_eq!(acknowledge(0, 1200, patience), (20, 0));
            assert_eq!(acknowledge(10, 1200, patience), (100, 5));
        }
    }

    #[test]
    fn a_stream_that_comes_into_use_brings_the_deadline_forward() {
        let (now, mut acks) = (Instant::now(), Acks::default());
        acks.handle_packet(70, Patience::Long, now);
        acks.handle_packet(70, Patience::Short, now);
        assert_eq!(acks.next_wake(), Some(now + Patience::Short.delay()));
    }
}
