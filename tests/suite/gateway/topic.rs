//! `canhub topic` and the socket behind it.

use serde_json::json;

use super::fabric_peer::FabricPeer;
use super::rig::Gateway;
use crate::harness::{Process, Signal, canhub, run};

#[test]
fn watch_shows_retained_values_then_messages_and_removals() {
    let gateway = Gateway::start("");
    gateway.retain("a/kept", "{ \"big\": 123456789012345678901234567890 }");
    gateway.retain("b/other", "1");
    let watch = gateway.watch("a/#");
    gateway.publish("a/x%2Fy", "\"\u{9b}é\u{202E}\"");
    run(gateway.topic(&["unretain", "a/kept"])).success();
    gateway.publish("a", "null");
    watch.await_stdout("null");
    assert_eq!(
        watch.stop().success(),
        "a/kept {\"big\":123456789012345678901234567890}\na/x%2Fy \"\\u009bé\\u202e\"\na/kept\na null\n"
    );
    assert_eq!(gateway.get("#"), [("b/other".to_owned(), json!(1))]);
    assert_eq!(run(gateway.topic(&["watch", "--count", "1", "+/+"])).success(), "b/other 1\n");
}

#[test]
fn mistakes_are_explained() {
    let gateway = Gateway::start("");
    gateway.try_call("no/such/call", "{}").failure(&["no/such/call", "no_route"]);
    gateway.try_call("a/+", "{}").failure(&["belong in patterns"]);
    gateway.try_call("a", "on").failure(&["not JSON"]);
    run(gateway.topic(&["get", "a/#/b"])).failure(&["last token"]);
    run(gateway.topic(&["call", "--timeout", "1e30", "a"])).failure(&["seconds"]);
    for command in [&["pub", "--retain", "cfg/%", "1"][..], &["unretain", "cfg/%"], &["call", "cfg/%"]] {
        run(gateway.topic(command)).failure(&["empty token", "cfg/%"]);
    }
    let (watch, get) = (gateway.watch("#"), gateway.topic(&["get", "#"]));
    let folder = gateway.stop();
    watch.finish().failure(&["lost the gateway"]);
    assert!(!folder.path().join("gateway.sock").exists());
    run(get).failure(&["cannot reach a gateway", "is it running"]);
}

#[test]
fn a_socket_is_taken_over_from_a_dead_gateway_but_not_from_a_live_one() {
    let mut first = Gateway::start("");
    let second = Process::start(canhub(&["gateway", first.path("gateway.toml").to_str().unwrap()]));
    second.finish().failure(&["gateway.toml:1: socket:", "another process listens there"]);
    first.retain("still", "true");
    first.process.kill();
    assert_eq!(Gateway::start_in(first.folder).get("#"), []);
}

#[test]
fn a_plain_fabric_peer_on_the_socket_hears_everything_but_itself() {
    let gateway = Gateway::start("");
    gateway.retain("a", "1");
    let mut peer = FabricPeer::on_socket(&gateway.path("gateway.sock"));
    peer.send(json!({"t": "hello", "node": "any", "peer": "any", "sid": "1", "proto": 1, "caps": {}}));
    assert_eq!(peer.next()["t"], "hello_ack");
    assert_eq!(peer.line(), r#"{"t":"pub","topic":["a"],"payload":1,"retain":true}"#);
    peer.send(json!({"t": "pub", "topic": ["+"], "payload": 2, "retain": true}));
    gateway.await_value("%2B", |value| value == 2);
    gateway.publish("c%2Fd", "3");
    assert_eq!(peer.next()["topic"], json!(["c/d"]));
}

#[test]
fn a_stalled_watcher_holds_up_nobody_and_its_losses_are_logged() {
    let gateway = Gateway::start("");
    let stalled = gateway.watch("#");
    stalled.signal(Signal::SIGSTOP);
    let mut peer = FabricPeer::on_socket(&gateway.path("gateway.sock"));
    let line = json!({"t": "pub", "topic": ["flood"], "payload": "x".repeat(50_000)}).to_string();
    (0..200).for_each(|_| peer.send(&line));
    peer.send(json!({"t": "pub", "topic": ["last"], "payload": 1, "retain": true}));
    gateway.await_value("last", |value| value == 1);
    assert!(gateway.process.await_log("bus: dropped ").contains("slow_reader"));
    stalled.signal(Signal::SIGCONT);
    stalled.await_stdout("last 1");
}
