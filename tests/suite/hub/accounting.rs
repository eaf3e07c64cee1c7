//! Under overload every frame is delivered or counted, and nobody else suffers.

use super::reliable::bad_weather;
use super::*;
use crate::harness::raw::*;
use crate::harness::*;

/// Takes events until `offered` numbered frames have come in order or been reported. Gives how many were lost.
fn account(tap: &mut Tap, offered: u64) -> u64 {
    let (mut delivered, mut lost, mut last) = (0, 0, None);
    tap.await_event(|event| {
        match event {
            Event::Frame(received) => {
                let serial = Some(u64::from_be_bytes(received.frame.data().try_into().unwrap()));
                assert!(serial > std::mem::replace(&mut last, serial));
                delivered += 1;
            }
            Event::Lost { loss, .. } => lost += loss.frames,
            _ => {}
        }
        (delivered + lost >= offered).then_some(())
    });
    assert_eq!(delivered + lost, offered);
    lost
}

fn flood(agent: &mut Raw, bus: u8, frames: u64) {
    agent.send(
        &(0..frames)
            .flat_map(|serial| frame_message(bus, 0x100, &serial.to_be_bytes(), 0))
            .collect::<Vec<u8>>(),
    );
    agent.sync();
}

#[test]
fn a_flood_into_a_stalled_link_adds_up_for_the_reader_and_for_the_hub() {
    for scheme in ["tcp", "tls", "quic"] {
        let hub = Hub::start();
        let (relay, (mut agent, bus)) = (
            Relay::new(&hub, scheme, Weather::default()),
            Raw::connect(&hub, "unix").hello(AGENT).serving("rig"),
        );
        let mut reader = Tap::open(hub.connect_at(&relay.url), "rig/can0", lossy());
        relay.change(|weather| weather.hold_from_hub = true);
        flood(&mut agent, bus, 200_000);
        relay.change(|weather| weather.hold_from_hub = false);
        assert!(account(&mut reader, 200_000) > 0, "{scheme}");
        let channel = &hub.admin_json(&["clients"])[0];
        assert_eq!(
            channel["forwarded"].as_u64().unwrap() + channel["dropped"].as_u64().unwrap(),
            200_000,
            "{scheme}"
        );
    }
}

#[test]
fn datagrams_that_the_network_loses_or_reorders_are_reported_on_either_leg() {
    let hub = Hub::with_flags(&AGELESS);
    let relay = Relay::new(&hub, "quic", Weather::default());
    let _agent = hub.agent_at(&relay.url, "rig", &[&AGELESS[..], &["can0=virtual"]].concat());
    let mut reader = Tap::open(hub.connect_at(&relay.url), "rig/can0", lossy());
    let dump = Process::start(canhub(&[
        "client",
        "--connect",
        &relay.url,
        "--state-dir",
        &hub.path("client"),
        "dump",
        "rig/can0",
    ]));
    dump.await_log("is online");
    let mut writer = hub.open("unix", "rig/can0", lossy().echo(false));
    relay.change(|weather| *weather = bad_weather());
    writer.send(&numbered(0..5000));
    // What was lost on its way to the bus is no loss to a reader, so it has to be taken out.
    let on_the_bus = 5000
        - eventually("the agent's count", || {
            let (interface, status) = (hub.admin_json(&["interfaces"]), hub.admin_json(&["status"]));
            let [frames, lost] = [&interface[0]["frames"], &status["lost_elsewhere"]["network"]]
                .map(|count| count.as_u64().unwrap());
            (frames + lost == 10_000).then(|| std::thread::sleep(std::time::Duration::from_millis(1100)))?;
            hub.admin_json(&["interfaces"])[0]["tx_dropped"].as_u64()
        });
    assert!(account(&mut reader, on_the_bus) > 0);
    dump.await_log("the network lost them");
    assert!(dump.stop().stderr.contains("frames were lost in all"));
}

#[test]
fn a_reader_that_never_reads_harms_nobody_and_memory_stays_bounded() {
    let hub = Hub::start();
    let (mut agent, bus) = Raw::connect(&hub, "unix").hello(AGENT).serving("flood");
    let _quiet = hub.agent("tcp", "quiet", &["can0=virtual"]);
    let _deaf =
        ["unix", "tcp", "tls"].map(|scheme| Raw::connect(&hub, scheme).hello(CLIENT).opening("flood", 0));
    let mut neighbour = hub.open("unix", "quiet/can0", lossy());
    let peak_kib = || {
        let status = std::fs::read_to_string(format!("/proc/{}/status", hub.process.id())).unwrap();
        status.split_once("VmHWM:").unwrap().1.split_whitespace().next().unwrap().parse::<u64>().unwrap()
    };
    let before = peak_kib();
    std::thread::scope(|scope| {
        let flooding = scope.spawn(|| (0..8).for_each(|_| flood(&mut agent, bus, 100_000)));
        while !flooding.is_finished() {
            neighbour.confirm("123#");
        }
    });
    // Without the budgets the three would hold 64 MiB.
    assert!(peak_kib() - before < 24 << 10, "{before} KiB grew to {} KiB", peak_kib());
    hub.await_admin(&["clients"], |channels| {
        (0..3).all(|index| {
            channels[index]["forwarded"].as_u64().unwrap() + channels[index]["dropped"].as_u64().unwrap()
                == 800_000
        })
    });
}

#[test]
fn a_writer_that_floods_a_slow_bus_loses_its_own_frames_and_not_its_neighbours() {
    let hub = Hub::start();
    let _agent = hub.agent("quic", "rig", &["--pace-rate", "125000", "can0=virtual"]);
    let (mut flooder, mut neighbour) =
        (hub.open("unix", "rig/can0", lossy()), hub.open("unix", "rig/can0", lossy()));
    flooder.send(&numbered(0..20_000));
    neighbour.confirm("001#");
    flooder.client.set_filters(flooder.channel, &["100".parse().unwrap()]).unwrap();
    let mut accounted = 0;
    flooder.await_event(|event| {
        accounted += match event {
            Event::Frame(received) => u64::from(received.own),
            Event::Lost { loss, .. } => loss.frames,
            _ => 0,
        };
        (accounted == 20_000).then_some(())
    });
    assert!(flooder.client.lost(flooder.channel, Direction::Outgoing) > Some(10_000));
    assert_eq!(neighbour.client.lost(neighbour.channel, Direction::Outgoing), Some(0));
}
