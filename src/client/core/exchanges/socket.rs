//! One ISO-TP socket of the program's. It runs in the agent if it can, and else here, frame by frame.

use std::collections::VecDeque;
use std::time::Instant;

use crate::can::{Filter, Frame, Timestamp, isotp};
use crate::client::{AbortReason, BusRef, Error};
use crate::wire::isotp::{
    SOCKET_WINDOW_BYTES, SocketClose, SocketData, SocketNews, SocketOpen, SocketReport,
};
use crate::wire::transaction::TransactionId;
use crate::wire::{self, Channel, Malformed, Message};

/// Messages that may wait to be sent.
const MAX_QUEUED: usize = 256;
/// A program that leaves this many events untaken loses the socket. That is 4 MiB at most.
const MAX_EVENTS: usize = 1024;

#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) enum SocketEvent {
    /// The oldest message has been sent, or has failed. In the agent, "sent" means that it has been on the bus.
    Sent(Result<(), Error>),
    Received(Vec<u8>, Timestamp),
    ReceiveFailed(Error),
    /// The last event. The messages that had no `Sent` may have been sent in part, or not at all.
    Closed(Error),
}

enum Place {
    Agent(Remote),
    Here(Box<Local>),
    Closed,
}

#[derive(Default)]
struct Remote {
    is_open: bool,
    /// How many of the queue's messages have been passed on, and what they count against the window.
    passed_on: usize,
    window_used: u32,
    partial: Vec<u8>,
    is_receiving: bool,
}

struct Local {
    isotp: isotp::Channel,
    /// Whether the queue's first message has been begun.
    is_sending: bool,
    /// A frame for which the channel had no room.
    held: Option<Frame>,
}

pub(crate) struct Socket {
    channel: Channel,
    pub(super) id: TransactionId,
    config: isotp::Config,
    place: Place,
    /// A time in the past, for saying that there is work at once.
    opened_at: Instant,
    /// A message stays until it has been sent, so that it can still go from here if the agent refuses the socket.
    queue: VecDeque<Vec<u8>>,
    events: VecDeque<SocketEvent>,
}

impl Socket {
    /// Asks the agent if there are control messages `out` to append to, as every method does that takes them.
    pub(super) fn open(
        channel: Channel,
        id: TransactionId,
        config: isotp::Config,
        out: Option<&mut Vec<u8>>,
        now: Instant,
    ) -> Self {
        let place = match out.filter(|_| !config.options.listen_only) {
            Some(out) => {
                SocketOpen::new(channel, id, &config).encode(out);
                Place::Agent(Remote::default())
            }
            None => Place::here(&config),
        };
        Self { channel, id, config, place, opened_at: now, queue: VecDeque::new(), events: VecDeque::new() }
    }

    pub(super) fn is_closed(&self) -> bool {
        matches!(self.place, Place::Closed)
    }

    /// Whether it is not yet known where it runs. A message that the node sends meanwhile may be missed.
    pub(crate) fn is_opening(&self) -> bool {
        matches!(&self.place, Place::Agent(remote) if !remote.is_open)
    }

    pub(crate) fn runs_here(&self) -> bool {
        matches!(self.place, Place::Here(_))
    }

    /// Whether a message is known to be coming in, so that `Received` or `ReceiveFailed` will follow.
    pub(crate) fn is_receiving(&self) -> bool {
        match &self.place {
            Place::Agent(remote) => remote.is_receiving,
            Place::Here(local) => local.isotp.is_receiving(),
            Place::Closed => false,
        }
    }

    /// The frames that must cross the link for it.
    pub(super) fn filters(&self) -> impl Iterator<Item = Filter> {
        [self.config.send_id, self.config.receive_id]
            .into_iter()
            .filter(|_| self.runs_here())
            .map(Filter::exact)
    }

    /// Queues a message, for which `Sent` or `Closed` will follow.
    pub(crate) fn send(&mut self, data: &[u8]) -> Result<(), Error> {
        crate::client::steps::check_length(data)?;
        match self.place {
            Place::Closed => return Err(Error::ChannelClosed),
            _ if self.config.options.listen_only => return Err(Error::Invalid("the socket only listens")),
            _ if self.queue.len() >= MAX_QUEUED => return Err(Error::Full),
            _ => self.queue.push_back(data.to_vec()),
        }
        Ok(())
    }

    pub(crate) fn next_event(&mut self) -> Option<SocketEvent> {
        self.events.pop_front()
    }

    /// Stops it at once, even within a message.
    pub(super) fn close(&mut self, error: Error, out: Option<&mut Vec<u8>>) {
        match (std::mem::replace(&mut self.place, Place::Closed), out) {
            (Place::Closed, _) => return,
            (Place::Agent(_), Some(out)) => {
                SocketClose { channel: self.channel, reserved: 0, id: self.id }.encode(out)
            }
            _ => {}
        }
        self.queue.clear();
        self.events.push_back(SocketEvent::Closed(error));
    }

