//! What a client says of its transactions and sockets.

use super::entry::{Entry, Kind};
use super::work::Work;
use crate::hub::core::bus::{Bus, Phase};
use crate::hub::core::context::Context;
use crate::hub::core::peer::ChannelRef;
use crate::wire::control::capability;
use crate::wire::isotp::{
    MAX_SOCKETS_PER_BUS, SOCKET_WINDOW_BYTES, SocketClose, SocketData, SocketNews, SocketOpen, SocketReport,
};
use crate::wire::transaction::{
    Abort, AbortReason, Batch, Begin, BeginAck, BeginStatus, Head, MAX_WINDOW_BYTES, RosterMessage,
    TemplateMessage, TransactionId,
};
use crate::wire::{self, Malformed, Message};

/// A full window of the smallest steps, each in a batch of its own, and all the templates.
const MAX_QUEUE_BYTES: usize = 4 * MAX_WINDOW_BYTES as usize;
/// Transactions of one bus that have been aborted, and whose agent has yet to say so.
const MAX_ABORTING: usize = 16;

/// Handles a message on a channel that is not open, or whose agent is away.
pub(super) fn refuse_without_bus(
    sender: ChannelRef,
    message: &[u8],
    cx: &mut Context,
) -> Result<(), Malformed> {
    match wire::kind(message) {
        Begin::KIND => refuse(sender, None, BeginStatus::Invalid, cx),
        SocketOpen::KIND => refuse(sender, Some(Head::decode(message)?.id), BeginStatus::Invalid, cx),
        _ => {}
    }
    Ok(())
}

fn refuse(
    ChannelRef { peer, channel }: ChannelRef,
    socket: Option<TransactionId>,
    status: BeginStatus,
    cx: &mut Context,
) {
    cx.counters.transactions.refused += 1;
    match socket {
        Some(id) => cx.peers.send(peer, &SocketReport::new(channel, id, SocketNews::Refused(status))),
        None => cx.peers.send(peer, &BeginAck::refusal(channel, status)),
    }
}

pub(super) fn handle(
    work: &mut Work,
    owner: ChannelRef,
    message: &[u8],
    bus: &Bus,
    cx: &mut Context,
) -> Result<(), Malformed> {
    let (kind, id) = (wire::kind(message), Head::decode(message)?.id);
    let is_of_socket = matches!(kind, SocketOpen::KIND | SocketData::KIND | SocketClose::KIND);
    // A client that has given up waiting for its grant knows no id.
    let gives_up = kind == Abort::KIND && id == TransactionId::PENDING;
    let is_meant = |entry: &Entry| {
        let has_id = gives_up || entry.owner_id() == id && (is_of_socket || entry.is_granted());
        entry.owner == Some(owner) && entry.is_socket() == is_of_socket && !entry.is_aborting && has_id
    };
    match (kind, work.entries.iter().position(is_meant)) {
        (Begin::KIND, _) => {
            if let Err(status) = begin(work, owner, Begin::decode(message)?.1, message, bus, cx) {
                refuse(owner, None, status, cx);
            }
        }
        (SocketOpen::KIND, None) if bus.is_leased_against(owner.peer) => {
            cx.counters.transactions.refused += 1;
            cx.peers.send(owner.peer, &SocketReport::new(owner.channel, id, SocketNews::Leased));
        }
        (SocketOpen::KIND, None) => {
            if let Err(status) = open_socket(work, owner, SocketOpen::decode(message)?, bus, cx) {
                refuse(owner, Some(id), status, cx);
            }
        }
        // Steps do keep coming after an end.
        (_, None) => {}
        (SocketOpen::KIND, Some(index)) => work.end(index, AbortReason::InvalidStep, cx),
        (Abort::KIND | SocketClose::KIND, Some(index)) => {
            work.entries[index].owner.take_if(|_| gives_up);
            work.stop(index, cx);
        }
        (_, Some(index)) => {
            let entry = &mut work.entries[index];
            entry.relayed_bytes = entry.relayed_bytes.wrapping_add(window_bytes(message)?);
            Head::readdress(message, work.agent.channel, entry.id, &mut entry.queue);
            let limit = if is_of_socket { 2 * SOCKET_WINDOW_BYTES as usize } else { MAX_QUEUE_BYTES };
            if entry.queue.len() > limit {
                work.end(index, AbortReason::Overrun, cx);
            }
            cx.peers.touch(work.agent.peer);
        }
    }
    Ok(())
}

