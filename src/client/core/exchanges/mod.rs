//! The program's transactions and ISO-TP sockets. Each belongs to an open channel, and ends with it.

mod socket;
mod transaction;

use std::collections::BTreeMap;
use std::time::Instant;

pub(crate) use self::socket::{Socket, SocketEvent};
pub(crate) use self::transaction::OpenTransaction;
use super::Core;
use super::channel::{Phase, Slot};
use crate::base::clock::earliest;
use crate::can::{Filter, Frame, Timestamp, isotp};
use crate::client::{AbortReason, ChannelId, Error, Fingerprint, TransactionOptions};
use crate::net::Sink;
use crate::wire::control::{Subscribe, capability};
use crate::wire::isotp::{SocketData, SocketReport};
use crate::wire::transaction::{BeginAck, BeginStatus, Head, Progress, RosterReport, Status, TransactionId};
use crate::wire::{self, MAX_FILTERS, Malformed, Message};

/// An ISO-TP socket. It is never given to another.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct SocketId(u64);

/// What has ended stays until the program has taken its outcome and closed it.
#[derive(Default)]
pub(super) struct Exchanges {
    transactions: BTreeMap<ChannelId, OpenTransaction>,
    sockets: BTreeMap<SocketId, (ChannelId, Socket)>,
    last_socket: u64,
    last_number: TransactionId,
    /// For the channels that have sockets, the filters that the hub has in place of their own.
    filters: BTreeMap<ChannelId, Vec<Filter>>,
}

impl Exchanges {
    /// Whether a message of this type is for `handle_message`.
    pub(super) fn handles(kind: u8) -> bool {
        matches!(
            kind,
            BeginAck::KIND
                | Progress::KIND
                | RosterReport::KIND
                | Status::KIND
                | SocketReport::KIND
                | SocketData::KIND
        )
    }

    fn sockets_on(&mut self, id: ChannelId) -> impl Iterator<Item = &mut Socket> {
        self.sockets
            .values_mut()
            .filter(move |(on, socket)| *on == id && !socket.is_closed())
            .map(|(_, socket)| socket)
    }

    pub(super) fn handle_message(
        &mut self,
        message: &[u8],
        (id, slot): (ChannelId, &Slot),
        client: Option<Fingerprint>,
    ) -> Result<(), Malformed> {
        let bus = || slot.status.bus.clone();
        if matches!(wire::kind(message), SocketReport::KIND | SocketData::KIND) {
            let number = Head::decode(message)?.id;
            let socket = self.sockets_on(id).find(|socket| socket.id == number);
            return socket.map_or(Ok(()), |socket| socket.handle_message(message, bus));
        }
        let refusal = |status| match status {
            BeginStatus::Busy => Error::Busy(bus()),
            BeginStatus::Denied => Error::WriteDenied { bus: bus(), client },
            BeginStatus::Unsupported => Error::NoTransactions(bus()),
            _ => Error::Invalid(
                "the transaction was refused; check that the bus is up, and can carry the keep-alive",
            ),
        };
        self.transactions
            .get_mut(&id)
            .map_or(Ok(()), |transaction| transaction.handle_message(message, refusal))
    }

    /// Tells whether the channel has sockets, which then take all its frames.
    #[inline]
    pub(super) fn handle_frame(
        &mut self,
        id: ChannelId,
        frame: &Frame,
        time: Timestamp,
        own: bool,
        now: Instant,
    ) -> bool {
        self.sockets_on(id).map(|socket| socket.handle_frame(frame, time, own, now)).count() > 0
    }

    /// Frames that the channel sent were dropped.
    pub(super) fn handle_loss(&mut self, id: ChannelId) {
        self.sockets_on(id).for_each(|socket| socket.handle_loss(Error::IsoTp(AbortReason::TransmitFailed)));
    }

    /// Stops all that a channel has. `out` is the control messages of its connection, if that still stands.
    pub(super) fn end(&mut self, id: ChannelId, error: &Error, mut out: Option<&mut Vec<u8>>) {
        self.sockets_on(id).for_each(|socket| socket.close(error.clone(), out.as_deref_mut()));
        if let Some(transaction) = self.transactions.get_mut(&id) {
            transaction.fail(error.clone(), out);
        }
    }

    pub(super) fn next_wake(&self) -> Option<Instant> {
        earliest(self.sockets.values().map(|(_, socket)| socket.next_wake()))
    }

    /// Call before the outbox is flushed.
    #[inline]
    pub(super) fn flush(
        &mut self,
        slots: &BTreeMap<ChannelId, Slot>,
        sink: &mut dyn Sink,
        out: &mut Vec<u8>,
    ) {
        self.transactions.values_mut().for_each(|transaction| transaction.flush(sink, out));
        self.sockets.values_mut().for_each(|(_, socket)| socket.flush(out));
        let mut filters = std::mem::take(&mut self.filters);
        filters.retain(|&id, told| {
            let Some(Slot { phase: Phase::Open(channel), options, .. }) = slots.get(&id) else {
                return false;
            };
            let needed = self.needed_filters(id);
            let wanted = needed.as_ref().unwrap_or(&options.filters);
            if told != wanted {
                Subscribe::encode_with(*channel, wanted, out);
                told.clone_from(wanted);
            }
            needed.is_some()
        });
        self.filters = filters;
    }

