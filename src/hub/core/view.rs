//! The one description of the hub's state. The admin tables page through it, and the status page gets a copy.

#![cfg_attr(not(feature = "full"), allow(dead_code, reason = "the small build has no status page"))]

use std::time::Duration;

use super::agents::Agents;
use super::bridging::Bridging;
use super::bus::{Bus, Buses, Phase};
use super::context::Context;
use super::counters::Counters;
use super::fetches::Fetches;
use super::invariant::{self, Required};
use super::peer::{ChannelRef, FrameCounts, Peer};
use super::pending::Pending;
use crate::can::Filter;
use crate::can::interface::InterfaceInfo;
use crate::net::Usage;
use crate::net::server::{PeerId, PeerInfo};
use crate::wire::control::Role;
use crate::wire::history::Recording;
use crate::wire::{BusName, Channel, InterfaceId};

#[derive(Debug)]
pub(crate) struct Snapshot {
    pub uptime: Duration,
    pub counters: Counters,
    /// Times that the hub's tables disagreed with each other, each of which is a bug.
    pub broken_invariants: u64,
    pub agents: Vec<PeerView>,
    pub clients: Vec<PeerView>,
    pub buses: Vec<BusView>,
    pub bridges: Vec<BridgeView>,
}

#[derive(Debug)]
pub(crate) struct PeerView {
    pub id: PeerId,
    /// Unknown until its HELLO.
    pub role: Option<Role>,
    /// An agent's name or a client's label, as the peer chose it.
    pub name: String,
    pub info: PeerInfo,
    pub uptime: Duration,
    /// Those that an agent serves or a client has open.
    pub buses: Vec<InterfaceId>,
    /// What an agent with a recorder last said of it.
    pub recording: Option<Recording>,
    pub frames: FrameCounts,
    /// Of an agent that is reached over a network.
    pub usage: Option<Usage>,
}

#[derive(Debug)]
pub(crate) struct BusView {
    pub id: InterfaceId,
    pub name: BusName,
    pub is_up: bool,
    /// If its agent says.
    pub carries_fd: Option<bool>,
    /// Its settings and health, which only our own agents report.
    pub info: Option<InterfaceInfo>,
    /// In bit/s; 0 is unpaced.
    pub rate: u32,
    pub subscribers: usize,
    pub frames: u64,
    pub tx_dropped: u64,
}

#[derive(Debug)]
pub(crate) struct BridgeView {
    pub from: BusName,
    pub to: BusName,
    pub filters: Vec<Filter>,
    pub is_source_up: bool,
    pub is_target_up: bool,
    pub forwarded: u64,
    pub dropped: u64,
}

impl BridgeView {
    pub(crate) fn is_active(&self) -> bool {
        self.is_source_up && self.is_target_up
    }
}

pub(super) struct ChannelView<'a> {
    pub channel: Channel,
    pub bus: InterfaceId,
    pub name: &'a BusName,
    pub frames: FrameCounts,
}

/// Each list starts at an offset, and describes only the rows that are taken from it.
#[derive(Clone, Copy)]
pub(super) struct View<'a> {
    pub cx: &'a Context,
    pub buses: &'a Buses,
    pub agents: &'a Agents,
    pub bridging: &'a Bridging,
    pub pending: &'a Pending,
    pub fetches: &'a Fetches,
}

impl<'a> View<'a> {
    pub(super) fn snapshot(self) -> Snapshot {
        let peers = |role| self.with_role(role).map(|peer| self.peer(peer)).collect();
        Snapshot {
            uptime: self.cx.clock.uptime(),
            counters: self.cx.counters,
            broken_invariants: invariant::broken_count(),
            agents: peers(Role::Agent),
            clients: peers(Role::Client),
            buses: self.buses(0).collect(),
            bridges: self.bridges(0).collect(),
        }
    }

    pub(super) fn with_role(self, role: Role) -> impl Iterator<Item = &'a Peer> {
        self.cx.peers.iter().filter(move |peer| peer.role() == Some(role))
    }

    pub(super) fn peers(self, offset: usize) -> impl Iterator<Item = PeerView> {
        self.described(self.cx.peers.ids().iter().skip(offset).copied())
    }

    /// The registered agents whose names pass, in the order of those.
    pub(super) fn agents(
        self,
        passes: impl Fn(&str) -> bool,
        offset: usize,
    ) -> impl Iterator<Item = PeerView> {
        self.described(
            self.agents.iter().filter(move |(name, _)| passes(name)).skip(offset).map(|(_, id)| id),
        )
    }

    fn described(self, ids: impl Iterator<Item = PeerId>) -> impl Iterator<Item = PeerView> {
        ids.filter_map(move |id| Some(self.peer(self.cx.peers.get(id).required()?)))
    }

    fn peer(self, peer: &Peer) -> PeerView {
        PeerView {
            id: peer.id,
            role: peer.role(),
            name: peer.name.clone(),
            info: peer.info,
            uptime: self.cx.clock.since(peer.connected_at),
            buses: peer.buses().map(|(_, bus)| bus).collect(),
            recording: self.fetches.recording(peer.id),
            frames: peer.frames,
            usage: peer.agent().and_then(|agent| agent.link.usage),
        }
    }

    /// Those of a client that it has not closed.
    pub(super) fn channels(self, peer: &'a Peer) -> impl Iterator<Item = ChannelView<'a>> {
        peer.client().into_iter().flat_map(|client| client.channels()).filter_map(move |(channel, open)| {
            let bus = self.buses.get(open.bus).required()?;
            let reader = bus.readers().get(ChannelRef { peer: peer.id, channel }).required()?;
            (reader.phase != Phase::Closing).then_some(ChannelView {
                channel,
                bus: bus.id,
                name: &bus.name,
                frames: open.frames,
            })
        })
    }

    pub(super) fn buses(self, offset: usize) -> impl Iterator<Item = BusView> {
        self.buses.listed(offset).map(move |bus| BusView {
            id: bus.id,
            name: bus.name.clone(),
            is_up: bus.is_up(),
            carries_fd: bus
                .attachment()
                .filter(|attachment| attachment.reports_fd)
                .map(|attachment| attachment.carries_fd),
            info: bus.attachment().and_then(|attachment| attachment.info.as_deref().cloned()),
            rate: bus.attachment().map_or(0, |attachment| attachment.rate),
            subscribers: bus.readers().len(),
            frames: bus.traffic.frames(self.cx.clock.now()),
            tx_dropped: bus.tx_dropped(),
        })
    }

    pub(super) fn is_up(self, bus: InterfaceId) -> bool {
        self.buses.get(bus).is_some_and(Bus::is_up)
    }

    pub(super) fn bridges(self, offset: usize) -> impl Iterator<Item = BridgeView> {
        self.bridging.bridges.iter().skip(offset).map(move |(ends, bridge)| BridgeView {
            from: ends.from.clone(),
            to: ends.to.clone(),
            filters: bridge.filters.clone(),
            is_source_up: self.is_up(bridge.from),
            is_target_up: self.is_up(bridge.to()),
            forwarded: bridge.offered.saturating_sub(bridge.dropped),
            dropped: bridge.dropped,
        })
    }
}
