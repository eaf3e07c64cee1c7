//! Chosen stories, one for each hazard. The ledger checks age, order and the books in all of them.

use std::time::Duration;

use fastrand::Rng;

use super::agent::RECEIVE_BUFFER_FRAMES;
use super::ledger::{BusId, Purpose};
use super::link::{Path, Side};
use super::world::{World, grant};
use super::{MAX_AGE, TICK};
use crate::client::{ChannelId, Fingerprint};
use crate::hub::policy::{Access, Change};
use crate::net::Transport;
use crate::wire::admin::AclSet;

pub(super) const SECOND: Duration = Duration::from_secs(1);
pub(super) const BUS: BusId = BusId(0);
pub(super) const FAR_BUS: BusId = BusId(2);
pub(super) const LOSSY: Purpose = Purpose { is_reliable: false, hides_echo: false, filter: None };
pub(super) const RELIABLE: Purpose = Purpose { is_reliable: true, ..LOSSY };
const HOUR_MICROS: i64 = 3_600_000_000;

/// Two agents and two clients, whose wall clocks are years apart from each other and from the hub's.
fn world(transport: Transport) -> World {
    let paths = [Path::clean(transport); 2];
    World::new(Rng::with_seed(1), &paths, &paths)
}

pub(super) fn open(world: &mut World, client: usize, purpose: Purpose) -> ChannelId {
    let channel = world.clients[client].open(BUS, purpose, &mut world.ledger).unwrap();
    let deadline = world.network.now + 5 * SECOND;
    while world.clients[client].core.status(channel).unwrap().reach != Some(Ok(())) {
        assert!(world.network.now < deadline, "the channel does not open");
        world.tick();
    }
    channel
}

pub(super) fn send(world: &mut World, client: usize, channel: ChannelId, count: usize) -> usize {
    world.clients[client].send(channel, count, world.network.now, &mut world.ledger)
}

fn step_wall_clock(world: &mut World, micros: i64) {
    world.agents[0].wall_time = world.agents[0].wall_time.saturating_add_signed(micros);
}

/// Sends a command on every tick for four seconds, the first two spoilt by `fault`. Each must reach the bus in
/// time or be reported, and no more may be lost than the fault explains.
fn commands_outlast(fault: impl Fn(&mut World, Duration)) {
    for transport in [Transport::Tls, Transport::Quic] {
        let mut world = world(transport);
        let channel = open(&mut world, 0, LOSSY);
        fault(&mut world, 2 * SECOND);
        let mut sent = 0;
        world.run(4 * SECOND, |world| sent += send(world, 0, channel, 1));
        world.wait(SECOND);
        let lost = world.clients[0].core.status(channel).unwrap().lost_outgoing as usize;
        assert_eq!(lost + world.ledger.carried(BUS), sent);
        let too_old = (2 * SECOND - MAX_AGE).div_duration_f32(TICK) as usize;
        assert!((too_old - 5..too_old + 20).contains(&lost), "{lost} were lost, not about {too_old}");
        world.finish();
    }
}

#[test]
fn commands_that_waited_on_a_stalled_link_to_the_hub_never_reach_the_bus() {
    commands_outlast(|world, length| world.clients[0].host.stall(&mut world.network, Side::Hub, length));
}

#[test]
fn commands_that_waited_on_a_stalled_link_to_the_agent_never_reach_the_bus() {
    commands_outlast(|world, length| world.agents[0].host.stall(&mut world.network, Side::Peer, length));
}

#[test]
fn commands_that_waited_for_a_suspended_hub_never_reach_the_bus() {
    commands_outlast(|world, length| world.hub.suspended_until = world.network.now + length);
}

#[test]
fn commands_that_waited_for_a_busy_bus_never_reach_it() {
    commands_outlast(|world, length| world.agents[0].buses[0].busy_until = world.network.now + length);
}

