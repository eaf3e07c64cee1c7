//! The reader of every format.

use std::io::Read;
use std::path::Path;

use super::error::{Error, Fault};
use super::input::Input;
use super::pace::MAX_DISORDER_MICROS;
use super::source::{Entry, Source, Warnings};
use super::{Record, open};
use crate::can::Timestamp;

/// The frames of a log, in constant memory. The format is told from the content.
///
/// After an error that [is local](Error::is_local), reading may go on. Doubts about a file, such as a date that is
/// not understood, go to the `log` crate as warnings.
pub struct Reader {
    /// `None` after the end.
    source: Option<Box<dyn Source>>,
    warnings: Warnings,
    /// What is added to each time, so that none is negative.
    shift: i64,
    frames: u64,
    events: u64,
}

impl Reader {
    /// Reads a file or a pipe.
    pub fn open(path: impl AsRef<Path>) -> Result<Self, Error> {
        Self::from_source(&path.as_ref().display().to_string(), open::path(path.as_ref()))
    }

    /// Reads `input`, which errors call `name`. MDF is first copied to a temporary file.
    pub fn new(name: &str, input: impl Read + Send + 'static) -> Result<Self, Error> {
        Self::from_source(name, Input::new(input).map_err(Fault::from).and_then(open::stream))
    }

    fn from_source(name: &str, source: Result<Box<dyn Source>, Fault>) -> Result<Self, Error> {
        let source = Some(source.map_err(|fault| fault.into_error(name, 0))?);
        Ok(Self { source, warnings: Warnings::new(name), shift: 0, frames: 0, events: 0 })
    }

    /// How many lines or records so far were no CAN frames: status, statistics, the traffic of other buses.
    pub fn events(&self) -> u64 {
        self.events
    }

    /// For a file that has been read before.
    pub(super) fn mute(&mut self) {
        self.warnings.is_muted = true;
    }

    #[cfg(test)]
    pub(super) fn warnings(&self) -> &[&'static str] {
        &self.warnings.given
    }

    fn timestamp(&mut self, micros: i64) -> Timestamp {
        let shifted = micros.saturating_add(self.shift);
        if shifted < 0 && (self.shift == 0 || shifted.unsigned_abs() > MAX_DISORDER_MICROS) {
            self.shift = micros.saturating_neg();
            self.warnings
                .warn("it has negative times and no date to count from, so the first of them becomes zero");
        }
        Timestamp::from_micros(shifted.max(0).unsigned_abs())
    }
}

impl Iterator for Reader {
    type Item = Result<Record, Error>;

    fn next(&mut self) -> Option<Self::Item> {
        loop {
            match self.source.as_mut()?.next(&mut self.warnings) {
                Ok(Some(Entry::Frame { time, interface, frame })) => {
                    self.frames += 1;
                    return Some(Ok(Record {
                        time: time.map(|micros| self.timestamp(micros)),
                        interface,
                        frame,
                    }));
                }
                Ok(Some(Entry::Event)) => self.events += 1,
                Ok(Some(Entry::Nothing)) => {}
                Ok(None) => self.source = None,
                Err(fault) => {
                    if matches!(fault, Fault::File(_) | Fault::Truncated(_)) {
                        self.source = None;
                    }
                    return Some(Err(fault.into_error(&self.warnings.file, self.frames)));
                }
            }
        }
    }
}

impl std::fmt::Debug for Reader {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        out.debug_struct("Reader").field("file", &self.warnings.file).finish_non_exhaustive()
    }
}
