//! TXN_STEPS: a batch of records, each a step or a piece of an ISO-TP step.

use zerocopy::little_endian::{U32, U64};
use zerocopy::{FromBytes, IntoBytes};

use super::{TransactionId, flags, frame_flags, frame_from};
use crate::can::{Frame, Id};
use crate::wire::addressing::id_from;
use crate::wire::{self, Channel, Malformed, Message};

const MAX_BATCH_BYTES: usize = 400;
/// The longest piece of a message that needs no padding.
const PIECE_BYTES: usize = 248;
const ALIGNMENT: usize = 8;

message!(BatchHead = 0x44, 16, {
    channel: Channel,
    count: u8,
    id: TransactionId,
    first_step: U32,
    flags: u8,
    reserved: [u8; 3],
});

const NO_STEP_FOLLOWS: u8 = 1;

layout!(RecordHead, 8, { template: u8, flags: u8, length: u8, frame_flags: u8, word: U32 });

const HAS_EXPECTED: u8 = 1;
const WAIT_ONLY: u8 = 1 << 1;
const LAST: u8 = 1 << 2;
const MESSAGE: u8 = 1 << 3;
const CONTINUED: u8 = 1 << 4;

/// What a step sends.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Content<'a> {
    Frame(Frame),
    /// Nothing. With an ISO-TP template, flow control goes to this id.
    Wait(Id),
    /// All or a piece of an ISO-TP message.
    Message {
        id: Id,
        bytes: &'a [u8],
        is_continued: bool,
    },
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Record<'a> {
    pub template: u8,
    pub content: Content<'a>,
    /// Replaces the data value of the template's success pattern.
    pub expected: Option<u64>,
}

impl<'a> Record<'a> {
    /// What it counts against the window.
    pub(crate) fn size(&self) -> usize {
        self.pieces().map(|piece| piece.piece_size()).sum()
    }

    fn piece_size(&self) -> usize {
        size_of::<RecordHead>()
            + self.data().len().next_multiple_of(ALIGNMENT)
            + self.expected.map_or(0, |_| 8)
    }

    fn data(&self) -> &[u8] {
        match &self.content {
            Content::Frame(frame) => frame.payload(),
            Content::Wait(_) => &[],
            Content::Message { bytes, .. } => bytes,
        }
    }

    fn is_continued(&self) -> bool {
        matches!(self.content, Content::Message { is_continued: true, .. })
    }

    /// The record itself, or as many as its message needs.
    fn pieces(self) -> impl Iterator<Item = Self> {
        let mut rest = Some(self);
        std::iter::from_fn(move || {
            let record = rest.take()?;
            let Content::Message { id, bytes, is_continued } = record.content else { return Some(record) };
            let Some((piece, bytes @ [_, ..])) = bytes.split_at_checked(PIECE_BYTES) else {
                return Some(record);
            };
            rest = Some(Self { content: Content::Message { id, bytes, is_continued }, ..record });
            Some(Self {
                content: Content::Message { id, bytes: piece, is_continued: true },
                expected: None,
                ..record
            })
        })
    }

    fn encode(&self, out: &mut Vec<u8>) {
        let (kind, frame_flags, word) = match &self.content {
            Content::Frame(frame) => (0, frame_flags(frame), frame.word()),
            Content::Wait(id) => (WAIT_ONLY, 0, id.word()),
            Content::Message { id, .. } => (MESSAGE, 0, id.word()),
        };
        let flags =
            kind | flags(&[(self.expected.is_some(), HAS_EXPECTED), (self.is_continued(), CONTINUED)]);
        let length = self.data().len() as u8;
        out.extend(
            RecordHead { template: self.template, flags, length, frame_flags, word: word.into() }.as_bytes(),
        );
        out.extend(self.data());
        out.resize(out.len().next_multiple_of(ALIGNMENT), 0);
        out.extend(self.expected.iter().flat_map(|value| value.to_le_bytes()));
    }