#[test]
fn commands_that_waited_for_a_suspended_agent_never_reach_the_bus_however_its_clock_steps() {
    for step in [0, HOUR_MICROS, -HOUR_MICROS, -2_000_000] {
        commands_outlast(|world, length| {
            world.agents[0].host.suspended_until = world.network.now + length;
            step_wall_clock(world, step);
        });
    }
}

#[test]
fn a_clock_that_steps_during_a_stall_lets_no_stale_frame_over_a_bridge() {
    for step in [HOUR_MICROS, -HOUR_MICROS, -2_000_000] {
        let mut world = world(Transport::Quic);
        world.bridge(BUS, FAR_BUS);
        world.wait(SECOND);
        world.agents[0].host.stall(&mut world.network, Side::Hub, 2 * SECOND);
        world.run(SECOND, |world| world.hear(BUS));
        step_wall_clock(&mut world, step);
        world.wait(5 * SECOND);
        assert_eq!(world.ledger.carried(FAR_BUS), 0);
        world.hear(BUS);
        assert_eq!(world.finish().carried(FAR_BUS), 1);
    }
}

#[test]
fn a_ring_of_bridges_does_not_loop() {
    let mut world = world(Transport::Tcp);
    [(0, 2), (2, 3), (3, 0), (2, 0)].into_iter().for_each(|(from, to)| world.bridge(BusId(from), BusId(to)));
    world.wait(SECOND);
    world.hear(BUS);
    let ledger = world.finish();
    assert_eq!([0, 2, 3].map(|bus| ledger.carried(BusId(bus))), [1, 1, 0]);
}

#[test]
fn nothing_queued_for_one_connection_is_replayed_on_the_next() {
    let mut world = world(Transport::Tls);
    let channel = open(&mut world, 0, RELIABLE);
    world.agents[0].buses[0].busy_until = world.network.now + 3 * SECOND;
    assert_eq!(send(&mut world, 0, channel, 2000), 2000);
    world.wait(SECOND);
    world.hub.restart(&mut world.network, &mut world.ledger);
    let ledger = world.finish();
    assert_eq!((ledger.carried(BUS), ledger.tally["reliable channel failed"]), (0, 1));
}

#[test]
fn a_kernel_overrun_fails_a_reliable_reader_and_is_told_to_a_lossy_one() {
    let mut world = world(Transport::Quic);
    let (lossy, _) = (open(&mut world, 0, LOSSY), open(&mut world, 1, RELIABLE));
    (0..RECEIVE_BUFFER_FRAMES + 5).for_each(|_| world.hear(BUS));
    world.wait(SECOND);
    assert_eq!(world.clients[0].core.status(lossy).unwrap().lost_incoming, 5);
    assert_eq!(world.finish().tally["reliable channel failed"], 1);
}

#[test]
fn a_lone_writer_is_told_of_datagrams_lost_beyond_the_hub() {
    let path = Path { loss: 0.2, ..Path::clean(Transport::Quic) };
    let mut world = World::new(Rng::with_seed(1), &[path], &[Path::clean(Transport::Tcp)]);
    let (channel, mut sent) = (open(&mut world, 0, LOSSY), 0);
    world.wait(SECOND);
    world.run(SECOND, |world| sent += send(world, 0, channel, 1));
    world.wait(SECOND);
    let lost = world.clients[0].core.status(channel).unwrap().lost_outgoing as usize;
    assert!(lost > 0);
    assert_eq!(lost + world.finish().carried(BUS), sent);
}

#[test]
fn a_reader_that_never_reads_harms_no_other() {
    let mut world = world(Transport::Tcp);
    let [deaf, keen] = [0, 1].map(|client| open(&mut world, client, LOSSY));
    world.clients[0].host.suspended_until = world.network.now + 3 * SECOND;
    world.run(SECOND, |world| (0..60).for_each(|_| world.hear(BUS)));
    world.wait(3 * SECOND);
    let lost = |client: usize, channel| world.clients[client].core.status(channel).unwrap().lost_incoming;
    assert!(lost(0, deaf) > 10_000 && lost(1, keen) == 0);
    world.finish();
}

