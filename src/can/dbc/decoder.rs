//! A database applied to streams of frames.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::Arc;

use super::{Database, Decoded, Encoding, Error, LoadOptions};
use crate::base::Printable;
use crate::can::j1939::{Header, Reassembler, TRANSPORT_GROUPS};
use crate::can::{Frame, Timestamp};

/// As many as a client can open.
const MAX_BUSES: usize = 128;

/// Decodes the frames of one bus or several, in their order.
///
/// It follows J1939's BAM and RTS/CTS transfers by listening, 256 at a time on each of 128 buses. Only the
/// start of a transfer allocates.
#[derive(Debug)]
pub struct Decoder {
    database: Arc<Database>,
    buses: BTreeMap<String, Reassembler>,
    /// Transfers of the buses that had to make room for others.
    displaced: u64,
    has_suggested_j1939: bool,
    is_thinned: bool,
}

impl Decoder {
    /// A decoder of its own database, or of one that it shares.
    pub fn new(database: impl Into<Arc<Database>>) -> Self {
        Self {
            database: database.into(),
            buses: BTreeMap::new(),
            displaced: 0,
            has_suggested_j1939: false,
            is_thinned: false,
        }
    }

    /// What `--dbc`, `--dbc-encoding` and `--j1939` ask for, if anything.
    pub(crate) fn for_files(
        files: &[PathBuf],
        encoding: Option<Encoding>,
        j1939: bool,
    ) -> Result<Option<Self>, Error> {
        if files.is_empty() && !j1939 {
            return Ok(None);
        }
        Ok(Some(Self::new(LoadOptions::new().encoding(encoding).j1939(j1939).load(files)?)))
    }

    /// Says that the frames are only a sample, as with [`every`](crate::client::OpenOptions::every). Nothing is then
    /// reassembled, since packets that seem to follow each other may be of different transfers.
    #[must_use]
    pub fn thinned(mut self, is_thinned: bool) -> Self {
        self.is_thinned = is_thinned;
        self
    }

    /// The messages that it knows.
    pub fn database(&self) -> &Arc<Database> {
        &self.database
    }

    /// What the next frame of `bus` means, as [`Database::decode`] tells it. The last frame of a J1939 transfer
    /// gives the whole message instead.
    ///
    /// `bus` is any name that keeps buses apart. `time` ends transfers that have fallen silent.
    pub fn decode<'a>(
        &'a mut self,
        bus: &str,
        time: Option<Timestamp>,
        frame: &'a Frame,
    ) -> Option<Decoded<'a>> {
        let Some(decoded) = self.database.decode(frame) else {
            self.has_suggested_j1939 = self.has_suggested_j1939 || suggest_j1939(&self.database, frame);
            return None;
        };
        let Some(header) =
            decoded.header.filter(|header| !self.is_thinned && TRANSPORT_GROUPS.contains(&header.pgn))
        else {
            return Some(decoded);
        };
        if !self.buses.contains_key(bus) {
            if self.buses.len() >= MAX_BUSES
                && let Some((_, mut other)) = self.buses.pop_last()
            {
                other.interrupt();
                self.displaced += other.incomplete();
            }
            self.buses.insert(bus.to_owned(), Reassembler::default());
        }
        let whole = self.buses.get_mut(bus)?.handle_frame(header, frame.data(), time);
        Some(whole.map_or(decoded, |(header, data)| self.database.decode_transfer(header, data)))
    }

    /// Call it when frames of `bus` were lost, so that the halves of two transfers are not joined.
    pub fn interrupt(&mut self, bus: &str) {
        self.buses.get_mut(bus).into_iter().for_each(Reassembler::interrupt);
    }

    /// How many J1939 transfers were announced and then aborted, interrupted or malformed.
    pub fn incomplete_transfers(&self) -> u64 {
        self.displaced + self.buses.values().map(Reassembler::incomplete).sum::<u64>()
    }

    /// For the end of a run, after which the transfers that are still open cannot finish either.
    pub(crate) fn warn_of_incomplete(&mut self) {
        self.buses.values_mut().for_each(Reassembler::interrupt);
        if let count @ 1.. = self.incomplete_transfers() {
            log::warn!("J1939 transfers that were incomplete, and not decoded: {count}");
        }
    }
}

/// Warns if an unknown frame would be known by its parameter group, and tells whether it did.
fn suggest_j1939(database: &Database, frame: &Frame) -> bool {
    let header = Header::of(frame.id()).filter(|_| !frame.data().is_empty());
    let Some(message) = header.and_then(|header| database.group(header.pgn).next()) else { return false };
    log::warn!(
        "{} is not decoded, but has the parameter group of {} ({}); if this bus is J1939, give --j1939, or \
         `j1939 = true` in a gateway",
        frame.id(),
        Printable(&message.name),
        message.id
    );
    true
}
