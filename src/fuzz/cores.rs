//! The three cores, fed any messages in any order by peers of any role.

use std::time::Instant;

use super::script::{Script, encoded, frames, key, models_for_hub, models_from_hub};
use crate::agent::port::{BusIndex, BusStatus, Written};
use crate::can::{Filter, Timestamp};
use crate::client::{OpenOptions, Step, TransactionOptions};
use crate::hub::policy::Policy;
use crate::net::server::{PeerId, PeerInfo};
use crate::net::{Arrival, DEFAULT_MAX_FRAME_AGE, Lane, Transport};
use crate::wire::ReadBuffer;
use crate::wire::control::{NamedHello, capability};
use crate::wire::extension::LossReason;
use crate::{agent, client, hub};

/// Besides not panicking, the hub must keep its tables consistent, balance its books and leak nothing.
pub(super) fn hub(input: &[u8]) {
    let (script, mut now) = (&mut Script::new(input, models_for_hub()), Instant::now());
    let (max_frame_age, require_known_agents) = (DEFAULT_MAX_FRAME_AGE, script.below(8) == 7);
    let settings = hub::core::Settings {
        max_peers: 4,
        require_known_agents,
        require_known_clients: require_known_agents,
        max_frame_age,
    };
    let mut core = hub::core::Core::new(settings, Policy::default(), now, Timestamp::default());
    let (mut buffer, mut transports) = (ReadBuffer::default(), Vec::new());
    while !script.is_over() {
        let (choice, recent) = (script.below(16), script.below(6));
        let index = transports.len().saturating_sub(recent + 1);
        match (choice, transports.get(index)) {
            (0, _) | (_, None) => {
                transports.push(connect(&mut core, PeerId(transports.len() as u64), script))
            }
            (1, _) => core.handle_closed(PeerId(index as u64), &"closed"),
            (2, _) => core.handle_stored(if script.below(8) == 7 { Err("full") } else { Ok(()) }),
            (3, _) => {
                now += script.pause();
                core.advance(now);
                core.handle_timeouts();
            }
            (4, _) => {
                while let Some(peer) = core.poll_touched() {
                    core.flush(peer, &mut script.sink(transports[peer.0 as usize] == Transport::Quic));
                }
            }
            (_, Some(&transport)) => {
                let arrival = script.arrival(transport == Transport::Quic, &mut buffer);
                core.handle_arrival(PeerId(index as u64), arrival, &buffer);
            }
        }
        core.assert_consistent();
    }
    (0..transports.len()).for_each(|index| core.handle_closed(PeerId(index as u64), &"closed"));
    core.assert_deserted();
}

fn connect(core: &mut hub::core::Core, id: PeerId, script: &mut Script<'_>) -> Transport {
    let transport = Transport::ALL[script.below(4)];
    let fingerprint = Some(key(script.below(2) as u8)).filter(|_| transport.is_encrypted());
    core.handle_connected(id, PeerInfo { transport, fingerprint, origin: None });
    let mut hello = NamedHello::ours(script.below(4) as u8, "");
    hello.hello.capabilities = [capability::ALL, capability::RELIABLE, 0][script.below(3)].into();
    if hello.hello.role != 0 {
        let mut buffer = ReadBuffer::default();
        let range = buffer.append(&if script.flag() { encoded(hello.hello) } else { encoded(hello) });
        core.handle_arrival(id, Arrival::Messages(Lane::Main, range), &buffer);
    }
    transport
}

