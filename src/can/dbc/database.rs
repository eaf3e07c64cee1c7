//! Which message a frame is.

use foldhash::HashMap;

use super::{Decoded, Message};
use crate::can::j1939::{Header, NULL_ADDRESS, Pgn};
use crate::can::{Frame, Id, Kind};

/// The messages of DBC files. [`LoadOptions`](super::LoadOptions) reads several into one.
#[derive(Debug, Default)]
pub struct Database {
    pub(super) messages: Vec<Message>,
    /// Both hold places in `messages`. Every extended id has a group, whether or not it is J1939's.
    by_id: HashMap<Id, usize>,
    by_group: HashMap<Pgn, Vec<usize>>,
    /// Whether extended ids that no message claims are J1939's.
    has_j1939: bool,
}

impl Database {
    pub(super) fn new(has_j1939: bool) -> Self {
        Self { has_j1939, ..Self::default() }
    }

    /// Tells which message it replaces, if one has the same id.
    pub(super) fn insert(&mut self, message: Message) -> Option<Message> {
        self.has_j1939 |= message.j1939.is_some();
        if let Some(&index) = self.by_id.get(&message.id) {
            return Some(std::mem::replace(&mut self.messages[index], message));
        }
        self.by_id.insert(message.id, self.messages.len());
        if let Some(header) = Header::of(message.id) {
            self.by_group.entry(header.pgn).or_default().push(self.messages.len());
        }
        self.messages.push(message);
        None
    }

    /// In the order of the files.
    pub fn messages(&self) -> &[Message] {
        &self.messages
    }

    /// What one data frame means by itself. A [`Decoder`](super::Decoder) also follows J1939 transfers.
    ///
    /// An exact id is tried first, and then a J1939 message of the same parameter group. Where J1939 is in use,
    /// an unknown extended id still gives its [`Header`].
    pub fn decode<'a>(&'a self, frame: &'a Frame) -> Option<Decoded<'a>> {
        if !matches!(frame.kind(), Kind::Classic | Kind::Fd) {
            return None;
        }
        let header = Header::of(frame.id());
        let (message, header) = match self.by_id.get(&frame.id()).map(|&index| &self.messages[index]) {
            Some(message) => (Some(message), message.j1939),
            None => (self.closest(header.filter(|_| self.has_j1939)?), header),
        };
        Some(Decoded { message, header, data: frame.data(), is_reassembled: false })
    }

    /// What a J1939 message means that came in a transfer.
    pub(crate) fn decode_transfer<'a>(&'a self, header: Header, data: &'a [u8]) -> Decoded<'a> {
        Decoded { message: self.closest(header), header: Some(header), data, is_reassembled: true }
    }

    /// A group may have a message for each sender. One that names no sender is for all the others.
    fn closest(&self, header: Header) -> Option<&Message> {
        let likeness = |own: Header| {
            (own.source == header.source, own.destination == header.destination, own.source == NULL_ADDRESS)
        };
        let candidates = self.group(header.pgn).filter(|message| message.j1939.is_some());
        candidates.max_by_key(|message| message.j1939.map(likeness))
    }

    pub(super) fn group(&self, pgn: Pgn) -> impl Iterator<Item = &Message> {
        self.by_group.get(&pgn).into_iter().flatten().map(|&index| &self.messages[index])
    }
}
