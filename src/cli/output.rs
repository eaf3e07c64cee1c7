//! Frames on standard output.

use std::error::Error;
use std::io::{self, Write};
use std::path::Path;

use crate::can::dbc::Database;
use crate::can::log::{Format, Line};
use crate::can::{Frame, Timestamp};

/// Lines are written out once they fill this much.
const BATCH_BYTES: usize = 32 << 10;

/// Prints frames in batches of whole lines. Call `flush` before waiting for more, and at the end.
pub(super) struct Printer {
    format: Format,
    database: Option<Database>,
    batch: Vec<u8>,
}

impl Printer {
    pub(super) fn new(format: Format, dbc: Option<&Path>) -> Result<Self, Box<dyn Error>> {
        if format == Format::Log && dbc.is_some() {
            return Err("the log format has no room for signals; use --dbc with --format text or json".into());
        }
        Ok(Self::with_database(format, dbc.map(Database::load).transpose()?))
    }

    pub(super) fn with_database(format: Format, database: Option<Database>) -> Self {
        Self { format, database, batch: Vec::with_capacity(2 * BATCH_BYTES) }
    }

    /// `interface` is `agent/interface`, a bare name, or empty if unknown.
    pub(super) fn print(
        &mut self,
        time: impl Into<Option<Timestamp>>,
        interface: &str,
        frame: &Frame,
    ) -> io::Result<()> {
        let decoded = self.database.as_ref().and_then(|database| database.decode(frame));
        Line { time: time.into(), interface, frame, decoded: decoded.as_ref() }
            .write(self.format, &mut self.batch);
        if self.batch.len() >= BATCH_BYTES { self.flush() } else { Ok(()) }
    }

    pub(super) fn flush(&mut self) -> io::Result<()> {
        let written = io::stdout().write_all(&self.batch);
        self.batch.clear();
        written.map_err(|error| io::Error::new(error.kind(), format!("cannot write the output: {error}")))
    }
}
