//! A stream that remembers what the poll has said of it.

use std::collections::VecDeque;
use std::io::{self, ErrorKind, Read, Write};

use crate::gateway::{Poller, Ready};
use crate::net::{Stream, tcp};

/// An empty output buffer that has grown beyond this gives its memory back.
const KEPT_CAPACITY: usize = 512 << 10;

/// Only `read` reports failure, so that what a peer sent before it left is still heard.
pub(crate) struct PolledStream {
    stream: Stream,
    readable: bool,
    writable: bool,
    write_error: Option<io::Error>,
}

impl PolledStream {
    /// `stream` must be non-blocking.
    pub(crate) fn new(stream: Stream, poller: &Poller, slot: usize) -> io::Result<Self> {
        if stream.peer().is_some() {
            tcp::tune(&stream, tcp::LONG_SILENCE);
        }
        stream.register(poller.registry(), poller.token(slot))?;
        Ok(Self { stream, readable: true, writable: true, write_error: None })
    }

    /// The address of a TCP peer.
    pub(crate) fn peer(&self) -> String {
        self.stream.peer().map(|peer| peer.to_string()).unwrap_or_default()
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

    /// Whether the peer of a unix socket has closed it altogether, and not just its own half.
    pub(crate) fn is_closed(&self) -> bool {
        self.stream.socket().send_with_flags(&[], libc::MSG_NOSIGNAL).is_err()
    }

    /// Reads once. Nothing to read is an empty slice, and the end of the stream is an error.
    pub(crate) fn read<'b>(&mut self, buffer: &'b mut [u8]) -> io::Result<&'b [u8]> {
        if !self.readable {
            return Ok(&[]);
        }
        match self.stream.read(buffer).map_err(|error| (error.kind(), error)) {
            Ok(0) => Err(io::Error::new(ErrorKind::UnexpectedEof, "the other end has closed")),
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
            match self.stream.write(output.as_slices().0) {
                Ok(0) => return Err(ErrorKind::WouldBlock.into()),
                Ok(length) => drop(output.drain(..length)),
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                Err(error) => return Err(error),
            }
        }
        self.stream.flush()
    }

    /// Ends our half of the stream, if that can be done now.
    pub(crate) fn finish(&mut self) {
        let _ = self.stream.finish();
    }
}
