//! Showing and configuring an interface, as far as that needs no controller.

use super::*;
use crate::harness::*;

#[test]
fn any_reader_may_show_a_bus_but_only_rwa_may_configure_it_even_after_a_restart() {
    let mut hub = Hub::start();
    let agent = hub.agent("quic", "rig", &["can0=virtual"]);
    let shown = run(hub.client("tls", &["show", "1"])).success();
    assert_eq!(
        cells(&shown).iter().map(|line| &line[..2]).collect::<Vec<_>>(),
        [["link", "up"], ["echo", "virtual"]]
    );
    assert_eq!(
        hub.admin_json(&["interface", "show", "rig/can0"]),
        serde_json::json!({"link": "up", "echo": "virtual"})
    );
    run(hub.client("tls", &["show", "rig/can9"])).failure(&["has no bus rig/can9"]);

    let key = hub.fingerprint("client", "client");
    hub.admin(&["acl", "add", &key, "rig/can0", "rw"]);
    let configure = |hub: &Hub| run(hub.client("tls", &["configure", "rig/can0", "bitrate", "500k"]));
    configure(&hub).failure(&[&format!("canhub admin acl add {key} rig/can0 rwa")]);
    hub.admin(&["acl", "add", &key, "rig/can0", "rwa"]);
    hub.admin(&["acl", "add", "*", "rig/can0", "r"]);
    hub.restart();
    agent.await_nth_log("registered with", 2);
    assert_eq!(cells(&hub.admin(&["acl"]))[1..].iter().map(|row| row[1]).collect::<Vec<_>>(), ["ro", "rwa"]);
    configure(&hub).failure(&["apply failed", "only a SocketCAN interface can be configured"]);
    run(hub.client("tls", &["send", "rig/can0", "123#"])).success();
}

#[test]
fn wrong_words_are_refused_before_anything_is_asked() {
    let hub = Hub::start();
    run(hub.client("unix", &["configure", "rig/can0", "bitrate", "fast"]))
        .failure(&["such as 125000, 500k or 2M"]);
    run(hub.admin_command(&["interface", "set", "rig/can0", "baud", "5"]))
        .failure(&["\"baud\" is no setting"]);
}

#[test]
fn an_agent_answers_each_ifconfig_in_its_own_layout() {
    let listener = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let url = format!("tcp://{}", listener.local_addr().unwrap());
    let _agent = Process::start(canhub(&["agent", "--connect", &url, "--name", "rig", "can0=virtual"]));
    let mut hub = raw::Raw::over(listener.accept().unwrap().0);
    assert_eq!(hub.skip_to(0x02)[133..136], [1, 1, 0]);
    hub.send(&raw::message(0x03, 24, &[(5, &[1])]));

    hub.send(&raw::message(0x0B, 116, &[(4, &[0, 7]), (8, b"can0"), (24, &[1])]));
    assert_eq!(hub.skip_to(0x0C), raw::message(0x0C, 164, &[(4, &[0, 7]), (12, &[0x80]), (44, &[1])]));
    hub.send(&raw::message(0x0B, 116, &[(8, b"can0"), (29, &[0x10])]));
    assert!(raw::text_at(&hub.skip_to(0x0C), 100).contains("does not know such a setting"));
    hub.send(&raw::message(0x0B, 28, &[(4, b"can9")]));
    assert_eq!(hub.skip_to(0x0C), raw::message(0x0C, 24, &[(4, b"can9"), (20, &[1])]));
}
