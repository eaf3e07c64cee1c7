//! What a cellular link carries: demand, batches, thinning, long paths and restarts.

use std::time::Duration;

use canhub::can::{Filter, Frame};
use canhub::client::Received;

use super::{AGELESS, await_offline, await_online, lossy};
use crate::files::Scratch;
use crate::harness::raw::{self, Raw};
use crate::harness::{Hub, Process, Relay, Tap, Weather, frame, run};

const BUS: &str = "car/can0";
const METERED: [&str; 3] = ["--metered", AGELESS[0], AGELESS[1]];
const KINDS: [&str; 7] = [
    "123#0011223344556677",
    "18FEF100#FF",
    "7DF#R8",
    "001#",
    "456##1000102030405060708090A0B",
    "00000456##0AA",
    "20000004#0004000000000000",
];

/// An agent that replays `KINDS`, 1,000 frames a second.
fn car(hub: &Hub, url: &str, flags: &[&str]) -> (Process, Scratch) {
    let scratch = Scratch::new();
    let log: String = (0..700).map(|milli| format!("(0.{milli:03}) can0 {}\n", KINDS[milli % 7])).collect();
    let bus = format!("can0=replay:{}", scratch.file("log", log));
    (hub.agent_at(url, "car", &[flags, &[&bus]].concat()), scratch)
}

fn take(tap: &mut Tap, count: usize) -> Vec<Received> {
    (0..count).map(|_| tap.receive()).collect()
}

fn link_bytes(hub: &Hub) -> u64 {
    let agent = &hub.admin_json(&["agents"])[0];
    assert!(agent["round_trip_us"].as_u64() > Some(0), "{agent}");
    agent["bytes_in"].as_u64().unwrap() + agent["bytes_out"].as_u64().unwrap()
}

#[test]
fn every_kind_of_frame_crosses_a_metered_link_in_order_through_loss() {
    for scheme in ["quic", "tls"] {
        let hub = Hub::with_flags(&AGELESS);
        let relay = Relay::new(&hub, scheme, Weather { loss: 0.05, reordering: 0.05, ..Weather::default() });
        let _car = car(&hub, &relay.url, &METERED);
        let frames = take(&mut hub.open("unix", BUS, lossy().error_frames(true)), 1500);
        let first = KINDS.iter().position(|text| frame(text) == frames[0].frame).unwrap();
        let expected: Vec<Frame> =
            KINDS.iter().cycle().skip(first).take(1500).map(|text| frame(text)).collect();
        assert!(frames.iter().map(|received| received.frame).eq(expected));
        assert!(frames.is_sorted_by_key(|received| received.time));
        let bytes = link_bytes(&hub);
        assert!((2000..1500 * 20).contains(&bytes), "{bytes} bytes with the handshake, on {scheme}");
    }
}

#[test]
fn a_bus_that_nobody_reads_is_counted_and_not_sent() {
    let hub = Hub::start();
    let _car = car(&hub, hub.url("quic"), &[]);
    let frames =
        |at_least| hub.await_admin(&["interfaces"], |buses| buses[0]["frames"].as_u64() >= Some(at_least));
    let counted = frames(1000)[0]["frames"].as_u64().unwrap();
    let received = hub.admin_json(&["status"])["frames"]["received"].clone();
    frames(counted + 1000);
    assert!(received.is_u64() && hub.admin_json(&["status"])["frames"]["received"] == received);
}

#[test]
fn only_the_id_that_is_read_crosses_the_link() {
    let hub = Hub::with_flags(&AGELESS);
    let _car = car(&hub, hub.url("tls"), &AGELESS);
    let received = || hub.admin_json(&["status"])["frames"]["received"].as_u64().unwrap();
    let mut tap = hub.open("unix", BUS, lossy().filters(&[Filter::exact(frame("001#").id())]));
    let before = received();
    take(&mut tap, 50);
    let crossed = received() - before;
    let forwarded = hub.admin_json(&["clients"])[0]["forwarded"].as_u64().unwrap();
    assert!(crossed <= forwarded, "{crossed} frames crossed the link, and {forwarded} were read");
}

