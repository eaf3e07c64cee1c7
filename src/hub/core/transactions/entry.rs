//! What the hub knows of one transaction or socket.

use std::time::Instant;

use crate::hub::core::bus::Bus;
use crate::hub::core::clock::Clock;
use crate::hub::core::context::Context;
use crate::hub::core::counters::TransactionCounts;
use crate::hub::core::peer::ChannelRef;
use crate::net::server::PeerId;
use crate::wire::Text;
use crate::wire::isotp::{SocketNews, SocketReport};
use crate::wire::transaction::{
    AbortReason, BeginAck, BeginStatus, Outcome, Status, TransactionEntry, TransactionId, TransactionState,
};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Kind {
    Transaction {
        wants_lease: bool,
    },
    /// With its owner's number for it.
    Socket(TransactionId),
}

pub(super) struct Entry {
    /// `None` for a transaction whose owner has been told all that it will be, until the agent has ended it too.
    pub owner: Option<ChannelRef>,
    pub kind: Kind,
    /// What the agent knows it by, which for a transaction comes with the grant.
    pub id: TransactionId,
    pub state: TransactionState,
    /// The agent has been told to stop, and nothing more is relayed to it.
    pub is_aborting: bool,
    /// Messages for the agent, and whether any has left.
    pub queue: Vec<u8>,
    pub has_reached_agent: bool,
    /// Totals. The bytes wrap.
    pub completed_steps: u32,
    pub relayed_bytes: u32,
    pub released_bytes: u32,
    began_at: Instant,
    pub progressed_at: Option<Instant>,
}

impl Entry {
    pub(super) fn new(owner: ChannelRef, kind: Kind, id: TransactionId, now: Instant) -> Self {
        Self {
            owner: Some(owner),
            kind,
            id,
            state: TransactionState::Pending,
            is_aborting: false,
            queue: Vec::new(),
            has_reached_agent: false,
            completed_steps: 0,
            relayed_bytes: 0,
            released_bytes: 0,
            began_at: now,
            progressed_at: None,
        }
    }

    pub(super) fn is_socket(&self) -> bool {
        matches!(self.kind, Kind::Socket(_))
    }

    pub(super) fn is_granted(&self) -> bool {
        self.state == TransactionState::Active
    }

    /// What its owner knows it by.
    pub(super) fn owner_id(&self) -> TransactionId {
        if let Kind::Socket(id) = self.kind { id } else { self.id }
    }

    pub(super) fn bytes_in_flight(&self) -> u32 {
        self.relayed_bytes.wrapping_sub(self.released_bytes)
    }

    /// Tells the owner, in the agent's place, that this is the end. It hears nothing more.
    pub(super) fn dismiss_owner(&mut self, reason: AbortReason, cx: &mut Context) {
        let Some(ChannelRef { peer, channel }) = self.owner.take() else { return };
        match self.kind {
            Kind::Socket(id) => {
                cx.peers.send(peer, &SocketReport::new(channel, id, SocketNews::Closed(reason)))
            }
            _ if self.is_granted() => cx
                .peers
                .send(peer, &Status::new(channel, self.id, &Outcome::aborted(reason, self.completed_steps))),
            _ => cx.peers.send(peer, &BeginAck::refusal(channel, BeginStatus::Invalid)),
        }
    }

    pub(super) fn count_end(&self, is_done: bool, counts: &mut TransactionCounts) {
        match (self.is_granted(), is_done) {
            (false, _) => counts.refused += 1,
            (true, true) => counts.done += 1,
            (true, false) => counts.aborted += 1,
        }
        counts.steps += u64::from(self.completed_steps);
    }

    pub(super) fn describe(&self, bus: &Bus, agent: PeerId, clock: &Clock) -> TransactionEntry {
        let millis_since = |time| u32::try_from(clock.since(time).as_millis()).unwrap_or(u32::MAX - 1);
        TransactionEntry {
            interface_id: bus.id.0.into(),
            client: self.owner.map_or(0, |owner| owner.peer.short()).into(),
            agent_id: agent.short().into(),
            id: self.id,
            state: self.state.into(),
            flags: match self.kind {
                Kind::Transaction { wants_lease: true } => TransactionEntry::LEASE,
                Kind::Transaction { wants_lease: false } => 0,
                Kind::Socket(_) => TransactionEntry::SOCKET,
            },
            completed_steps: self.completed_steps.into(),
            bytes_in_flight: self.bytes_in_flight().into(),
            age_millis: millis_since(self.began_at).into(),
            millis_since_progress: self.progressed_at.map_or(u32::MAX, millis_since).into(),
            agent: Text::new(bus.name.agent()),
            interface: Text::new(bus.name.interface()),
        }
    }
}
