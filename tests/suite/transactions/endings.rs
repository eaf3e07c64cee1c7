//! A transaction stops when its owner, its grant or the hub goes, and nothing of it runs later.

use std::time::Duration;

use canhub::client::{Step, Transaction, TransactionOptions};

use super::*;

/// Begins a minute's worth of steps, and waits for the first.
fn start(owner: &mut Tap) -> Transaction {
    let options =
        TransactionOptions::new().exclusive(true).keep_alive(frame("100#"), Duration::from_millis(10));
    let mut transaction = owner.client.transaction(owner.channel, options).unwrap();
    transaction.push(&vec![Step::frame(frame("100#")).gap(Duration::from_millis(20)); 3000]).unwrap();
    owner.until("100#");
    transaction
}

/// The bus can be had again, and for ten gaps it carries nothing but what the next transaction sends.
fn assert_stopped(hub: &Hub) {
    await_running(hub, 0);
    let mut tap = hub.open("unix", "rig/can1", reliable());
    let mut transaction = tap.client.transaction(tap.channel, TransactionOptions::new()).unwrap();
    transaction
        .push(&["200#", "201#"].map(|text| Step::frame(frame(text)).gap(Duration::from_millis(200))))
        .unwrap();
    assert_eq!(tap.until("201#"), ["200#"]);
}

#[test]
fn it_stops_with_its_owner_its_channel_or_its_grant() {
    for scheme in ["tls", "quic"] {
        let (hub, _agent) = rig(scheme);
        for ending in ["drop", "close", "disconnect", "kick", "revoke"] {
            let mut owner = hub.open(scheme, "rig/can1", reliable());
            let transaction = start(&mut owner);
            match ending {
                "drop" => {
                    drop(transaction);
                    assert_stopped(&hub);
                    continue;
                }
                "close" => owner.client.close(owner.channel),
                "disconnect" => drop(owner),
                "kick" => {
                    let peer = hub.admin_json(&["transactions"])[0]["peer_id"].as_str().unwrap().to_owned();
                    hub.admin(&["peers", "kick", &peer]);
                }
                _ => drop(hub.admin(&["acl", "add", "*", "*/*", "ro"])),
            }
            assert_stopped(&hub);
            assert!(transaction.finish(PATIENCE).is_err(), "{scheme} {ending}");
        }
    }
}

#[test]
fn it_stops_with_the_hub_and_does_not_resume_with_the_next() {
    let (mut hub, agent) = rig("tls");
    let mut owner = hub.open("tls", "rig/can1", reliable());
    let transaction = start(&mut owner);
    hub.restart();
    agent.await_nth_log("registered with", 2);
    assert_stopped(&hub);
    assert!(transaction.finish(PATIENCE).is_err());
}

#[test]
fn an_interrupted_command_stops_within_its_message() {
    let (hub, _agent) = rig("quic");
    let mut node = hub.open("unix", "rig/can1", reliable());
    let command = Process::start(hub.client("quic", &["isotp", "rig/can1", "7E0:7E8", &"00".repeat(4095)]));
    node.until("7E0#1FFF000000000000");
    // At 127 ms a frame, the message would take over a minute.
    node.send(&[frame("7E8#30007F")]);
    node.until("7E0#2100000000000000");
    command.signal(Signal::SIGINT);
    command.finish().failure(&["stopped by a signal"]);
    assert_stopped(&hub);
}
