//! A limit on how often one kind of warning reaches the log.

use std::fmt;
use std::time::{Duration, Instant};

const WINDOW: Duration = Duration::from_secs(10);
const WARNINGS_PER_WINDOW: u32 = 5;

/// Lets a few warnings through in each window, and says later how many it held back.
#[derive(Debug, Default)]
pub(crate) struct Throttle {
    window_ends: Option<Instant>,
    shown: u32,
    held_back: u64,
}

impl Throttle {
    /// Logs `message` as a warning, unless there have been too many.
    pub(crate) fn warn(&mut self, now: Instant, message: fmt::Arguments<'_>) {
        match self.admit(now) {
            Some(0) => log::warn!("{message}"),
            Some(held_back) => log::warn!("{message} ({held_back} similar warnings not shown)"),
            None => {}
        }
    }

    /// If a warning may be shown now, how many were held back before it.
    fn admit(&mut self, now: Instant) -> Option<u64> {
        if self.window_ends.is_none_or(|end| now >= end) {
            self.window_ends = Some(now + WINDOW);
            self.shown = 0;
        }
        if self.shown == WARNINGS_PER_WINDOW {
            self.held_back += 1;
            return None;
        }
        self.shown += 1;
        Some(std::mem::take(&mut self.held_back))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_storm_shows_a_few_and_counts_the_rest() {
        let (mut throttle, start) = (Throttle::default(), Instant::now());
        assert_eq!((0..100).filter_map(|_| throttle.admit(start)).count(), 5);
        assert_eq!(throttle.admit(start + WINDOW), Some(95));
        assert_eq!(throttle.admit(start + WINDOW), Some(0));
    }
}