#[test]
fn a_lossy_reader_stays_in_order_while_reliable_channels_come_and_go() {
    let path = Path { loss: 0.3, ..Path::clean(Transport::Quic) };
    let mut world = World::new(Rng::with_seed(1), &[path], &[Path::clean(Transport::Tcp); 2]);
    open(&mut world, 0, LOSSY);
    for _ in 0..20 {
        let channel = world.clients[1].open(BUS, RELIABLE, &mut world.ledger).unwrap();
        world.run(SECOND / 5, |world| world.hear(BUS));
        world.clients[1].close(channel, &mut world.ledger);
        world.run(SECOND / 5, |world| world.hear(BUS));
    }
    assert_eq!(world.finish().tally["loss told"], 1);
}

#[test]
fn frames_between_the_hubs_acceptance_and_the_agents_hearing_of_it_are_not_lost_silently() {
    let slow = Path { delay: SECOND / 10, ..Path::clean(Transport::Tls) };
    let mut world = World::new(Rng::with_seed(1), &[slow], &[Path::clean(Transport::Tcp)]);
    open(&mut world, 0, LOSSY);
    world.run(SECOND, |world| world.hear(BUS));
    let ledger = world.finish();
    assert_eq!(ledger.tally["frame received"], ledger.carried(BUS) as u64);
}

/// A world in which every origin token of `BUS` is taken, and two more writers, one on each client.
fn crowd(purpose: Purpose) -> (World, [ChannelId; 2]) {
    let mut world = world(Transport::Tls);
    for _ in 0..62 {
        let channel = open(&mut world, 0, LOSSY);
        send(&mut world, 0, channel, 1);
    }
    let guests = [0, 1].map(|client| open(&mut world, client, purpose));
    world.wait(SECOND);
    (world, guests)
}

#[test]
fn writers_beyond_the_63rd_know_their_echoes_after_another_has_lost_a_frame() {
    let (mut world, [early, late]) = crowd(LOSSY);
    // The first to be sent is the second to reach the hub, and is stale when the agent reads the two.
    world.clients[1].host.stall(&mut world.network, Side::Hub, MAX_AGE - 20 * TICK);
    world.agents[0].host.suspended_until = world.network.now + MAX_AGE + 20 * TICK;
    send(&mut world, 1, late, 1);
    world.wait(MAX_AGE / 2);
    send(&mut world, 0, early, 1);
    let ledger = world.finish();
    assert_eq!((ledger.carried(BUS), ledger.tally["own echo"], ledger.tally["stale"]), (63, 63, 1));
}

#[test]
fn a_writer_beyond_the_63rd_loses_its_queued_frames_with_its_grant() {
    let (mut world, [_, guest]) = crowd(RELIABLE);
    world.agents[0].buses[0].busy_until = world.network.now + 2 * SECOND;
    send(&mut world, 1, guest, 1500);
    world.wait(SECOND);
    let client = world.clients[1].host.key.unwrap().to_string();
    world.hub.administer(&AclSet { grant: grant(&client, "*", "*", Access::READ) }, &mut world.network);
    // The agent's window of 1,024 is beyond recall.
    assert_eq!(world.finish().tally["denied"], 1500 - 1024);
}

#[test]
fn strangers_can_pin_only_so_many_names() {
    let mut world = world(Transport::Tls);
    let fingerprint = Fingerprint::of(b"stranger").to_string();
    for number in 1..32_768 {
        world.ledger.note_change(Change::Pin { agent: number.to_string(), fingerprint: fingerprint.clone() });
    }
    world.hub.restart(&mut world.network, &mut world.ledger);
    world.wait(2 * SECOND);
    assert_eq!((world.hub.core.snapshot().buses.len(), world.ledger.policy.pins.len()), (2, 32_768));
    assert!(world.ledger.tally["peer expelled"] > 1);
}
