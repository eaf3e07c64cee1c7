//! Clients that were refused a bus by name, and are told when asking again may help. That spares them polling.

use std::collections::{BTreeMap, BTreeSet};

use foldhash::HashMap;

use super::bus::Buses;
use super::context::{Context, Event};
use crate::hub::policy::Change;
use crate::net::server::PeerId;
use crate::wire::lookup::Retry;
use crate::wire::{BusName, MAX_CHANNELS, Text};

/// For each client. It does not say when it loses interest, so beyond this it is told to ask anew for all it wants.
const MAX_WATCHES: usize = 2 * MAX_CHANNELS;

#[derive(Default)]
pub(super) struct Watches {
    by_name: BTreeMap<BusName, BTreeSet<PeerId>>,
    by_client: HashMap<PeerId, BTreeSet<BusName>>,
}

impl Watches {
    pub(super) fn add(&mut self, client: PeerId, name: &BusName, cx: &mut Context) {
        if self.by_client.get(&client).is_some_and(|names| names.len() >= MAX_WATCHES) {
            self.forget(client);
            cx.peers.send(client, &Retry::default());
        }
        self.by_client.entry(client).or_default().insert(name.clone());
        self.by_name.entry(name.clone()).or_default().insert(client);
    }

    pub(super) fn handle_event(&mut self, event: &Event, buses: &Buses, cx: &mut Context) {
        match event {
            Event::BusAttached(id) => buses.get(*id).into_iter().for_each(|bus| self.notify(&bus.name, cx)),
            Event::RulesChanged(Change::Grant(scope, _) | Change::Revoke(scope)) => {
                let is_affected = |name: &&BusName| scope.covers(name) && buses.is_served(name);
                let names: Vec<BusName> = self.by_name.keys().filter(is_affected).cloned().collect();
                names.iter().for_each(|name| self.notify(name, cx));
            }
            Event::PeerGone(client) => self.forget(*client),
            _ => {}
        }
    }

    /// A watch ends with its notice.
    fn notify(&mut self, name: &BusName, cx: &mut Context) {
        for client in self.by_name.remove(name).into_iter().flatten() {
            self.by_client.entry(client).or_default().remove(name);
            cx.peers.send(
                client,
                &Retry { agent: Text::new(name.agent()), interface: Text::new(name.interface()) },
            );
        }
    }

    fn forget(&mut self, client: PeerId) {
        for name in self.by_client.remove(&client).into_iter().flatten() {
            if self
                .by_name
                .get_mut(&name)
                .is_some_and(|clients| clients.remove(&client) && clients.is_empty())
            {
                self.by_name.remove(&name);
            }
        }
    }

    #[cfg(any(test, fuzzing))]
    pub(super) fn is_empty(&self) -> bool {
        self.by_name.is_empty() && self.by_client.is_empty()
    }
}
