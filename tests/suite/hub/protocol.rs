//! The specification's rules, seen from peers that know only revision A or B.

use std::time::{Duration, Instant};

use super::quic_peer::QuicPeer;
use super::*;
use crate::harness::raw::*;
use crate::harness::*;

const ECHO: u8 = 2;

#[test]
fn an_injection_reaches_others_only_as_its_echo_whatever_flags_the_client_sets() {
    let hub = Hub::start();
    let (mut agent, bus) = Raw::connect(&hub, "tcp").hello(AGENT).serving("rig");
    let (mut quiet, quiet_channel) = Raw::connect(&hub, "tcp").hello(CLIENT).opening("rig", 1);
    let (mut plain, _) = Raw::connect(&hub, "unix").hello(CLIENT).opening("rig", 0);

    let mut forged = frame_message(quiet_channel, 0x123, &[1], 0xFF);
    forged[1] = 0xFF;
    quiet.send(&forged);
    let mut injected = agent.expect(FRAME);
    assert_eq!((injected[1], injected[16], injected[19] & 3), (0, bus, 0));
    assert!((1..63).contains(&(injected[19] >> 2)));
    plain.sync();

    injected[19] |= ECHO;
    agent.send(&[injected, frame_message(bus, 0x456, &[2], 0)].concat());
    assert_eq!(plain.expect(FRAME)[19..], [ECHO, 1]);
    assert_eq!(plain.expect(FRAME)[19..], [0, 2]);
    assert_eq!(quiet.expect(FRAME), frame_message(quiet_channel, 0x456, &[2], 0));
}

#[test]
fn filters_replace_each_other_and_never_hold_back_an_injection() {
    let hub = Hub::start();
    let (mut agent, bus) = Raw::connect(&hub, "tcp").hello(AGENT).serving("rig");
    let (mut client, channel) = Raw::connect(&hub, "tcp").hello(CLIENT).opening("rig", 0);
    let only = |channel: u8, id: u32| {
        message(0x08, 16, &[(4, &[channel, 1]), (8, &id.to_le_bytes()), (12, &u32::MAX.to_le_bytes())])
    };
    for (subscribe, first) in
        [(only(channel, 2), 2), (only(channel, 3), 3), (message(0x08, 8, &[(4, &[channel])]), 1)]
    {
        client.send(&subscribe);
        client.send(&frame_message(channel, 9, &[], 0));
        assert_eq!(u32_at(&agent.expect(FRAME), 4), 9);
        agent.send(&[1, 2, 3].map(|id| frame_message(bus, id, &[], 0)).concat());
        assert_eq!(u32_at(&client.expect(FRAME), 4), first);
    }
    client.send(&only(channel + 1, 1));
    assert_eq!(client.skip_to(0x09)[4], 1);

    client.send(&message(0x07, 8, &[(4, &[channel])]));
    client.sync();
    agent.send(&frame_message(bus, 1, &[], 0));
    agent.sync();
    client.send(&frame_message(channel, 9, &[], 0));
    client.sync();
    agent.sync();
    assert_eq!(
        hub.admin_json(&["status"])["frames"],
        serde_json::json!({"received": 14, "forwarded": 8, "dropped": 0, "unroutable": 2})
    );
}

#[test]
fn error_frames_go_by_revision_and_never_towards_a_bus() {
    let (hub, error) = (Hub::start(), 0x2000_0040);
    let (mut agent, bus) = Raw::connect(&hub, "tcp").hello(AGENT).serving("rig");
    let connect = || Raw::connect(&hub, "tcp");
    // The client, its OPEN flags, whether it filters, and whether the error frame is for it.
    let cases = [
        (connect().hello(CLIENT), 0, false, true),
        (connect().hello(CLIENT), 8, true, false),
        (connect().hello_b(CLIENT, ""), 0, false, false),
        (connect().hello_b(CLIENT, ""), 8, true, true),
    ];
    let clients = cases.map(|(client, flags, filters, expected)| {
        let (mut client, channel) = client.opening("rig", flags);
        client.send(&message(0x08, 16, &[(4, &[channel, filters.into()]), (8, &[1]), (12, &[0xFF; 4])]));
        client.send(&frame_message(channel, error, &[0; 8], 0));
        client.sync();
        (client, expected)
    });
    agent.sync();
    agent.send(&[frame_message(bus, error, &[0; 8], 0), frame_message(bus, 1, &[], 0)].concat());
    for (mut client, expected) in clients {
        assert_eq!(u32_at(&client.expect(FRAME), 4) == error, expected);
    }
}

