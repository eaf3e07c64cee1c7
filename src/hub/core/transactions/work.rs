//! The transactions and sockets of one bus: their lease, their way to the agent, and their ends.

use std::time::{Duration, Instant};

use super::entry::{Entry, Kind};
use crate::hub::core::bus::Bus;
use crate::hub::core::clock::Clock;
use crate::hub::core::context::Context;
use crate::hub::core::peer::{ChannelRef, Peer};
use crate::net::server::PeerId;
use crate::net::{Lane, Sink};
use crate::wire;
use crate::wire::control::capability;
use crate::wire::isotp::{SocketClose, SocketNews, SocketReport};
use crate::wire::transaction::{Abort, AbortReason, OwnerCheck, TransactionId};

/// An agent's control messages are topped up to this. It is all that an abort may have to wait behind.
const FEED_BYTES: usize = 8 << 10;
/// Work that follows an `OwnerCheck` this closely needs no other.
const CHECK_PERIOD: Duration = Duration::from_millis(50);

pub(super) struct Work {
    pub agent: ChannelRef,
    /// In the order of their beginning, which is that of the agent's answers.
    pub entries: Vec<Entry>,
    last_socket: TransactionId,
    vouched_at: Option<Instant>,
}

pub(super) fn has_room(agent: &mut Peer) -> bool {
    agent.outbox.control().len() < FEED_BYTES
}

impl Work {
    pub(super) fn new(agent: ChannelRef) -> Self {
        Self { agent, entries: Vec::new(), last_socket: TransactionId::PENDING, vouched_at: None }
    }

    /// Numbers go round, so that the agent's last words of one socket are not taken for the next one's.
    pub(super) fn next_socket_id(&mut self) -> TransactionId {
        loop {
            self.last_socket = self.last_socket.next();
            if !self.entries.iter().any(|entry| entry.is_socket() && entry.id == self.last_socket) {
                return self.last_socket;
            }
        }
    }

    pub(super) fn lease_holder(&self) -> Option<PeerId> {
        let holds_lease =
            |entry: &&Entry| entry.kind == Kind::Transaction { wants_lease: true } && entry.is_granted();
        self.entries.iter().rev().filter(holds_lease).find_map(|entry| entry.owner).map(|owner| owner.peer)
    }

    /// Brings the bus in line with the transactions. A new lease also ends other clients' sockets.
    pub(super) fn apply_lease(&mut self, bus: &mut Bus, cx: &mut Context) {
        let holder = self.lease_holder();
        if holder != bus.lease_holder() {
            bus.set_lease_holder(holder, cx);
            for index in (0..self.entries.len()).rev() {
                let Entry { kind: Kind::Socket(id), owner: Some(owner), .. } = self.entries[index] else {
                    continue;
                };
                if bus.is_leased_against(owner.peer) {
                    cx.peers.send(owner.peer, &SocketReport::new(owner.channel, id, SocketNews::Leased));
                    self.stop(index, cx);
                }
            }
        }
    }

    pub(super) fn end_where(
        &mut self,
        reason: AbortReason,
        cx: &mut Context,
        is_chosen: impl Fn(&Entry, &Context) -> bool,
    ) {
        for index in (0..self.entries.len()).rev() {
            if is_chosen(&self.entries[index], cx) {
                self.end(index, reason, cx);
            }
        }
    }

    /// Ends an entry for its owner, and stops it at the agent.
    pub(super) fn end(&mut self, index: usize, reason: AbortReason, cx: &mut Context) {
        self.entries[index].dismiss_owner(reason, cx);
        self.stop(index, cx);
    }

    /// Drops what waits for the agent, and tells it to stop. A transaction stays until the agent has done so.
    pub(super) fn stop(&mut self, index: usize, cx: &mut Context) {
        let (ChannelRef { peer: agent, channel }, entry) = (self.agent, &mut self.entries[index]);
        if entry.is_socket() {
            if entry.has_reached_agent {
                cx.peers.send(agent, &SocketClose { channel, reserved: 0, id: entry.id });
            }
            entry.count_end(entry.bytes_in_flight() == 0, &mut cx.counters.transactions);
            self.entries.remove(index);
            return;
        }
        entry.queue = Vec::new();
        // One that is pending is aborted when its grant brings its id.
        if !std::mem::replace(&mut entry.is_aborting, true) && entry.is_granted() {
            cx.peers.send(agent, &Abort { channel, reserved: 0, id: entry.id });
        }
    }

    /// The agent has gone.
    pub(super) fn abandon(self, cx: &mut Context) {
        for mut entry in self.entries {
            entry.dismiss_owner(AbortReason::AgentDisconnected, cx);
            entry.count_end(false, &mut cx.counters.transactions);
        }
    }

    /// Lets our own agent tell whether the work that follows was held up on its way.
    pub(super) fn vouch(&mut self, agent: &mut Peer, clock: &Clock) {
        if agent.can(capability::ISOTP_SOCKETS)
            && self.vouched_at.is_none_or(|time| clock.since(time) >= CHECK_PERIOD)
        {
            agent.outbox.send(&OwnerCheck { hub_time: clock.hub_time().into(), ..OwnerCheck::default() });
            self.vouched_at = Some(clock.now());
        }
    }

    /// Passes on what waits, a message of each entry in turn. Tells whether more waits for room in the outbox.
    pub(super) fn feed(&mut self, agent: &mut Peer, sink: &mut dyn Sink, clock: &Clock) -> bool {
        // The specification has steps on the reliable stream. Ours need them in order with `OwnerCheck`.
        if sink.has_lanes() && !agent.can(capability::ISOTP_SOCKETS) {
            for entry in self.entries.iter_mut().filter(|entry| !entry.queue.is_empty()) {
                let taken = sink.send(Lane::Reliable(self.agent.channel), &entry.queue);
                entry.queue.drain(..taken);
            }
            return false;
        }
        let is_waiting = |entries: &[Entry]| entries.iter().any(|entry| !entry.queue.is_empty());
        while is_waiting(&self.entries) && has_room(agent) {
            self.vouch(agent, clock);
            for entry in self.entries.iter_mut().filter(|entry| !entry.queue.is_empty()) {
                let first_messages = &entry.queue[..entry.queue.len().min(wire::MAX_MESSAGE_BYTES)];
                let length: usize = wire::messages(first_messages).map(<[u8]>::len).sum();
                agent.outbox.control().extend(entry.queue.drain(..length));
                entry.has_reached_agent = true;
            }
        }
        is_waiting(&self.entries)
    }
}
