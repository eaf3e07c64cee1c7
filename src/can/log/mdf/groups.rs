//! Finding the groups that hold CAN frames.

use std::collections::BTreeSet;

use zerocopy::little_endian::{F64, U16, U64};

use super::blocks::{Block, Blocks, damaged};
use super::fields::{Field, FrameFields};
use super::{ChannelFields, ChannelGroupFields, DATA_FRAME, ERROR_FRAME, REMOTE_FRAME, channel};
use crate::can::Kind;
use crate::can::log::error::Fault;
use crate::can::log::input::check_size;

/// Some loggers store every decoded signal beside the frames.
const MAX_BLOCKS: usize = 1 << 20;
const MAX_CHANNEL_GROUPS: usize = 1 << 16;
const MAX_NESTING: usize = 2;
/// A flag of a channel group whose records are the values of another's channel.
const HOLDS_VALUES: u16 = 1;

/// Types of conversion.
const IDENTITY: u8 = 0;
const LINEAR: u8 = 1;
const RATIONAL: u8 = 2;

pub(super) struct DataGroup {
    pub data: u64,
    /// The length of the id before each record. It is zero if there is one kind of record.
    pub id_bytes: usize,
    /// In the order of their ids.
    pub groups: Vec<ChannelGroup>,
}

pub(super) struct ChannelGroup {
    pub address: u64,
    pub record_id: u64,
    /// `None` if each record has its length before it.
    pub record_bytes: Option<usize>,
    pub frames: Option<Box<Frames>>,
}

pub(super) struct Frames {
    pub kind: Kind,
    pub fields: FrameFields,
    /// Where the data is, if a record has only its offset: a block, a list or a channel group.
    pub values: Option<u64>,
}

/// Walks the description of a file, and no block of it twice.
pub(super) struct Survey<'a> {
    blocks: &'a mut Blocks,
    pub visited: BTreeSet<u64>,
    channel_groups: usize,
    /// Records of groups that are left unread.
    pub other_records: u64,
}

#[derive(Default)]
struct Channels {
    kind: Option<Kind>,
    fields: FrameFields,
    values: Option<u64>,
    has_strange_time: bool,
}

impl<'a> Survey<'a> {
    pub(super) fn new(blocks: &'a mut Blocks) -> Self {
        Self { blocks, visited: BTreeSet::new(), channel_groups: 0, other_records: 0 }
    }

    /// Calls `each` for the blocks of a chain, in which the first link of each leads to the next.
    fn follow(
        &mut self,
        mut address: u64,
        id: &[u8; 4],
        mut each: impl FnMut(&mut Self, &Block) -> Result<(), Fault>,
    ) -> Result<(), Fault> {
        while address != 0 {
            if !self.visited.insert(address) || self.visited.len() > MAX_BLOCKS {
                return Err(damaged(address, "its links have no end"));
            }
            let block = self.blocks.expect(address, id)?;
            each(self, &block)?;
            address = self.blocks.link(&block, 0)?;
        }
        Ok(())
    }

    /// Appends the data groups that have frames. Those before a fault are kept.
    pub(super) fn data_groups(&mut self, header: &Block, found: &mut Vec<DataGroup>) -> Result<(), Fault> {
        let first = self.blocks.link(header, 0)?;
        self.follow(first, b"##DG", |survey, block| {
            let (mut groups, mut records) = (Vec::new(), 0_u64);
            let (first, data) = (survey.blocks.link(block, 1)?, survey.blocks.link(block, 2)?);
            survey.follow(first, b"##CG", |survey, block| {
                let fields: ChannelGroupFields = survey.blocks.value(block.body)?;
                records = records.saturating_add(fields.records.get());
                groups.push(survey.channel_group(block, &fields)?);
                Ok(())
            })?;
            let id_bytes = survey.blocks.value::<u8>(block.body)?.into();
            if groups.iter().all(|group| group.frames.is_none()) {
                survey.other_records = survey.other_records.saturating_add(records);
            } else if id_bytes > 8 || id_bytes == 0 && groups.len() > 1 {
                return Err(damaged(block.address, "the records of a group cannot be told apart"));
            } else {
                groups.sort_by_key(|group| group.record_id);
                found.push(DataGroup { data, id_bytes, groups });
            }
            survey.visited.insert(data);
            Ok(())
        })
    }

