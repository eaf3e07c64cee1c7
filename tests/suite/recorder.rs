//! The flight recorder: a real agent on a real folder, fetched from through a real hub.

use std::collections::BTreeSet;
use std::fs;
use std::time::Duration;

use canhub::can::{Frame, Id, Timestamp};
use canhub::client::{Client, Error, FetchId, FetchOptions, Fetched, GapReason, OpenOptions, When};

use crate::harness::*;

const BUS: &str = "truck/can0";

fn recording_agent(hub: &Hub, url: &str, buses: &[&str]) -> Process {
    hub.agent_at(
        url,
        "truck",
        &[&["--record", &hub.path("ring"), "--max-frame-age", "60000"], buses].concat(),
    )
}

/// A bus that counts, from 0 at each start, with a frame every millisecond.
fn counting_bus(hub: &Hub) -> String {
    let lines = (0..)
        .zip(numbered(0..100_000))
        .map(|(ms, frame)| format!("({}) can0 {frame}\n", Timestamp::from_micros(ms * 1000)));
    fs::write(hub.path("count.log"), lines.collect::<String>()).unwrap();
    format!("can0=replay:{}", hub.path("count.log"))
}

/// The serial numbers in a log of numbered frames.
fn serials(log: &str) -> Vec<u64> {
    log.lines().map(|line| u64::from_str_radix(line.split_once('#').unwrap().1, 16).unwrap()).collect()
}

/// The first and last of each run of consecutive numbers.
fn runs(serials: &[u64]) -> Vec<(u64, u64)> {
    serials.chunk_by(|first, second| first + 1 == *second).map(|run| (run[0], run[run.len() - 1])).collect()
}

/// Puts frames on a bus, and waits until they have been there.
fn air(hub: &Hub, bus: &str, frames: &[Frame]) {
    let mut tap = hub.open("unix", bus, OpenOptions::new().reliable(true));
    tap.client.send_confirmed(tap.channel, frames, PATIENCE).unwrap();
}

fn dump(hub: &Hub, scheme: &str, arguments: &[&str]) -> std::process::Command {
    hub.client(scheme, &[&["dump", "--format", "log"], arguments].concat())
}

fn convert(path: &str) -> Finished {
    run(canhub(&["convert", "--format", "log", path]))
}

fn now() -> String {
    Timestamp::now().to_string()
}

fn next(client: &mut Client, fetch: FetchId) -> Result<Fetched, Error> {
    client.next_fetched(fetch, PATIENCE).map(|fetched| fetched.expect("the fetch has stalled"))
}

#[test]
fn a_fetch_has_the_frames_of_its_times_on_every_transport() {
    for scheme in SCHEMES {
        let hub = Hub::start();
        let _agent = recording_agent(&hub, hub.url(scheme), &["can0=virtual"]);
        air(&hub, BUS, &numbered(0..10));
        let since = now();
        let odd = ["101#R2", "18FEF100##1000102030405060708090A0B"].map(frame);
        air(&hub, BUS, &[&numbered(10..500)[..], &odd].concat());
        let until = now();
        air(&hub, BUS, &numbered(500..510));
        let fetch = |more: &[&str]| {
            run(dump(&hub, scheme, &[&["--since", &since, "--until", &until], more].concat())).success()
        };
        assert_eq!(runs(&serials(&fetch(&[BUS, "100"]))), [(10, 499)]);
        let rest: Vec<Frame> =
            fetch(&["1", "100~7FF"]).lines().map(|line| frame(line.rsplit(' ').next().unwrap())).collect();
        assert_eq!(rest, odd[..1]);
        assert_eq!(fetch(&["--every", "600000", BUS]).lines().count(), 3);
        assert_eq!(serials(&fetch(&["--count", "2", BUS])), [10, 11]);
    }
}

#[test]
fn several_buses_come_in_the_order_of_their_times() {
    let hub = Hub::start();
    let agent = recording_agent(&hub, hub.url("quic"), &["can0=virtual", "can1=virtual"]);
    let since = now();
    for serial in 0..6 {
        air(&hub, ["truck/can0", "truck/can1"][serial as usize % 2], &numbered(serial..serial + 1));
    }
    let fetched = run(dump(&hub, "tls", &["--since", &since, "--until", "now", "truck/*"])).success();
    assert_eq!(runs(&serials(&fetched)), [(0, 5)]);
    agent.stop().success();
    let converted = convert(&hub.path("ring")).success();
    assert_eq!(runs(&serials(&converted)), [(0, 5)]);
    assert!(converted.lines().nth(1).unwrap().contains(" can1 "));
}

