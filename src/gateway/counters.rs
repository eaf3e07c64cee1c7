//! What the gateway has done, by name, for people and for other threads.

use std::sync::Arc;
use std::time::Instant;

use parking_lot::Mutex;
use serde_json::{Map, Value};

/// The numbers of one edge, or of the bus. Names are in snake case.
#[derive(Debug, Clone, Default)]
pub(crate) struct Counters {
    /// Totals, which only rise.
    pub(crate) counts: Vec<(&'static str, u64)>,
    /// Totals of what was lost, by reason. The gateway logs a warning when one rises.
    pub(crate) drops: Vec<(&'static str, u64)>,
    /// Present levels.
    pub(crate) gauges: Vec<(&'static str, u64)>,
}

impl Counters {
    pub(crate) fn count(&mut self, name: &'static str, total: u64) {
        self.counts.push((name, total));
    }

    pub(crate) fn dropped(&mut self, reason: &'static str, total: u64) {
        self.drops.push((reason, total));
    }

    pub(crate) fn gauge(&mut self, name: &'static str, level: u64) {
        self.gauges.push((name, level));
    }

    pub(super) fn dropped_for(&self, reason: &str) -> Option<u64> {
        self.drops.iter().find(|(name, _)| *name == reason).map(|(_, total)| *total)
    }

    /// Each drop that has risen, in words.
    pub(super) fn drops_since(&self, earlier: Option<&Self>) -> Vec<String> {
        let before = |reason: &str| earlier?.dropped_for(reason);
        let rises = self
            .drops
            .iter()
            .map(|(reason, total)| (reason, total.saturating_sub(before(reason).unwrap_or(0))));
        rises.filter(|(_, rise)| *rise > 0).map(|(reason, rise)| format!("{rise} for {reason}")).collect()
    }
}

/// Whose numbers they are: the kind of edge (or `bus`), and its name if there can be several.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Source {
    pub(crate) kind: &'static str,
    pub(crate) name: Option<String>,
}

impl std::fmt::Display for Source {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        out.write_str(self.kind)?;
        self.name.iter().try_for_each(|name| write!(out, " {name}"))
    }
}

/// Every number at one moment.
#[derive(Debug, Clone)]
pub(crate) struct Snapshot {
    /// The turn of the loop that took it, by `base::clock`. A healthy loop takes one each second.
    pub(crate) last_turn: Instant,
    pub(crate) sources: Vec<(Source, Counters)>,
}

impl Snapshot {
    pub(super) fn to_json(&self) -> Value {
        fn object<'a>(numbers: impl Iterator<Item = &'a (&'static str, u64)>) -> Map<String, Value> {
            numbers.map(|(name, number)| ((*name).to_owned(), (*number).into())).collect()
        }
        let describe = |(source, counters): &(Source, Counters)| {
            let mut numbers = object(counters.counts.iter().chain(&counters.gauges));
            numbers.insert("dropped".to_owned(), object(counters.drops.iter()).into());
            (source.to_string(), Value::from(numbers))
        };
        self.sources.iter().map(describe).collect()
    }
}

/// The latest snapshot, for any thread to read. Clones share it.
#[derive(Clone)]
pub(crate) struct Monitor(Arc<Mutex<Arc<Snapshot>>>);

impl Monitor {
    pub(super) fn new(now: Instant) -> Self {
        Self(Arc::new(Mutex::new(Arc::new(Snapshot { last_turn: now, sources: Vec::new() }))))
    }

    pub(crate) fn snapshot(&self) -> Arc<Snapshot> {
        self.0.lock().clone()
    }

    pub(super) fn update(&self, snapshot: Snapshot) {
        *self.0.lock() = Arc::new(snapshot);
    }
}
