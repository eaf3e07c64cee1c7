//! Bus-to-bus rules.

use super::*;
use crate::harness::raw::*;
use crate::harness::*;

#[test]
fn a_bridge_waits_for_its_names_filters_and_counts() {
    let hub = Hub::start();
    hub.admin(&["bridges", "add", "a/can0", "b/can0", "100:700"]);
    let _source = hub.agent("quic", "a", &["can0=virtual"]);
    let mut writer = hub.open("tcp", "a/can0", lossy());
    writer.confirm("100#00");
    for _ in 0..2 {
        let target = hub.agent("tls", "b", &["can0=virtual"]);
        let mut reader = hub.open("tcp", "b/can0", lossy());
        writer.send(&[frame("200#01"), frame("1FF##102")]);
        let received = reader.receive();
        assert_eq!((received.frame, received.bridged), (frame("1FF##102"), true));
        target.stop().success();
    }
    hub.await_admin(&["bridges"], |bridges| bridges[0]["state"] == "waiting");
    assert_eq!(cells(&hub.admin(&["bridges"]))[1], ["a/can0", "b/can0", "100:700", "waiting", "2", "1"]);
    run(hub.admin_command(&["bridges", "add", "a/can0", "a/can0"])).failure(&["two different buses"]);
    run(hub.admin_command(&["bridges", "delete", "b/can0", "a/can0"])).failure(&["no bridge"]);
}

#[test]
fn no_rules_can_loop_even_through_an_agent_that_forgets_the_flag_or_the_token() {
    let hub = Hub::start();
    let (mut a, a_bus) = Raw::connect(&hub, "tcp").hello(AGENT).serving("a");
    let [(mut b, _), (mut c, _)] =
        ["b", "c"].map(|name| Raw::connect(&hub, "tcp").hello(AGENT).serving(name));
    let (mut reader, _) = Raw::connect(&hub, "tcp").hello(CLIENT).opening("b", 0);
    for (from, to) in [("a/can0", "b/can0"), ("b/can0", "a/can0"), ("b/can0", "c/can0")] {
        hub.admin(&["bridges", "add", from, to]);
    }
    // What the agent keeps of the route flags, and what a reader is then told.
    for (kept, told) in [(0xFF, 3), (0xFC, 3), (0, 2)] {
        a.send(&frame_message(a_bus, 0x123, &[], 0));
        let mut echo = b.expect(FRAME);
        assert_eq!(echo[19] & 3, 1);
        echo[19] = echo[19] & kept | 2;
        b.send(&echo);
        assert_eq!(reader.expect(FRAME)[19], told);
        [&mut b, &mut a, &mut c].into_iter().for_each(Raw::sync);
    }
}

#[test]
fn an_inverted_filter_is_stored_and_keeps_back_its_id() {
    let mut hub = Hub::with_flags(&AGELESS);
    hub.admin(&["bridges", "add", "a/can0", "a/can1", "18FEF100~9FFFFFFF"]);
    hub.restart();
    assert_eq!(hub.admin_json(&["bridges"])[0]["filters"], "18FEF100~9FFFFFFF");
    let _agent = hub.agent("unix", "a", &["can0=virtual", "can1=virtual"]);
    let mut reader = hub.open("unix", "a/can1", lossy());
    hub.open("unix", "a/can0", reliable()).send(&["18FEF101#", "18FEF100#", "7FF#"].map(frame));
    assert_eq!(reader.until("7FF#"), ["18FEF101#"]);
}