#[test]
fn a_log_since_now_is_whole_through_tunnels_and_a_restart_of_the_hub() {
    for scheme in ["quic", "tls"] {
        let mut hub = Hub::start();
        let relay = Relay::new(&hub, scheme, Weather { loss: 0.02, ..Weather::default() });
        let agent = recording_agent(&hub, &relay.url, &[&counting_bus(&hub)]);
        let follower = Process::start(dump(&hub, scheme, &["--since", "now", BUS]));
        let await_more = || {
            let before = follower.stdout().lines().count();
            eventually("more frames", || (follower.stdout().lines().count() > before + 300).then_some(()));
        };
        await_more();
        relay.change(|weather| (weather.hold_to_hub, weather.hold_from_hub) = (true, true));
        hub.admin(&["agents", "kick", "truck"]);
        follower.await_log("the fetch will go on");
        relay.change(|weather| (weather.hold_to_hub, weather.hold_from_hub) = (false, false));
        follower.await_log("fetching what was missed");
        await_more();
        hub.restart();
        follower.await_nth_log("fetching what was missed", 2);
        await_more();
        let finished = follower.stop();
        assert!(!finished.stderr.contains("gap"), "{}", finished.stderr);
        assert_eq!(runs(&serials(&finished.success())).len(), 1);
        drop(agent);
    }
}

#[test]
fn an_agent_that_is_killed_at_random_moments_leaves_every_older_block() {
    const RUNS: usize = 3;
    let hub = Hub::start();
    let (bus, since) = (counting_bus(&hub), now());
    let mut agent = recording_agent(&hub, hub.url("tcp"), &[&bus]);
    let follower = Process::start(dump(&hub, "unix", &["--since", &since, BUS]));
    let files = || fs::read_dir(hub.path("ring")).unwrap().count();
    for run in 1..=RUNS {
        // Often this is the very moment of a write.
        eventually("a file of this run", || (files() >= run).then_some(()));
        std::thread::sleep(Duration::from_millis(fastrand::choice([0, fastrand::u64(..3500)]).unwrap()));
        agent.kill();
        hub.await_admin(&["agents"], |agents| agents.as_array().unwrap().is_empty());
        agent = recording_agent(&hub, hub.url("tcp"), &[&bus]);
    }
    follower.await_nth_log("the agent was stopped", RUNS + 1);
    let followed = follower.stop().success();
    let fetched = run(dump(&hub, "quic", &["--since", &since, "--until", "now", BUS]));
    assert_eq!(fetched.stderr.matches("the agent was stopped").count(), RUNS + 1, "{}", fetched.stderr);
    assert_eq!(fetched.status.code(), Some(1));
    agent.stop().success();
    let converted = convert(&hub.path("ring"));
    assert!(converted.stdout.starts_with(&fetched.stdout));

    // Each run counts from 0. The follower had also what was only in memory, which is under five seconds.
    let (followed, fetched) = (runs(&serials(&followed)), runs(&serials(&fetched.stdout)));
    assert!(followed.iter().chain(&fetched).all(|run| run.0 == 0), "{followed:?} {fetched:?}");
    let (seen, kept) =
        [&followed, &fetched].map(|runs| runs.iter().take(RUNS).map(|run| run.1).sum::<u64>()).into();
    assert!(seen < kept + 5000 * RUNS as u64 && kept > 0, "{followed:?} {fetched:?}");
}

