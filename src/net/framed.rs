//! can-hub messages over a unix, TCP or TLS stream, at either end.

use std::io::{self, Read, Write};
use std::net::Shutdown;
use std::os::fd::{AsFd, AsRawFd};
use std::time::Instant;

use mio::unix::SourceFd;
use mio::{Interest, Registry, Token};

use super::{Inbound, Lane, LinkError, Sink, Stream, Usage, tcp};
use crate::wire::{Framer, messages};

/// The most that one read takes, so that a busy connection leaves others their turn.
const READ_BYTES: usize = 32 << 10;

pub(super) struct FramedStream {
    pub stream: Stream,
    framer: Framer,
    /// The rest of a message that the stream took in part.
    unsent: Vec<u8>,
    /// The kernel took less than it was offered, or the connection is broken, which the reader will find.
    blocked: bool,
    /// What the poll waits for, once registered.
    interest: Option<Interest>,
    /// The peer has closed, so a short read no longer means that there is nothing more to learn.
    hung_up: bool,
    retired: bool,
    /// Until then, the peer's silence means nothing. `None` while the link is quiet.
    watched_from: Option<Instant>,
    pub paused: bool,
}

impl FramedStream {
    pub(super) fn new(stream: Stream) -> Self {
        if stream.peer().is_some() {
            tcp::limit_unsent(&stream.socket());
        }
        Self {
            stream,
            framer: Framer::default(),
            unsent: Vec::new(),
            blocked: false,
            interest: None,
            hung_up: false,
            retired: false,
            watched_from: Some(Instant::now()),
            paused: false,
        }
    }

    /// Has the poll wait for input, and for room only while blocked: a unix socket signals room on every read.
    pub(super) fn watch(&mut self, registry: &Registry, token: Token) -> io::Result<()> {
        let wanted = if self.blocked { Interest::READABLE | Interest::WRITABLE } else { Interest::READABLE };
        if self.interest == Some(wanted) { Ok(()) } else { self.register(registry, token, wanted) }
    }

    /// Has the poll report the socket anew, as soon as it can be read or written.
    pub(super) fn rearm(&mut self, registry: &Registry, token: Token) -> io::Result<()> {
        self.register(registry, token, Interest::READABLE | Interest::WRITABLE)
    }

    /// Leaves the poll for good, so that the token can go to another connection while this one is still held.
    pub(super) fn retire(&mut self, registry: &Registry) {
        (self.retired, self.blocked) = (true, true);
        let _ = registry.deregister(&mut SourceFd(&self.stream.as_fd().as_raw_fd()));
    }

    fn register(&mut self, registry: &Registry, token: Token, interest: Interest) -> io::Result<()> {
        if self.retired {
            return Ok(());
        }
        let descriptor = self.stream.as_fd().as_raw_fd();
        match self.interest.replace(interest) {
            None => registry.register(&mut SourceFd(&descriptor), token, interest),
            Some(_) => registry.reregister(&mut SourceFd(&descriptor), token, interest),
        }
    }

    /// Takes note of what the poll said.
    pub(super) fn notice(&mut self, event: &mio::event::Event) {
        self.hung_up |= event.is_read_closed() || event.is_error();
    }

    /// Whether a connection that we dialled has been accepted yet.
    pub(super) fn is_connected(&self) -> io::Result<bool> {
        let socket = self.stream.socket();
        socket
            .take_error()?
            .map_or_else(|| Ok(self.stream.peer().is_none() || socket.peer_addr().is_ok()), Err)
    }

    pub(super) fn is_blocked(&self) -> bool {
        self.blocked
    }

    pub(super) fn has_vanished(&self) -> bool {
        let is_watched = self.watched_from.is_some_and(|from| Instant::now() >= from);
        is_watched && self.stream.peer().is_some() && tcp::has_vanished(&self.stream.socket())
    }

