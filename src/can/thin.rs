//! Thinning: at most one frame of each id in a given time.

use std::time::Duration;

use foldhash::HashMap;

use super::{ERROR_FLAG, Timestamp};

/// While this many ids have passed within their interval, frames of further ids are not thinned.
const MAX_IDS: usize = 16 * 1024;
/// A full table is searched for ids to forget once in so many frames of new ids.
const SWEEP_EVERY: usize = MAX_IDS / 8;

/// Remembers when each id last passed.
///
/// It goes by the frames' own timestamps, so thinning again with the same interval removes nothing more.
/// Remote frames count apart from the data frames that answer them, and error frames always pass.
#[derive(Debug, Default)]
pub(crate) struct Thinner {
    passed: HashMap<u32, Passed>,
    until_sweep: usize,
}

#[derive(Debug, Clone, Copy)]
struct Passed {
    time: Timestamp,
    every: Duration,
}

impl Thinner {
    /// Forgets the other identifier words, so that the next frame of each passes.
    pub(crate) fn retain(&mut self, is_kept: impl Fn(u32) -> bool) {
        self.passed.retain(|&word, _| is_kept(word));
    }

    /// Whether a frame with this identifier word is the first of its id for `every`. Zero passes all.
    pub(crate) fn passes(&mut self, word: u32, time: Timestamp, every: Duration) -> bool {
        if every.is_zero() || word & ERROR_FLAG != 0 {
            return true;
        }
        // In either direction, so that a clock that is set back does not silence the bus.
        let since = |last: &Passed| Duration::from_micros(time.as_micros().abs_diff(last.time.as_micros()));
        if let Some(last) = self.passed.get_mut(&word) {
            let due = since(last) >= every;
            if due {
                *last = Passed { time, every };
            }
            return due;
        }
        if self.passed.len() == MAX_IDS {
            if self.until_sweep == 0 {
                self.passed.retain(|_, last| since(last) < last.every);
                self.until_sweep = SWEEP_EVERY;
            }
            self.until_sweep -= 1;
        }
        if self.passed.len() < MAX_IDS {
            self.passed.insert(word, Passed { time, every });
        }
        true
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::can::REMOTE_FLAG;

    fn passes(thinner: &mut Thinner, word: u32, millis: u64) -> bool {
        thinner.passes(word, Timestamp::from_micros(millis * 1000), Duration::from_millis(100))
    }

    #[test]
    fn each_id_passes_once_in_the_interval() {
        let mut thinner = Thinner::default();
        for (word, millis, expected) in [
            (1, 5000, true),
            (2, 5001, true),
            (1 | REMOTE_FLAG, 5002, true),
            (1, 5099, false),
            (1, 5130, true),
            (1, 5200, false),
            (1, 5129, false),
            (1, 1000, true),
            (ERROR_FLAG, 1000, true),
            (ERROR_FLAG, 1000, true),
        ] {
            assert_eq!(passes(&mut thinner, word, millis), expected, "{word:X} at {millis}");
        }
    }

    #[test]
    fn a_scan_of_ids_is_bounded_and_then_forgotten() {
        let mut thinner = Thinner::default();
        assert!((0..2 * MAX_IDS as u32).all(|word| passes(&mut thinner, word, 0)));
        assert_eq!(thinner.passed.len(), MAX_IDS);
        assert!(passes(&mut thinner, 0x10_0000, 100));
        assert!(!passes(&mut thinner, 0x10_0000, 101));
    }
}