#[test]
fn an_agent_records_without_a_hub_and_its_files_can_be_converted_and_played() {
    let hub = Hub::start();
    let arguments = ["--record", &hub.path("ring"), &counting_bus(&hub)];
    let agent =
        Process::start(hub.agent_command(&format!("unix://{}", hub.path("none.sock")), "truck", &arguments));
    let file = hub.path("ring/canhub-0000000001.canrec");
    let first_block =
        eventually("a block", || fs::metadata(&file).ok().map(|file| file.len()).filter(|&bytes| bytes > 0));
    agent.stop().success();
    let whole = serials(&convert(&hub.path("ring")).success());
    assert_eq!(runs(&whole), [(0, whole.len() as u64 - 1)]);
    assert_eq!(serials(&convert(&file).success()), whole);

    let _bench = hub.agent("unix", "bench", &["can0=virtual"]);
    let mut tap = hub.open("unix", "bench/can0", OpenOptions::new().reliable(true));
    let _player =
        Process::start(hub.client("unix", &["--reliable", "play", "bench/can0", &hub.path("ring")]));
    assert_eq!([tap.receive().frame, tap.receive().frame], numbered(0..2)[..]);

    let mut bytes = fs::read(&file).unwrap();
    bytes[0] ^= 1;
    fs::write(hub.path("damaged.canrec"), bytes).unwrap();
    let damaged = convert(&hub.path("damaged.canrec"));
    assert!(whole.ends_with(&serials(&damaged.stdout)) && serials(&damaged.stdout).len() < whole.len());
    damaged.failure(&[&format!("{first_block} bytes from byte 0 on are torn or damaged")]);
    convert(&hub.path("hub")).failure(&["no recording"]);
}

#[test]
fn a_folder_that_vanishes_delays_nothing_and_is_recorded_in_again() {
    let hub = Hub::start();
    let agent = recording_agent(&hub, hub.url("tcp"), &["can0=virtual"]);
    let since = now();
    fs::remove_dir_all(hub.path("ring")).unwrap();
    fs::write(hub.path("ring"), "in the way").unwrap();
    air(&hub, BUS, &numbered(0..50));
    agent.await_log("cannot record in");
    air(&hub, BUS, &numbered(50..100));
    assert!(hub.connect("unix").recording(BUS.parse().unwrap()).unwrap().is_failing);
    let fetched = run(dump(&hub, "unix", &["--since", &since, "--until", "now", BUS])).success();
    assert_eq!(runs(&serials(&fetched)), [(0, 99)]);
    fs::remove_file(hub.path("ring")).unwrap();
    agent.await_log("again; 0 frames are lost");
    agent.stop().success();
    assert_eq!(convert(&hub.path("ring")).success(), fetched);
}

#[test]
fn what_the_ring_has_overwritten_is_a_gap_and_fails_a_bounded_fetch() {
    let hub = Hub::start();
    let random = |_| {
        Frame::fd(Id::standard(0x200).unwrap(), &std::array::from_fn::<u8, 64, _>(|_| fastrand::u8(..)))
            .unwrap()
    };
    let since = now();
    for _ in 0..4 {
        let agent = recording_agent(&hub, hub.url("tcp"), &["--record-size", "64K", "can0=virtual"]);
        air(&hub, BUS, &(0..400).map(random).collect::<Vec<_>>());
        agent.stop().success();
        hub.await_admin(&["agents"], |agents| agents.as_array().unwrap().is_empty());
    }
    let _agent = recording_agent(&hub, hub.url("tcp"), &["--record-size", "64K", "can0=virtual"]);
    let fetched = run(dump(&hub, "quic", &["--since", &since, "--until", "now", BUS]));
    assert_eq!(fetched.stdout.lines().count(), 800);
    fetched.failure(&["gap from", "overwritten", "gaps in the time asked for"]);
    let recording = hub.connect("unix").recording(BUS.parse().unwrap()).unwrap();
    assert!(recording.bytes <= recording.capacity && recording.capacity == 65_536);
    let shown = run(hub.client("tls", &["show", BUS])).success();
    assert!(shown.contains("recorded") && shown.contains("of 64.00 KiB"), "{shown}");
}

