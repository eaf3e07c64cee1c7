//! Transactions and ISO-TP sockets, run at the bus. No I/O, no clock.
//!
//! A `Transactions` belongs to one connection to a hub. Dropping it stops everything at once.

mod owners;
mod queue;
mod sender;
mod socket;
mod step;
#[cfg(test)]
mod tests;
mod transaction;

use std::time::Instant;

use self::owners::Owners;
use self::socket::Socket;
use self::transaction::{Continuation, Transaction};
use super::port::{BusIndex, BusStatus, Written};
use crate::base::clock::earliest;
use crate::can::{Frame, Kind, Timestamp};
use crate::wire::extension::LossReason;
use crate::wire::isotp::{
    MAX_SOCKETS_PER_BUS, SocketClose, SocketData, SocketNews, SocketOpen, SocketReport,
};
use crate::wire::transaction::{
    Abort, AbortReason, Batch, Begin, BeginAck, BeginStatus, Head, MAX_WINDOW_BYTES, OwnerCheck,
    RosterMessage, Status, TemplateMessage, TransactionId,
};
use crate::wire::{self, Channel, Malformed, Message};

/// Gives a frame to the bus.
type Write<'a> = &'a mut dyn FnMut(&Frame) -> Written;

/// What runs on one bus.
struct Jobs {
    channel: Channel,
    status: BusStatus,
    transaction: Option<Transaction>,
    sockets: Vec<Socket>,
}

/// Each method that takes `out` appends messages for the hub to it.
#[derive(Default)]
pub(crate) struct Transactions {
    buses: Vec<Jobs>,
    last_id: TransactionId,
    owners: Owners,
}

impl Transactions {
    /// `buses` has each bus's channel and present status, in the order of the command line.
    pub(crate) fn new(buses: impl Iterator<Item = (Channel, BusStatus)>) -> Self {
        let jobs = |(channel, status)| Jobs { channel, status, transaction: None, sockets: Vec::new() };
        Self { buses: buses.map(jobs).collect(), ..Self::default() }
    }

    /// Whether a message of this type is for `handle_message`.
    pub(crate) fn handles(kind: u8) -> bool {
        is_work(kind) || matches!(kind, Abort::KIND | SocketOpen::KIND | SocketClose::KIND | OwnerCheck::KIND)
    }

    /// Whether anything runs on the bus.
    #[inline]
    pub(crate) fn is_active(&self, bus: BusIndex) -> bool {
        self.buses.get(bus.0).is_some_and(|jobs| jobs.transaction.is_some() || !jobs.sockets.is_empty())
    }

    /// `is_stale` tells whether a time of the hub's is longer ago than the maximum frame age.
    pub(crate) fn handle_message(
        &mut self,
        message: &[u8],
        is_stale: impl FnOnce(u64) -> bool,
        now: Instant,
        out: &mut Vec<u8>,
    ) -> Result<(), Malformed> {
        let (kind, Head { channel, id, .. }) = (wire::kind(message), Head::decode(message)?);
        if is_work(kind) {
            self.owners.handle_work(is_stale, now, out);
        }
        match (kind, self.buses.iter_mut().find(|jobs| jobs.channel == channel)) {
            (OwnerCheck::KIND, _) => self.owners.handle_check(OwnerCheck::decode(message)?, now, out),
            (Begin::KIND, None) => BeginAck::refusal(channel, BeginStatus::Invalid).encode(out),
            (Begin::KIND, Some(jobs)) => {
                self.last_id = self.last_id.next();
                jobs.begin(self.last_id, Begin::decode(message)?.1, now).encode(out);
            }
            (_, None) => {}
            (SocketOpen::KIND, Some(jobs)) => {
                let news = jobs.open_socket(SocketOpen::decode(message)?, now);
                SocketReport::new(channel, id, news).encode(out);
            }
            (SocketClose::KIND, Some(jobs)) => jobs.sockets.retain(|socket| socket.id != id),
            (SocketData::KIND, Some(jobs)) => {
                jobs.run_sockets(
                    out,
                    |socket, _| if socket.id == id { socket.handle_data(message) } else { Ok(()) },
                )
            }
            (_, Some(jobs)) => jobs.run_transaction(out, |transaction, out| match kind {
                _ if transaction.id != id => Ok(()),
                Abort::KIND => Err(transaction.abort(AbortReason::Cancelled)),
                _ => transaction.handle_message(message, now, out),
            }),
        }
        Ok(())
    }

    /// All that runs on a bus ends when the bus goes down.
    pub(crate) fn handle_bus_status(&mut self, bus: BusIndex, status: BusStatus, out: &mut Vec<u8>) {
        let Some(jobs) = self.buses.get_mut(bus.0) else { return };
        jobs.status = status;
        if !status.is_up {
            jobs.run_transaction(out, |transaction, _| Err(transaction.abort(AbortReason::TransmitFailed)));
            jobs.run_sockets(out, |_, _| Err(AbortReason::TransmitFailed));
        }
    }

