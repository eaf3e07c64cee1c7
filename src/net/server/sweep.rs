//! A loop's round of all its connections, once a second and in steps, so that it never holds up frames for long.

use std::ops::Range;
use std::time::{Duration, Instant};

pub(super) const PERIOD: Duration = Duration::from_secs(1);
/// A few connections are swept in one step, which lets an idle hub sleep.
const STEP_KEYS: usize = 128;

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
    pub(super) fn step(&mut self, end: usize, now: Instant) -> Option<Range<usize>> {
        if now < self.due {
            return None;
        }
        if self.next_key == 0 {
            self.began_at = now;
        }
        let keys = self.next_key..end.min(self.next_key + STEP_KEYS);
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
        for end in [1, STEP_KEYS, STEP_KEYS + 1, 10_000] {
            let start = Instant::now();
            let (mut sweep, mut visits) = (Sweep::new(start), vec![Vec::new(); end]);
            while sweep.next_wake() < start + 2 * PERIOD {
                let now = sweep.next_wake();
                let keys = sweep.step(end, now).unwrap();
                assert!(keys.len() <= STEP_KEYS && sweep.step(end, now).is_none());
                keys.for_each(|key| visits[key].push(now));
            }
            assert!(visits.iter().all(|times| times.len() == 2 && times[1] - times[0] == PERIOD));
        }
    }
}
