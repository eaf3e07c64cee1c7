//! A hub, its agents and its clients, on one virtual clock.

use std::time::Duration;

use fastrand::Rng;

use super::TICK;
use super::agent::{Agent, BUSES_PER_AGENT};
use super::client::Client;
use super::hub::Hub;
use super::ledger::{BusId, Ledger};
use super::link::Path;
use super::network::Network;
use crate::hub::policy::{Access, Policy};
use crate::net::Transport;
use crate::wire::Text;
use crate::wire::admin::{AclSet, GrantEntry};
use crate::wire::extension::{BridgeAdd, BridgeRule};

/// Longer than any stall, and than the queues take to empty after it.
const CALM: Duration = Duration::from_secs(15);

pub(super) struct World {
    pub network: Network,
    pub ledger: Ledger,
    pub hub: Hub,
    pub agents: Vec<Agent>,
    pub clients: Vec<Client>,
}

impl World {
    /// One agent and one client for each path. Everybody may write, until told otherwise.
    pub(super) fn new(random: Rng, agents: &[Path], clients: &[Path]) -> Self {
        let mut network = Network::new(random);
        let mut world = Self {
            hub: Hub::new(Policy::default(), &mut network),
            agents: (0..).zip(agents).map(|(number, &path)| Agent::new(number, path, &mut network)).collect(),
            clients: (0..)
                .zip(clients)
                .map(|(number, &path)| Client::new(number, path, network.now))
                .collect(),
            ledger: Ledger::default(),
            network,
        };
        world.hub.administer(&AclSet { grant: grant("*", "*", "*", Access::FULL) }, &mut world.network);
        world
    }

    pub(super) fn tick(&mut self) {
        let Self { network, ledger, .. } = self;
        network.now += TICK;
        self.agents.iter_mut().for_each(|agent| agent.turn(network, ledger));
        self.clients.iter_mut().for_each(|client| client.turn(network, ledger));
        self.hub.turn(network, ledger);
    }

    /// Lets time pass, and calls `each_tick` as it does.
    pub(super) fn run(&mut self, length: Duration, mut each_tick: impl FnMut(&mut Self)) {
        let end = self.network.now + length;
        while self.network.now < end {
            each_tick(self);
            self.tick();
        }
    }

    pub(super) fn wait(&mut self, length: Duration) {
        self.run(length, |_| ());
    }

    /// Another node sends a frame on a bus.
    pub(super) fn hear(&mut self, bus: BusId) {
        self.agents[bus.0 / BUSES_PER_AGENT].hear(
            bus.0 % BUSES_PER_AGENT,
            self.network.now,
            &mut self.ledger,
        );
    }

    pub(super) fn bridge(&mut self, from: BusId, to: BusId) {
        self.hub.administer(
            &BridgeAdd { rule: BridgeRule::between(&from.name(), &to.name()) },
            &mut self.network,
        );
    }

    /// Lets all come to rest, and checks what can be checked only then.
    pub(super) fn finish(mut self) -> Ledger {
        for agent in &mut self.agents {
            (0..BUSES_PER_AGENT).for_each(|index| agent.set_up(index, true));
            // A bus that confirms nothing gets a frame every 2 s, so this fault could outlast the calm.
            agent.buses.iter_mut().for_each(|bus| bus.frames_to_lose = 0);
        }
        self.wait(CALM);
        let is_crowded = self.ledger.tally.get("frame of a 63rd writer") > Some(&0);
        for client in &self.clients {
            let mut streams = 0;
            for (&channel, &id) in &client.taps {
                let is_online = client.core.status(channel).unwrap().reach == Some(Ok(()));
                let tap = self.ledger.tap(id);
                streams += usize::from(is_online && tap.purpose.is_reliable);
                let path = self.agents[tap.bus.0 / BUSES_PER_AGENT].host.path;
                self.ledger.settle(id, is_online, !is_crowded && path.loss == 0.0);
            }
            let link = client.host.link(&mut self.network).expect("a client has not come back");
            assert_eq!(link.open_streams(), if link.info.transport == Transport::Quic { streams } else { 0 });
        }
        self.hub.wind_up(&mut self.network, &mut self.ledger);
        self.ledger
    }
}

pub(super) fn grant(client: &str, agent: &str, interface: &str, access: Access) -> GrantEntry {
    GrantEntry {
        agent: Text::new(agent),
        interface: Text::new(interface),
        fingerprint: Text::new(client),
        can_read: access.read.into(),
        can_write: access.write.into(),
        can_admin: access.configure.into(),
    }
}
