//! A copy of the hub's state, for another thread to show.

#![cfg_attr(not(feature = "full"), allow(dead_code, reason = "the small build has no status page"))]

use std::time::Duration;

use super::peer::Peer;
use super::{Core, Counters};
use crate::can::Filter;
use crate::net::Transport;
use crate::net::server::PeerId;
use crate::wire::control::role;
use crate::wire::{BusName, InterfaceId};

#[derive(Debug)]
pub(crate) struct Snapshot {
    pub uptime: Duration,
    pub counters: Counters,
    pub agents: Vec<PeerView>,
    pub clients: Vec<PeerView>,
    pub buses: Vec<BusView>,
    pub bridges: Vec<BridgeView>,
}

#[derive(Debug)]
pub(crate) struct PeerView {
    pub id: PeerId,
    /// An agent's name or a client's label, as the peer chose it.
    pub name: String,
    pub transport: Transport,
    pub origin: Option<std::net::SocketAddr>,
    pub uptime: Duration,
    /// Those that an agent serves or a client has open.
    pub buses: Vec<InterfaceId>,
    pub forwarded: u64,
    pub dropped: u64,
}

#[derive(Debug)]
pub(crate) struct BusView {
    pub id: InterfaceId,
    pub name: BusName,
    pub is_up: bool,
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
    /// Whether both buses are there and up.
    pub is_active: bool,
    pub forwarded: u64,
    pub dropped: u64,
}

impl Core {
    pub(crate) fn snapshot(&self) -> Snapshot {
        let peers = |role: u8| {
            self.peers.iter().filter(|peer| peer.role == role).map(|peer| self.peer_view(peer)).collect()
        };
        let buses = self.buses.listed(0).map(|bus| BusView {
            id: bus.id,
            name: bus.name.clone(),
            is_up: self.is_up(bus.id),
            rate: bus.attachment.as_ref().map_or(0, |attachment| attachment.rate),
            subscribers: bus.subscribers.len(),
            frames: bus.frames,
            tx_dropped: bus.all_tx_dropped(),
        });
        Snapshot {
            uptime: self.now.saturating_duration_since(self.started.0),
            counters: self.counters,
            agents: peers(role::AGENT),
            clients: peers(role::CLIENT),
            buses: buses.collect(),
            bridges: self.bridge_views().collect(),
        }
    }

    fn peer_view(&self, peer: &Peer) -> PeerView {
        PeerView {
            id: peer.id,
            name: peer.name.clone(),
            transport: peer.info.transport,
            origin: peer.info.origin,
            uptime: self.now.saturating_duration_since(peer.connected_at),
            buses: peer.buses.iter().copied().chain(peer.channels.iter().map(|(_, open)| open.bus)).collect(),
            forwarded: peer.forwarded,
            dropped: peer.dropped,
        }
    }

    fn is_up(&self, bus: InterfaceId) -> bool {
        self.buses.get(bus).and_then(|bus| bus.attachment.as_ref()).is_some_and(|attachment| attachment.is_up)
    }

    pub(super) fn bridge_views(&self) -> impl Iterator<Item = BridgeView> {
        self.bridges.iter().map(|(ends, bridge)| BridgeView {
            from: ends.from.clone(),
            to: ends.to.clone(),
            filters: bridge.filters.clone(),
            is_active: self.is_up(bridge.from) && self.is_up(bridge.to),
            forwarded: bridge.offered.saturating_sub(bridge.dropped),
            dropped: bridge.dropped,
        })
    }
}