#[test]
fn list_comes_in_pages() {
    let hub = Hub::start();
    let names: Vec<String> = (0..16).map(|index| format!("can{index}")).collect();
    let _agents = ["a", "b", "c"].map(|name| {
        let mut agent = Raw::connect(&hub, "tcp").hello(AGENT);
        let count = if name == "c" { 1 } else { 16 };
        agent.register(name, &names.iter().map(String::as_str).take(count).collect::<Vec<_>>());
        agent
    });
    let mut client = Raw::connect(&hub, "tcp").hello(CLIENT);
    let heads = [0, 16, 17, 32, 200]
        .map(|offset| client.ask(&message(0x04, 8, &[(4, &[offset])]), 0x05)[4..6].to_vec());
    assert_eq!(heads, [[16, 1], [16, 1], [16, 0], [1, 0], [0, 0]]);
    let listed = run(hub.client("quic", &["list"])).success();
    assert_eq!(
        (cells(&listed).len(), &cells(&listed)[0], &cells(&listed)[33]),
        (34, &vec!["id", "agent", "interface"], &vec!["33", "c", "can0"])
    );
    assert_eq!(client.ask(&message(0x06, 12, &[(4, &[99])]), 0x0A)[4], 1);
}

#[test]
fn every_deliberate_disconnect_says_why_and_disturbs_nobody_else() {
    let hub = Hub::start();
    let _agent = hub.agent("quic", "rig", &["can0=virtual"]);
    let (mut bystander, mut mute) = (hub.open("unix", "rig/can0", lossy()), Raw::connect(&hub, "tcp"));
    let hello = |role: u8| message(0x01, 12, &[(5, &[role])]);
    for scheme in ["tcp", "tls"] {
        for (bytes, code) in [
            (message(0x01, 8, &[]), 1),
            (message(0x01, 12, &[(4, &[1, CLIENT])]), 1),
            (hello(9), 1),
            (hello(ADMIN), 2),
            (message(0x04, 8, &[]), 1),
            (frame_message(0, 1, &[], 0), 1),
            (b"GET / HTTP/1.1\r\n\r\n".to_vec(), 1),
            ([hello(AGENT), message(0x02, 100, &[])].concat(), 1),
            ([hello(AGENT), message(0x02, 392, &[(4, b"a"), (132, &[17])])].concat(), 1),
            ([hello(CLIENT), message(0x06, 5, &[])].concat(), 1),
            ([hello(CLIENT), message(0x55, 5000, &[])].concat(), 1),
        ] {
            let mut peer = Raw::connect(&hub, scheme);
            peer.send(&bytes);
            peer.expect_expulsion(code);
        }
    }
    let files = (hub.path("client/client.crt"), hub.path("client/client.key"));
    for (bytes, code) in [(hello(ADMIN), 2), (message(0x55, 5000, &[]), 1)] {
        let mut peer = QuicPeer::dial(hub.address("quic"), Some((&files.0, &files.1)));
        assert_eq!(peer.ask(&bytes, 0x09).unwrap()[4], code);
        peer.until(|peer| peer.quic.peer_error().map(drop));
    }
    mute.expect_expulsion(4);
    bystander.confirm("123#");
}

#[test]
fn unknown_longer_and_wrong_role_messages_are_passed_over() {
    let hub = Hub::start();
    let (mut agent, _) = Raw::connect(&hub, "tcp").hello(AGENT).serving("rig");
    let (mut client, channel) = Raw::connect(&hub, "unix").hello(CLIENT).opening("rig", 0);
    let register = message(0x02, 392, &[(4, b"a"), (132, &[1]), (136, b"can0")]);
    let kick = message(0x14, 132, &[(4, b"rig")]);
    for stray in [
        message(0x55, 4096, &[]),
        message(0x01, 12, &[(5, &[ADMIN])]),
        kick,
        register,
        frame_message(channel, 1, &[0; 9], 0),
    ] {
        client.send(&stray);
    }
    client.sync();
    agent.send(&message(0x06, 12, &[(4, &[1])]));
    agent.sync();
    assert_eq!(client.ask(&message(0x04, 40, &[]), 0x05)[4], 1);
}

#[test]
fn packed_datagrams_are_read_and_only_single_frames_are_sent_unasked() {
    let hub = Hub::start();
    hub.allow_writing();
    let (_agent, _) = (hub.agent("quic", "rig", &["can0=virtual"]), hub.fingerprint("client", "client"));
    let mut peer = QuicPeer::dial(
        hub.address("quic"),
        Some((&hub.path("client/client.crt"), &hub.path("client/client.key"))),
    );
    let greeting = [message(0x01, 12, &[(5, &[CLIENT])]), message(0x06, 12, &[(4, &[1])])].concat();
    let channel = peer.ask(&greeting, 0x0A).unwrap()[5];
    peer.quic.dgram_send(&[1, 2, 3].map(|id| frame_message(channel, id, &[7], 0)).concat()).unwrap();
    for id in [1, 2, 3] {
        let datagram = peer.until(|peer| peer.quic.dgram_recv_buf().ok());
        assert_eq!((datagram.len(), u32_at(&datagram, 4), datagram[19]), (21, id, ECHO));
    }
}

