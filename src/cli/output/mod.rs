//! Frames on standard output or in a file.

mod file;

use std::error::Error;
use std::fs::File;
use std::io::{self, IsTerminal, Seek, Write};
use std::os::fd::AsFd;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::time::{Duration, Instant};

use nix::fcntl::{FcntlArg, OFlag, fcntl};
use nix::poll::{PollFd, PollFlags, PollTimeout};

use self::file::{Placement, require_other_file};
use super::Outcome;
use crate::base::{Stop, clock};
use crate::can::dbc::Decoder;
use crate::can::log::{BATCH_BYTES, Encoder, Format};
use crate::can::{Frame, Timestamp};

/// How long ASC, BLF and MF4 may hold frames back, to choose their start and to fill a container.
const HOLD_LIMIT: Duration = Duration::from_secs(1);
/// After a signal, how long a reader that takes nothing is waited for.
const LAST_PATIENCE_MS: u16 = 1000;

/// What `--output` and `--format` say, and what is known of the frames' source.
#[derive(Default)]
pub(super) struct Destination<'a> {
    pub path: Option<&'a Path>,
    pub format: Option<Format>,
    /// Files that are read, and must not be written.
    pub inputs: Vec<&'a Path>,
    /// Whether the frames could be had again, so that a failed output may be thrown away.
    pub is_repeatable: bool,
}

impl Destination<'_> {
    fn path(&self) -> Option<&Path> {
        self.path.filter(|&path| path != "-")
    }

    /// Tells the format. Call it early, so that a mistake shows before any work is done.
    pub(super) fn format(&self, has_signals: bool) -> Result<Format, Box<dyn Error>> {
        let format = match (self.format, self.path()) {
            (Some(format), _) => format,
            (None, None) => Format::default(),
            (None, Some(path)) => Format::from_path(path).ok_or_else(|| {
                let mut suffixes: Vec<_> = Format::ALL.iter().map(|format| format.suffix()).collect();
                suffixes.dedup();
                format!(
                    "the name {} shows no format; end it in .{}, or give --format",
                    path.display(),
                    suffixes.join(", .")
                )
            })?,
        };
        if has_signals {
            Encoder::require_signals(format)?;
        }
        Ok(format)
    }

    /// Whether a signal must not simply end the process, because `finish` has more to do than flush.
    pub(super) fn needs_finishing(&self) -> bool {
        self.path().is_some() || self.format.is_some_and(|format| format.is_binary() || format == Format::Asc)
    }
}

/// Writes frames in batches. Call `flush` before waiting for more, at least twice a second, and `finish` at the end.
pub(super) struct Printer {
    format: Format,
    encoder: Encoder,
    batch: Vec<u8>,
    output: File,
    /// `None` for standard output, a pipe or a device.
    placement: Option<Placement>,
    /// Where the log begins, if the output is a plain file that can be written there again.
    start: Option<u64>,
    has_frames: bool,
    has_failed: bool,
    released_at: Instant,
}

impl Printer {
    pub(super) fn new(
        destination: Destination<'_>,
        decoder: Option<Decoder>,
    ) -> Result<Self, Box<dyn Error>> {
        let format = destination.format(decoder.is_some())?;
        let (mut output, placement) = match destination.path() {
            Some(path) => Placement::create(path, &destination.inputs, destination.is_repeatable)?,
            None => {
                let stdout = File::from(io::stdout().as_fd().try_clone_to_owned()?);
                require_other_file(&stdout.metadata()?, &destination.inputs)?;
                (stdout, None)
            }
        };
        if format.is_binary() && output.is_terminal() {
            return Err(format!("{format} is not fit for a terminal; give --output FILE, or a pipe").into());
        }
        let appends = OFlag::from_bits_retain(fcntl(&output, FcntlArg::F_GETFL)?).contains(OFlag::O_APPEND);
        let start =
            if output.metadata()?.is_file() && !appends { output.stream_position().ok() } else { None };
        let mut batch = Vec::with_capacity(2 * BATCH_BYTES);
        let encoder = Encoder::new(format, decoder, &mut batch);
        let released_at = clock::now();
        Ok(Self {
            format,
            encoder,
            batch,
            output,
            placement,
            start,
            has_frames: false,
            has_failed: false,
            released_at,
        })
    }

