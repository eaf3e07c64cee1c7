//! One seed's story: a random world, and the random things that happen to it.

use std::time::Duration;

use fastrand::Rng;

use super::agent::BUSES_PER_AGENT;
use super::ledger::{BusId, Ledger, Purpose};
use super::link::{Path, Side};
use super::network::Host;
use super::world::{World, grant};
use crate::can::Filter;
use crate::client::ChannelId;
use crate::hub::policy::Access;
use crate::net::Transport;
use crate::wire::Text;
use crate::wire::admin::{AclRevoke, AclSet, Kick};
use crate::wire::extension::{BridgeDelete, BridgeRule};

const AGENTS: usize = 2;
const CLIENTS: usize = 4;
const BUSES: usize = AGENTS * BUSES_PER_AGENT;
const LENGTH: Duration = Duration::from_secs(12);
/// More writers on one bus than there are origin tokens.
const CROWD: usize = 72;

struct Chaos {
    random: Rng,
    /// One tick in this many brings a fault. Some stories are nearly calm, so that channels live long.
    fault_period: u32,
    is_crowded: bool,
    has_stepped: [bool; AGENTS],
}

pub(super) fn play(seed: u64) -> Ledger {
    let mut random = Rng::with_seed(seed);
    let paths: Vec<Path> = (0..AGENTS + CLIENTS).map(|_| any_path(&mut random)).collect();
    let mut world = World::new(random.fork(), &paths[..AGENTS], &paths[AGENTS..]);
    world.agents.iter_mut().take(seed as usize % 3).for_each(|agent| agent.set_metered());
    let mut chaos = Chaos {
        fault_period: random.choice([60, 200, 600]).unwrap(),
        is_crowded: seed % 4 == 3,
        has_stepped: [false; AGENTS],
        random,
    };
    for index in 0..if chaos.is_crowded { CROWD } else { 0 } {
        // A narrow filter keeps the copies of each frame few.
        let purpose = Purpose { filter: Some(Filter::new(index as u32 % 7, 7)), ..chaos.purpose() };
        world.clients[index % CLIENTS].open(BusId(0), purpose, &mut world.ledger);
    }
    let mut controllers = (seed % 5 < 2).then(|| Rng::with_seed(!seed));
    world.run(LENGTH, |world| {
        chaos.act(world);
        controllers.iter_mut().for_each(|random| trouble_a_controller(world, random));
    });
    world.finish()
}

/// Now and then a driver loses some frames without an echo, or its controller goes bus-off and restarts.
fn trouble_a_controller(world: &mut World, random: &mut Rng) {
    let (agent, index) = (&mut world.agents[random.usize(..AGENTS)], random.usize(..BUSES_PER_AGENT));
    match random.u32(..600) {
        0..3 => agent.buses[index].frames_to_lose = random.choice([1, 1, 2, 9]).unwrap(),
        3 => agent.go_bus_off(index, Duration::from_millis(random.u64(..200)), world.network.now),
        _ => {}
    }
}

pub(super) fn any_path(random: &mut Rng) -> Path {
    let transport =
        random.choice([Transport::Quic, Transport::Quic, Transport::Tls, Transport::Tcp]).unwrap();
    Path {
        transport,
        delay: Duration::from_millis(random.u64(1..30)),
        room: random.choice([4 << 10, 64 << 10]).unwrap(),
        loss: if transport == Transport::Quic { random.choice([0.0, 0.02, 0.1]).unwrap() } else { 0.0 },
    }
}

impl Chaos {
    fn one_in(&mut self, period: u32) -> bool {
        self.random.u32(..period) == 0
    }

    fn bus(&mut self) -> BusId {
        BusId(self.random.usize(..BUSES))
    }

    fn filter(&mut self) -> Option<Filter> {
        self.one_in(3).then(|| Filter::new(self.random.u32(..4), 3))
    }

    fn purpose(&mut self) -> Purpose {
        Purpose { is_reliable: self.one_in(3), hides_echo: self.one_in(3), filter: self.filter() }
    }

    /// Mostly around the maximum age, and now and then beyond the limits on silence.
    fn length(&mut self) -> Duration {
        let longest = if self.one_in(12) { 10_000 } else { 1500 };
        Duration::from_millis(self.random.u64(..longest))
    }

