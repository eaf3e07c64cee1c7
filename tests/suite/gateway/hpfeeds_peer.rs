//! A gateway's hpfeeds broker, and clients of it.

use canhub::gateway::hpfeeds::Client;
use serde_json::{Value, json};

use super::rig::Gateway;
use crate::harness::PATIENCE;

/// Goes with a file `users.json` made by `users`.
pub const SECTION: &str = "[hpfeeds]\nlisten = '127.0.0.1:0'\nauth = 'users.json'\n";
pub const IDENT: &str = "sondé";
pub const SECRET: &str = "pässword";

/// An auth file in which `IDENT` may publish and subscribe to `channels`.
pub fn users(channels: &[&str]) -> String {
    json!({IDENT: {"owner": "tests", "secret": SECRET, "pubchans": channels, "subchans": channels}})
        .to_string()
}

pub fn address(gateway: &Gateway) -> String {
    gateway.process.await_log("hpfeeds: listening on ")
}

/// A client that has asked for `channels`. Each retained one greets it with its value.
pub fn subscriber(gateway: &Gateway, channels: &[&str]) -> Client {
    let before = gateway.counters("hpfeeds")["subscriptions"].as_u64().unwrap();
    let mut client = Client::connect(&address(gateway), IDENT, SECRET).unwrap();
    channels.iter().for_each(|channel| client.subscribe(channel).unwrap());
    gateway.await_counter("hpfeeds", "/subscriptions", before + channels.len() as u64);
    client
}

/// The payload of the next message, as JSON.
pub fn next_json(client: &mut Client) -> Value {
    serde_json::from_slice(&client.receive(PATIENCE).unwrap().expect("no message came").payload).unwrap()
}
