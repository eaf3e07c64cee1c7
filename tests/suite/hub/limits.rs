//! What the hub does at its limits.

use std::net::TcpStream;

use super::quic_peer::QuicPeer;
use super::*;
use crate::harness::raw::*;
use crate::harness::{kernel, *};

#[test]
fn beyond_max_peers_a_peer_gets_hub_full_and_an_administrator_still_gets_in() {
    let hub = Hub::with_flags(&["--max-peers", "2"]);
    let mut admitted = [0, 1].map(|_| Raw::connect(&hub, "tcp").hello(CLIENT));
    admitted.iter_mut().for_each(Raw::sync);
    assert_eq!(Raw::connect(&hub, "tcp").expect_expulsion(3), "hub full");
    for scheme in SCHEMES {
        run(hub.client(scheme, &["list"])).failure(&["hub full", "--max-peers"]);
    }
    hub.admin(&["peers", "kick", "1"]);
    eventually("a free slot", || run(hub.client("quic", &["list"])).status.success().then_some(()));
}

#[test]
fn a_client_has_128_channels_and_numbers_are_not_reused_at_once() {
    let hub = Hub::start();
    let _agent = Raw::connect(&hub, "tcp").hello(AGENT).serving("rig");
    let mut client = Raw::connect(&hub, "tcp").hello(CLIENT);
    (0..128).for_each(|channel| assert_eq!(client.try_open("rig", 0), (0, channel)));
    assert_eq!(client.try_open("rig", 0).0, 1);
    client.send(&message(0x07, 8, &[(4, &[5])]));
    assert_eq!(client.try_open("rig", 0), (0, 128));
}

#[test]
fn a_peer_that_asks_and_never_reads_is_dropped() {
    let hub = Hub::start();
    let _agent = Raw::connect(&hub, "tcp").hello(AGENT).serving("rig");
    let mut greedy = Raw::connect(&hub, "unix").hello(CLIENT);
    let _ = greedy.0.write_all(&message(0x04, 8, &[]).repeat(12_000));
    hub.process.await_log("unread replies");
    greedy.expect_expulsion(5);
}

#[test]
fn unfinished_handshakes_bring_quic_retry_end_by_themselves_and_keep_nobody_out() {
    let hub = Hub::start();
    let mut mute = Raw::over(TcpStream::connect(hub.address("tls")).unwrap());
    let asked: Vec<bool> =
        (0..70).map(|_| QuicPeer::dial(hub.address("quic"), None).is_asked_to_retry()).collect();
    assert_eq!(asked, (0..70).map(|index| index >= 64).collect::<Vec<_>>());
    run(hub.client("quic", &["list"])).success();
    mute.0.read_to_end(&mut Vec::new()).unwrap_err();
    eventually("the end of the pressure", || {
        (!QuicPeer::dial(hub.address("quic"), None).is_asked_to_retry()).then_some(())
    });
}

#[test]
fn running_out_of_descriptors_is_reported_and_survived() {
    let hub = Hub::start();
    let _agent = hub.agent("tcp", "rig", &["can0=virtual"]);
    let mut tap = hub.open("unix", "rig/can0", lossy());
    kernel::shell(&format!("prlimit --pid {} --nofile=64:64", hub.process.id()));
    let crowd: Vec<Raw> = (0..80).map(|_| Raw::connect(&hub, "tcp").hello(CLIENT)).collect();
    hub.process.await_log("raise the limit on open files");
    tap.confirm("123#");
    let mut last = crowd.into_iter().next_back().unwrap();
    last.sync();
}

#[test]
fn hostile_names_reach_no_log_and_a_storm_of_warnings_is_cut_short() {
    let hub = Hub::with_flags(&["--log-level", "debug"]);
    assert_eq!(Raw::connect(&hub, "tcp").hello(AGENT).register("a\x1b[2J\nb", &["can0"])[4], 1);
    assert_eq!(Raw::connect(&hub, "tcp").hello(AGENT).register("a", &["can0", "can0"])[4], 1);
    Raw::connect(&hub, "tcp").hello_b(CLIENT, "\x1b]0;owned\x07").sync();
    for _ in 0..50 {
        Raw::connect(&hub, "tcp").hello(9).expect_expulsion(1);
    }
    let log = hub.process.stop().stderr;
    assert!(
        log.contains(r"a\u{1b}[2J\nb") && log.contains("owned") && !log.contains(['\x1b', '\x07']),
        "{log}"
    );
    assert!(log.matches("WARN").count() <= 12, "{log}");
}
