//! Reliable channels.

use std::time::Duration;

use canhub::client::Error;

use super::*;
use crate::harness::raw::*;
use crate::harness::*;

const RELIABLE: u8 = 4;

pub fn bad_weather() -> Weather {
    Weather { loss: 0.05, reordering: 0.1, ..Weather::default() }
}

#[test]
fn a_writer_is_slowed_to_the_bus_and_nothing_is_lost_on_any_transport() {
    let hub = Hub::start();
    hub.allow_writing();
    for scheme in SCHEMES {
        // 50,000 frames a second, which the writer outruns many times.
        let (_agent, bus) = (
            hub.agent(scheme, scheme, &["--pace-rate", "7200000", "can0=virtual"]),
            format!("{scheme}/can0"),
        );
        let (mut reader, mut writer) =
            (hub.open(scheme, &bus, reliable()), hub.open(scheme, &bus, reliable().echo(false)));
        std::thread::scope(|scope| {
            scope.spawn(|| {
                writer.send(&numbered(0..40_000));
                writer.client.finish(PATIENCE).unwrap();
            });
            numbered(0..40_000)
                .into_iter()
                .for_each(|expected| assert_eq!(reader.receive().frame, expected, "{scheme}"));
        });
    }
}

#[test]
fn opening_loses_nothing_that_is_sent_after_open_ack_on_a_bad_link() {
    let hub = Hub::start();
    let relay = Relay::new(&hub, "quic", Weather { loss: 0.1, ..bad_weather() });
    let _agent = hub.agent_at(&relay.url, "rig", &["can0=virtual"]);
    hub.allow_writing();
    let mut client = hub.connect_at(&relay.url);
    for round in 0..50 {
        let channel = client.open("rig/can0".parse().unwrap(), reliable()).unwrap();
        client.send_confirmed(channel, &numbered(round..round + 3), PATIENCE).unwrap();
        client.close(channel);
    }
}

#[test]
fn a_blocked_channel_stalls_neither_control_nor_other_channels_on_quic() {
    let hub = Hub::start();
    hub.allow_writing();
    let _slow = hub.agent("quic", "slow", &["--pace-rate", "1000", "can0=virtual"]);
    let _fast = hub.agent("quic", "fast", &["can0=virtual"]);
    let Tap { mut client, channel } = hub.open("quic", "slow/can0", reliable());
    let sent = (0..5000)
        .take_while(|_| client.send_confirmed(channel, &numbered(0..16), Duration::ZERO) != Err(Error::Full))
        .count();
    assert!(sent < 5000, "the writer was never held back");

    assert_eq!(client.list().unwrap().len(), 2);
    for options in [reliable(), lossy()] {
        let other = client.open("fast/can0".parse().unwrap(), options).unwrap();
        client.send_confirmed(other, &numbered(0..100), PATIENCE).unwrap();
    }
}

#[test]
fn both_ends_must_be_able() {
    let hub = Hub::start();
    let _old = Raw::connect(&hub, "tcp").hello(AGENT).serving("old");
    let _new = Raw::connect(&hub, "tcp").hello_b(AGENT, "").serving("new");
    let (mut able, mut unable) =
        (Raw::connect(&hub, "tcp").hello_b(CLIENT, ""), Raw::connect(&hub, "tcp").hello(CLIENT));
    assert_eq!(
        [
            able.try_open("old", RELIABLE).0,
            unable.try_open("new", RELIABLE).0,
            able.try_open("new", RELIABLE).0
        ],
        [4, 4, 0]
    );
    run(hub.client("tcp", &["dump", "old/can0", "--reliable"])).failure(&["no reliable channels"]);
}

#[test]
fn a_reader_that_cannot_keep_up_gets_error_6_after_an_unbroken_run() {
    let hub = Hub::start();
    let (mut agent, bus) = Raw::connect(&hub, "tcp").hello_b(AGENT, "").serving("rig");
    let (mut reader, _) = Raw::connect(&hub, "unix").hello_b(CLIENT, "").opening("rig", RELIABLE);
    agent.send(
        &(0..300_000_u32)
            .flat_map(|serial| frame_message(bus, 1, &serial.to_le_bytes(), 0))
            .collect::<Vec<u8>>(),
    );
    agent.sync();
    for serial in 0.. {
        let message = reader.try_read().unwrap();
        if message[0] != FRAME {
            assert_eq!((message[0], message[4], reader.try_read()), (0x09, 6, None));
            break;
        }
        assert_eq!(u32_at(&message, 20), serial);
    }
}

#[test]
fn it_fails_loudly_when_its_agent_goes_and_lossy_neighbours_live_on() {
    let hub = Hub::start();
    let mut agent = hub.agent("tcp", "rig", &["can0=virtual"]);
    let (mut foreign, _) = Raw::connect(&hub, "tcp").hello_b(CLIENT, "").opening("rig", RELIABLE);
    let dump = hub.client_online("quic", &["--reliable", "dump", "rig/can0"]);
    let mut tap = hub.open("tcp", "rig/can0", lossy());
    let broken = tap.client.open("rig/can0".parse().unwrap(), reliable()).unwrap();
    agent.kill();
    foreign.expect_expulsion(6);
    dump.finish().failure(&["reliable channel to rig/can0 has failed", "disconnected"]);
    assert!(await_failure(&mut tap).contains("agent of rig/can0 has disconnected"));

    let _agent = hub.agent("tcp", "rig", &["can0=virtual"]);
    await_online(&mut tap);
    tap.confirm("123#");
    assert!(matches!(tap.client.send(broken, &[frame("123#")]), Err(Error::ReliableFailed { .. })));
}