#[test]
fn every_thins_at_the_agent_unless_another_reader_wants_all() {
    let hub = Hub::with_flags(&AGELESS);
    let _car = car(&hub, hub.url("quic"), &METERED);
    let every = Duration::from_millis(100);
    let mut tap = hub.open("unix", BUS, lossy().every(every));
    let assert_thinned = |frames: &[Received]| {
        for text in &KINDS[..6] {
            let times =
                frames.iter().filter(|each| each.frame == frame(text)).map(|each| each.time.as_micros());
            let times: Vec<u64> = times.collect();
            assert!(times.len() > 1 && times.is_sorted_by(|a, b| a + 100_000 <= *b), "{text}: {times:?}");
        }
    };
    assert_thinned(&take(&mut tap, 30));
    assert!(hub.admin_json(&["clients"])[0]["forwarded"].as_u64().unwrap() < 150);

    let all = take(&mut hub.open("unix", BUS, lossy().filters(&["123".parse().unwrap()])), 20);
    assert!(all.windows(2).any(|pair| pair[1].time.as_micros() < pair[0].time.as_micros() + 100_000));
    assert_thinned(&take(&mut tap, 30));
    assert_eq!(tap.client.lost(tap.channel, canhub::client::Direction::Incoming), Some(0));

    let lines = run(hub.client("unix", &["dump", "--every", "3600000", "--count", "6", BUS])).success();
    let frames: std::collections::BTreeSet<_> =
        lines.lines().map(|line| line.split_once(' ').unwrap().1).collect();
    assert_eq!(frames.len(), 6, "{lines}");
}

#[test]
fn a_quiet_link_outlasts_every_ordinary_timeout() {
    let hub = Hub::start();
    let agents = ["quic", "tls"].map(|scheme| hub.agent(scheme, scheme, &["--metered", "can0=sim"]));
    // The passing of time is what is tested: the usual limits on silence are 6 to 8 s.
    std::thread::sleep(Duration::from_secs(11));
    for (scheme, agent) in ["quic", "tls"].into_iter().zip(agents) {
        hub.open("unix", &format!("{scheme}/can0"), lossy()).receive();
        assert_eq!(agent.stderr().matches("registered with").count(), 1, "{}", agent.stderr());
    }
}

#[test]
fn a_restarted_hub_resets_a_sending_peer() {
    let mut hub = Hub::start();
    // It passes on no ICMP error, as the Internet seldom does.
    let relay = Relay::new(&hub, "quic", Weather::default());
    let (car, _log) = car(&hub, &relay.url, &[]);
    let mut tap = hub.open("unix", BUS, lossy());
    hub.restart();
    car.await_log("the hub no longer knows the connection");
    await_offline(&mut tap);
    await_online(&mut tap);
    tap.receive();
}

#[test]
fn a_long_path_is_explained_once_with_the_setting_that_mends_it() {
    let hub = Hub::start();
    hub.allow_writing();
    let relay = Relay::new(&hub, "quic", Weather { delay: Duration::from_millis(130), ..Weather::default() });
    let _agent = hub.agent_at(&relay.url, "car", &["can0=virtual"]);
    let send = |bus| {
        let state = hub.path("client");
        run(crate::harness::canhub(&[
            "client",
            "--connect",
            &relay.url,
            "--state-dir",
            &state,
            "send",
            bus,
            "123#",
        ]))
    };
    let log = send(BUS).failure(&[
        "ms to the hub and",
        "ms from there to the agent",
        "the agent with --max-frame-age",
    ]);
    assert_eq!(log.matches("a round trip takes").count(), 1, "{log}");

    let strict = hub.agent_at(&relay.url, "strict", &["--max-frame-age", "200", "can0=virtual"]);
    strict.await_log("start this agent with --max-frame-age");
}

#[test]
fn with_another_hub_a_metered_agent_warns_once_and_sends_plain_frames() {
    let (listener, folder) =
        (std::net::TcpListener::bind("127.0.0.1:0").unwrap(), tempfile::tempdir().unwrap());
    let (url, state) = (format!("tcp://{}", listener.local_addr().unwrap()), folder.path().to_str().unwrap());
    let arguments =
        ["agent", "--connect", &url, "--state-dir", state, "--name", "car", "--metered", "can0=sim"];
    let agent = Process::start(crate::harness::canhub(&arguments));
    for _ in 0..2 {
        let mut hub = Raw::over(listener.accept().unwrap().0);
        hub.skip_to(0x02);
        hub.send(&raw::message(0x03, 24, &[(5, &[1])]));
        hub.skip_to(0x40);
    }
    agent.await_nth_log("registered with", 1);
    assert_eq!(agent.stop().stderr.matches("--metered saves nothing").count(), 1);
}

#[test]
fn a_batch_that_cannot_work_is_refused_with_the_remedy() {
    let agent = |flags: &[&str]| {
        run(crate::harness::canhub(&[&["agent", "--name", "a", "can0=sim"], flags].concat()))
    };
    agent(&["--batch", "50"]).failure(&["add --metered"]);
    agent(&["--metered", "--batch", "1000"]).failure(&["--max-frame-age 2000"]);
}
