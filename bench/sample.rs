//! What a trial yields.

use std::collections::BTreeMap;

/// In nanoseconds.
pub type Delays = hdrhistogram::Histogram<u64>;

pub fn new_delays() -> Delays {
    Delays::new_with_max(100_000_000_000, 3).expect("the bounds are valid")
}

/// Each is in a base unit: seconds, bytes, per second, a share of 1, or a count.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, serde::Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Metric {
    P50,
    P99,
    P999,
    Rate,
    CpuPerFrame,
    CoreShare,
    Memory,
    MemoryPerPeer,
    Lost,
    DisturbanceRate,
    LoadShare,
    Time,
    DiskPerFrame,
    AddedCore,
    LinkRate,
    LinkPerFrame,
    Recovery,
}

#[derive(Default)]
pub struct Sample {
    pub figures: BTreeMap<Metric, f64>,
    pub delays: Option<Delays>,
}
