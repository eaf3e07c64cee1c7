//! The fuzzer's targets: every parser of ours, and the three protocol cores. `scripts/fuzz.sh` runs them.

mod cores;
mod script;
mod transactions;

use std::fmt::{Debug, Display};
use std::str::FromStr;

// Whatever links the instrumented library needs the fuzzer's hooks.
#[cfg(fuzzing)]
use libfuzzer_sys as _;

use crate::can::{Filter, Frame};
use crate::client::{BusName, BusRef, Endpoint, Fingerprint};
use crate::{adapter, agent, can, net, wire};
#[cfg(feature = "full")]
use crate::{gateway, http};

/// Takes any bytes, and panics only on a fault of ours.
pub type Target = fn(&[u8]);

/// Each has its seeds in the folder of its name under `tests/fuzz/seeds`.
pub const TARGETS: &[(&str, Target)] = &[
    ("agent", cores::agent),
    ("block", can::block::fuzz),
    ("cannelloni", adapter::cannelloni::codec::fuzz),
    ("client", cores::client),
    ("datagram", net::fuzz_datagram),
    ("dbc", can::dbc::fuzz),
    ("doip", adapter::doip::server::fuzz),
    #[cfg(feature = "full")]
    ("fabric", gateway::fabric::line::fuzz),
    ("framer", wire::fuzz),
    #[cfg(feature = "full")]
    ("hpfeeds", gateway::hpfeeds::packet::fuzz),
    #[cfg(feature = "full")]
    ("http", http::request::fuzz),
    ("hub", cores::hub),
    #[cfg(feature = "full")]
    ("intel-hex", gateway::nocan::intel_hex::fuzz),
    ("isotp", can::isotp::fuzz),
    ("j1939", can::j1939::fuzz),
    ("known-hubs", net::trust::fuzz),
    #[cfg(feature = "full")]
    ("liquidcan", gateway::liquidcan::message::fuzz),
    ("log", can::log::fuzz::any),
    ("log-blf", can::log::fuzz::blf),
    ("log-mdf", can::log::fuzz::mdf),
    ("log-pcap", can::log::fuzz::pcap),
    #[cfg(feature = "full")]
    ("nocan-event", gateway::nocan::event::fuzz),
    #[cfg(feature = "full")]
    ("nocan-message", gateway::nocan::message::fuzz),
    ("notation", notation),
    ("recording", can::recording::fuzz),
    ("socketcand", adapter::socketcand::connection::fuzz),
    #[cfg(feature = "full")]
    ("topic", gateway::bus::topic::fuzz),
    ("transactions", transactions::engine),
];

/// What users type: frames, filters, URLs, names and fingerprints.
fn notation(input: &[u8]) {
    let text = String::from_utf8_lossy(input);
    reads_back::<Frame>(&text);
    reads_back::<Filter>(&text);
    reads_back::<Endpoint>(&text);
    reads_back::<BusName>(&text);
    reads_back::<BusRef>(&text);
    reads_back::<Fingerprint>(&text);
    let _ = text.parse::<agent::BusSpec>();
}

fn reads_back<T: FromStr + Display + Debug + PartialEq>(text: &str) {
    if let Ok(value) = text.parse::<T>() {
        let written = value.to_string();
        assert_eq!(written.parse().ok(), Some(value), "{text:?} was written as {written:?}");
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    /// What the fuzzer has found is kept among the seeds.
    #[test]
    fn every_target_has_seeds_and_survives_them() {
        for (name, target) in TARGETS {
            let folder = format!("{}/tests/fuzz/seeds/{name}", env!("CARGO_MANIFEST_DIR"));
            for seed in std::fs::read_dir(&folder).expect(&folder) {
                target(&std::fs::read(seed.unwrap().path()).unwrap());
            }
        }
    }

    proptest! {
        #[test]
        fn no_script_upsets_a_core(input in proptest::collection::vec(any::<u8>(), 0..600)) {
            [cores::hub, cores::agent, cores::client, transactions::engine].iter().for_each(|target| target(&input));
        }
    }
}
