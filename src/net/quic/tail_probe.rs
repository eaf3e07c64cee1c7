//! Finding out early that the last packet of a stream was lost.
//!
//! QUIC's own timer waits out the hub's long acknowledgement delay, although the hub acknowledges streams at once. A
//! PING gets an answer that shows the gap, and quiche then sends the data again.

use std::time::{Duration, Instant};

/// For a hub that is busy.
const MARGIN: Duration = Duration::from_millis(10);
/// After these, QUIC's own timer is near.
const MAX_PROBES: u32 = 3;

#[derive(Debug, Default)]
pub(super) struct TailProbe {
    due: Option<Instant>,
    timeout: Duration,
    probes: u32,
}

impl TailProbe {
    /// Stream data has just been sent, on a path with this round trip and variation.
    pub(super) fn start(&mut self, round_trip: Duration, variation: Duration, now: Instant) {
        let timeout = round_trip + 4 * variation + MARGIN;
        *self = Self { due: Some(now + timeout), timeout, probes: 0 };
    }

    /// All stream data has been acknowledged.
    pub(super) fn stop(&mut self) {
        self.due = None;
    }

    pub(super) fn next_wake(&self) -> Option<Instant> {
        self.due
    }

    /// Whether to send a probe now.
    pub(super) fn take_probe(&mut self, now: Instant) -> bool {
        let is_due = self.due.is_some_and(|due| now >= due);
        if is_due {
            self.probes += 1;
            self.due = (self.probes < MAX_PROBES).then(|| now + self.timeout * (1 << self.probes));
        }
        is_due
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn unacknowledged_data_gets_three_probes_ever_further_apart_and_acknowledged_data_none() {
        let (start, ms) = (Instant::now(), Duration::from_millis);
        let probes = |is_acknowledged| {
            let mut probe = TailProbe::default();
            probe.start(ms(70), ms(5), start);
            if is_acknowledged {
                probe.stop();
            }
            (0..5000).filter(|&time| probe.take_probe(start + ms(time))).collect::<Vec<_>>()
        };
        assert_eq!((probes(false), probes(true)), (vec![100, 300, 700], vec![]));
    }
}