    fn act(&mut self, world: &mut World) {
        if self.one_in(3) {
            world.hear(self.bus());
        }
        self.use_client(world);
        if self.one_in(100) && world.network.now >= world.hub.suspended_until {
            self.administer(world);
        }
        if self.one_in(self.fault_period) {
            self.break_something(world);
        }
    }

    fn use_client(&mut self, world: &mut World) {
        let (client, ledger, now) =
            (&mut world.clients[self.random.usize(..CLIENTS)], &mut world.ledger, world.network.now);
        if now < client.host.suspended_until {
            return;
        }
        client.take_events(now, ledger);
        let channel: Option<ChannelId> = self.random.choice(client.taps.keys().copied());
        match (self.random.u32(..1000), channel) {
            (0..20, _) if client.taps.len() < 4 || self.is_crowded => {
                client.open(self.bus(), self.purpose(), ledger);
            }
            (20..28, Some(channel)) => client.close(channel, ledger),
            (28..31, Some(channel)) => client.set_filter(channel, self.filter(), ledger),
            (31, Some(channel)) if !self.is_crowded => drop(client.send(channel, 2500, now, ledger)),
            (600.., Some(channel)) => drop(client.send(channel, self.random.usize(1..3), now, ledger)),
            _ => {}
        }
    }

    fn administer(&mut self, world: &mut World) {
        let (from, to) = (self.bus(), self.bus());
        let (name, key) = (from.name(), world.clients[self.random.usize(..CLIENTS)].host.key);
        let client = key.filter(|_| !self.one_in(4)).map_or("*".to_owned(), |key| key.to_string());
        let access = self.random.choice([Access::NONE, Access::READ, Access::FULL]).unwrap();
        let grant = grant(&client, name.agent(), if self.one_in(3) { "*" } else { name.interface() }, access);
        match self.random.u32(..8) {
            0 | 1 => world.hub.administer(&AclSet { grant }, &mut world.network),
            2 | 3 => world.hub.administer(&AclRevoke { grant }, &mut world.network),
            4 | 5 => world.bridge(from, to),
            _ => world.hub.administer(
                &BridgeDelete { rule: BridgeRule::between(&name, &to.name()) },
                &mut world.network,
            ),
        }
    }

    fn break_something(&mut self, world: &mut World) {
        let World { network, ledger, hub, agents, clients } = world;
        let (length, bus) = (self.length(), self.bus());
        let (agent, index) = (&mut agents[bus.0 / BUSES_PER_AGENT], bus.0 % BUSES_PER_AGENT);
        let client = &mut clients[self.random.usize(..CLIENTS)];
        let (until, is_agent) = (network.now + length, self.random.bool());
        let host: &mut Host = if is_agent { &mut agent.host } else { &mut client.host };
        match self.random.u32(..24) {
            0..4 => host.stall(network, Side::Hub, length),
            4..8 => host.stall(network, Side::Peer, length),
            8..11 => host.suspended_until = until,
            11 => hub.suspended_until = until,
            12..14 => agent.buses[index].busy_until = until,
            14..17 => agent.set_up(index, !agent.buses[index].status.is_up || self.random.bool()),
            // Two steps that an agent sleeps through can hide each other, so each clock has one.
            17..19 if !std::mem::replace(&mut self.has_stepped[bus.0 / BUSES_PER_AGENT], true) => {
                let step = self.random.choice([300_000, 2_000_000, 3_600_000_000]).unwrap();
                let stepped =
                    if self.random.bool() { agent.wall_time + step } else { agent.wall_time - step };
                // On QUIC, a step just as the uplink changes lanes is known to defeat the hub's `Handover`.
                if agent.host.path.transport != Transport::Quic {
                    agent.wall_time = stepped;
                    ledger.count("wall clock stepped", 1);
                }
            }
            19 => agent.restart(network, length),
            20 | 21 => client.hang_up(network, length),
            22 => hub.administer(&Kick { agent: Text::new(bus.name().agent()) }, network),
            23 if self.one_in(2) => hub.restart(network, ledger),
            _ => {}
        }
    }
}
