//! Frames on standard output.

use std::error::Error;
use std::io::{self, Write};
use std::os::fd::AsFd;

use nix::poll::{PollFd, PollFlags};

use crate::can::dbc::Decoder;
use crate::can::log::{Format, Line};
use crate::can::{Frame, Timestamp};

/// Lines are written out once they fill this much.
const BATCH_BYTES: usize = 32 << 10;

/// Prints frames in batches of whole lines. Call `flush` before waiting for more, and at the end.
pub(super) struct Printer {
    format: Format,
    decoder: Option<Decoder>,
    shows_interfaces: bool,
    batch: Vec<u8>,
}

impl Printer {
    pub(super) fn new(format: Format, decoder: Option<Decoder>) -> Result<Self, Box<dyn Error>> {
        if format == Format::Log && decoder.is_some() {
            return Err("the log format has no room for signals; use --dbc with --format text or json".into());
        }
        Ok(Self { format, decoder, shows_interfaces: false, batch: Vec::with_capacity(2 * BATCH_BYTES) })
    }

    /// For frames of several buses, which the text format does not tell apart by itself.
    pub(super) fn show_interfaces(&mut self) {
        self.shows_interfaces = self.format == Format::Text;
    }

    pub(super) fn decoder(&mut self) -> Option<&mut Decoder> {
        self.decoder.as_mut()
    }

    /// `interface` is `agent/interface`, a bare name, or empty if unknown.
    pub(super) fn print(
        &mut self,
        time: impl Into<Option<Timestamp>>,
        interface: &str,
        frame: &Frame,
    ) -> io::Result<()> {
        self.queue(time, interface, frame);
        if self.is_full() { self.flush() } else { Ok(()) }
    }

    /// Like `print`, for a caller that flushes by itself once the printer `is_full`.
    pub(super) fn queue(&mut self, time: impl Into<Option<Timestamp>>, interface: &str, frame: &Frame) {
        let time = time.into();
        let decoded = self.decoder.as_mut().and_then(|decoder| decoder.decode(interface, time, frame));
        let mut line = Line { time, interface, frame, decoded: decoded.as_ref() };
        if self.shows_interfaces {
            let stamp = line.time.take().map(|time| format!("({time}) ")).unwrap_or_default();
            self.batch.extend([&stamp, interface, " "].iter().flat_map(|piece| piece.as_bytes()));
        }
        line.write(self.format, &mut self.batch);
    }

    pub(super) fn is_full(&self) -> bool {
        self.batch.len() >= BATCH_BYTES
    }

    pub(super) fn flush(&mut self) -> io::Result<()> {
        self.write(self.batch.len())
    }

    /// Flushes, unless the reader makes no room for `patience_ms`. Tells whether all has gone.
    pub(super) fn flush_patiently(&mut self, patience_ms: u16) -> io::Result<bool> {
        let stdout = io::stdout();
        let mut watched = [PollFd::new(stdout.as_fd(), PollFlags::POLLOUT)];
        while !self.batch.is_empty() {
            if !matches!(nix::poll::poll(&mut watched, patience_ms), Ok(1..)) {
                return Ok(false);
            }
            // A pipe that has any room takes this much without blocking.
            let piece = &self.batch[..self.batch.len().min(libc::PIPE_BUF)];
            self.write(piece.iter().rposition(|&byte| byte == b'\n').map_or(piece.len(), |end| end + 1))?;
        }
        Ok(true)
    }

    fn write(&mut self, length: usize) -> io::Result<()> {
        let written = io::stdout().write_all(&self.batch[..length]);
        self.batch.drain(..length);
        written.map_err(|error| io::Error::new(error.kind(), format!("cannot write the output: {error}")))
    }
}
