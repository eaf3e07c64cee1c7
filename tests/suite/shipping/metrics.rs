//! `/metrics`, as promtool judges it.

use std::io::Write;
use std::net::TcpStream;

use super::site::{HOSTILE_NAMES, Site, hub_with_site, raw_agent, sick_agent, thousand_agents};
use crate::gateway::hpfeeds_peer;
use crate::gateway::rig::{Gateway, Mosquitto, folder_with};
use crate::harness::raw::{CLIENT, FRAME, Raw, frame_message};
use crate::harness::{Hub, Signal, canhub, eventually, project_path, run};

#[track_caller]
fn assert_has(text: &str, lines: &[&str]) {
    for wanted in lines {
        assert!(text.lines().any(|line| line == *wanted), "{wanted} is not in:\n{text}");
    }
}

#[test]
fn count_what_the_hub_carried_and_dropped() {
    let (hub, site) = hub_with_site();
    site.await_metric("canhub_frames_received_total 0");
    let (mut agent, channel) = raw_agent(&hub, "truck");
    let (mut reader, _) = Raw::connect(&hub, "tcp").hello(CLIENT).opening("truck", 0);
    for _ in 0..7 {
        agent.send(&frame_message(channel, 0x123, b"secret", 0));
        reader.skip_to(FRAME);
    }
    let text = site.await_metric("canhub_frames_forwarded_total 7");
    assert_has(
        &text,
        &[
            "canhub_frames_received_total 7",
            r#"canhub_interface_frames_total{agent="truck",interface="can0"} 7"#,
            r#"canhub_interface_subscribers{agent="truck",interface="can0"} 1"#,
            r#"canhub_interface_up{agent="truck",interface="can0"} 1"#,
            r#"canhub_peers{role="agent",transport="unix"} 1"#,
            r#"canhub_peers{role="client",transport="tcp"} 1"#,
        ],
    );
    let batches = text.lines().find_map(|line| line.strip_prefix("canhub_transit_seconds_count ")).unwrap();
    assert!(batches.parse::<u64>().unwrap() >= 7);

    let (mut stranger, channel) = Raw::connect(&hub, "tls").hello(CLIENT).opening("truck", 0);
    stranger.send(&frame_message(channel, 0x123, b"", 0).repeat(3));
    site.await_metric(r#"canhub_frames_dropped_total{reason="denied"} 3"#);

    TcpStream::connect(hub.address("tls")).unwrap().write_all(b"this is not TLS").unwrap();
    site.await_metric("canhub_handshakes_failed_total 1");
}

#[test]
fn show_an_agents_link_and_the_traffic_that_nobody_reads() {
    let (hub, site) = hub_with_site();
    let _agent = hub.agent("quic", "truck", &["can0=sim"]);
    for (series, floor) in [
        (r#"canhub_agent_link_bytes_total{agent="truck",direction="in"}"#, 1200.0),
        (r#"canhub_agent_link_bytes_total{agent="truck",direction="out"}"#, 500.0),
        (r#"canhub_agent_round_trip_seconds{agent="truck"}"#, 0.0),
        (r#"canhub_interface_frames_total{agent="truck",interface="can0"}"#, 30.0),
    ] {
        eventually(series, || {
            let text = site.await_metric(r#"canhub_interface_up{agent="truck",interface="can0"} 1"#);
            let value = text.lines().find_map(|line| line.strip_prefix(series)?.trim().parse::<f64>().ok());
            value.filter(|&value| value > floor)
        });
    }
}

#[test]
fn tell_a_controllers_health() {
    let (hub, site) = hub_with_site();
    let _agent = sick_agent(&hub);
    let text =
        site.await_metric(r#"canhub_interface_state{agent="sick",interface="can0",state="error-passive"} 1"#);
    for (name, value) in [
        ("bitrate", 500_000),
        ("data_bitrate", 2_000_000),
        ("tx_errors", 130),
        ("rx_errors", 5),
        ("bus_errors_total", 0),
        ("bus_offs_total", 4),
        ("restarts_total", 3),
    ] {
        assert_has(&text, &[&format!(r#"canhub_interface_{name}{{agent="sick",interface="can0"}} {value}"#)]);
    }
}

#[test]
fn count_a_bridge_and_are_all_documented() {
    let (hub, site) = hub_with_site();
    let ((mut from, channel), (mut to, _)) = (raw_agent(&hub, "a"), raw_agent(&hub, "b"));
    hub.admin(&["bridges", "add", "a/can0", "b/can0"]);
    from.send(&frame_message(channel, 0x123, b"", 0));
    to.skip_to(FRAME);
    let text = site.await_metric(r#"canhub_bridge_frames_total{from="a/can0",to="b/can0"} 1"#);
    assert_has(&text, &[r#"canhub_bridge_active{from="a/can0",to="b/can0"} 1"#]);

    let manual = std::fs::read_to_string(project_path("doc/monitoring.md")).unwrap();
    for (name, _) in text.lines().filter_map(|line| line.strip_prefix("# TYPE ")?.split_once(' ')) {
        assert!(manual.contains(&format!("`{name}`")), "{name} is not in doc/monitoring.md");
    }
}

#[test]
fn hold_hostile_names_and_a_thousand_agents() {
    let (hub, site) = hub_with_site();
    let _agents = (HOSTILE_NAMES.map(|name| raw_agent(&hub, name)), thousand_agents(&hub));
    let text = site.await_metric(r#"canhub_interface_up{agent="truck1000",interface="can0"} 1"#);
    assert_eq!(text.lines().filter(|line| line.starts_with("canhub_interface_up{")).count(), 1004);
    assert_has(&text, &[r#"canhub_interface_up{agent="a\\\",evil=\"1\"} 9 # é車",interface="can0"} 1"#]);
}

#[test]
fn cover_every_edge_of_a_gateway() {
    let (hub, broker) = (Hub::start(), Mosquitto::start());
    let (mut agent, channel) = raw_agent(&hub, "truck");
    let config = format!(
        "http = '0'\nconnect = '{}'\n\
         [[can]]\nbus = 'truck/can0'\n\
         [[can]]\nbus = 'absent/can0'\n\
         [[liquidcan]]\nname = 'stand'\nbus = 'absent/can1'\n\
         [[nocan]]\nname = 'house'\nbus = 'absent/can2'\nlisten = '127.0.0.1:0'\ntoken = 'for tests'\n\
         [[fabric]]\nlisten = 'link.sock'\nnode = 'here'\npeer = 'there'\n\
         [mqtt]\nbroker = '{}'\nexport = ['can/#']\n{}",
        hub.url("unix"),
        broker.url(),
        hpfeeds_peer::SECTION,
    );
    let gateway = Gateway::with_files(&config, &[("users.json", &hpfeeds_peer::users(&[]))]);
    let site = Site::of(&gateway.process);
    assert_eq!(site.get("/healthz"), "ok\n");
    site.await_metric(r#"canhub_gateway_connected{edge="mqtt",name=""} 1"#);
    site.await_metric(r#"canhub_gateway_online{edge="can",name="truck/can0"} 1"#);
    agent.send(&frame_message(channel, 0x123, b"", 0));
    let text = site.await_metric(r#"canhub_gateway_frames_total{edge="can",name="truck/can0"} 1"#);
    assert_has(
        &text,
        &[
            r#"canhub_gateway_online{edge="can",name="absent/can0"} 0"#,
            r#"canhub_gateway_dropped_total{edge="can",name="truck/can0",reason="lost_from_bus"} 0"#,
        ],
    );
    gateway.stop();
}

#[test]
fn a_gateways_bad_address_is_placed_in_its_file() {
    let folder = folder_with(&[("gateway.toml", "socket = 'gateway.sock'\nhttp = 'everywhere'")]);
    let path = folder.path().join("gateway.toml");
    run(canhub(&["gateway", "--check", path.to_str().unwrap()]))
        .failure(&["gateway.toml:2: http:", "IP:PORT"]);
}

#[test]
fn only_so_many_connections_wait_to_close_and_the_rest_are_still_told_why() {
    let hub = Hub::with_flags(&["--http", "0", "--max-peers", "1"]);
    let site = Site::of(&hub.process);
    let mut only = Raw::connect(&hub, "tcp").hello(CLIENT);
    only.sync();
    // Stopped meanwhile, the hub finds them all at once.
    hub.process.signal(Signal::SIGSTOP);
    let crowd: Vec<Raw> =
        (0..200).map(|index| Raw::connect(&hub, ["tcp", "unix"][index % 2]).hello(CLIENT)).collect();
    hub.process.signal(Signal::SIGCONT);
    for scheme in ["quic", "tls"] {
        run(hub.client(scheme, &["list"])).failure(&["hub full"]);
    }
    let value = |name: &str| -> u64 {
        let metrics = site.get("/metrics");
        metrics.lines().find_map(|line| line.strip_prefix(name)).unwrap().trim().parse().unwrap()
    };
    assert!(value("canhub_connections_closing") <= 64);
    crowd.into_iter().for_each(|mut refused| assert_eq!(refused.expect_expulsion(3), "hub full"));
    assert!(value("canhub_connections_closed_at_once_total") > 0);
    eventually("the last to close", || (value("canhub_connections_closing") == 0).then_some(()));
}
