//! Fabric links, over pseudo-terminals and unix sockets.

use std::time::Instant;

use serde_json::json;

use super::fabric_peer::{FabricPeer, plug_in};
use super::rig::Gateway;
use crate::harness::{Process, eventually, run};

const HOST: &str = r#"
node = "cm5-local"
peer = "mcu-1"
import = [{ remote = "state/#", local = "peer/mcu-1/state/#" }]
export = [{ local = "config/mcu-1/#", remote = "config/#" }]
call_out = [{ local = "rpc/mcu-1/#", remote = "rpc/mcu/#" }]
call_in = [{ remote = "rpc/hal/read_state", local = "gateway/counters" }]
"#;

const MCU: &str = r#"
node = "mcu-1"
peer = "cm5-local"
import = [{ remote = "config/#", local = "config/#" }]
export = [{ local = "state/#", remote = "state/#" }]
call_out = [{ local = "host/+", remote = "rpc/hal/+" }]
call_in = [{ remote = "rpc/mcu/+", local = "gateway/+" }]
"#;

fn start(place: &str, side: &str) -> Gateway {
    Gateway::start(&format!("[[fabric]]\n{place}\n{side}"))
}

fn await_state(gateway: &Gateway, state: &str) -> serde_json::Value {
    gateway.await_value("fabric/+/state", |value| value["state"] == state)
}

fn host_with_peer(settings: &str) -> (Gateway, FabricPeer) {
    let gateway = start(&format!("device = 'tty'\n{settings}"), HOST);
    let mut peer = FabricPeer::on_device(&gateway.path("tty"));
    peer.shake_hands();
    (gateway, peer)
}