/// What a message counts against the window. One that is too short is not passed on, since it could cost the
/// agent its connection.
fn window_bytes(message: &[u8]) -> Result<u32, Malformed> {
    match wire::kind(message) {
        TemplateMessage::KIND => TemplateMessage::decode(message).map(|_| 0),
        RosterMessage::KIND => RosterMessage::decode(message).map(|_| 0),
        SocketData::KIND => SocketData::decode(message).map(|_| message.len() as u32),
        _ => Batch::body_bytes(message),
    }
}

/// What a transaction and a socket both need: an open channel that may write, and an agent with these capabilities.
fn admit(
    work: &Work,
    owner: ChannelRef,
    capabilities: u32,
    bus: &Bus,
    cx: &Context,
) -> Result<(), BeginStatus> {
    let reader =
        bus.readers().get(owner).filter(|reader| reader.phase == Phase::Open).ok_or(BeginStatus::Invalid)?;
    let agent = cx.peers.get(work.agent.peer).ok_or(BeginStatus::Invalid)?;
    match agent.capabilities & capabilities == capabilities {
        _ if !reader.access.write => Err(BeginStatus::Denied),
        true => Ok(()),
        false => Err(BeginStatus::Unsupported),
    }
}

fn begin(
    work: &mut Work,
    owner: ChannelRef,
    request: Option<Begin>,
    message: &[u8],
    bus: &Bus,
    cx: &mut Context,
) -> Result<(), BeginStatus> {
    let isotp = request.as_ref().filter(|request| request.uses_isotp).map_or(0, |_| capability::ISOTP_STEPS);
    admit(work, owner, capability::TRANSACTIONS | isotp, bus, cx)?;
    if !bus.readers().get(owner).is_some_and(|reader| reader.is_reliable) {
        return Err(BeginStatus::NotReliable);
    }
    let Begin { wants_lease, .. } = request.ok_or(BeginStatus::Invalid)?;
    // An abort is ahead of this request on its way to the agent, unless it still waits for a grant.
    let others = || work.entries.iter().filter(|entry| !entry.is_socket());
    if others().any(|entry| !entry.is_aborting || !entry.is_granted()) || others().count() >= MAX_ABORTING {
        return Err(BeginStatus::Busy);
    }
    let agent = cx.peers.touch(work.agent.peer).ok_or(BeginStatus::Invalid)?;
    work.vouch(agent, &cx.clock);
    Begin::readdress(message, work.agent.channel, agent.outbox.control());
    work.entries.push(Entry::new(
        owner,
        Kind::Transaction { wants_lease },
        TransactionId::PENDING,
        cx.clock.now(),
    ));
    Ok(())
}

fn open_socket(
    work: &mut Work,
    owner: ChannelRef,
    request: SocketOpen,
    bus: &Bus,
    cx: &mut Context,
) -> Result<(), BeginStatus> {
    admit(work, owner, capability::ISOTP_SOCKETS, bus, cx)?;
    let sockets = work.entries.iter().filter(|entry| entry.is_socket()).count();
    if sockets >= MAX_SOCKETS_PER_BUS {
        return Err(BeginStatus::Busy);
    }
    let mut entry = Entry::new(owner, Kind::Socket(request.id), work.next_socket_id(), cx.clock.now());
    SocketOpen { channel: work.agent.channel, id: entry.id, ..request }.encode(&mut entry.queue);
    work.entries.push(entry);
    cx.peers.touch(work.agent.peer);
    Ok(())
}
