//! Templates, which say what a step waits for, and the roster of nodes that some of them count.

use std::time::Duration;

use zerocopy::little_endian::{U32, U64};

use super::{TransactionId, filled, flags, millis, span};
use crate::can::{Filter, Frame, Id, isotp};
use crate::wire::Channel;
use crate::wire::addressing::{Addressing, id_from};

pub(crate) const MAX_TEMPLATES: usize = 16;
const MAX_NODES: usize = 64;

/// A test of a frame's id and first eight bytes, or of an ISO-TP message's. Missing bytes count as zeros.
///
/// ```
/// use canhub::can::{Filter, Id};
/// use canhub::client::Pattern;
///
/// let accepted = Pattern::new(Filter::exact(Id::standard(0x7E8)?)).byte(1, 0x50);
/// assert!(accepted.matches(&"7E8#025003".parse()?));
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Pattern {
    pub(crate) ids: Filter,
    /// Byte 0 is the lowest.
    pub(crate) mask: u64,
    pub(crate) value: u64,
}

impl Pattern {
    /// Matches any data on the ids that the filter passes. A transaction refuses an inverted filter.
    pub fn new(ids: Filter) -> Self {
        Self { ids, mask: 0, value: 0 }
    }

    /// Also requires a byte to have this value.
    ///
    /// # Panics
    /// If `index` is 8 or more.
    #[must_use]
    pub fn byte(self, index: usize, value: u8) -> Self {
        self.bits(index, 0xFF, value)
    }

    /// Also requires the bits of `mask` in a byte to be as in `value`.
    ///
    /// # Panics
    /// If `index` is 8 or more.
    #[must_use]
    pub fn bits(self, index: usize, mask: u8, value: u8) -> Self {
        assert!(index < 8, "a pattern sees bytes 0 to 7");
        let [mask, value] = [mask, value & mask].map(|byte| u64::from(byte) << (8 * index));
        Self { mask: self.mask | mask, value: self.value & !mask | value, ..self }
    }

    /// Whether `frame` passes the test.
    pub fn matches(&self, frame: &Frame) -> bool {
        self.ids.matches(frame) && (Self::word_of(frame.data()) ^ self.value) & self.mask == 0
    }

    /// What a pattern sees of `data`.
    pub(crate) fn word_of(data: &[u8]) -> u64 {
        u64::from_le_bytes(filled(data))
    }
}

layout!(PatternFields, 24, { id: U32, id_mask: U32, mask: U64, value: U64 });

/// What completes a step.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(crate) enum Mode {
    #[default]
    NoWait,
    /// This many matches.
    Count(u8),
    AllNodes,
    AnyNodes(u8),
}

#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub(crate) struct Template {
    pub mode: Mode,
    /// A timeout completes the step.
    pub is_soft: bool,
    pub aborts_on_mismatch: bool,
    /// Without a wait, it limits the tries to send.
    pub timeout: Option<Duration>,
    pub timeout_after_pending: Option<Duration>,
    /// The least time from this step's last frame to the next step's first.
    pub gap: Duration,
    pub success: Option<Pattern>,
    pub failure: Option<Pattern>,
    pub pending: Option<Pattern>,
    /// For steps that are ISO-TP messages: the id of answers, and how frames are made.
    pub isotp: Option<(Id, isotp::Options)>,
}

message!(TemplateMessage = 0x43, 112, {
    channel: Channel,
    number: u8,
    id: TransactionId,
    mode: u8,
    flags: u8,
    count: u8,
    /// A bit for each of `patterns`.
    present: u8,
    timeout_millis: U32,
    gap_micros: U32,
    is_isotp: u8,
    reserved: [u8; 3],
    /// Success, failure and pending.
    patterns: [PatternFields; 3],
    answer_id: U32,
    addressing: Addressing,
    padding: u8,
    pending_millis: U32,
});

impl TemplateMessage {
    const SOFT: u8 = 1;
    const ABORT_ON_MISMATCH: u8 = 1 << 1;

    pub(crate) fn new(channel: Channel, id: TransactionId, number: u8, template: &Template) -> Self {
        let (mode, count) = match template.mode {
            Mode::NoWait => (0, 0),
            Mode::Count(count) => (1, count),
            Mode::AllNodes => (2, 0),
            Mode::AnyNodes(count) => (3, count),
        };
        let patterns = [template.success, template.failure, template.pending];
        let fields = |Pattern { ids, mask, value }| PatternFields {
            id: ids.id().into(),
            id_mask: ids.mask().into(),
            mask: mask.into(),
            value: value.into(),
        };
        Self {
            channel,
            number,
            id,
            mode,
            flags: flags(&[
                (template.is_soft, Self::SOFT),
                (template.aborts_on_mismatch, Self::ABORT_ON_MISMATCH),
            ]),
            count,
            present: flags(&[0, 1, 2].map(|index| (patterns[index].is_some(), 1 << index))),
            timeout_millis: millis(template.timeout.unwrap_or_default()),
            gap_micros: u32::try_from(template.gap.as_nanos().div_ceil(1000)).unwrap_or(u32::MAX).into(),
            is_isotp: template.isotp.is_some().into(),
            patterns: patterns.map(|pattern| pattern.map(fields).unwrap_or_default()),
            answer_id: template.isotp.as_ref().map_or(0, |(id, _)| id.word()).into(),
            addressing: template
                .isotp
                .as_ref()
                .map(|(_, options)| Addressing::new(options))
                .unwrap_or_default(),
            pending_millis: millis(template.timeout_after_pending.unwrap_or_default()),
            ..Self::default()
        }
    }

