//! A limit on how often one source may fail.

use std::collections::HashMap;
use std::hash::Hash;
use std::time::{Duration, Instant};

const WINDOW: Duration = Duration::from_secs(60);
const FAILURES_PER_WINDOW: u32 = 10;
/// Further sources count as over the limit until the window ends.
const MAX_SOURCES: usize = 4096;

pub(in crate::console) struct Failures<Source> {
    counts: HashMap<Source, u32>,
    window_ends: Option<Instant>,
}

impl<Source: Eq + Hash> Failures<Source> {
    pub(in crate::console) fn new() -> Self {
        Self { counts: HashMap::new(), window_ends: None }
    }

    /// Counts a failure, and tells whether it is within the limit.
    pub(in crate::console) fn admit(&mut self, source: Source, now: Instant) -> bool {
        if self.window_ends.is_none_or(|end| now >= end) {
            self.counts.clear();
            self.window_ends = Some(now + WINDOW);
        }
        if self.counts.len() == MAX_SOURCES && !self.counts.contains_key(&source) {
            return false;
        }
        let count = self.counts.entry(source).or_default();
        *count = count.saturating_add(1);
        *count <= FAILURES_PER_WINDOW
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_source_has_ten_a_minute_and_the_table_is_bounded() {
        let (mut failures, now) = (Failures::new(), Instant::now());
        assert_eq!((0..50).filter(|_| failures.admit(0, now)).count(), 10);
        assert_eq!((1..5000).filter(|&source| failures.admit(source, now)).count(), MAX_SOURCES - 1);
        assert!(failures.admit(0, now + WINDOW));
    }
}
