//! A byte stream of any kind, which remembers whether it is ready.

use std::collections::VecDeque;
use std::fs::File;
use std::io::{self, ErrorKind, Read, Write};
use std::net::Shutdown;
use std::os::fd::{AsRawFd, RawFd};
use std::time::Duration;

use mio::net::{TcpStream, UnixStream};
use mio::unix::SourceFd;
use socket2::{SockRef, TcpKeepalive};

use super::tls::Tls;
use crate::gateway::{Poller, Ready};

/// An empty output buffer that has grown beyond this gives its memory back.
const KEPT_CAPACITY: usize = 512 << 10;

pub(super) trait Transport: Read + Write + AsRawFd {
    /// Tells the peer that nothing more will come, if that can be done now.
    fn finish(&mut self) -> bool {
        true
    }
}

impl Transport for File {}

impl Transport for UnixStream {}

impl Transport for TcpStream {
    fn finish(&mut self) -> bool {
        self.shutdown(Shutdown::Write).is_ok()
    }
}

/// Only `read` reports failure, so that what a peer sent before it left is still heard.
pub(crate) struct Stream {
    transport: Box<dyn Transport>,
    peer: String,
    readable: bool,
    writable: bool,
    finished: bool,
    write_error: Option<io::Error>,
}

impl Stream {
    pub(crate) fn tcp(socket: TcpStream, tls: Option<rustls::Connection>) -> Self {
        // These fail only on a dead socket, which the first read reports.
        let _ = socket.set_nodelay(true);
        let probes =
            TcpKeepalive::new().with_time(Duration::from_secs(10)).with_interval(Duration::from_secs(5));
        let _ = SockRef::from(&socket).set_tcp_keepalive(&probes.with_retries(3));
        let peer = socket.peer_addr().map(|address| address.to_string()).unwrap_or_default();
        match tls {
            Some(connection) => Self::new(Tls { connection, socket }, peer),
            None => Self::new(socket, peer),
        }
    }

    pub(crate) fn unix(socket: UnixStream) -> Self {
        Self::new(socket, String::new())
    }

    /// `device` must be non-blocking.
    pub(crate) fn device(device: File) -> Self {
        Self::new(device, String::new())
    }

    fn new(transport: impl Transport + 'static, peer: String) -> Self {
        Self {
            transport: Box::new(transport),
            peer,
            readable: true,
            writable: true,
            finished: false,
            write_error: None,
        }
    }

    /// The address of a TCP peer.
    pub(crate) fn peer(&self) -> &str {
        &self.peer
    }

    pub(crate) fn watched(self, poller: &Poller, slot: usize) -> io::Result<Self> {
        let descriptor: RawFd = self.transport.as_raw_fd();
        poller.watch(&mut SourceFd(&descriptor), slot).map(|()| self)
    }

    pub(crate) fn note(&mut self, ready: &Ready) {
        self.readable |= ready.readable;
        // Reading can finish a TLS handshake, which lets writing go on.
        self.writable |= ready.writable || ready.readable;
    }

    pub(crate) fn is_readable(&self) -> bool {
        self.readable
    }

    /// Whether writing has failed, which reading on will report.
    pub(crate) fn is_broken(&self) -> bool {
        self.write_error.is_some()
    }

    /// Reads once. Nothing to read is an empty slice, and the end of the stream is an error.
    pub(crate) fn read<'b>(&mut self, buffer: &'b mut [u8]) -> io::Result<&'b [u8]> {
        if !self.readable {
            return Ok(&[]);
        }
        match self.transport.read(buffer).map_err(|error| (error.kind(), error)) {
            Ok(0) | Err((ErrorKind::UnexpectedEof, _)) => {
                Err(io::Error::new(ErrorKind::UnexpectedEof, "the other end has closed"))
            }
            Ok(length) => Ok(&buffer[..length]),
            Err((ErrorKind::Interrupted, _)) => Ok(&[]),
            Err((ErrorKind::WouldBlock, _)) => {
                self.readable = false;
                self.write_error.take().map_or(Ok(&[]), Err)
            }
            Err((_, error)) => Err(error),
        }
    }

    /// Writes as much of `output` as will go, and removes it.
    pub(crate) fn write(&mut self, output: &mut VecDeque<u8>) {
        if self.writable && self.write_error.is_none() {
            match self.write_all(output).map_err(|error| (error.kind(), error)) {
                Ok(()) => {}
                Err((ErrorKind::WouldBlock, _)) => self.writable = false,
                Err((_, error)) => (self.write_error, self.readable) = (Some(error), true),
            }
        }
        if output.is_empty() {
            // Starting again at the front keeps the next batch in one piece.
            output.clear();
            output.shrink_to(KEPT_CAPACITY);
        }
    }

    fn write_all(&mut self, output: &mut VecDeque<u8>) -> io::Result<()> {
        while !output.is_empty() {
            match self.transport.write(output.as_slices().0) {
                Ok(0) => return Err(ErrorKind::WouldBlock.into()),
                Ok(length) => drop(output.drain(..length)),
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                Err(error) => return Err(error),
            }
        }
        self.transport.flush()
    }

    /// Ends our half of the stream.
    pub(crate) fn finish(&mut self) {
        // Each shutdown raises an event, so repeating it would spin the loop.
        self.finished = self.finished || self.transport.finish();
    }
}
