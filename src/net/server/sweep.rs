//! A loop's round of all its connections, once a second and in steps, so that it never holds up frames for long.

use std::ops::Range;
use std::time::{Duration, Instant};

pub(super) const PERIOD: Duration = Duration::from_secs(1);
/// A few connections are swept in one step, which lets an idle hub sleep.
const STEP_MEMBERS: usize = 128;

pub(super) struct Sweep {
    due: Instant,
    began_at: Instant,
    next_key: usize,
}

impl Sweep {
    pub(super) fn new(now: Instant) -> Self {
        Self { due: now, began_at: now, next_key: 0 }
    }

    pub(super) fn next_wake(&self) -> Instant {
        self.due
    }

    /// The keys below `end` that are to be visited now, if a step is due.
    ///
    /// `members` of them are in use. The steps lengthen as the table empties, so a crowd that has left costs no wake-ups.
    pub(super) fn step(&mut self, end: usize, members: usize, now: Instant) -> Option<Range<usize>> {
        if now < self.due {
            return None;
        }
        if self.next_key == 0 {
            self.began_at = now;
        }
        let keys = self.next_key..end.min(self.next_key + STEP_MEMBERS * (end / members.max(1)).max(1));
        (self.next_key, self.due) = if keys.end < end {
            (keys.end, self.began_at + PERIOD * keys.end as u32 / end as u32)
        } else {
            (0, self.began_at + PERIOD)
        };
        Some(keys)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_key_is_visited_once_a_period_in_short_steps() {
        for end in [1, STEP_MEMBERS, STEP_MEMBERS + 1, 10_000] {
            let start = Instant::now();
            let (mut sweep, mut visits) = (Sweep::new(start), vec![Vec::new(); end]);
            while sweep.next_wake() < start + 2 * PERIOD {
                let now = sweep.next_wake();
                let keys = sweep.step(end, end, now).unwrap();
                assert!(keys.len() <= STEP_MEMBERS && sweep.step(end, end, now).is_none());
                keys.for_each(|key| visits[key].push(now));
            }
            assert!(visits.iter().all(|times| times.len() == 2 && times[1] - times[0] == PERIOD));
        }
    }

    #[test]
    fn a_table_that_has_emptied_takes_one_step() {
        let now = Instant::now();
        assert_eq!(Sweep::new(now).step(10_000, 100, now), Some(0..10_000));
    }
}