#[test]
fn the_library_fetches_and_a_revoked_grant_ends_it() {
    let hub = Hub::start();
    let _agent = recording_agent(&hub, hub.url("quic"), &["can0=virtual"]);
    let mut client = hub.connect("quic");
    air(&hub, BUS, &numbered(0..1));
    let fetch =
        client.fetch(BUS.parse().unwrap(), FetchOptions::new(When::Ago(Duration::from_secs(3600)))).unwrap();
    air(&hub, BUS, &numbered(1..2));
    let (mut frames, mut gaps) = (Vec::new(), Vec::new());
    while frames.len() < 2 {
        match next(&mut client, fetch).unwrap() {
            Fetched::Frame { frame, .. } => frames.push(frame),
            Fetched::Gap(gap) => gaps.push(gap.reason),
            _ => {}
        }
    }
    assert_eq!((frames, gaps), (numbered(0..2), vec![GapReason::Stopped]));

    hub.admin(&["acl", "add", "*", BUS, "none"]);
    air(&hub, BUS, &numbered(2..3));
    let error = loop {
        match next(&mut client, fetch) {
            Ok(fetched) => assert!(!matches!(fetched, Fetched::Frame { .. })),
            Err(error) => break error,
        }
    };
    assert!(matches!(error, Error::ReadDenied { .. }));
    run(dump(&hub, "tls", &["--since", "1m", BUS])).failure(&["read denied", "acl add"]);
}

#[test]
fn a_reader_that_has_stopped_holds_up_nobody_and_fetches_are_limited() {
    let hub = Hub::start();
    let _agent = recording_agent(&hub, hub.url("tcp"), &["can0=virtual"]);
    let since = Timestamp::now();
    let random = |_| {
        Frame::fd(Id::standard(0x200).unwrap(), &std::array::from_fn::<u8, 64, _>(|_| fastrand::u8(..)))
            .unwrap()
    };
    let frames: Vec<Frame> = (0..3000).map(random).collect();
    air(&hub, BUS, &frames);
    let (mut idle, options) = (hub.connect("tls"), FetchOptions::new(When::At(since)).until(When::NOW));
    let stalled: BTreeSet<FetchId> =
        (0..16).map(|_| idle.fetch(BUS.parse().unwrap(), options.clone()).unwrap()).collect();
    assert_eq!(idle.fetch(BUS.parse().unwrap(), options), Err(Error::TooManyFetches));
    let fetched = run(dump(&hub, "quic", &["--since", &since.to_string(), "--until", "now", BUS])).success();
    assert_eq!(fetched.lines().count(), frames.len());
    let late = std::iter::repeat_with(|| next(&mut idle, *stalled.first().unwrap()).unwrap());
    let frame = |fetched| if let Fetched::Frame { frame, .. } = fetched { Some(frame) } else { None };
    assert!(late.take_while(|fetched| *fetched != Fetched::Finished).filter_map(frame).eq(frames));
}

#[test]
fn another_programs_hub_is_named_as_the_cause() {
    let listener = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    listener.set_nonblocking(true).unwrap();
    let url = format!("tcp://{}", listener.local_addr().unwrap());
    let client = Process::start(canhub(&["client", "--connect", &url, "dump", "--since", "1m", BUS]));
    let mut hub = raw::Raw::over(eventually("a call", || listener.accept().ok()).0);
    hub.expect(0x01);
    hub.expect(0x04);
    hub.send(&raw::message(0x05, 8, &[]));
    client.finish().failure(&["the hub cannot fetch recordings", "another program"]);
}

#[test]
fn each_refusal_names_its_cause() {
    let hub = Hub::start();
    let _agent = recording_agent(&hub, hub.url("tcp"), &["can0=virtual"]);
    let _plain = hub.agent("tcp", "plain", &["can0=virtual"]);
    let agent = |arguments: &[&str]| {
        run(hub.agent_command(hub.url("tcp"), "second", &[arguments, &["can0=virtual"]].concat()))
    };
    agent(&["--record", &hub.path("ring")]).failure(&["another agent is recording in"]);
    agent(&["--record", &hub.path("hub/hub.db")]).failure(&["is not a folder"]);
    agent(&["--record-size", "1G"]).failure(&["--record DIR"]);
    agent(&["--record", &hub.path("other"), "--record-size", "5"]).failure(&["64K"]);
    for (arguments, phrase) in [
        (&["--since", "1m", "plain/can0"][..], "--record"),
        (&["--since", "1m", "nobody/can0"], "has no bus"),
        (&["--since", "yesterday", BUS], "RFC 3339"),
        (&["--until", "now", BUS], "--since"),
        (&["--since", "1m", "--until", "2m", BUS], "ends before it starts"),
    ] {
        run(dump(&hub, "unix", arguments)).failure(&[phrase]);
    }
}