    /// Takes an ISOTP_DATA or a report. `bus` is for an error's text.
    pub(super) fn handle_message(
        &mut self,
        message: &[u8],
        bus: impl FnOnce() -> BusRef,
    ) -> Result<(), Malformed> {
        let Place::Agent(remote) = &mut self.place else { return Ok(()) };
        if wire::kind(message) == SocketData::KIND {
            if let Some((data, time)) = SocketData::assemble(message, &mut remote.partial)? {
                remote.is_receiving = false;
                self.events.push_back(SocketEvent::Received(data, time));
            }
            return Ok(());
        }
        match SocketReport::decode(message)?.news() {
            Some(SocketNews::Opened) => remote.is_open = true,
            Some(SocketNews::Leased) => self.close(Error::Leased(bus()), None),
            Some(SocketNews::Refused(_)) if !remote.is_open => self.place = Place::here(&self.config),
            Some(SocketNews::Closed(reason)) => self.close(Error::IsoTp(reason), None),
            Some(SocketNews::Sent { result, .. }) if remote.passed_on > 0 => {
                let bytes = self.queue.pop_front().map_or(0, |data| SocketData::size(data.len()));
                (remote.passed_on, remote.window_used) = (remote.passed_on - 1, remote.window_used - bytes);
                self.events.push_back(SocketEvent::Sent(result.map_err(Error::IsoTp)));
            }
            Some(SocketNews::Receiving) => remote.is_receiving = true,
            Some(SocketNews::ReceiveFailed(reason)) => {
                remote.is_receiving = false;
                self.events.push_back(SocketEvent::ReceiveFailed(Error::IsoTp(reason)));
            }
            _ => {}
        }
        Ok(())
    }

    /// Takes a frame of its channel, which is `own` if that channel sent it.
    pub(super) fn handle_frame(&mut self, frame: &Frame, time: Timestamp, own: bool, now: Instant) {
        let Place::Here(local) = &mut self.place else { return };
        if own {
            return local.isotp.handle_echo(frame, now);
        }
        match local.isotp.handle_frame(frame, time, now) {
            Ok(message) => self.events.extend(message.map(|data| SocketEvent::Received(data, time))),
            Err(error) => self.handle_error(error),
        }
    }

    fn handle_error(&mut self, error: isotp::Error) {
        let failure = Error::IsoTp(AbortReason::of_isotp(error));
        if error.ends_sending() {
            self.finish_sending(Err(failure));
        } else {
            self.events.push_back(SocketEvent::ReceiveFailed(failure));
        }
    }

    fn finish_sending(&mut self, result: Result<(), Error>) {
        if let Place::Here(local) = &mut self.place
            && std::mem::take(&mut local.is_sending)
        {
            self.queue.pop_front();
            self.events.push_back(SocketEvent::Sent(result));
        }
    }

    /// A frame has not reached the bus, after which the rest of its message must not.
    pub(super) fn handle_loss(&mut self, error: Error) {
        let Place::Here(local) = &mut self.place else { return };
        if local.isotp.is_receiving() {
            self.events.push_back(SocketEvent::ReceiveFailed(error.clone()));
        }
        let _ = local.isotp.abort();
        local.held = None;
        self.finish_sending(Err(error));
    }

    /// Passes messages on to the agent, as far as the window allows.
    pub(super) fn flush(&mut self, out: &mut Vec<u8>) {
        if self.events.len() > MAX_EVENTS {
            self.close(Error::IsoTp(AbortReason::Overrun), Some(out));
        }
        let Place::Agent(remote) = &mut self.place else { return };
        while let Some(data) = self.queue.get(remote.passed_on)
            && remote.window_used + SocketData::size(data.len()) <= SOCKET_WINDOW_BYTES
        {
            SocketData::encode_with(self.channel, self.id, Timestamp::default(), data, out);
            (remote.passed_on, remote.window_used) =
                (remote.passed_on + 1, remote.window_used + SocketData::size(data.len()));
        }
    }

    /// Runs a socket that is here, and offers `send` the frames that are due.
    pub(super) fn poll(&mut self, now: Instant, mut send: impl FnMut(&Frame) -> Result<(), Error>) {
        while let Place::Here(local) = &mut self.place {
            match local.held.take().map_or_else(|| local.isotp.poll_frame(now), |frame| Ok(Some(frame))) {
                Ok(Some(frame)) => match send(&frame) {
                    Ok(()) => {}
                    Err(Error::Full) => return local.held = Some(frame),
                    Err(error) => self.handle_loss(error),
                },
                Err(error) => self.handle_error(error),
                Ok(None) if local.isotp.is_sending() => return,
                Ok(None) if local.is_sending => self.finish_sending(Ok(())),
                Ok(None) => {
                    let Some(data) = self.queue.front() else { return };
                    local.is_sending = true;
                    if let Err(error) = local.isotp.send(data.clone(), now) {
                        self.finish_sending(Err(Error::IsoTp(AbortReason::of_isotp(error))));
                    }
                }
            }
        }
    }

    /// A held frame goes when the connection has taken those before it, which needs no timer.
    pub(super) fn next_wake(&self) -> Option<Instant> {
        match &self.place {
            Place::Here(local) if !local.is_sending && !self.queue.is_empty() && local.held.is_none() => {
                Some(self.opened_at)
            }
            Place::Here(local) if local.held.is_none() => local.isotp.next_wake(),
            _ => None,
        }
    }
}

impl Place {
    fn here(config: &isotp::Config) -> Self {
        Self::Here(Box::new(Local {
            isotp: isotp::Channel::new(config.clone()),
            is_sending: false,
            held: None,
        }))
    }
}
