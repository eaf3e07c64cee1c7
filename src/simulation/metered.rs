//! Chosen stories about demand, batches and the quiet link.

use std::time::Duration;

use fastrand::Rng;

use super::hazards::{BUS, FAR_BUS, LOSSY, RELIABLE, SECOND, open, send};
use super::ledger::Purpose;
use super::link::{Path, Side};
use super::world::{World, grant};
use super::{MAX_AGE, TICK};
use crate::can::Filter;
use crate::hub::policy::Access;
use crate::net::Transport;
use crate::wire::admin::AclSet;

const DELAY: Duration = Duration::from_millis(40);
/// The ledger makes no frame with this id.
const NOTHING: Purpose = Purpose { filter: Some(Filter::new(0x7FF, 0x7FF)), ..LOSSY };

/// Two agents behind 80 ms round trips, which have been told that nobody reads, and two clients.
fn world(transport: Transport, is_metered: bool) -> World {
    world_with(Path { delay: DELAY, ..Path::clean(transport) }, is_metered)
}

fn world_with(path: Path, is_metered: bool) -> World {
    let mut world = World::new(Rng::with_seed(1), &[path; 2], &[Path::clean(path.transport); 2]);
    world.agents.iter_mut().filter(|_| is_metered).for_each(|agent| agent.set_metered());
    world.wait(3 * SECOND);
    world
}

fn every_world() -> impl Iterator<Item = World> {
    let kinds = [Transport::Quic, Transport::Tls].into_iter();
    kinds.flat_map(|transport| [false, true].map(|is_metered| world(transport, is_metered)))
}

fn received(world: &World) -> u64 {
    world.ledger.tally.get("frame received").copied().unwrap_or(0)
}

fn link_bytes(world: &mut World) -> usize {
    world.agents[0].host.link(&mut world.network).unwrap().bytes_carried
}

/// Ticks until `is_done`, and tells how long that took.
fn time_until(world: &mut World, is_done: impl Fn(&World) -> bool) -> Duration {
    let start = world.network.now;
    while !is_done(world) {
        assert!(world.network.now < start + 60 * SECOND, "it never happens");
        world.tick();
    }
    world.network.now - start
}

#[test]
fn only_what_is_read_crosses_the_link_and_the_rest_is_still_counted() {
    for mut world in every_world() {
        (0..50).for_each(|_| world.hear(BUS));
        open(&mut world, 0, Purpose { filter: Some(Filter::new(3, 0x7FF)), ..LOSSY });
        (0..49).for_each(|_| world.hear(BUS));
        world.wait(30 * SECOND);
        let snapshot = world.hub.core.snapshot();
        assert_eq!((received(&world), snapshot.counters.received, snapshot.buses[0].frames), (7, 7, 99));
        world.finish();
    }
}

#[test]
fn no_frame_after_open_is_acknowledged_is_missed_even_if_the_demand_is_held_up() {
    for purpose in [LOSSY, RELIABLE] {
        for mut world in every_world() {
            world.agents[0].host.stall(&mut world.network, Side::Peer, 2 * SECOND);
            open(&mut world, 0, purpose);
            world.hear(BUS);
            world.wait(SECOND);
            assert_eq!(received(&world), 1);
            world.finish();
        }
    }
}

#[test]
fn the_answer_to_an_injection_arrives_after_filters_are_widened_whichever_lane_is_overtaken() {
    let lag = MAX_AGE / 2;
    for (is_metered, is_on_agents_link, is_reliable) in
        (0..8).map(|bits| (bits & 1 != 0, bits & 2 != 0, bits & 4 != 0))
    {
        let mut world = world(Transport::Quic, is_metered);
        let channel = open(&mut world, 0, Purpose { is_reliable, hides_echo: true, ..NOTHING });
        world.wait(SECOND);
        let (host, side) = if is_on_agents_link {
            (&world.agents[0].host, Side::Peer)
        } else {
            (&world.clients[0].host, Side::Hub)
        };
        host.link(&mut world.network).unwrap().end(side).main_stalled_until = Some(world.network.now + lag);
        world.clients[0].set_filter(channel, None, &mut world.ledger);
        assert_eq!(send(&mut world, 0, channel, 1), 1);
        let took = time_until(&mut world, |world| world.ledger.carried(BUS) == 1);
        assert_eq!(took < lag, is_on_agents_link, "the injection overtakes only the hub's message");
        world.hear(BUS);
        world.wait(SECOND);
        assert_eq!(received(&world), 1);

        // And the agent goes back to sending only what is wanted.
        world.clients[0].set_filter(channel, NOTHING.filter, &mut world.ledger);
        world.wait(SECOND);
        let before = world.hub.core.snapshot().counters.received;
        world.run(SECOND, |world| world.hear(BUS));
        assert_eq!(world.hub.core.snapshot().counters.received, before);
        world.finish();
    }
}