    fn channel_group(&mut self, block: &Block, fields: &ChannelGroupFields) -> Result<ChannelGroup, Fault> {
        self.channel_groups += 1;
        if self.channel_groups > MAX_CHANNEL_GROUPS {
            return Err(Fault::invalid(format!("it claims more than {MAX_CHANNEL_GROUPS} groups")));
        }
        let (address, record_id) = (block.address, fields.record_id.get());
        if fields.flags.get() & HOLDS_VALUES != 0 {
            return Ok(ChannelGroup { address, record_id, record_bytes: None, frames: None });
        }
        let bytes = u64::from(fields.data_bytes.get()) + u64::from(fields.invalidation_bytes.get());
        let (mut channels, first) = (Channels::default(), self.blocks.link(block, 1)?);
        self.channels(first, 0, &mut channels)?;
        let Channels { kind, fields, values, has_strange_time } = channels;
        let has_parts = |kind: &Kind| match kind {
            Kind::Error => true,
            Kind::Remote => fields.id.is_some(),
            Kind::Classic | Kind::Fd => fields.id.is_some() && fields.data.is_some(),
        };
        let frames = kind.filter(has_parts).map(|kind| Box::new(Frames { kind, fields, values }));
        if frames.is_some() && (has_strange_time || bytes == 0) {
            return Err(damaged(address, "a group's records are empty, or its times are not linear"));
        }
        Ok(ChannelGroup { address, record_id, record_bytes: Some(check_size("a record", bytes)?), frames })
    }

    fn channels(&mut self, first: u64, depth: usize, found: &mut Channels) -> Result<(), Fault> {
        self.follow(first, b"##CN", |survey, block| {
            let (name, fields) =
                (survey.blocks.name(block, 2)?, survey.blocks.value::<ChannelFields>(block.body)?);
            let kinds =
                [(DATA_FRAME, Kind::Classic), (REMOTE_FRAME, Kind::Remote), (ERROR_FRAME, Kind::Error)];
            let named = kinds.iter().find(|(known, _)| name.split('.').any(|part| part == *known));
            if matches!(fields.kind, channel::MASTER | channel::VIRTUAL_MASTER) {
                let linear = survey.conversion(block)?;
                (found.fields.time, found.has_strange_time) =
                    (Some(Field::new(&fields, linear)), linear.is_none());
                return Ok(());
            }
            if named.is_none() && depth == 0 {
                return Ok(());
            }
            found.kind = found.kind.or(named.map(|&(_, kind)| kind));
            let part = name.rsplit('.').next().unwrap_or_default();
            let mut field = Field::new(&fields, survey.conversion(block)?);
            if let address @ 1.. = survey.blocks.link(block, 1)? {
                let composition = survey.blocks.block(address)?;
                if &composition.id == b"##CA" {
                    let elements: U64 = survey.blocks.value(composition.body.saturating_add(16))?;
                    field.bits = field.bits.saturating_mul(elements.get().try_into().unwrap_or(u32::MAX));
                } else if depth < MAX_NESTING && found.fields.slot(part).is_none() {
                    survey.channels(address, depth + 1, found)?;
                }
            }
            if let Some(slot @ None) = found.fields.slot(part) {
                *slot = Some(field);
                if part == "DataBytes" && fields.kind == channel::VARIABLE_LENGTH {
                    found.values = Some(survey.blocks.link(block, 5)?);
                }
            }
            Ok(())
        })
    }

    /// A channel's offset and factor, unless it has a table or a formula.
    fn conversion(&mut self, channel: &Block) -> Result<Option<[f64; 2]>, Fault> {
        let address @ 1.. = self.blocks.link(channel, 4)? else { return Ok(Some([0.0, 1.0])) };
        let block = self.blocks.expect(address, b"##CC")?;
        let kind = self.blocks.value::<U16>(block.body)?.get() as u8;
        let parameters = block.body + 24;
        Ok(match kind {
            IDENTITY => Some([0.0, 1.0]),
            LINEAR => Some(self.blocks.value::<[F64; 2]>(parameters)?.map(F64::get)),
            RATIONAL => match self.blocks.value::<[F64; 6]>(parameters)?.map(F64::get) {
                [0.0, factor, offset, 0.0, 0.0, divisor] => Some([offset / divisor, factor / divisor]),
                _ => None,
            },
            _ => None,
        })
    }
}