    /// The record at the start of `bytes`, whether it is marked as the last, and what follows it.
    fn decode(bytes: &'a [u8]) -> Option<(Self, bool, &'a [u8])> {
        let (head, rest) = RecordHead::read_from_prefix(bytes).ok()?;
        let (padded, mut rest) =
            rest.split_at_checked(usize::from(head.length).next_multiple_of(ALIGNMENT))?;
        let (data, mut expected) = (&padded[..head.length.into()], None);
        if head.flags & HAS_EXPECTED != 0 {
            let (value, after) = U64::read_from_prefix(rest).ok()?;
            (expected, rest) = (Some(value.get()), after);
        }
        let is_continued = head.flags & CONTINUED != 0;
        let content = match (head.flags & (WAIT_ONLY | MESSAGE), data) {
            _ if is_continued && head.flags & (MESSAGE | HAS_EXPECTED | LAST) != MESSAGE => return None,
            (0, _) => Content::Frame(frame_from(head.word.get(), head.frame_flags, data)?),
            (WAIT_ONLY, []) => Content::Wait(id_from(head.word)?),
            (MESSAGE, [_, ..]) => Content::Message { id: id_from(head.word)?, bytes: data, is_continued },
            _ => return None,
        };
        Some((Self { template: head.template, content, expected }, head.flags & LAST != 0, rest))
    }
}

/// A TXN_STEPS whose records are all well formed.
#[derive(Debug, PartialEq, Eq)]
pub(crate) struct Batch<'a> {
    pub first_step: u32,
    /// Each with what it counts against the window.
    pub records: Vec<(Record<'a>, u32)>,
    /// No step follows, as the batch or its last record says.
    pub is_last: bool,
}

impl<'a> Batch<'a> {
    pub(crate) const KIND: u8 = BatchHead::KIND;

    pub(crate) fn decode(message: &'a [u8]) -> Result<Self, Malformed> {
        let (head, mut rest) = wire::decode_with_rest::<BatchHead>(message)?;
        let (mut records, mut has_ended) = (Vec::with_capacity(head.count.into()), false);
        for _ in 0..head.count {
            let (record, is_last, after) = Record::decode(rest)
                .filter(|_| !has_ended)
                .ok_or(Malformed { kind: Self::KIND, reason: "a record is invalid" })?;
            records.push((record, (rest.len() - after.len()) as u32));
            (has_ended, rest) = (is_last, after);
        }
        let is_last = has_ended || head.flags & NO_STEP_FOLLOWS != 0;
        Ok(Self { first_step: head.first_step.get(), records, is_last })
    }

    /// The length of a message's records, without reading them.
    pub(crate) fn body_bytes(message: &[u8]) -> Result<u32, Malformed> {
        wire::decode_with_rest::<BatchHead>(message).map(|(_, records)| records.len() as u32)
    }

    pub(crate) fn record_bytes(&self) -> u32 {
        self.records.iter().map(|(_, size)| size).sum()
    }
}

/// Packs one transaction's steps into as few batches as they need.
#[derive(Debug)]
pub(crate) struct BatchWriter {
    head: BatchHead,
    records: Vec<u8>,
    steps: u32,
}

impl BatchWriter {
    pub(crate) fn new(channel: Channel, id: TransactionId) -> Self {
        Self { head: BatchHead { channel, id, ..BatchHead::default() }, records: Vec::new(), steps: 0 }
    }

    /// Adds a whole step. Batches that it fills go to `out`.
    pub(crate) fn push(&mut self, step: Record<'_>, out: &mut Vec<u8>) {
        for piece in step.pieces() {
            if self.records.len() + piece.piece_size() > MAX_BATCH_BYTES {
                self.flush(out);
            }
            piece.encode(&mut self.records);
            self.head.count += 1;
            self.steps = self.steps.wrapping_add((!piece.is_continued()).into());
        }
    }

    /// Appends the batch that has been started, if there is one.
    pub(crate) fn flush(&mut self, out: &mut Vec<u8>) {
        if !self.records.is_empty() {
            self.write(0, out);
        }
    }

    /// Appends the batch that says that no step follows.
    pub(crate) fn finish(&mut self, out: &mut Vec<u8>) {
        self.write(NO_STEP_FOLLOWS, out);
    }

    fn write(&mut self, flags: u8, out: &mut Vec<u8>) {
        wire::encode(Batch::KIND, 0, &[BatchHead { flags, ..self.head }.as_bytes(), &self.records], out);
        self.records.clear();
        (self.head.count, self.head.first_step) = (0, self.steps.into());
    }
}
