//! A unix, TCP or TLS connection, at either end.

use std::cell::RefCell;
use std::io::{self, IoSlice, Read, Write};
use std::net::Shutdown;
use std::os::fd::AsRawFd;

use mio::net::{TcpStream, UnixStream};
use mio::unix::SourceFd;
use mio::{Interest, Registry, Token};

use super::trust::Fingerprint;
use super::{Inbound, Lane, LinkError, Sink, tcp};
use crate::wire::{Framer, messages};

/// The most that one read takes, so that a busy connection leaves others their turn.
const READ_BYTES: usize = 32 << 10;

thread_local! {
    /// rustls would read a socket 4 KiB at a time.
    static CIPHERTEXT: RefCell<Vec<u8>> = RefCell::new(vec![0; READ_BYTES]);
}

pub(super) enum Socket {
    Unix(UnixStream),
    Tcp(TcpStream),
}

/// Calls the same method on either kind of socket.
macro_rules! on_socket {
    ($socket:expr, $stream:ident => $call:expr) => {
        match $socket {
            Socket::Unix($stream) => $call,
            Socket::Tcp($stream) => $call,
        }
    };
}

impl Read for Socket {
    fn read(&mut self, room: &mut [u8]) -> io::Result<usize> {
        on_socket!(self, stream => stream.read(room))
    }
}