    /// Reads once, and tells whether more may wait. Messages before a fault are still delivered.
    ///
    /// A pause ends when the peer hangs up, since what it sent before must not be lost with it.
    pub(super) fn read(&mut self, inbound: &mut Inbound) -> Result<bool, LinkError> {
        if self.paused && !self.hung_up {
            return Ok(false);
        }
        self.framer.check()?;
        let mut length = 0;
        let read = |room: &mut [u8]| self.stream.read(room).inspect(|&read| length = read);
        let result = self.framer.read(&mut inbound.buffer, READ_BYTES, read);
        // Reading answers a TLS handshake.
        self.blocked |= self.stream.has_unflushed();
        match result {
            Ok(_) if length == 0 => Err(LinkError::Closed),
            Ok(range) => {
                inbound.note(Lane::Main, range);
                self.framer.check()?;
                Ok(self.stream.may_have_more() || self.hung_up)
            }
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => Ok(false),
            Err(error) => Err(error.into()),
        }
    }

    /// Reads and forgets, so that closing sends no reset that would destroy our last message.
    /// Tells whether the peer has closed too.
    pub(super) fn discard_input(&mut self) -> bool {
        let limit = 16 * READ_BYTES as u64;
        match io::copy(&mut (&*self.stream.socket()).take(limit), &mut io::sink()) {
            Ok(length) => length < limit,
            Err(error) => error.kind() != io::ErrorKind::WouldBlock,
        }
    }

    /// Tries again with what the kernel would not take.
    pub(super) fn write_leftovers(&mut self) {
        while !self.unsent.is_empty()
            && let Ok(length @ 1..) = self.stream.write(&self.unsent)
        {
            self.unsent.drain(..length);
        }
        self.blocked = !self.unsent.is_empty() || self.stream.flush().is_err();
    }

    /// Queues the last messages, whether blocked or not.
    pub(super) fn send_last(&mut self, messages: &[u8]) {
        self.unsent.extend_from_slice(messages);
        self.write_leftovers();
    }

    /// Ends our half of the stream if all has gone, and tells whether it has.
    pub(super) fn finish(&mut self) -> bool {
        self.blocked = self.blocked || self.stream.finish().is_err();
        !self.blocked
    }

    /// Ends both halves now, which the poll reports whether or not the peer reads.
    pub(super) fn cut_off(&mut self) {
        if !self.finish() {
            self.stream.abandon();
        }
        let _ = self.stream.socket().shutdown(Shutdown::Both);
    }

    /// Prepares to close without leaving anything behind that the kernel would deliver late.
    pub(super) fn abandon(&mut self) {
        self.write_leftovers();
        self.stream.abandon();
    }
}

impl Sink for FramedStream {
    fn has_lanes(&self) -> bool {
        false
    }

    fn set_quiet(&mut self, is_quiet: bool) {
        if is_quiet != self.watched_from.is_none() && self.stream.peer().is_some() {
            self.watched_from = (!is_quiet).then(|| Instant::now() + tcp::SILENCE);
            tcp::tune(&self.stream, if is_quiet { tcp::QUIET_SILENCE } else { tcp::SILENCE });
        }
    }

    fn usage(&self) -> Option<Usage> {
        let peer = self.stream.peer()?;
        tcp::usage(&self.stream.socket(), peer)
    }

    fn send(&mut self, _: Lane, offer: &[u8]) -> usize {
        if self.blocked {
            return 0;
        }
        let written = self.stream.write(offer).unwrap_or(0);
        let taken = if written == offer.len() { written } else { end_of_message(offer, written) };
        self.unsent.extend_from_slice(&offer[written..taken]);
        self.write_leftovers();
        self.blocked |= written == 0;
        taken
    }
}

/// The first boundary between messages at or after `offset`.
fn end_of_message(offer: &[u8], offset: usize) -> usize {
    let mut end = 0;
    for message in messages(offer) {
        if end >= offset {
            break;
        }
        end += message.len();
    }
    end
}
