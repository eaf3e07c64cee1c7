//! Relays transactions and ISO-TP sockets between their owners and the agents, and ends them when an owner, its
//! grant or its agent goes.
//!
//! What an owner sends waits here until the agent's connection has room. So an end overtakes it, and drops it.

mod entry;
mod from_agent;
mod from_client;
mod work;

use std::collections::BTreeMap;

use self::work::Work;
use super::bus::Buses;
use super::context::{Context, Event};
use super::peer::{ChannelRef, Peer};
use crate::hub::policy::Change;
use crate::net::Sink;
use crate::net::server::PeerId;
use crate::wire::control::{Role, capability};
use crate::wire::isotp::{SocketClose, SocketData, SocketOpen, SocketReport};
use crate::wire::transaction::{
    Abort, AbortReason, Batch, Begin, BeginAck, Head, OwnerCheck, Progress, RosterMessage, RosterReport,
    Status, TemplateMessage,
};
use crate::wire::{self, InterfaceId, Malformed, Message};

#[derive(Default)]
pub(super) struct Transactions {
    /// From a bus's first transaction until its agent goes.
    by_bus: BTreeMap<InterfaceId, Work>,
}

impl Transactions {
    /// Whether a message of this type from this peer is for `handle_message`.
    pub(super) fn handles(peer: &Peer, kind: u8) -> bool {
        match (peer.role(), kind) {
            (
                Some(Role::Client),
                Begin::KIND | TemplateMessage::KIND | RosterMessage::KIND | Batch::KIND | Abort::KIND,
            )
            | (Some(Role::Agent), BeginAck::KIND | Progress::KIND | RosterReport::KIND | Status::KIND) => {
                true
            }
            (Some(Role::Client), SocketOpen::KIND | SocketData::KIND | SocketClose::KIND)
            | (Some(Role::Agent), SocketReport::KIND | SocketData::KIND | OwnerCheck::KIND) => {
                peer.can(capability::ISOTP_SOCKETS)
            }
            _ => false,
        }
    }

    pub(super) fn handle_message(
        &mut self,
        peer: PeerId,
        message: &[u8],
        buses: &mut Buses,
        cx: &mut Context,
    ) -> Result<(), Malformed> {
        if wire::kind(message) == OwnerCheck::KIND {
            let answer = OwnerCheck { is_answer: 1, reserved: [0; 3], hub_time: cx.clock.hub_time().into() };
            cx.peers.send(peer, &answer);
            return Ok(());
        }
        let sender = ChannelRef { peer, channel: Head::decode(message)?.channel };
        let bus = buses.on(sender, &cx.peers);
        let Some((agent, bus)) = bus.and_then(|bus| Some((bus.attachment()?.agent, bus))) else {
            return from_client::refuse_without_bus(sender, message, cx);
        };
        let work = self.by_bus.entry(bus.id).or_insert_with(|| Work::new(agent));
        if sender == agent {
            from_agent::handle(work, message, cx)?;
        } else {
            from_client::handle(work, sender, message, bus, cx)?;
        }
        work.apply_lease(bus, cx);
        Ok(())
    }

    /// A channel is closing, or carries nothing more.
    pub(super) fn end_channel(
        &mut self,
        owner: ChannelRef,
        bus: InterfaceId,
        buses: &mut Buses,
        cx: &mut Context,
    ) {
        if let Some((work, bus)) = self.by_bus.get_mut(&bus).zip(buses.get_mut(bus)) {
            work.end_where(AbortReason::Cancelled, cx, |entry, _| entry.owner == Some(owner));
            work.apply_lease(bus, cx);
        }
    }

    /// Call it before the agent's buses are detached, so that an owner learns why before it loses its connection.
    pub(super) fn handle_agent_gone(&mut self, agent: &Peer, cx: &mut Context) {
        agent.buses().filter_map(|(_, bus)| self.by_bus.remove(&bus)).for_each(|work| work.abandon(cx));
    }

    /// Call it before the channels hear of the event, for the same reason.
    pub(super) fn handle_event(&mut self, event: &Event, buses: &mut Buses, cx: &mut Context) {
        match *event {
            Event::ChannelEnded(owner, bus) => self.end_channel(owner, bus, buses, cx),
            Event::RulesChanged(Change::Grant(..) | Change::Revoke(_)) => {
                for (&id, work) in &mut self.by_bus {
                    let Some(bus) = buses.get_mut(id) else { continue };
                    work.end_where(AbortReason::Cancelled, cx, |entry, cx| {
                        let owner = entry.owner.and_then(|owner| cx.peers.get(owner.peer));
                        owner.is_some_and(|owner| !cx.rules.access(owner.info.fingerprint, &bus.name).write)
                    });
                    work.apply_lease(bus, cx);
                }
            }
            _ => {}
        }
    }

    /// Gives a peer, if it is an agent, what waits for it. Tells whether more waits for room in its outbox.
    #[inline]
    pub(super) fn feed(&mut self, peer: PeerId, sink: &mut dyn Sink, cx: &mut Context) -> bool {
        let (clock, mut has_more) = (&cx.clock, false);
        let Some(peer) = cx.peers.get_mut(peer).filter(|_| !self.by_bus.is_empty()) else { return false };
        for index in 0..peer.agent().map_or(0, |agent| agent.buses.len()) {
            if let Some(work) = peer.bus(wire::Channel(index as u8)).and_then(|bus| self.by_bus.get_mut(&bus))
            {
                has_more |= work.feed(peer, sink, clock);
            }
        }
        has_more
    }

    /// Has an agent that `feed` left something for flushed again, if its connection took what it had.
    pub(super) fn resume(peer: PeerId, cx: &mut Context) {
        if cx.peers.get_mut(peer).is_some_and(work::has_room) {
            cx.peers.touch(peer);
        }
    }

    /// Sends an administrator a page of the table.
    pub(super) fn list(&self, admin: PeerId, offset: usize, buses: &Buses, cx: &mut Context) {
        let (served, clock) =
            (self.by_bus.iter().filter_map(|(&id, work)| Some((buses.get(id)?, work))), &cx.clock);
        let entries = served
            .flat_map(|(bus, work)| work.entries.iter().map(move |entry| (bus, work.agent.peer, entry)));
        if let Some(admin) = cx.peers.touch(admin) {
            let rows = entries.skip(offset).map(|(bus, agent, entry)| entry.describe(bus, agent, clock));
            wire::encode_page(rows, admin.outbox.control());
        }
    }

    #[cfg(any(test, fuzzing))]
    pub(super) fn assert_consistent(&self, buses: &Buses) {
        for (&id, work) in &self.by_bus {
            let bus = buses.get(id).expect("a bus with work has an agent");
            assert_eq!(bus.attachment().map(|attachment| attachment.agent), Some(work.agent));
            assert!(
                work.entries
                    .iter()
                    .filter_map(|entry| entry.owner)
                    .all(|owner| bus.readers().get(owner).is_some())
            );
            assert_eq!(bus.lease_holder(), work.lease_holder());
        }
    }
}