    /// Takes a frame that was on the bus, and tells whether it is the echo of one of ours. Gaps count from `now`,
    /// so it must be no earlier than the frame.
    ///
    /// A transaction hears only nodes. A socket also hears other clients, which may play the node.
    pub(crate) fn handle_frame(
        &mut self,
        bus: BusIndex,
        (frame, time): (&Frame, Timestamp),
        is_echo: bool,
        now: Instant,
        out: &mut Vec<u8>,
    ) -> bool {
        let Some(jobs) = self.buses.get_mut(bus.0).filter(|_| frame.kind() != Kind::Error) else {
            return false;
        };
        let mut is_ours = false;
        jobs.run_transaction(out, |transaction, out| {
            is_ours = is_echo && transaction.handle_echo(frame, now);
            if is_echo { Ok(()) } else { transaction.handle_frame(frame, time, now, out) }
        });
        jobs.run_sockets(out, |socket, out| {
            let is_own = is_echo && !is_ours && socket.handle_echo(frame, now);
            is_ours |= is_own;
            if is_own { Ok(()) } else { socket.handle_frame(frame, time, now, out) }
        });
        is_ours
    }

    /// Offers `write` the frames that are due, and runs the timers. Call it after reading the bus or the hub.
    pub(crate) fn poll(&mut self, bus: BusIndex, now: Instant, write: Write<'_>, out: &mut Vec<u8>) {
        let Some(jobs) = self.buses.get_mut(bus.0) else { return };
        let (may_start, carries_fd) = (self.owners.are_certain(), jobs.status.carries_fd);
        let write: Write<'_> = &mut |frame| match frame.kind() {
            Kind::Fd if !carries_fd => Written::Refused(LossReason::NotFd),
            _ => write(frame),
        };
        jobs.run_transaction(out, |transaction, out| transaction.poll(may_start, now, write, out));
        jobs.run_sockets(out, |socket, out| socket.poll(may_start, now, write, out));
    }

    /// When `poll` has work that no frame or message will announce. It is meant to the microsecond.
    pub(crate) fn next_wake(&self) -> Option<Instant> {
        let transactions = self.buses.iter().flat_map(|jobs| &jobs.transaction);
        let sockets = self.buses.iter().flat_map(|jobs| &jobs.sockets).map(Socket::next_wake);
        earliest(
            transactions.map(|transaction| transaction.next_wake(self.owners.are_certain())).chain(sockets),
        )
    }
}

/// Whether a message of this type may lead to frames on the bus.
fn is_work(kind: u8) -> bool {
    matches!(kind, Begin::KIND | TemplateMessage::KIND | RosterMessage::KIND | Batch::KIND | SocketData::KIND)
}

impl Jobs {
    fn begin(&mut self, id: TransactionId, begin: Option<Begin>, now: Instant) -> BeginAck {
        let channel = self.channel;
        let is_possible = |begin: &Begin| {
            let needs_fd = begin.keep_alive.is_some_and(|keep_alive| keep_alive.frame.kind() == Kind::Fd);
            self.status.is_up && (self.status.carries_fd || !needs_fd)
        };
        match begin.filter(is_possible) {
            None => BeginAck::refusal(channel, BeginStatus::Invalid),
            Some(_) if self.transaction.is_some() => BeginAck::refusal(channel, BeginStatus::Busy),
            Some(begin) => {
                self.transaction = Some(Transaction::new(channel, id, begin, now));
                BeginAck {
                    channel,
                    status: BeginStatus::Granted.into(),
                    id,
                    window_bytes: MAX_WINDOW_BYTES.into(),
                }
            }
        }
    }

    fn open_socket(&mut self, request: SocketOpen, now: Instant) -> SocketNews {
        self.sockets.retain(|socket| socket.id != request.id);
        match request.to_config().filter(|_| self.status.is_up) {
            None => SocketNews::Refused(BeginStatus::Invalid),
            Some(_) if self.sockets.len() >= MAX_SOCKETS_PER_BUS => SocketNews::Refused(BeginStatus::Busy),
            Some(config) => {
                self.sockets.push(Socket::new(self.channel, request.id, config, now));
                SocketNews::Opened
            }
        }
    }

    /// Lets the transaction act, and tells the hub if that was its end.
    fn run_transaction(
        &mut self,
        out: &mut Vec<u8>,
        act: impl FnOnce(&mut Transaction, &mut Vec<u8>) -> Continuation,
    ) {
        if let Some(transaction) = &mut self.transaction
            && let Err(outcome) = act(transaction, out)
        {
            Status::new(self.channel, transaction.id, &outcome).encode(out);
            self.transaction = None;
        }
    }

    /// Lets each socket act, and closes those that fail.
    fn run_sockets(
        &mut self,
        out: &mut Vec<u8>,
        mut act: impl FnMut(&mut Socket, &mut Vec<u8>) -> Result<(), AbortReason>,
    ) {
        self.sockets.retain_mut(|socket| {
            act(socket, out).inspect_err(|reason| socket.report(SocketNews::Closed(*reason), out)).is_ok()
        });
    }
}
