//! Frames on every transport.

use std::time::Duration;

use canhub::can::Filter;

use super::*;
use crate::harness::kernel::logged_frames;
use crate::harness::*;

pub const KINDS: [&str; 6] = [
    "123#DEADBEEF",
    "00000123#",
    "1FFFFFFF#0011223344556677",
    "7FF#R3",
    "456##1AABB",
    "456##0112233445566778899AABBCC",
];

#[test]
fn every_kind_of_frame_crosses_every_transport() {
    let hub = Hub::start();
    hub.allow_writing();
    for scheme in SCHEMES {
        let (_agent, bus) = (hub.agent(scheme, scheme, &["can0=virtual"]), format!("{scheme}/can0"));
        let dump = hub.client_online(scheme, &["dump", "--format", "log", "--count", "6", &bus]);
        run(hub.client(scheme, &[&["send", &bus], &KINDS[..]].concat())).success();
        assert_eq!(logged_frames(&dump.finish().success()), KINDS, "{scheme}");
    }
}

#[test]
fn a_burst_of_1024_frames_on_a_clean_link_loses_nothing() {
    for threads in ["0", "all"] {
        let hub = Hub::with_flags(&["--connection-threads", threads]);
        hub.allow_writing();
        for scheme in SCHEMES {
            let (_agent, bus) = (hub.agent(scheme, scheme, &["can0=virtual"]), format!("{scheme}/can0"));
            let (mut reader, mut writer) = (hub.open(scheme, &bus, lossy()), hub.open(scheme, &bus, lossy()));
            writer.send(&numbered(0..1024));
            for expected in numbered(0..1024) {
                assert_eq!(reader.receive().frame, expected, "{scheme}");
            }
        }
    }
}

#[test]
fn channels_of_one_connection_keep_their_buses_filters_and_echoes_apart() {
    let hub = Hub::with_flags(&["--busy-poll", "--router-cpu", "none"]);
    let names: Vec<String> = (0..16).map(|index| format!("can{index}=virtual")).collect();
    let _agent = hub.agent("quic", "rig", &names.iter().map(String::as_str).collect::<Vec<_>>());
    let mut client = hub.connect("tcp");
    assert_eq!(client.list().unwrap().len(), 16);
    let only = ["200:700".parse::<Filter>().unwrap()];
    let [writer, filtered, other] =
        [("rig/can15", lossy().echo(false)), ("rig/can15", lossy().filters(&only)), ("rig/can1", lossy())]
            .map(|(bus, options)| client.open(bus.parse().unwrap(), options).unwrap());
    let receive = |client: &mut canhub::client::Client| {
        let received = client.receive(PATIENCE).unwrap().unwrap();
        (received.channel, received.frame.to_string(), received.own)
    };

    client.send(writer, &[frame("100#01"), frame("2FF#02")]).unwrap();
    assert_eq!(receive(&mut client), (filtered, "2FF#02".to_owned(), false));
    client.set_filters(filtered, &[]).unwrap();
    client.send(writer, &[frame("100#03")]).unwrap();
    assert_eq!(receive(&mut client), (filtered, "100#03".to_owned(), false));
    client.close(filtered);
    client.send(writer, &[frame("100#04")]).unwrap();
    client.send(other, &[frame("100#05")]).unwrap();
    assert_eq!(receive(&mut client), (other, "100#05".to_owned(), true));
    assert_eq!(client.receive(Duration::ZERO), Ok(None));
}

#[test]
fn a_listener_on_every_address_answers_ipv4_and_ipv6_from_the_address_asked() {
    let hub = Hub::with_flags(&["--listen", "quic://0", "--listen", "tls://0"]);
    for scheme in ["quic", "tls"] {
        let port = hub.process.await_log(&format!("listening on {scheme}://[::]:"));
        let _agent = hub.agent_at(&format!("{scheme}://[::1]:{port}"), scheme, &["can0=sim"]);
        for host in ["127.0.0.2", "localhost"] {
            Tap::open(
                hub.connect_at(&format!("{scheme}://{host}:{port}")),
                &format!("{scheme}/can0"),
                lossy(),
            )
            .receive();
        }
    }
}

#[test]
fn a_path_that_carries_only_1200_bytes_works_from_the_start_and_when_it_narrows() {
    let hub = Hub::with_flags(&AGELESS);
    hub.allow_writing();
    for (name, at_first) in [("narrow", Some(1200)), ("narrowing", None)] {
        let relay = Relay::new(&hub, "quic", Weather { max_packet: at_first, ..Weather::default() });
        let _agent = hub.agent_at(&relay.url, name, &["can0=virtual"]);
        let mut tap = Tap::open(hub.connect_at(&relay.url), &format!("{name}/can0"), reliable());
        tap.confirm("001#");
        relay.change(|weather| weather.max_packet = Some(1200));
        tap.send(&numbered(0..3000));
        tap.send(&[frame("002#")]);
        assert_eq!(tap.until("002#").len(), 3001);
    }
}

#[test]
#[ignore = "reads the folder that CANHUB_CORPUS names"]
fn corpus_replay_over_quic_gives_the_same_frames_in_the_same_order() {
    let (hub, path) = (Hub::start(), corpus("icsim-sample.log"));
    let _agent = hub.agent("quic", "car", &[&format!("can0=replay:{path}")]);
    let log = std::fs::read_to_string(&path).unwrap();
    let recorded = logged_frames(&log);
    assert_eq!(recorded.len(), 6158);
    let dumped =
        run(hub.client("quic", &["dump", "--format", "log", "--count", "6158", "car/can0"])).success();
    // The dump joins the replay somewhere in its round.
    let (dumped, twice) = (logged_frames(&dumped), recorded.repeat(2));
    assert!(twice.windows(recorded.len()).any(|round| round == dumped));
}
