//! One message of a database.

use super::layout::{Layout, quoted};
use crate::base::Printable;
use crate::can::j1939::{Header, TRANSPORT_GROUPS};
use crate::can::{Filter, Id};

/// What a DBC file says of one id.
#[derive(Debug)]
pub struct Message {
    pub(super) id: Id,
    pub(super) name: String,
    length: usize,
    /// What its id says, if it is matched by parameter group.
    pub(super) j1939: Option<Header>,
    pub(super) signals: Vec<Layout>,
    /// Escaped once, and not for each frame.
    pub(super) printable_name: String,
    pub(super) json_start: String,
}

/// What a DBC file says of one signal.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct SignalInfo<'a> {
    /// Its long name, if the file gives one.
    pub name: &'a str,
    /// Absent if the file's is empty.
    pub unit: Option<&'a str>,
}

impl Message {
    pub(super) fn new(
        id: Id,
        name: &str,
        length: usize,
        j1939: Option<Header>,
        signals: Vec<Layout>,
    ) -> Self {
        let printable_name = Printable(name).to_string();
        let json_start = format!(r#","message":{},"signals":{{"#, quoted(name));
        Self { id, name: name.to_owned(), length, j1939, signals, printable_name, json_start }
    }

    /// The id in the file. A J1939 message also matches the others of its parameter group.
    pub fn id(&self) -> Id {
        self.id
    }

    /// Its long name, if the file gives one.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// All its signals, in the order of the file.
    pub fn signals(&self) -> impl Iterator<Item = SignalInfo<'_>> {
        self.signals.iter().map(|layout| SignalInfo { name: &layout.name, unit: layout.unit() })
    }

    /// Filters that pass every frame which may carry it: for a long J1939 message, all transfers too.
    pub fn filters(&self) -> Vec<Filter> {
        let Some(header) = self.j1939 else { return vec![Filter::exact(self.id)] };
        let transport = TRANSPORT_GROUPS.into_iter().filter(|_| self.length > 8);
        [header.pgn].into_iter().chain(transport).map(|pgn| pgn.filter()).collect()
    }
}
