//! How many frames a bus has carried, and how many for it were dropped.

use std::time::{Duration, Instant};

use crate::hub::core::counters::Counters;
use crate::wire::extension::LossReason;

#[derive(Default)]
pub(in crate::hub::core) struct Traffic {
    /// In both directions.
    frames: u64,
    withheld: Withheld,
    /// Injections that the hub dropped, or that agents before the present one did.
    tx_dropped: u64,
}

impl Traffic {
    /// With those that the agent has withheld.
    pub(crate) fn frames(&self, now: Instant) -> u64 {
        self.frames.saturating_add(self.withheld.count(now))
    }

    pub(super) fn tx_dropped(&self) -> u64 {
        self.tx_dropped
    }

    #[inline]
    pub(super) fn count_carried(&mut self, frames: u64) {
        self.frames += frames;
    }

    pub(crate) fn count_withheld(&mut self, frames: u32, period: Duration, now: Instant) {
        self.withheld.add(frames, period, now);
    }

    pub(super) fn count_dropped(&mut self, frames: u64) {
        self.tx_dropped = self.tx_dropped.saturating_add(frames);
    }

    /// Counts a frame for the bus as queued or dropped, and passes the outcome on.
    #[inline]
    pub(crate) fn count_injection(
        &mut self,
        outcome: Result<(), LossReason>,
        totals: &mut Counters,
    ) -> Result<(), LossReason> {
        totals.offered += 1;
        self.frames += u64::from(outcome.is_ok());
        outcome.inspect_err(|&reason| {
            totals.dropped.add(reason, 1);
            self.count_dropped(1);
        })
    }
}

/// Frames that the agent has withheld. Each report is counted in evenly over the time until the next, so that a
/// rate taken from the count is steady however seldom the reports come.
#[derive(Debug, Default)]
struct Withheld {
    reported: u64,
    /// The count when the last report came, when that was, and how long it takes to catch up.
    ramp: Option<(u64, Instant, Duration)>,
}

impl Withheld {
    fn add(&mut self, frames: u32, period: Duration, now: Instant) {
        self.ramp = Some((self.count(now), now, period));
        self.reported = self.reported.saturating_add(frames.into());
    }

    fn count(&self, now: Instant) -> u64 {
        let Some((from, since, period)) = self.ramp else { return 0 };
        let share = now.saturating_duration_since(since).div_duration_f64(period).min(1.0);
        // A float can round a huge count up.
        let rest = self.reported - from;
        from + ((rest as f64 * share) as u64).min(rest)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn withheld_frames_are_counted_in_evenly_and_all() {
        let (mut withheld, start) = (Withheld::default(), Instant::now());
        let at = |seconds| start + Duration::from_secs(seconds);
        withheld.add(1000, Duration::from_secs(25), start);
        assert_eq!([0, 5, 20].map(|seconds| withheld.count(at(seconds))), [0, 200, 800]);
        withheld.add(100, Duration::from_secs(2), at(20));
        assert_eq!([20, 21, 22, 99].map(|seconds| withheld.count(at(seconds))), [800, 950, 1100, 1100]);
    }

    #[test]
    fn a_huge_count_never_passes_what_was_reported() {
        let (reported, now) = ((1 << 54) + 3, Instant::now());
        let mut withheld = Withheld { reported, ramp: Some((0, now, Duration::ZERO)) };
        withheld.add(0, Duration::ZERO, now);
        assert_eq!(withheld.count(now), reported);
    }
}
