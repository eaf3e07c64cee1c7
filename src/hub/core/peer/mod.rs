//! What the hub knows of one peer.

mod client;
mod link;
mod requests;
mod table;
mod wall_clock;

use std::fmt;
use std::time::Instant;

pub(super) use self::client::Client;
pub(super) use self::link::Link;
pub(super) use self::requests::{Progress, Requests, Ticket, Turn};
pub(super) use self::table::{Expulsion, Peers};
pub(super) use self::wall_clock::{HORIZON, WallClock};
use super::counters::Counters;
use crate::net::Transport;
use crate::net::outbox::Outbox;
use crate::net::server::{PeerId, PeerInfo};
use crate::wire::control::{Role, capability};
use crate::wire::extension::{Clock, LossReason};
use crate::wire::{Channel, InterfaceId, Revision};

/// One channel of one connection: a client's to a bus, or the one that an agent serves a bus on.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(super) struct ChannelRef {
    pub peer: PeerId,
    pub channel: Channel,
}

pub(super) struct Peer {
    pub id: PeerId,
    pub info: PeerInfo,
    pub connected_at: Instant,
    pub revision: Revision,
    pub capabilities: u32,
    /// A registered agent's name, or a client's label. It is safe to print.
    pub name: String,
    pub state: RoleState,
    pub outbox: Outbox,
    pub requests: Requests,
    pub frames: FrameCounts,
}

pub(super) enum RoleState {
    AwaitingHello,
    Agent(Agent),
    Client(Client),
    Admin,
}

pub(super) struct Agent {
    /// By channel. There are none until it has registered.
    pub buses: Vec<InterfaceId>,
    pub wall_clock: WallClock,
    pub link: Link,
}

/// Frames that were for a peer, or for one of its channels.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct FrameCounts {
    pub forwarded: u64,
    pub dropped: u64,
}

impl Peer {
    pub(super) fn new(id: PeerId, info: PeerInfo, now: Instant) -> Self {
        Self {
            id,
            info,
            connected_at: now,
            revision: Revision::A,
            capabilities: 0,
            name: String::new(),
            state: RoleState::AwaitingHello,
            outbox: Outbox::default(),
            requests: Requests::new(id),
            frames: FrameCounts::default(),
        }
    }

    pub(super) fn role(&self) -> Option<Role> {
        match self.state {
            RoleState::AwaitingHello => None,
            RoleState::Agent(_) => Some(Role::Agent),
            RoleState::Client(_) => Some(Role::Client),
            RoleState::Admin => Some(Role::Admin),
        }
    }

    pub(super) fn agent(&self) -> Option<&Agent> {
        if let RoleState::Agent(agent) = &self.state { Some(agent) } else { None }
    }

    pub(super) fn client(&self) -> Option<&Client> {
        if let RoleState::Client(client) = &self.state { Some(client) } else { None }
    }

    /// The client's own state, and the outbox that most of its methods write to.
    pub(super) fn client_mut(&mut self) -> Option<(&mut Client, &mut Outbox)> {
        if let RoleState::Client(client) = &mut self.state { Some((client, &mut self.outbox)) } else { None }
    }

    pub(super) fn can(&self, capability: u32) -> bool {
        self.capabilities & capability != 0
    }

    /// Whether it is one of our own programs.
    pub(super) fn is_extended(&self) -> bool {
        self.can(capability::EXTENDED)
    }

    pub(super) fn has_lanes(&self) -> bool {
        self.info.transport == Transport::Quic
    }

    /// The bus that an agent serves, or a client has open, on a channel.
    #[inline]
    pub(super) fn bus(&self, channel: Channel) -> Option<InterfaceId> {
        match &self.state {
            RoleState::Agent(agent) => agent.buses.get(usize::from(channel.0)).copied(),
            RoleState::Client(client) => client.channel(channel).map(|open| open.bus),
            RoleState::AwaitingHello | RoleState::Admin => None,
        }
    }

    /// Each channel in use, with its bus.
    pub(super) fn buses(&self) -> impl Iterator<Item = (Channel, InterfaceId)> {
        let served =
            self.agent().into_iter().flat_map(|agent| (0..).map(Channel).zip(agent.buses.iter().copied()));
        served.chain(
            self.client().into_iter().flat_map(Client::channels).map(|(channel, open)| (channel, open.bus)),
        )
    }

    pub(super) fn note_forwarded(&mut self, channel: Channel, frames: u64, counters: &mut Counters) {
        counters.forwarded += frames;
        self.frames.forwarded += frames;
        if let Some((client, _)) = self.client_mut() {
            client.note_forwarded(channel, frames);
        }
    }

    /// Answers a peer's question for the time, which from an agent also tells how its wall clock stands.
    pub(super) fn handle_clock(&mut self, question: Clock, hub_time: u64) {
        if let RoleState::Agent(agent) = &mut self.state {
            agent.wall_clock.learn(question.hub_time.get(), question.wall_time.get(), hub_time);
        }
        self.outbox.send(&Clock { hub_time: hub_time.into(), ..question });
    }

    /// The hub has dropped frames on their way to this client.
    pub(super) fn lose_deliveries(
        &mut self,
        channel: Channel,
        reason: LossReason,
        frames: u64,
        counters: &mut Counters,
    ) {
        counters.dropped.add(reason, frames);
        self.frames.dropped += frames;
        if let Some((client, _)) = self.client_mut() {
            client.note_dropped(channel, reason, frames);
        }
    }

    pub(super) fn discard_deliveries(
        &mut self,
        channel: Channel,
        reason: LossReason,
        counters: &mut Counters,
    ) {
        for (_, frames) in self.outbox.discard(|flow| flow.channel == channel) {
            self.lose_deliveries(channel, reason, frames as u64, counters);
        }
    }
}

/// For the log: `agent truck42 (quic 192.0.2.1:4000)`.
impl fmt::Display for Peer {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let name = if self.name.is_empty() { self.id.to_string() } else { self.name.clone() };
        let origin = self.info.origin.map(|origin| format!(" {origin}")).unwrap_or_default();
        write!(
            out,
            "{} {name} ({}{origin})",
            self.role().map_or("peer", Role::name),
            self.info.transport.scheme()
        )
    }
}
