//! The fuzzer's executable, which only `scripts/fuzz.sh` can build.
//!
//! `CANHUB_FUZZ_TARGET` names the target. Without it, the names are printed.

#![cfg(fuzzing)]
#![no_main]

use std::sync::LazyLock;

use canhub::fuzz::{TARGETS, Target};

static TARGET: LazyLock<Target> = LazyLock::new(|| {
    let wanted = std::env::var("CANHUB_FUZZ_TARGET").ok();
    let Some((_, target)) = TARGETS.iter().find(|(name, _)| Some(*name) == wanted.as_deref()) else {
        TARGETS.iter().for_each(|(name, _)| println!("{name}"));
        std::process::exit(wanted.is_some().into());
    };
    *target
});

libfuzzer_sys::fuzz_target!(init: { LazyLock::force(&TARGET); }, |input: &[u8]| TARGET(input));
