//! The real hub, agent and client cores on a virtual clock, joined by links in memory.
//!
//! `chaos` tells a random story for each seed, `hazards` and `metered` a few chosen ones, and `ledger` checks them all.
//! `recording` tells random stories of a recorder and its fetches.
//! `CANHUB_SEED` is the first seed and `CANHUB_SEEDS` how many to play:
//!
//! ```text
//! CANHUB_SEED=1000 CANHUB_SEEDS=500 cargo test --lib simulation::any_story
//! ```

mod agent;
mod chaos;
mod client;
mod hazards;
mod hub;
mod ledger;
mod link;
mod metered;
mod network;
mod recording;
mod transactions;
mod world;

use std::collections::BTreeMap;
use std::time::Duration;

const TICK: Duration = Duration::from_millis(4);
const MAX_AGE: Duration = crate::net::DEFAULT_MAX_FRAME_AGE;
const DEFAULT_SEEDS: u64 = 24;
/// Later seeds that have shown a fault. They tell the same story only while `chaos` stays as it is.
const REGRESSIONS: [u64; 3] = [452, 1132, 1494];

/// A run in which one of these never happens proves too little.
const MUST_HAPPEN: [&str; 23] = [
    "block decoded",
    "bus busy",
    "bus-off",
    "bus_overrun",
    "channel resumed",
    "denied",
    "frame bridged",
    "frame of a 63rd writer",
    "frame received",
    "loss told",
    "lossy frame written",
    "network",
    "not_fd",
    "offline",
    "own echo",
    "peer expelled",
    "reliable channel complete",
    "reliable channel failed",
    "reliable frame written",
    "stale",
    "unconfirmed",
    "wall clock stepped",
    "writer paused",
];

fn setting(name: &str) -> Option<u64> {
    std::env::var(name).ok().map(|text| text.parse().unwrap_or_else(|_| panic!("{name} must be a number")))
}

/// The seeds to play, which are the first `default_count` unless the environment says otherwise.
fn seeds(default_count: u64) -> Vec<u64> {
    let first = setting("CANHUB_SEED");
    let count = setting("CANHUB_SEEDS").unwrap_or(if first.is_some() { 1 } else { default_count });
    (0..count).map(|index| first.unwrap_or(0).wrapping_add(index)).collect()
}

#[test]
fn any_story_keeps_every_promise() {
    let seeds = seeds(DEFAULT_SEEDS);
    let (mut tally, mut failed) = (BTreeMap::<&str, u64>::new(), Vec::new());
    let regressions = REGRESSIONS.into_iter().filter(|_| setting("CANHUB_SEED").is_none());
    for seed in seeds.iter().copied().chain(regressions) {
        match std::panic::catch_unwind(|| chaos::play(seed)) {
            Ok(ledger) => {
                ledger.tally.into_iter().for_each(|(what, times)| *tally.entry(what).or_default() += times)
            }
            Err(_) => {
                eprintln!("to repeat that, set CANHUB_SEED={seed}");
                failed.push(seed);
            }
        }
    }
    println!("{tally:?}");
    assert!(failed.is_empty(), "these seeds failed: {failed:?}");
    if seeds.len() as u64 >= DEFAULT_SEEDS {
        let missing: Vec<_> = MUST_HAPPEN.into_iter().filter(|what| tally.get(what) <= Some(&0)).collect();
        assert!(missing.is_empty(), "these never happened: {missing:?}");
    }
}
