//! Several hubs: agents that go back to their first, and clients that look for their bus.

mod failback;
mod search;

use std::process::Command;

use canhub::client::{Client, OpenOptions, Options};

use crate::harness::*;

const BUS: &str = "rig/can0";

/// Two hubs with different keys, on which everybody may write.
fn two_hubs() -> [Hub; 2] {
    [Hub::start(), Hub::start()].map(|hub| {
        hub.allow_writing();
        hub
    })
}

/// `canhub client` with both hubs.
fn client([first, second]: &[Hub; 2], arguments: &[&str]) -> Command {
    first.client("quic", &[&["--connect", second.url("tls")], arguments].concat())
}

/// The library's client with both hubs.
fn connect([first, second]: &[Hub; 2]) -> Client {
    let urls = [first.url("quic"), second.url("tls")].map(|url| url.parse().unwrap());
    Client::connect(urls.into_iter().fold(Options::new().state_dir(first.path("client")), Options::url))
        .unwrap()
}