/// Values both ways, with replay and removal, and calls both ways.
fn exercise(host: &Gateway, mcu: &Gateway) {
    mcu.await_value("config/early", |value| value == 1);
    mcu.retain("state/net/wan0", r#"{"up":true}"#);
    host.await_value("peer/mcu-1/state/net/wan0", |value| value["up"] == true);
    let watch = mcu.watch("config/#");
    run(host.topic(&["unretain", "config/mcu-1/early"])).success();
    host.publish("config/mcu-1/event", "2");
    watch.await_stdout("config/event");
    assert_eq!(watch.stdout(), "config/early 1\nconfig/early\nconfig/event 2\n");
    assert_eq!(host.call("rpc/mcu-1/counters", "{}")["fabric cm5-local"]["calls_in"], 1);
    assert_eq!(mcu.call("host/read_state", "{}")["fabric mcu-1"]["calls_in"], 1);
    mcu.try_call("host/dump", "{}").failure(&["no_route"]);
}

#[test]
fn two_gateways_meet_over_a_serial_line() {
    let [host, mcu] = [HOST, MCU].map(|side| start("device = 'tty'\nhello_retry_ms = 200", side));
    host.retain("config/mcu-1/early", "1");
    let [one, other] = [&host, &mcu].map(|gateway| plug_in(&gateway.path("tty")));
    for (mut from, mut to) in [(one.try_clone().unwrap(), other.try_clone().unwrap()), (other, one)] {
        std::thread::spawn(move || std::io::copy(&mut from, &mut to));
    }
    exercise(&host, &mcu);
}

#[test]
fn two_gateways_meet_over_a_socket_and_again_after_a_restart() {
    let host = start("listen = 'link.sock'", HOST);
    host.retain("config/mcu-1/early", "1");
    let mcu = start(&format!("connect = {:?}", host.path("link.sock")), MCU);
    exercise(&host, &mcu);
    assert_eq!(FabricPeer::on_socket(&host.path("link.sock")).line(), "");
    let folder = host.stop();
    await_state(&mcu, "down");
    mcu.try_call("host/read_state", "{}").failure(&["link_down"]);
    Gateway::start_in(folder).await_value("peer/mcu-1/state/net/wan0", |value| value["up"] == true);
}

#[test]
fn the_examples_of_the_specification_do_what_it_says() {
    let (gateway, mut peer) = host_with_peer("");
    let watch = gateway.watch("peer/#");
    peer.send(r#"{"t":"ping","ts":1712345678,"sid":"a12f"}"#);
    assert_eq!(peer.expect("pong")["ts"], 1_712_345_678);
    peer.send(r#"{"t":"pong","ts":1712345678,"sid":"a12f"}"#);
    peer.send(r#"{"t":"pub","topic":["state","mcu","health"],"payload":{"ok":true},"retain":false}"#);
    peer.send(
        r#"{"t":"pub","topic":["state","mcu","health"],"payload":{"ok":true,"temp_c":41.2},"retain":true}"#,
    );
    gateway.await_value("peer/mcu-1/state/mcu/health", |value| value["temp_c"] == 41.2);
    peer.send(r#"{"t":"unretain","topic":["state","mcu","health"]}"#);
    peer.send(r#"{"t":"pub","topic":["state","net","link","wan0"]}"#);
    watch.await_stdout("peer/mcu-1/state/net/link/wan0 null");
    assert_eq!((watch.stdout().lines().count(), gateway.get("peer/#")), (4, vec![]));

    gateway
        .retain("config/mcu-1/device", r#"{"schema":"devicecode.mcu/1","rev":3,"data":{"mode":"normal"}}"#);
    assert_eq!(
        peer.line(),
        r#"{"t":"pub","topic":["config","device"],"payload":{"schema":"devicecode.mcu/1","rev":3,"data":{"mode":"normal"}},"retain":true}"#
    );

    peer.send(r#"{"t":"call","id":"f6a2...","topic":["rpc","hal","read_state"],"payload":{"ns":"config","key":"services"},"timeout_ms":5000}"#);
    assert!(peer.line().starts_with(r#"{"t":"reply","corr":"f6a2...","ok":true,"payload":{"#));
    peer.send(r#"{"t":"call","id":"...","topic":["rpc","hal","dump"],"payload":{},"timeout_ms":5000}"#);
    assert_eq!(peer.line(), r#"{"t":"reply","corr":"...","ok":false,"err":"no_route"}"#);

    let mut reboot = |outcome: &str| {
        let caller = Process::start(gateway.topic(&[
            "call",
            "rpc/mcu-1/reboot_to_bootloader",
            r#"{"reason":"update"}"#,
        ]));
        let call = peer.next();
        assert_eq!(call["topic"], json!(["rpc", "mcu", "reboot_to_bootloader"]));
        assert!(call["payload"] == json!({"reason": "update"}) && call["timeout_ms"].as_u64() <= Some(5000));
        peer.send(format_args!(r#"{{"t":"reply","corr":{},{outcome}}}"#, call["id"]));
        caller.finish()
    };
    assert_eq!(reboot(r#""ok":true,"payload":{"accepted":true}"#).success(), "{\"accepted\":true}\n");
    reboot(r#""ok":false,"err":"timeout""#).failure(&["timeout"]);
    run(gateway.topic(&["call", "--timeout", "0.1", "rpc/mcu-1/unanswered"])).failure(&["timeout"]);
}

#[test]
fn a_port_that_vanishes_is_reopened() {
    let (gateway, peer) = host_with_peer("");
    // The number of a closed pseudo-terminal may go to another test at once.
    std::fs::remove_file(gateway.path("tty")).unwrap();
    drop(peer);
    assert!(await_state(&gateway, "down")["reason"].as_str().unwrap().contains("tty"));
    gateway.retain("config/mcu-1/meanwhile", "1");
    let mut peer = FabricPeer::on_device(&gateway.path("tty"));
    peer.shake_hands();
    assert_eq!(peer.expect("pub")["topic"], json!(["config", "meanwhile"]));
    await_state(&gateway, "ready");
}

#[test]
fn noise_and_silence_each_end_the_session_and_it_begins_again() {
    let (gateway, mut peer) = host_with_peer("");
    peer.send(format_args!("{}\n{{\"type\":\"hello\"}}\n\u{1b}[2J\n{{\n[]", "x".repeat(4097)));
    gateway.process.await_log("over the limit of 4096 bytes");
    gateway.process.await_log("later fabric protocol");
    peer.shake_hands();
    assert_eq!(gateway.counters("fabric mcu-1")["dropped"]["bad_frame"], 5);

    let (gateway, mut peer) = host_with_peer("ping_ms = 50\nstale_ms = 200");
    peer.expect("hello");
    gateway.process.await_log("nothing was heard for 200ms");
}

#[test]
fn a_flood_at_115200_baud_starves_neither_pongs_nor_replies() {
    let (gateway, mut peer) = host_with_peer("");
    let mut flood = FabricPeer::on_socket(&gateway.path("gateway.sock"));
    // Values of distinct topics are neither dropped nor merged, and these outlast any terminal's buffer.
    for number in 0..5000 {
        flood.send(json!({"t": "pub", "topic": ["config", "mcu-1", number.to_string()], "retain": true}));
    }
    flood.send(json!({"t": "ping"}));
    flood.expect("pong");
    peer.send("{\"t\":\"ping\"}\n{\"t\":\"call\",\"id\":\"1\",\"topic\":[\"nowhere\"]}");
    let mut exports_before =
        |kind| std::iter::repeat_with(|| peer.next()).take_while(|line| line["t"] != kind).count();
    assert!(exports_before("pong") + exports_before("reply") < 2500, "they waited for the flood");
}

#[test]
fn a_flood_at_115200_baud_is_paced_and_its_values_merge() {
    let (gateway, mut peer) = host_with_peer("");
    let (mut flood, start) = (FabricPeer::on_socket(&gateway.path("gateway.sock")), Instant::now());
    for value in 0..3000 {
        for (name, retain) in [("event", false), ("value", true)] {
            flood.send(
                json!({"t": "pub", "topic": ["config", "mcu-1", name], "payload": value, "retain": retain}),
            );
        }
    }
    flood.send(json!({"t": "pub", "topic": ["config", "mcu-1", "end"]}));
    flood.send(json!({"t": "ping"}));
    flood.expect("pong");
    let lines: Vec<_> =
        std::iter::repeat_with(|| peer.next()).take_while(|line| line["topic"][1] != "end").collect();

    let bytes: usize = lines.iter().map(|line| line.to_string().len() + 1).sum();
    assert!(
        bytes as f64 <= 11_520.0 * (start.elapsed().as_secs_f64() + 0.1),
        "{bytes} bytes outran the wire"
    );
    let values: Vec<_> = lines.iter().filter(|line| line["retain"] == true).collect();
    assert!(values.len() < 1000 && values.last().unwrap()["payload"] == 2999);
    let counters = gateway.counters("fabric mcu-1");
    let events = lines.iter().filter(|line| line["retain"] == false).count() as u64;
    assert_eq!(events + counters["dropped"]["slow_link"].as_u64().unwrap(), 3000);
    assert_eq!(values.len() as u64 + counters["merged"].as_u64().unwrap(), 3000);
}

#[test]
fn a_client_that_half_closes_gets_its_reply_and_one_that_leaves_frees_its_place() {
    let (gateway, mut peer) = host_with_peer("");
    let mut call = |id: &str| {
        let mut client = FabricPeer::on_socket(&gateway.path("gateway.sock"));
        client.send(json!({"t": "call", "id": id, "topic": ["rpc", "mcu-1", "x"], "timeout_ms": 600_000}));
        client.finish();
        (client, peer.expect("call")["id"].take())
    };
    let ((mut waiting, id), leaving) = (call("1"), call("2"));
    assert_eq!(gateway.counters("socket")["clients"], 3);
    drop(leaving);
    eventually("the place to be free", || (gateway.counters("socket")["clients"] == 2).then_some(()));
    peer.send(json!({"t": "reply", "corr": id, "ok": true, "payload": 7}));
    assert_eq!(waiting.expect("reply")["payload"], 7);
    assert_eq!(waiting.line(), "");
}

#[test]
fn a_link_that_stays_opening_is_warned_of_once() {
    let gateway = start("device = 'tty'\nhello_retry_ms = 10", HOST);
    let mut peer = FabricPeer::on_device(&gateway.path("tty"));
    (0..6).for_each(|_| drop(peer.expect("hello")));
    peer.shake_hands();
    gateway.process.await_log("fabric mcu-1: ready");
    assert_eq!(gateway.process.stderr().matches("still opening").count(), 1);
}

#[test]
fn a_token_that_the_peer_would_take_for_a_wildcard_is_not_exported() {
    let (gateway, mut peer) = host_with_peer("");
    for token in ["%23", "%2B", "a%23"] {
        gateway.retain(&format!("config/mcu-1/{token}"), "1");
    }
    assert_eq!(peer.expect("pub")["topic"], json!(["config", "a#"]));
    assert!(gateway.process.await_log("cannot export config/mcu-1/%23").contains("wildcard"));
    assert_eq!(gateway.counters("fabric mcu-1")["dropped"]["unsendable"], 2);
}