    pub(super) fn format(&self) -> Format {
        self.format
    }

    /// For frames of several buses, which the text format does not tell apart by itself.
    pub(super) fn show_interfaces(&mut self) {
        self.encoder.show_interfaces();
    }

    pub(super) fn decoder(&mut self) -> Option<&mut Decoder> {
        self.encoder.decoder()
    }

    /// `interface` is `agent/interface`, a bare name, or empty if unknown. Flush once the printer `is_full`.
    pub(super) fn queue(
        &mut self,
        time: Option<Timestamp>,
        interface: &str,
        frame: &Frame,
    ) -> io::Result<()> {
        self.has_frames = true;
        self.encoder.push(time, interface, frame, &mut self.batch)
    }

    pub(super) fn is_full(&self) -> bool {
        self.batch.len() >= BATCH_BYTES
    }

    pub(super) fn flush(&mut self) -> io::Result<()> {
        self.release();
        self.write(self.batch.len())
    }

    /// Flushes, unless the reader makes no room for `patience_ms`. Tells whether all has gone.
    pub(super) fn flush_patiently(&mut self, patience_ms: u16) -> io::Result<bool> {
        if self.start.is_some() {
            return self.flush().map(|()| true);
        }
        self.release();
        while !self.batch.is_empty() {
            let mut watched = [PollFd::new(self.output.as_fd(), PollFlags::POLLOUT)];
            if !matches!(nix::poll::poll(&mut watched, patience_ms), Ok(1..)) {
                return Ok(false);
            }
            // A pipe that has any room takes this much without blocking.
            let piece = &self.batch[..self.batch.len().min(libc::PIPE_BUF)];
            let line_end = piece.iter().rposition(|&byte| byte == b'\n').filter(|_| !self.format.is_binary());
            self.write(line_end.map_or(piece.len(), |end| end + 1))?;
        }
        Ok(true)
    }

    pub(super) fn is_on_terminal(&self) -> bool {
        self.output.is_terminal()
    }

    pub(super) fn reader_has_gone(&self) -> bool {
        let mut watched = [PollFd::new(self.output.as_fd(), PollFlags::empty())];
        nix::poll::poll(&mut watched, PollTimeout::ZERO).is_ok_and(|troubled| troubled > 0)
    }

    /// Makes the output a whole file whatever the `outcome`, but lets it replace another only after a good one.
    pub(super) fn finish(mut self, outcome: Outcome, stop: &Stop) -> Outcome {
        self.decoder().into_iter().for_each(Decoder::warn_of_incomplete);
        let ended = if self.has_failed { Ok(()) } else { self.end(stop) };
        let outcome = outcome.and(ended.map_err(Into::into));
        match self.placement.take() {
            Some(placement) if outcome.is_ok() => placement.commit(&self.output),
            Some(placement) if self.has_frames => {
                outcome.map_err(|error| placement.abandon(error, self.has_failed))
            }
            _ => outcome,
        }
    }

    fn end(&mut self, stop: &Stop) -> io::Result<()> {
        let header = self.encoder.finish(&mut self.batch);
        while !self.flush_patiently(LAST_PATIENCE_MS)? && !stop.is_raised() {}
        let Some((header, start)) = header.zip(self.start) else { return Ok(()) };
        self.output.write_all_at(&header, start).map_err(|error| self.failure(error))
    }

    fn release(&mut self) {
        let now = clock::now();
        if now >= self.released_at + HOLD_LIMIT {
            self.encoder.flush(&mut self.batch);
            self.released_at = now;
        }
    }

    fn write(&mut self, length: usize) -> io::Result<()> {
        let written = self.output.write_all(&self.batch[..length]);
        self.batch.drain(..length);
        written.map_err(|error| self.failure(error))
    }

    fn failure(&mut self, error: io::Error) -> io::Error {
        self.has_failed = true;
        io::Error::new(error.kind(), format!("cannot write the output: {error}"))
    }
}
