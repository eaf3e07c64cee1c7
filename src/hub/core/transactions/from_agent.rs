//! What an agent says of the transactions and sockets of one of its buses.

use super::entry::Entry;
use super::work::Work;
use crate::hub::core::context::Context;
use crate::wire::isotp::{SocketData, SocketNews, SocketReport};
use crate::wire::transaction::{
    Abort, AbortReason, BeginAck, BeginStatus, Head, MAX_WINDOW_BYTES, Progress, RosterReport, Status,
    TransactionState,
};
use crate::wire::{self, Malformed, Message};

/// An owner that has left this much unread loses its transaction or socket, before it would lose its connection.
const MAX_UNREAD_BYTES: usize = 256 << 10;

pub(super) fn handle(work: &mut Work, message: &[u8], cx: &mut Context) -> Result<(), Malformed> {
    let (kind, id) = (wire::kind(message), Head::decode(message)?.id);
    if kind == BeginAck::KIND {
        handle_ack(work, BeginAck::decode(message)?, cx);
        return Ok(());
    }
    let is_of_socket = matches!(kind, SocketReport::KIND | SocketData::KIND);
    let is_meant = |entry: &Entry| {
        entry.id == id && entry.is_socket() == is_of_socket && (is_of_socket || entry.is_granted())
    };
    let Some(index) = work.entries.iter().position(is_meant) else { return Ok(()) };
    let entry = &mut work.entries[index];
    let is_done = follow(entry, message, cx)?;
    let mut is_unread = false;
    if let Some(owner) = entry.owner
        && let Some(client) = cx.peers.touch(owner.peer)
    {
        Head::readdress(message, owner.channel, entry.owner_id(), client.outbox.control());
        is_unread = client.outbox.control().len() > MAX_UNREAD_BYTES;
    }
    match is_done {
        Some(is_done) => work.entries.remove(index).count_end(is_done, &mut cx.counters.transactions),
        None if is_unread => work.end(index, AbortReason::Overrun, cx),
        None => {}
    }
    Ok(())
}

fn handle_ack(work: &mut Work, ack: BeginAck, cx: &mut Context) {
    let (agent, status) = (work.agent.peer, ack.status());
    let abort = Abort { channel: ack.channel, reserved: 0, id: ack.id };
    let Some(index) = work.entries.iter().position(|entry| !entry.is_socket() && !entry.is_granted()) else {
        cx.counters.ignored += 1;
        return;
    };
    let entry = &mut work.entries[index];
    if let Some(owner) = entry.owner {
        let window_bytes = ack.window_bytes.get().min(MAX_WINDOW_BYTES).into();
        cx.peers.send(
            owner.peer,
            &BeginAck { channel: owner.channel, status: status.into(), window_bytes, ..ack },
        );
    }
    if status != BeginStatus::Granted {
        return work.entries.remove(index).count_end(false, &mut cx.counters.transactions);
    }
    (entry.id, entry.state) = (ack.id, TransactionState::Active);
    cx.counters.transactions.granted += 1;
    if entry.is_aborting {
        cx.peers.send(agent, &abort);
    }
}

/// Takes note of how an entry stands. If the message is its last, tells whether it is done.
fn follow(entry: &mut Entry, message: &[u8], cx: &mut Context) -> Result<Option<bool>, Malformed> {
    match wire::kind(message) {
        Progress::KIND => {
            let progress = Progress::decode(message)?;
            (entry.completed_steps, entry.released_bytes) =
                (progress.completed_steps.get(), progress.released_bytes.get());
            entry.progressed_at = Some(cx.clock.now());
        }
        Status::KIND => {
            let status = Status::decode(message)?;
            entry.completed_steps = status.completed_steps.get();
            return Ok(Some(status.is_aborted == 0));
        }
        RosterReport::KIND => drop(RosterReport::decode(message)?),
        SocketData::KIND => drop(SocketData::decode(message)?),
        _ => match SocketReport::decode(message)?.news() {
            Some(SocketNews::Opened) if !entry.is_granted() => {
                entry.state = TransactionState::Active;
                cx.counters.transactions.granted += 1;
            }
            Some(SocketNews::Sent { result, bytes }) => {
                entry.completed_steps = entry.completed_steps.wrapping_add(result.is_ok().into());
                entry.released_bytes = entry.released_bytes.wrapping_add(bytes.into());
                entry.progressed_at = Some(cx.clock.now());
            }
            Some(SocketNews::Refused(_) | SocketNews::Closed(_)) => return Ok(Some(false)),
            _ => {}
        },
    }
    Ok(None)
}