#[test]
fn sparse_datagrams_share_their_acknowledgements() {
    let hub = Hub::start();
    hub.allow_writing();
    let (_agent, _) = (hub.agent("tcp", "rig", &["can0=virtual"]), hub.fingerprint("client", "client"));
    let mut reader = hub.open("tcp", "rig/can0", lossy());
    let files = (hub.path("client/client.crt"), hub.path("client/client.key"));
    let mut peer = QuicPeer::dial(hub.address("quic"), Some((&files.0, &files.1)));
    let without_echo = message(0x06, 12, &[(4, &[1]), (8, &[1])]);
    let channel = peer.ask(&[message(0x01, 12, &[(5, &[CLIENT])]), without_echo].concat(), 0x0A).unwrap()[5];
    let (before, start) = (peer.quic.stats().recv, Instant::now());
    for id in 0..40 {
        peer.quic.dgram_send(&frame_message(channel, id, &[7], 0)).unwrap();
        peer.until(|_| (start.elapsed() > (id + 1) * Duration::from_millis(25)).then_some(()));
        assert_eq!(reader.receive().frame.to_string(), format!("{id:03X}#07"));
    }
    // A few more are the probes of the path's size.
    let (packets, allowed) =
        (peer.quic.stats().recv - before, start.elapsed().as_millis() as usize / 150 + 8);
    assert!((1..=allowed).contains(&packets), "{packets} packets, where {allowed} are allowed");
    assert_eq!(peer.quic.stats().lost, 0);
}

#[test]
fn a_hundred_writers_through_one_agent_each_miss_only_their_own_echo() {
    let hub = Hub::with_flags(&AGELESS);
    let (mut agent, bus) = Raw::connect(&hub, "tcp").hello(AGENT).serving("rig");
    let mut writers: Vec<(Raw, u8)> =
        (0..100).map(|_| Raw::connect(&hub, "unix").hello(CLIENT).opening("rig", 1)).collect();
    for (id, (writer, channel)) in (0..).zip(&mut writers) {
        writer.send(&frame_message(*channel, id, &[], 0));
    }
    // All hundred are in flight at once, and come back in another order.
    let mut echoes: Vec<Vec<u8>> = (0..100).map(|_| agent.expect(FRAME)).collect();
    echoes.iter_mut().for_each(|echo| echo[19] |= ECHO);
    echoes.sort_by_key(|echo| std::cmp::Reverse(u32_at(echo, 4)));
    agent.send(&[echoes.concat(), frame_message(bus, 0x7FF, &[], 0)].concat());
    for (own, (writer, _)) in (0..).zip(&mut writers) {
        let heard: Vec<u32> = (0..100).map(|_| u32_at(&writer.expect(FRAME), 4)).collect();
        assert_eq!(heard, (0..100).rev().filter(|&id| id != own).chain([0x7FF]).collect::<Vec<_>>());
    }
}

#[test]
fn injections_are_paced_and_the_rate_is_passed_on_to_revision_b_alone() {
    let hub = Hub::with_flags(&AGELESS);
    let (mut agent, bus) = Raw::connect(&hub, "tcp").hello_b(AGENT, "").serving("rig");
    let (mut old, _) = Raw::connect(&hub, "tcp").hello(CLIENT).opening("rig", 0);
    let (mut client, channel) = Raw::connect(&hub, "tcp").hello_b(CLIENT, "").opening("rig", 0);
    agent.send(&message(
        0x0D,
        328,
        &[
            (4, &[1]),
            (8, &[bus]),
            (12, &500_000_u32.to_le_bytes()),
            (16, &14_400_u32.to_le_bytes()),
            (20, &[5]),
        ],
    ));
    let status = client.expect(0x0D);
    assert_eq!((status.len(), status[4], status[8], u32_at(&status, 12)), (328, 1, channel, 14_400));
    old.sync();
    assert_eq!(hub.admin_json(&["interfaces"])[0]["tx_dropped"], 5);

    // A hundred frames of 144 bits are a second's worth. A slow machine can only make it longer.
    let start = std::time::Instant::now();
    client.send(&frame_message(channel, 1, &[0; 8], 0).repeat(100));
    (0..100).for_each(|_| drop(agent.expect(FRAME)));
    assert!(start.elapsed().as_millis() >= 950);
}

#[test]
fn our_agent_reports_its_pace_rate() {
    let hub = Hub::start();
    let _agent = hub.agent("tls", "rig", &["--pace-rate", "125000", "can0=virtual"]);
    let (mut client, _) = Raw::connect(&hub, "tcp").hello_b(CLIENT, "").opening("rig", 0);
    assert_eq!(u32_at(&client.expect(0x0D), 12), 125_000);
}