impl Write for Socket {
    /// With `MSG_NOSIGNAL`, since a program that uses the library may not ignore SIGPIPE.
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        on_socket!(self, stream => socket2::SockRef::from(&*stream).send_with_flags(bytes, libc::MSG_NOSIGNAL))
    }

    fn write_vectored(&mut self, parts: &[IoSlice<'_>]) -> io::Result<usize> {
        match parts {
            [only] => self.write(only),
            _ => on_socket!(self, stream => {
                socket2::SockRef::from(&*stream).send_vectored_with_flags(parts, libc::MSG_NOSIGNAL)
            }),
        }
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

pub(super) struct StreamConnection {
    socket: Socket,
    tls: Option<Box<rustls::Connection>>,
    framer: Framer,
    /// The rest of a message that the kernel took in part. With TLS, rustls holds it instead.
    unsent: Vec<u8>,
    /// The kernel took less than it was offered, or the connection is broken, which the reader will find.
    blocked: bool,
    /// What the poll waits for, once registered.
    interest: Option<Interest>,
    /// The peer has closed, so a short read no longer means that there is nothing more to learn.
    hung_up: bool,
    retired: bool,
    pub paused: bool,
}

impl StreamConnection {
    pub(super) fn new(socket: Socket, tls: Option<rustls::Connection>) -> io::Result<Self> {
        if let Socket::Tcp(stream) = &socket {
            tcp::tune(stream)?;
        }
        let mut tls = tls.map(Box::new);
        if let Some(tls) = &mut tls {
            // `send` offers nothing while anything is left over, which is bound enough.
            tls.set_buffer_limit(None);
        }
        let (framer, unsent) = (Framer::default(), Vec::new());
        Ok(Self {
            socket,
            tls,
            framer,
            unsent,
            blocked: false,
            interest: None,
            hung_up: false,
            retired: false,
            paused: false,
        })
    }

    /// Has the poll wait for input, and for room only while blocked: a unix socket signals room on every read.
    pub(super) fn watch(&mut self, registry: &Registry, token: Token) -> io::Result<()> {
        let wanted = if self.blocked { Interest::READABLE | Interest::WRITABLE } else { Interest::READABLE };
        if self.interest == Some(wanted) { Ok(()) } else { self.register(registry, token, wanted) }
    }

    /// Has the poll report the socket anew, as soon as it can be read or written.
    pub(super) fn nudge(&mut self, registry: &Registry, token: Token) -> io::Result<()> {
        self.register(registry, token, Interest::READABLE | Interest::WRITABLE)
    }

    /// Leaves the poll for good, so that the token can go to another connection while this one is still held.
    pub(super) fn retire(&mut self, registry: &Registry) {
        (self.retired, self.blocked) = (true, true);
        let _ = registry.deregister(&mut SourceFd(&on_socket!(&self.socket, stream => stream.as_raw_fd())));
    }

    fn register(&mut self, registry: &Registry, token: Token, interest: Interest) -> io::Result<()> {
        if self.retired {
            return Ok(());
        }
        let descriptor = on_socket!(&self.socket, stream => stream.as_raw_fd());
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
        let Socket::Tcp(stream) = &self.socket else { return Ok(true) };
        stream.take_error()?.map_or_else(|| Ok(stream.peer_addr().is_ok()), Err)
    }

    pub(super) fn is_handshaking(&self) -> bool {
        self.tls.as_ref().is_some_and(|tls| tls.is_handshaking())
    }

    pub(super) fn fingerprint(&self) -> Option<Fingerprint> {
        Some(Fingerprint::of(self.tls.as_ref()?.peer_certificates()?.first()?))
    }

    pub(super) fn is_blocked(&self) -> bool {
        self.blocked
    }

    pub(super) fn has_vanished(&self) -> bool {
        matches!(&self.socket, Socket::Tcp(stream) if tcp::has_vanished(stream))
    }

    /// Reads once, and tells whether more may wait. Messages before a fault are still delivered.
    ///
    /// A pause ends when the peer hangs up, since what it sent before must not be lost with it.
    pub(super) fn read(&mut self, inbound: &mut Inbound) -> Result<bool, LinkError> {
        if self.paused && !self.hung_up {
            return Ok(false);
        }
        self.framer.check()?;
        let result = match self.tls {
            Some(_) => CIPHERTEXT.with_borrow_mut(|scratch| self.read_tls(inbound, scratch)),
            None => self.read_plain(inbound),
        };
        match result {
            Ok(0) => Err(LinkError::Closed),
            Ok(length) => Ok(length == READ_BYTES || self.hung_up),
            Err(LinkError::Io(error)) if error.kind() == io::ErrorKind::WouldBlock => Ok(false),
            Err(error) => Err(error),
        }
    }

    fn read_plain(&mut self, inbound: &mut Inbound) -> Result<usize, LinkError> {
        let mut length = 0;
        let read = |room: &mut [u8]| self.socket.read(room).inspect(|&read| length = read);
        let range = self.framer.read(&mut inbound.buffer, READ_BYTES, read)?;
        inbound.note(Lane::Main, range);
        self.framer.check()?;
        Ok(length)
    }

    fn read_tls(&mut self, inbound: &mut Inbound, scratch: &mut [u8]) -> Result<usize, LinkError> {
        let length = self.socket.read(scratch)?;
        let result = self.decrypt(&scratch[..length], inbound);
        // The handshake's next flight, or the alert that explains a failure.
        if !self.blocked {
            self.write_leftovers();
        }
        result.map(|()| length)
    }

    fn decrypt(&mut self, mut ciphertext: &[u8], inbound: &mut Inbound) -> Result<(), LinkError> {
        let Some(tls) = &mut self.tls else { return Ok(()) };
        while !ciphertext.is_empty() {
            tls.read_tls(&mut ciphertext)?;
            let state = tls.process_new_packets()?;
            let length = state.plaintext_bytes_to_read();
            if length > 0 {
                let range = self.framer.read(&mut inbound.buffer, length, |room| tls.reader().read(room))?;
                inbound.note(Lane::Main, range);
                self.framer.check()?;
            }
            if state.peer_has_closed() {
                return Err(LinkError::Closed);
            }
        }
        Ok(())
    }

    /// Reads and forgets, so that closing sends no reset that would destroy our last message.
    /// Tells whether the peer has closed too.
    pub(super) fn discard_input(&mut self) -> bool {
        CIPHERTEXT.with_borrow_mut(|scratch| {
            for _ in 0..16 {
                match self.socket.read(scratch) {
                    Ok(1..) => {}
                    Ok(0) => return true,
                    Err(error) => return error.kind() != io::ErrorKind::WouldBlock,
                }
            }
            false
        })
    }

    /// Tries again with what the kernel would not take.
    pub(super) fn write_leftovers(&mut self) {
        self.blocked = loop {
            let written = match &mut self.tls {
                Some(tls) if tls.wants_write() => tls.write_tls(&mut self.socket),
                None if !self.unsent.is_empty() => {
                    self.socket.write(&self.unsent).inspect(|&length| drop(self.unsent.drain(..length)))
                }
                _ => break false,
            };
            if !matches!(written, Ok(1..)) {
                break true;
            }
        };
    }

    /// Queues the last messages, whether blocked or not.
    pub(super) fn say_farewell(&mut self, farewell: &[u8]) {
        match &mut self.tls {
            Some(tls) => {
                let _ = tls.writer().write_all(farewell);
                tls.send_close_notify();
            }
            None => self.unsent.extend_from_slice(farewell),
        }
        self.write_leftovers();
    }

    /// Prepares to close without leaving anything behind that the kernel would deliver late.
    pub(super) fn abandon(&mut self) {
        self.say_farewell(&[]);
        if let Socket::Tcp(stream) = &self.socket {
            tcp::discard_unsent_on_close(stream);
        }
    }

    pub(super) fn shut_down_writing(&self) {
        let _ = on_socket!(&self.socket, stream => stream.shutdown(Shutdown::Write));
    }
}

impl Sink for StreamConnection {
    fn has_lanes(&self) -> bool {
        false
    }

    fn send(&mut self, _: Lane, offer: &[u8]) -> usize {
        if self.blocked {
            return 0;
        }
        if let Some(tls) = &mut self.tls {
            let taken = tls.writer().write(offer).unwrap_or(0);
            self.write_leftovers();
            return taken;
        }
        let written = self.socket.write(offer).unwrap_or(0);
        if written == offer.len() {
            return written;
        }
        self.blocked = true;
        let mut taken = 0;
        for message in messages(offer) {
            if taken >= written {
                break;
            }
            taken += message.len();
        }
        self.unsent.extend_from_slice(&offer[written..taken]);
        taken
    }
}