pub(super) fn agent(input: &[u8]) {
    let (script, mut now) = (&mut Script::new(input, models_from_hub()), Instant::now());
    let mut core = agent::core::Core::new(agent::core::Settings {
        name: "a".to_owned(),
        interfaces: vec!["0".to_owned(), "1".to_owned()],
        max_frame_age: DEFAULT_MAX_FRAME_AGE,
        pace_rate: None,
        batch_time: (input.len() % 2 == 1).then_some(DEFAULT_MAX_FRAME_AGE / 5),
        fingerprint: None,
    });
    let (mut buffer, has_lanes) = (ReadBuffer::default(), script.flag());
    core.handle_bus_status(BusIndex(0), BusStatus::VIRTUAL, now);
    core.handle_connected(now);
    while !script.is_over() {
        let (bus, mut result) = (BusIndex(script.below(2)), Ok(()));
        match script.below(16) {
            0 => core.handle_bus_frame(
                bus,
                &frames()[script.below(3)],
                Timestamp::default(),
                script.flag(),
                now,
            ),
            1 => result = core.handle_bus_loss(bus, LossReason::BusOverrun, script.byte().into(), now),
            2 => {
                let bitrate = u32::MAX >> script.below(32);
                let status = BusStatus { is_up: script.flag(), carries_fd: script.flag(), bitrate };
                core.handle_bus_status(bus, status, now);
            }
            3 => {
                let answer =
                    [Written::Taken, Written::Busy, Written::Refused(LossReason::Invalid)][script.below(3)];
                core.handle_bus_drained(bus, now);
                core.transmit(bus, now, |_| answer);
            }
            4 => core.handle_configured(bus, script.flag().then(Default::default).ok_or_else(String::new)),
            5 => {
                now += script.pause();
                result = core.handle_timeouts(now, Timestamp::from_micros(u64::MAX >> script.below(64)));
            }
            6 => {
                core.flush(&mut script.sink(has_lanes), now);
                result = core.limit_uplinks(now);
            }
            _ => result = core.handle_arrival(script.arrival(has_lanes, &mut buffer), &buffer, now),
        }
        core.next_wake(now);
        if let Err(reason) = result {
            assert!(!reason.to_string().contains(char::is_control));
            core.handle_disconnected(now);
            core.handle_connected(now);
        }
    }
}

pub(super) fn client(input: &[u8]) {
    let (script, mut now) = (&mut Script::new(input, models_from_hub()), Instant::now());
    let mut core = client::core::Core::new(String::new(), None);
    let (mut buffer, has_lanes, mut channels) = (ReadBuffer::default(), script.flag(), Vec::new());
    let mut sockets = Vec::new();
    core.handle_connected(now);
    while !script.is_over() {
        let (channel, mut result) = (channels.iter().rev().nth(script.below(3)).copied(), Ok(()));
        match (script.below(16), channel) {
            (0, _) => {
                let options = OpenOptions::new().reliable(script.flag()).echo(script.flag());
                channels.extend(core.open(["a/0", "1", "b/0"][script.below(3)].parse().unwrap(), options));
            }
            (1, Some(channel)) => core.close(channel),
            (2, Some(channel)) => {
                drop(core.send(channel, &frames()[script.below(3)], now, Timestamp::default))
            }
            (3, Some(channel)) => drop(core.set_filters(channel, &vec![Filter::new(1, 1); script.below(20)])),
            (4, _) => core.request_list(),
            (5, _) => {
                now += script.pause();
                result = core.handle_timeouts(now);
            }
            (6, _) => core.flush(&mut script.sink(has_lanes), now),
            (7, _) => while core.next_event().is_some() {},
            (8, Some(channel)) => match (script.below(5), core.transaction(channel)) {
                (0, _) => sockets.extend(core.open_socket(channel, super::transactions::config(), now)),
                (1, _) => drop(sockets.last().map(|&id| core.socket(id)?.send(&[1; 30]))),
                (2, Some(_)) => core.forget_transaction(channel),
                (_, Some(transaction)) => drop(transaction.push(&Step::frame(frames()[0]))),
                (_, None) => drop(core.begin_transaction(channel, TransactionOptions::new())),
            },
            _ => result = core.handle_arrival(script.arrival(has_lanes, &mut buffer), &buffer, now),
        }
        if let Err(reason) = result {
            assert!(!reason.to_string().contains(char::is_control));
            core.handle_disconnected(Some(reason.to_string()));
            core.handle_connected(now);
        }
    }
}
