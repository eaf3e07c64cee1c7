//! When each record of a log is due.

use std::time::Duration;

use crate::can::Timestamp;

/// The gap before a record that has no stamp.
const UNSTAMPED_GAP: Duration = Duration::from_millis(1);
/// A stamp that is earlier by up to this is a record out of order. Beyond it, the clock was set back.
pub(super) const MAX_DISORDER_MICROS: u64 = 250_000;

/// Turns stamps into offsets from the first record. Add them to one start time, and nothing drifts.
#[derive(Debug, Default)]
pub(crate) struct Pace {
    offset: Option<Duration>,
    latest: Option<u64>,
    /// Where the clock stood when it was last set back, in case it returns there.
    before_step: Option<u64>,
}

impl Pace {
    /// The offset of the next record, which is never less than that of the one before.
    pub(crate) fn offset(&mut self, time: Option<Timestamp>) -> Duration {
        let gap = time.map_or(UNSTAMPED_GAP, |time| Duration::from_micros(self.gap(time.as_micros())));
        *self.offset.insert(self.offset.map_or(Duration::ZERO, |offset| offset.saturating_add(gap)))
    }

    fn gap(&mut self, time: u64) -> u64 {
        let latest = *self.latest.get_or_insert(time);
        let Some(gap) = time.checked_sub(latest) else {
            if latest - time > MAX_DISORDER_MICROS {
                (self.latest, self.before_step) = (Some(time), Some(latest));
            }
            return 0;
        };
        self.latest = Some(time);
        match self.before_step.take_if(|before| time >= *before) {
            Some(before) if gap > MAX_DISORDER_MICROS => time - before,
            _ => gap,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn offsets<const N: usize>(millis: [Option<u64>; N]) -> [u128; N] {
        let mut pace = Pace::default();
        millis.map(|time| pace.offset(time.map(|time| Timestamp::from_micros(time * 1000))).as_millis())
    }

    #[test]
    fn records_out_of_order_add_no_time() {
        assert_eq!(offsets([5000, 5010, 5008, 5020, 5020].map(Some)), [0, 10, 10, 20, 20]);
    }

    #[test]
    fn the_pace_goes_on_after_the_clock_is_set_back() {
        assert_eq!(offsets([9000, 9010, 1000, 1030].map(Some)), [0, 10, 10, 40]);
    }

    #[test]
    fn one_stray_stamp_causes_no_long_wait() {
        assert_eq!(offsets([9_000_000, 0, 9_000_020].map(Some)), [0, 0, 20]);
    }

    #[test]
    fn records_without_stamps_are_a_millisecond_apart() {
        assert_eq!(offsets([None, None, Some(70), Some(80), None]), [0, 1, 1, 11, 12]);
    }
}