#[test]
fn a_reader_whose_grant_returns_misses_nothing_once_it_is_told_so() {
    for mut world in every_world() {
        let channel = open(&mut world, 0, LOSSY);
        for access in [Access::NONE, Access::FULL] {
            world.wait(2 * SECOND);
            world.hub.administer(&AclSet { grant: grant("*", "*", "*", access) }, &mut world.network);
        }
        time_until(&mut world, |world| world.clients[0].core.status(channel).unwrap().reach == Some(Ok(())));
        world.hear(BUS);
        assert_eq!(world.finish().tally["frame received"], 1);
    }
}

#[test]
fn a_bridge_keeps_its_source_sending() {
    for mut world in every_world() {
        world.bridge(BUS, FAR_BUS);
        world.wait(40 * SECOND);
        world.hear(BUS);
        assert_eq!(world.finish().carried(FAR_BUS), 1);
    }
}

#[test]
fn frames_wait_for_their_batch_but_echoes_and_answers_do_not() {
    let mut world = world(Transport::Quic, true);
    let channel = open(&mut world, 0, LOSSY);
    let at_once = DELAY + 4 * TICK;
    let mut slowest = Duration::ZERO;
    for count in 1..=5 {
        world.hear(BUS);
        slowest = slowest.max(time_until(&mut world, |world| received(world) == count));
    }
    assert!((DELAY + SECOND / 10..=at_once + SECOND / 10).contains(&slowest), "{slowest:?}");
    send(&mut world, 0, channel, 1);
    time_until(&mut world, |world| world.ledger.carried(BUS) == 6);
    assert!(time_until(&mut world, |world| world.ledger.tally.contains_key("own echo")) <= at_once);
    world.hear(BUS);
    assert!(time_until(&mut world, |world| received(world) == 6) <= at_once);
    world.finish();
}

#[test]
fn blocks_that_waited_in_a_tunnel_are_losses_to_a_lossy_reader_and_reach_a_reliable_one() {
    for transport in [Transport::Quic, Transport::Tls] {
        for has_reliable_reader in [false, true] {
            let mut world = world(transport, true);
            let channel = open(&mut world, 0, LOSSY);
            has_reliable_reader.then(|| open(&mut world, 1, RELIABLE));
            world.agents[0].host.stall(&mut world.network, Side::Hub, 3 * SECOND);
            world.run(2 * SECOND, |world| world.hear(BUS));
            world.wait(3 * SECOND);
            let carried = world.ledger.carried(BUS) as u64;
            assert_eq!(world.clients[0].core.status(channel).unwrap().lost_incoming, carried);
            assert_eq!(received(&world), u64::from(has_reliable_reader) * carried);
            world.finish();
        }
    }
}

#[test]
fn a_path_that_is_only_long_makes_no_block_stale() {
    let mut world = world_with(Path { delay: MAX_AGE, ..Path::clean(Transport::Quic) }, true);
    open(&mut world, 0, LOSSY);
    world.run(5 * SECOND, |world| world.hear(BUS));
    let ledger = world.finish();
    assert_eq!(ledger.tally["frame received"], ledger.carried(BUS) as u64);
}

#[test]
fn a_link_that_nobody_uses_falls_quiet_and_wakes_within_two_round_trips() {
    for transport in [Transport::Quic, Transport::Tls] {
        let mut world = world(transport, true);
        let (link, before) = (world.agents[0].host.link, link_bytes(&mut world));
        world.run(100 * SECOND, |world| world.hear(BUS));
        // Four times the question, the traffic and the answer.
        assert_eq!((world.agents[0].host.link, link_bytes(&mut world) - before), (link, 4 * (32 + 9 + 32)));
        let start = world.network.now;
        open(&mut world, 0, LOSSY);
        assert!(world.network.now - start < 4 * DELAY);
        world.wait(20 * SECOND);
        assert_eq!(world.agents[0].host.link, link);
        world.finish();
    }
}

#[test]
fn a_quiet_agent_that_vanishes_is_noticed_within_36_s_or_9_s_after_an_open() {
    for (is_opened, limit) in [(false, 36 * SECOND), (true, 9 * SECOND + 2 * TICK)] {
        let mut world = world(Transport::Quic, true);
        world.agents[0].host.suspended_until = world.network.now + 50 * SECOND;
        is_opened.then(|| world.clients[0].open(BUS, LOSSY, &mut world.ledger));
        let took = time_until(&mut world, |world| world.hub.core.snapshot().agents.len() == 1);
        assert!((limit / 2..=limit).contains(&took), "{took:?}");
    }
}