    /// What must cross the link for a channel's sockets, if it has any.
    fn needed_filters(&mut self, id: ChannelId) -> Option<Vec<Filter>> {
        self.sockets_on(id).next()?;
        let filters: Vec<Filter> = self.sockets_on(id).flat_map(|socket| socket.filters()).collect();
        Some(match filters.len() {
            0 => vec![Filter::NOTHING],
            1..=MAX_FILTERS => filters,
            _ => Vec::new(),
        })
    }
}

/// The calls of the program, which need the channel and the connection as well.
impl Core {
    pub(crate) fn begin_transaction(
        &mut self,
        id: ChannelId,
        options: TransactionOptions,
    ) -> Result<(), Error> {
        let channel = self.reach(id)?;
        let (Some(slot), Some(connection)) = (self.slots.get(&id), &mut self.connection) else {
            return Err(Error::ChannelClosed);
        };
        let (bus, contact) = (slot.status.bus.clone(), &mut connection.contact);
        if !slot.options.reliable {
            return Err(Error::Invalid(
                "a transaction needs a reliable channel; open one with `reliable(true)`",
            ));
        }
        // Another program's hub does not say whether it has them.
        if contact.is_extended() && !contact.has(capability::TRANSACTIONS) {
            return Err(Error::NoTransactions(bus));
        }
        if self.exchanges.transactions.contains_key(&id) {
            return Err(Error::Busy(bus));
        }
        self.exchanges
            .transactions
            .insert(id, OpenTransaction::begin(channel, options, contact.outbox.control())?);
        Ok(())
    }

    pub(crate) fn transaction(&mut self, id: ChannelId) -> Option<&mut OpenTransaction> {
        self.exchanges.transactions.get_mut(&id)
    }

    /// Its outcome follows.
    pub(crate) fn abort_transaction(&mut self, id: ChannelId) {
        if let Some((transaction, connection)) =
            self.exchanges.transactions.get_mut(&id).zip(self.connection.as_mut())
        {
            transaction.abort(connection.contact.outbox.control());
        }
    }

    /// Aborts it unless it has ended, and frees the channel for another.
    pub(crate) fn forget_transaction(&mut self, id: ChannelId) {
        self.abort_transaction(id);
        self.exchanges.transactions.remove(&id);
    }

    /// While a channel has sockets, they decide its filters and take its frames. It needs its echoes.
    pub(crate) fn open_socket(
        &mut self,
        id: ChannelId,
        config: isotp::Config,
        now: Instant,
    ) -> Result<SocketId, Error> {
        let channel = self.reach(id)?;
        let (Some(slot), Some(connection)) = (self.slots.get(&id), &mut self.connection) else {
            return Err(Error::ChannelClosed);
        };
        if slot.status.is_leased && !config.options.listen_only {
            return Err(Error::Leased(slot.status.bus.clone()));
        }
        let Exchanges { sockets, last_socket, last_number, filters, .. } = &mut self.exchanges;
        *last_number = last_number.next();
        while sockets.values().any(|(_, socket)| socket.id == *last_number) {
            *last_number = last_number.next();
        }
        *last_socket += 1;
        let contact = &mut connection.contact;
        let out = contact.has(capability::ISOTP_SOCKETS).then(|| contact.outbox.control());
        sockets.insert(SocketId(*last_socket), (id, Socket::open(channel, *last_number, config, out, now)));
        filters.entry(id).or_insert_with(|| slot.options.filters.clone());
        Ok(SocketId(*last_socket))
    }

    pub(crate) fn socket(&mut self, id: SocketId) -> Result<&mut Socket, Error> {
        self.exchanges.sockets.get_mut(&id).map(|(_, socket)| socket).ok_or(Error::ChannelClosed)
    }

    pub(crate) fn close_socket(&mut self, id: SocketId) {
        if let Some((_, mut socket)) = self.exchanges.sockets.remove(&id) {
            socket.close(Error::ChannelClosed, self.control());
        }
    }

    /// Lets the sockets that run here send their frames.
    pub(super) fn run_sockets(&mut self, now: Instant) {
        let mut sockets = std::mem::take(&mut self.exchanges.sockets);
        for (id, socket) in sockets.values_mut() {
            socket.poll(now, |frame| self.send(*id, frame, now, Timestamp::default));
        }
        self.exchanges.sockets = sockets;
    }

    pub(super) fn end_exchanges(&mut self, id: ChannelId, error: &Error) {
        let out = self.connection.as_mut().map(|connection| connection.contact.outbox.control());
        self.exchanges.end(id, error, out);
    }

    fn control(&mut self) -> Option<&mut Vec<u8>> {
        self.connection.as_mut().map(|connection| connection.contact.outbox.control())
    }
}
