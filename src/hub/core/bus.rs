//! The catalogue of buses.

use std::collections::VecDeque;
use std::sync::Arc;

use foldhash::HashMap;

use super::ordering::Handover;
use super::origins::Origins;
use super::peer::Ticket;
use crate::hub::policy::BridgeEnds;
use crate::net::server::PeerId;
use crate::wire::{BusName, Channel, InterfaceId};

/// A client's channel, seen from its bus.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) struct ChannelRef {
    pub peer: PeerId,
    pub channel: Channel,
}

/// A name that an agent serves, or that channels or bridges are waiting for.
pub(super) struct Bus {
    pub id: InterfaceId,
    pub name: BusName,
    pub attachment: Option<Attachment>,
    pub subscribers: Vec<ChannelRef>,
    /// The bridges that start here.
    pub bridges: Vec<Arc<BridgeEnds>>,
    /// How many bridges end here.
    pub bridged_into: usize,
    /// In both directions.
    pub frames: u64,
    /// Injections that the hub dropped, or that agents before the present one did.
    pub tx_dropped: u64,
}

/// What holds only while one connection of an agent serves the bus.
pub(super) struct Attachment {
    pub agent: PeerId,
    pub channel: Channel,
    /// Taken to be so until the agent says otherwise, which only ours do.
    pub is_up: bool,
    pub carries_fd: bool,
    /// In bit/s; 0 is unpaced.
    pub rate: u32,
    pub tx_dropped: u64,
    pub origins: Origins,
    pub handover: Handover,
    /// Reliable channels, open or opening.
    pub reliable_users: usize,
    /// How many requests for a reliable uplink the agent has yet to confirm.
    pub unconfirmed: usize,
    /// Clients whose reliable OPEN waits for that.
    pub opening: Vec<PeerId>,
    pub paused_writers: Vec<ChannelRef>,
    /// Admins whose IFCONFIG the agent has yet to answer, oldest first, with their tickets.
    pub configuring: VecDeque<(PeerId, Ticket)>,
}

impl Attachment {
    pub(super) fn new(agent: PeerId, channel: Channel) -> Self {
        Self {
            agent,
            channel,
            is_up: true,
            carries_fd: true,
            rate: 0,
            tx_dropped: 0,
            origins: Origins::default(),
            handover: Handover::default(),
            reliable_users: 0,
            unconfirmed: 0,
            opening: Vec::new(),
            paused_writers: Vec::new(),
            configuring: VecDeque::new(),
        }
    }
}

impl Bus {
    /// Injections that never reached the wire, wherever they were dropped.
    pub(super) fn all_tx_dropped(&self) -> u64 {
        self.tx_dropped.saturating_add(self.attachment.as_ref().map_or(0, |attachment| attachment.tx_dropped))
    }
}

#[derive(Default)]
pub(super) struct Catalogue {
    by_id: HashMap<InterfaceId, Box<Bus>>,
    ids: HashMap<BusName, InterfaceId>,
    /// The buses that have an agent, sorted, so that a page of LIST costs the same at any offset.
    listed: Vec<InterfaceId>,
    last_id: u32,
}

impl Catalogue {
    pub(super) fn get(&self, id: InterfaceId) -> Option<&Bus> {
        self.by_id.get(&id).map(Box::as_ref)
    }

    #[inline]
    pub(super) fn get_mut(&mut self, id: InterfaceId) -> Option<&mut Bus> {
        self.by_id.get_mut(&id).map(Box::as_mut)
    }

    pub(super) fn attachment(&mut self, id: InterfaceId) -> Option<&mut Attachment> {
        self.get_mut(id)?.attachment.as_mut()
    }

    pub(super) fn find(&self, name: &BusName) -> Option<InterfaceId> {
        self.ids.get(name).copied()
    }

    /// The bus of this name, made if need be. An id goes to no other name until four billion have been used.
    pub(super) fn entry(&mut self, name: &BusName) -> &mut Bus {
        let id = self.find(name).unwrap_or_else(|| {
            loop {
                self.last_id = self.last_id.checked_add(1).unwrap_or(1);
                if !self.by_id.contains_key(&InterfaceId(self.last_id)) {
                    self.ids.insert(name.clone(), InterfaceId(self.last_id));
                    break InterfaceId(self.last_id);
                }
            }
        });
        self.by_id.entry(id).or_insert_with(|| {
            let (subscribers, bridges) = (Vec::new(), Vec::new());
            let name = name.clone();
            Box::new(Bus {
                id,
                name,
                attachment: None,
                subscribers,
                bridges,
                bridged_into: 0,
                frames: 0,
                tx_dropped: 0,
            })
        })
    }

    pub(super) fn attach(&mut self, name: &BusName, attachment: Attachment) -> InterfaceId {
        let bus = self.entry(name);
        bus.attachment = Some(attachment);
        let id = bus.id;
        if let Err(place) = self.listed.binary_search(&id) {
            self.listed.insert(place, id);
        }
        id
    }

    pub(super) fn detach(&mut self, id: InterfaceId) -> Option<Attachment> {
        if let Ok(place) = self.listed.binary_search(&id) {
            self.listed.remove(place);
        }
        let bus = self.get_mut(id)?;
        bus.tx_dropped = bus.all_tx_dropped();
        bus.attachment.take()
    }

    /// Forgets the bus if nothing refers to it any more.
    pub(super) fn prune(&mut self, id: InterfaceId) {
        let is_unused = |bus: &Bus| {
            bus.attachment.is_none()
                && bus.subscribers.is_empty()
                && bus.bridges.is_empty()
                && bus.bridged_into == 0
        };
        if self.get(id).is_some_and(is_unused)
            && let Some(bus) = self.by_id.remove(&id)
        {
            self.ids.remove(&bus.name);
        }
    }

    #[cfg(any(test, fuzzing))]
    pub(super) fn all(&self) -> impl Iterator<Item = &Bus> {
        assert_eq!(self.ids.len(), self.by_id.len());
        self.by_id.values().map(Box::as_ref)
    }

    pub(super) fn listed_count(&self) -> usize {
        self.listed.len()
    }

    /// The buses that have an agent, from `offset` on.
    pub(super) fn listed(&self, offset: usize) -> impl Iterator<Item = &Bus> {
        self.listed.get(offset..).unwrap_or_default().iter().filter_map(|&id| self.get(id))
    }
}
