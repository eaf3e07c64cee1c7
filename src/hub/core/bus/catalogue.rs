//! All the buses, by number and by name.

use foldhash::HashMap;
use foldhash::fast::RandomState;
use indexmap::IndexMap;

use super::Bus;
use super::group::GroupBus;
use crate::hub::core::context::{Context, Event};
use crate::hub::core::invariant::Required;
use crate::hub::core::peer::{ChannelRef, Peers};
use crate::wire::control::ErrorCode;
use crate::wire::{BusName, InterfaceId};

#[derive(Default)]
pub(in crate::hub::core) struct Buses {
    by_id: IndexMap<InterfaceId, Box<Bus>, RandomState>,
    ids: HashMap<BusName, InterfaceId>,
    /// The buses that are served, sorted, so that a page of LIST costs the same at any offset.
    listed: Vec<InterfaceId>,
    last_id: u32,
}

impl Buses {
    pub(crate) fn get(&self, id: InterfaceId) -> Option<&Bus> {
        self.by_id.get(&id).map(Box::as_ref)
    }

    #[inline]
    pub(crate) fn get_mut(&mut self, id: InterfaceId) -> Option<&mut Bus> {
        self.by_id.get_mut(&id).map(Box::as_mut)
    }

    pub(crate) fn find(&mut self, name: &BusName) -> Option<&mut Bus> {
        self.get_mut(*self.ids.get(name)?)
    }

    pub(crate) fn is_served(&self, name: &BusName) -> bool {
        self.ids.get(name).and_then(|&id| self.get(id)).is_some_and(Bus::is_served)
    }

    /// The bus that a peer serves or has open on a channel.
    #[inline]
    pub(crate) fn on(&mut self, channel: ChannelRef, peers: &Peers) -> Option<&mut Bus> {
        self.get_mut(peers.get(channel.peer)?.bus(channel.channel)?).required()
    }

    pub(crate) fn iter_mut(&mut self) -> impl Iterator<Item = &mut Bus> {
        self.by_id.values_mut().map(Box::as_mut)
    }

    /// The bus of this name, made if need be. An id goes to no other name until four billion have been used.
    pub(crate) fn entry(&mut self, name: &BusName) -> &mut Bus {
        let id = *self.ids.entry(name.clone()).or_insert_with(|| {
            loop {
                self.last_id = self.last_id.checked_add(1).unwrap_or(1);
                if !self.by_id.contains_key(&InterfaceId(self.last_id)) {
                    break InterfaceId(self.last_id);
                }
            }
        });
        self.by_id.entry(id).or_insert_with(|| Box::new(Bus::new(id, name.clone())))
    }

    /// An agent serves the bus of this name from now on.
    pub(crate) fn attach(
        &mut self,
        name: &BusName,
        agent: ChannelRef,
        carries_fd: Option<bool>,
        cx: &mut Context,
    ) -> InterfaceId {
        let bus = self.entry(name);
        bus.attach(agent, carries_fd, cx);
        let id = bus.id;
        self.follow_server(id, Event::BusAttached(id), cx);
        id
    }

    pub(crate) fn detach(&mut self, id: InterfaceId, cx: &mut Context) {
        self.get_mut(id).required().into_iter().for_each(|bus| bus.detach(cx));
        self.follow_server(id, Event::BusDetached(id), cx);
    }

    /// A group serves the bus of this name from now on.
    pub(crate) fn add_group(&mut self, name: &BusName, cx: &mut Context) -> InterfaceId {
        let bus = self.entry(name);
        // An agent can have taken the name while the group was on its way to the disk.
        if let Some(attachment) = bus.attachment() {
            cx.peers.expel(
                attachment.agent.peer,
                ErrorCode::Kicked,
                "a group has taken the name of one of its buses",
            );
        }
        bus.set_group(true, cx);
        let id = bus.id;
        self.follow_server(id, Event::BusAttached(id), cx);
        id
    }

    pub(crate) fn remove_group(&mut self, id: InterfaceId, cx: &mut Context) {
        self.get_mut(id).required().into_iter().for_each(|bus| bus.set_group(false, cx));
        self.follow_server(id, Event::BusDetached(id), cx);
    }

    pub(crate) fn group(&mut self, id: InterfaceId) -> Option<GroupBus<'_>> {
        self.get_mut(id).filter(|bus| bus.is_group).required().map(GroupBus)
    }

    /// Keeps `listed` true to a bus that has gained or lost its agent or its group.
    fn follow_server(&mut self, id: InterfaceId, event: Event, cx: &mut Context) {
        match (self.listed.binary_search(&id), self.get(id).is_some_and(Bus::is_served)) {
            (Err(place), true) => self.listed.insert(place, id),
            (Ok(place), false) => _ = self.listed.remove(place),
            _ => {}
        }
        cx.events.push_back(event);
    }

    /// Forgets the bus if nothing refers to it any more.
    pub(crate) fn prune(&mut self, id: InterfaceId) {
        if self.get(id).is_some_and(Bus::is_unused)
            && let Some(bus) = self.by_id.swap_remove(&id)
        {
            self.ids.remove(&bus.name);
        }
    }

    #[cfg(any(test, fuzzing))]
    pub(crate) fn all(&self) -> impl Iterator<Item = &Bus> {
        assert_eq!(self.ids.len(), self.by_id.len());
        self.by_id.values().map(Box::as_ref)
    }

    /// The buses and their peers agree about each other.
    #[cfg(any(test, fuzzing))]
    pub(crate) fn assert_consistent(&self, peers: &Peers) {
        for bus in self.all() {
            let readers = bus.readers.iter().map(|reader| reader.id.channel);
            for channel in readers.chain(bus.attachment().map(|attachment| attachment.agent)) {
                assert_eq!(peers.get(channel.peer).and_then(|peer| peer.bus(channel.channel)), Some(bus.id));
            }
            let users = bus.attachment().map_or(0, |attachment| attachment.uplink.users);
            assert_eq!(bus.readers.iter().filter(|reader| reader.is_intact()).count(), users);
            assert!(!bus.is_unused(), "{} is left behind", bus.name);
        }
    }

    pub(crate) fn listed_count(&self) -> usize {
        self.listed.len()
    }

    /// The offset in `listed` of the first bus with this id or a higher one.
    pub(crate) fn offset_of(&self, id: InterfaceId) -> usize {
        self.listed.partition_point(|&other| other < id)
    }

    /// The buses that are served, from `offset` on.
    pub(crate) fn listed(&self, offset: usize) -> impl Iterator<Item = &Bus> {
        self.listed.get(offset..).unwrap_or_default().iter().filter_map(|&id| self.get(id).required())
    }
}
