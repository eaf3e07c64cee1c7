//! How long what is read stays in the hub.

use std::time::Duration;

/// The upper bounds of the buckets, in microseconds. One more bucket holds the rest.
pub(crate) const BOUNDS_MICROS: [u64; 12] = [5, 10, 20, 50, 100, 200, 500, 1000, 2000, 5000, 20_000, 100_000];

/// For each flush, the time from the first read that led to it until its last write.
#[derive(Debug, Clone, Default)]
pub(crate) struct TransitTimes {
    pub buckets: [u64; BOUNDS_MICROS.len() + 1],
    pub sum: Duration,
}

impl TransitTimes {
    pub(super) fn record(&mut self, time: Duration) {
        self.buckets[BOUNDS_MICROS.partition_point(|&bound| Duration::from_micros(bound) < time)] += 1;
        self.sum += time;
    }
}
