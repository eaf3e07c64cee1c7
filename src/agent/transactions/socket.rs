//! One ISO-TP socket that a client has opened here: it sends the client's messages, and passes on the node's.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use super::Write;
use super::sender::{Sender, TRANSMIT_TIMEOUT};
use crate::base::clock::earliest;
use crate::can::{Frame, Timestamp, isotp};
use crate::wire::isotp::{SOCKET_WINDOW_BYTES, SocketData, SocketNews, SocketReport};
use crate::wire::transaction::{AbortReason, TransactionId};
use crate::wire::{Channel, Message};

/// The client hears of a message that takes longer than this, so that it does not give up on it.
const ANNOUNCE_AFTER: Duration = Duration::from_millis(100);
/// With this much waiting for the hub, the node says more than the link carries.
const MAX_BACKLOG_BYTES: usize = 256 << 10;

/// How far the node's message has come.
#[derive(Clone, Copy)]
enum Reception {
    None,
    Since(Instant),
    Announced,
}

pub(super) struct Socket {
    channel: Channel,
    pub id: TransactionId,
    isotp: isotp::Channel,
    sender: Sender,
    /// The client's messages, and what they count against the window together.
    queue: VecDeque<Vec<u8>>,
    queued_bytes: u32,
    partial: Vec<u8>,
    /// What the message that is being sent counts against the window.
    sending: Option<u32>,
    reception: Reception,
}

impl Socket {
    pub(super) fn new(channel: Channel, id: TransactionId, config: isotp::Config, now: Instant) -> Self {
        Self {
            channel,
            id,
            isotp: isotp::Channel::at_bus(config),
            sender: Sender::new(now),
            queue: VecDeque::new(),
            queued_bytes: 0,
            partial: Vec::new(),
            sending: None,
            reception: Reception::None,
        }
    }

    pub(super) fn report(&self, news: SocketNews, out: &mut Vec<u8>) {
        SocketReport::new(self.channel, self.id, news).encode(out);
    }

    /// Takes an ISOTP_DATA. Here and below, an error closes the socket.
    pub(super) fn handle_data(&mut self, message: &[u8]) -> Result<(), AbortReason> {
        let whole = SocketData::assemble(message, &mut self.partial).map_err(|_| AbortReason::InvalidStep)?;
        if let Some((data, _)) = whole {
            self.queued_bytes += SocketData::size(data.len());
            self.queue.push_back(data);
        }
        if self.queued_bytes > SOCKET_WINDOW_BYTES { Err(AbortReason::Overrun) } else { Ok(()) }
    }

    /// Takes any frame that is not of this socket.
    pub(super) fn handle_frame(
        &mut self,
        frame: &Frame,
        time: Timestamp,
        now: Instant,
        out: &mut Vec<u8>,
    ) -> Result<(), AbortReason> {
        match self.isotp.handle_frame(frame, time, now) {
            Ok(None) => return Ok(()),
            _ if out.len() > MAX_BACKLOG_BYTES => return Err(AbortReason::Overrun),
            Ok(Some(data)) => {
                // The answer goes after the news that its request was sent.
                self.settle(out);
                SocketData::encode_with(self.channel, self.id, time, &data, out);
                self.reception = Reception::None;
            }
            Err(error) => self.handle_error(error, out),
        }
        Ok(())
    }

    /// Tells whether the echo is of a frame of ours.
    pub(super) fn handle_echo(&mut self, echo: &Frame, now: Instant) -> bool {
        self.sender.confirm(echo, now).inspect(|frame| self.isotp.handle_echo(frame, now)).is_some()
    }

    fn handle_error(&mut self, error: isotp::Error, out: &mut Vec<u8>) {
        if error.ends_sending() {
            return self.finish_sending(Err(AbortReason::of_isotp(error)), out);
        }
        self.report(SocketNews::ReceiveFailed(AbortReason::of_isotp(error)), out);
        self.reception = Reception::None;
    }

    fn settle(&mut self, out: &mut Vec<u8>) {
        if !self.isotp.is_sending() && self.sender.is_idle() {
            self.finish_sending(Ok(()), out);
        }
    }

    fn finish_sending(&mut self, result: Result<(), AbortReason>, out: &mut Vec<u8>) {
        if let Some(bytes) = self.sending.take() {
            self.queued_bytes -= bytes;
            self.report(SocketNews::Sent { result, bytes: bytes as u16 }, out);
        }
    }

    /// Sends what is due and runs the timers. No message is begun unless `may_start`.
    pub(super) fn poll(
        &mut self,
        may_start: bool,
        now: Instant,
        write: Write<'_>,
        out: &mut Vec<u8>,
    ) -> Result<(), AbortReason> {
        while self.sender.flush(now, write).map_err(|_| AbortReason::TransmitFailed)? {
            self.settle(out);
            if may_start
                && self.sending.is_none()
                && let Some(data) = self.queue.pop_front()
            {
                self.sending = Some(SocketData::size(data.len()));
                self.isotp.send(data, now).map_err(AbortReason::of_isotp)?;
            }
            match self.isotp.poll_frame(now) {
                Ok(Some(frame)) => self.sender.push(frame, Duration::ZERO, TRANSMIT_TIMEOUT, now),
                Ok(None) => break,
                Err(error) => self.handle_error(error, out),
            }
        }
        self.reception = match self.reception {
            _ if !self.isotp.is_receiving() => Reception::None,
            Reception::None => Reception::Since(now),
            Reception::Since(began) if now >= began + ANNOUNCE_AFTER => {
                self.report(SocketNews::Receiving, out);
                Reception::Announced
            }
            unchanged => unchanged,
        };
        Ok(())
    }

    pub(super) fn next_wake(&self) -> Option<Instant> {
        let announcement = match self.reception {
            Reception::Since(began) => Some(began + ANNOUNCE_AFTER),
            Reception::None | Reception::Announced => None,
        };
        earliest([
            self.sender.next_wake(),
            self.isotp.next_wake().filter(|_| !self.sender.is_blocked()),
            announcement,
        ])
    }
}