    /// `None` if a field is invalid, or the fields contradict each other.
    pub(crate) fn to_template(self) -> Option<Template> {
        let mode = match (self.mode, self.count, self.is_isotp) {
            (0, _, _) => Mode::NoWait,
            (1, 1.., _) => Mode::Count(self.count),
            (2, _, 0) => Mode::AllNodes,
            (3, 1.., 0) => Mode::AnyNodes(self.count),
            _ => return None,
        };
        let isotp = match self.is_isotp {
            0 => None,
            1 => Some((id_from(self.answer_id)?, self.addressing.to_options()?)),
            _ => return None,
        };
        let [success, failure, pending] = [0, 1, 2].map(|index| {
            let PatternFields { id, id_mask, mask, value } = self.patterns[index];
            let pattern =
                Pattern { ids: Filter::new(id.get(), id_mask.get()), mask: mask.get(), value: value.get() };
            Some(pattern).filter(|_| self.present & 1 << index != 0)
        });
        let timeout = span(self.timeout_millis);
        (mode == Mode::NoWait || timeout.is_some()).then_some(Template {
            mode,
            is_soft: self.flags & Self::SOFT != 0,
            aborts_on_mismatch: self.flags & Self::ABORT_ON_MISMATCH != 0,
            timeout,
            timeout_after_pending: span(self.pending_millis),
            gap: Duration::from_micros(self.gap_micros.get().into()),
            success,
            failure,
            pending,
            isotp,
        })
    }
}

/// Up to 64 nodes that a step may wait for, and where a frame says which node sent it.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Roster {
    /// Of the four data bytes that hold the node. `None` means that the id does.
    offset: Option<u8>,
    mask: u32,
    shift: u8,
    nodes: Vec<u32>,
}

impl Roster {
    /// The node is in the bits of `mask` in the id, as with 0x7F in CANopen.
    pub fn in_id(mask: u32, nodes: &[u32]) -> Self {
        Self { offset: None, mask, shift: (mask.trailing_zeros() % 32) as u8, nodes: nodes.to_vec() }
    }

    /// The node is in the bits of `mask` in the four data bytes from `offset` on, of which the first is lowest.
    pub fn in_data(offset: u8, mask: u32, nodes: &[u32]) -> Self {
        Self { offset: Some(offset), ..Self::in_id(mask, nodes) }
    }

    pub(crate) fn is_valid(&self) -> bool {
        let are_distinct =
            || self.nodes.iter().enumerate().all(|(index, node)| !self.nodes[..index].contains(node));
        (1..=MAX_NODES).contains(&self.nodes.len()) && self.shift < 32 && are_distinct()
    }

    pub(crate) fn size(&self) -> usize {
        self.nodes.len()
    }

    pub(crate) fn node_of(&self, frame: &Frame) -> u32 {
        let bytes =
            |offset: u8| u32::from_le_bytes(filled(frame.data().get(offset.into()..).unwrap_or_default()));
        (self.offset.map_or(frame.id().value(), bytes) & self.mask) >> self.shift
    }

    /// The bit of the frame's node in a bitmap, or 0 for a stranger.
    pub(crate) fn bit_of(&self, frame: &Frame) -> u64 {
        let sender = self.node_of(frame);
        self.nodes.iter().position(|node| *node == sender).map_or(0, |index| 1 << index)
    }

    /// The nodes whose bits are clear.
    pub(crate) fn missing(&self, answered: u64) -> Vec<u32> {
        self.nodes
            .iter()
            .zip(0..u64::BITS)
            .filter(|(_, bit)| answered >> bit & 1 == 0)
            .map(|(node, _)| *node)
            .collect()
    }
}

layout!(RosterFields, 264, { mask: U32, shift: u8, offset: u8, count: u8, reserved: u8, nodes: [[U32; 32]; 2] });

codes!(Source { Id = 1, Data = 2 });

impl RosterFields {
    pub(super) fn to_roster(self, source: u8) -> Option<Roster> {
        let offset = Some(self.offset).filter(|_| Source::from_code(source) == Some(Source::Data));
        let nodes =
            self.nodes.as_flattened().get(..self.count.into())?.iter().map(|node| node.get()).collect();
        let roster = Roster { offset, mask: self.mask.get(), shift: self.shift, nodes };
        Source::from_code(source).and(Some(roster)).filter(Roster::is_valid)
    }
}

message!(RosterMessage = 0x48, 272, { channel: Channel, source: u8, id: TransactionId, fields: RosterFields });

impl RosterMessage {
    pub(crate) fn new(channel: Channel, id: TransactionId, roster: &Roster) -> Self {
        let mut fields = RosterFields {
            mask: roster.mask.into(),
            shift: roster.shift,
            offset: roster.offset.unwrap_or_default(),
            ..RosterFields::default()
        };
        for (field, node) in fields.nodes.as_flattened_mut().iter_mut().zip(&roster.nodes) {
            *field = (*node).into();
            fields.count += 1;
        }
        let source = if roster.offset.is_some() { Source::Data } else { Source::Id };
        Self { channel, source: source.into(), id, fields }
    }

    pub(crate) fn to_roster(self) -> Option<Roster> {
        self.fields.to_roster(self.source)
    }
}
