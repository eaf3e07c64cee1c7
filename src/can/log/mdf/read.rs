//! Reading the records of all data groups side by side, oldest first.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use super::blocks::{Blocks, Seekable, damaged};
use super::fields::Row;
use super::groups::{ChannelGroup, DataGroup, Frames, Survey};
use super::stream::Stream;
use super::{HEADER_ADDRESS, Identification, UNFINALISED, undone};
use crate::can::log::error::{Cause, Fault};
use crate::can::log::fields::Channels;
use crate::can::log::source::{Entry, Source, Warnings};

pub(in crate::can::log) struct Mdf {
    context: Context,
    lanes: Vec<Lane>,
    /// The time of each waiting entry, and its lane.
    order: BinaryHeap<Reverse<(Option<i64>, usize)>>,
    /// Lanes whose next entry has yet to be read.
    hungry: Vec<usize>,
    has_other_records: bool,
    /// Why a lane ended early, which is told when the others have ended too.
    fault: Option<Fault>,
}

/// What the lanes share.
struct Context {
    blocks: Blocks,
    start_nanos: u64,
    is_unfinalised: bool,
    has_value_offsets: bool,
    channels: Channels,
}

impl Mdf {
    pub(in crate::can::log) fn new(file: Box<dyn Seekable>) -> Result<Self, Fault> {
        let mut blocks = Blocks::new(file)?;
        let identification: Identification = blocks.value(0)?;
        if identification.version.get() < 400 {
            return Err(Fault::invalid("it is older than MDF 4, which brought bus logs; save it as MDF 4"));
        }
        let is_unfinalised = identification.magic == *UNFINALISED;
        let is_undone = |step| is_unfinalised && identification.undone.get() & step != 0;
        let header = blocks.expect(HEADER_ADDRESS, b"##HD")?;
        let (start_nanos, length) = (u64::from_le_bytes(blocks.value(header.body)?), blocks.length);

        let (mut survey, mut groups) = (Survey::new(&mut blocks), Vec::new());
        let fault = survey.data_groups(&header, &mut groups).err();
        if groups.is_empty() {
            let no_frames = "it holds signals or another bus, and no CAN frames (CAN_DataFrame)";
            return Err(fault.unwrap_or_else(|| Fault::invalid(no_frames)));
        }
        let is_python_cans = frames_of(&groups).all(|frames| frames.fields.is_python_cans());
        let lane = |group: DataGroup| {
            let mut stream = Stream::new(group.data);
            if is_undone(undone::LAST_DATA_LENGTH) {
                let next_block = survey.visited.range(group.data.saturating_add(1)..).next();
                stream.leave_open_until(next_block.copied().unwrap_or(length));
            }
            Lane::new(group, stream)
        };
        let lanes: Vec<Lane> = groups.into_iter().map(lane).collect();
        Ok(Self {
            order: BinaryHeap::new(),
            hungry: (0..lanes.len()).collect(),
            has_other_records: survey.other_records > 0,
            fault,
            lanes,
            context: Context {
                blocks,
                start_nanos,
                is_unfinalised,
                has_value_offsets: !is_undone(undone::VALUE_OFFSETS),
                channels: if is_python_cans { Channels::from_zero() } else { Channels::default() },
            },
        })
    }
}

fn frames_of(groups: &[DataGroup]) -> impl Iterator<Item = &Frames> {
    groups.iter().flat_map(|data| &data.groups).filter_map(|group| group.frames.as_deref())
}

impl Source for Mdf {
    fn next(&mut self, warnings: &mut Warnings) -> Result<Option<Entry>, Fault> {
        if std::mem::take(&mut self.has_other_records) {
            warnings.warn("it also holds signals or other buses, which are left out");
        }
        while let Some(&index) = self.hungry.last() {
            match self.lanes[index].read(&mut self.context) {
                Ok(Some(entry @ Entry::Frame { time, .. })) => {
                    self.lanes[index].waiting = Some(entry);
                    self.order.push(Reverse((time, index)));
                }
                Ok(None) => {}
                other @ (Ok(Some(_)) | Err(Fault::Record(_))) => return other,
                Err(fault) => self.fault = self.fault.take().or(Some(fault)),
            }
            self.hungry.pop();
        }
        let Some(Reverse((_, index))) = self.order.pop() else {
            return self.fault.take().map_or(Ok(None), Err);
        };
        self.hungry.push(index);
        Ok(self.lanes[index].waiting.take())
    }
}

/// One data group, as it is read.
struct Lane {
    group: DataGroup,
    /// At the group's first record.
    origin: Stream,
    stream: Stream,
    /// For each channel group: how many records it has had, and where its frames' data is read.
    progress: Vec<(u64, Option<Box<Values>>)>,
    waiting: Option<Entry>,
}

impl Lane {
    fn new(group: DataGroup, stream: Stream) -> Self {
        let progress = group.groups.iter().map(|_| (0, None)).collect();
        Self { group, origin: stream.clone(), stream, progress, waiting: None }
    }

    fn read(&mut self, context: &mut Context) -> Result<Option<Entry>, Fault> {
        let Some((index, bytes)) = next_record(&mut self.stream, &self.group, context)? else {
            return Ok(None);
        };
        let Frames { kind, fields, values: address } = match &self.group.groups[index] {
            ChannelGroup { frames: Some(frames), .. } => &**frames,
            ChannelGroup { record_bytes: None, .. } => return Ok(Some(Entry::Nothing)),
            _ => return Ok(Some(Entry::Event)),
        };
        let (count, values) = &mut self.progress[index];
        let row = Row { bytes, index: *count };
        *count += 1;
        let stored = match (fields.data, *address) {
            (Some(_), Some(0)) | (None, _) => &[],
            (Some(field), Some(address)) => {
                let values =
                    values.get_or_insert_with(|| Values::new(address, &self.group, &self.origin).into());
                values.at(field.raw(row)?, &self.group, context)?
            }
            (Some(field), None) => field.bytes(row)?,
        };
        let frame = fields.frame(*kind, row, stored)?;
        let time = fields.time.map(|field| micros(context.start_nanos, field.number(row)?)).transpose()?;
        let interface = fields.bus(row)?.map(|number| context.channels.name(number));
        Ok(Some(Entry::Frame { time, interface, frame }))
    }
}

/// The next record and the index of its channel group.
fn next_record<'a>(
    stream: &'a mut Stream,
    data: &DataGroup,
    Context { blocks, is_unfinalised, .. }: &mut Context,
) -> Result<Option<(usize, &'a [u8])>, Fault> {
    if stream.is_at_end(blocks)? {
        return Ok(None);
    }
    let id = stream.take_number(data.id_bytes, blocks)?;
    let index = match data.groups.binary_search_by_key(&id, |group| group.record_id) {
        _ if data.id_bytes == 0 => 0,
        Ok(index) => index,
        // A logger that lost power leaves the room that it had set aside.
        Err(_) if *is_unfinalised && id == 0 && stream.is_blank(blocks)? => return Ok(None),
        Err(_) => {
            return Err(damaged(data.data, &format!("this data has a record of the unknown kind {id}")));
        }
    };
    Ok(Some(match data.groups[index].record_bytes {
        Some(length) => (index, stream.take(length, blocks)?),
        None => (index, stream.take_counted(blocks)?),
    }))
}

fn micros(start_nanos: u64, seconds: f64) -> Result<i64, Cause> {
    if !seconds.is_finite() {
        return Err(Cause::Other("a record's time is not a number".to_owned()));
    }
    // Scaled as one number, a long offset would lose its last microsecond.
    let fraction = (seconds.fract() * 1e6 + (start_nanos % 1000) as f64 / 1e3).round() as i64;
    Ok((seconds as i64).saturating_mul(1_000_000).saturating_add((start_nanos / 1000) as i64 + fraction))
}

/// The data of frames whose records hold only an offset into it.
struct Values {
    stream: Stream,
    /// If the values are records among the frames: their channel group. This is then a second pass over them.
    group: Option<usize>,
    /// Where `value` ends.
    end: u64,
    value: Vec<u8>,
}

impl Values {
    const LENGTH_BYTES: u64 = 4;
    const MAX_BYTES: usize = 64;

    fn new(address: u64, data: &DataGroup, origin: &Stream) -> Self {
        let group = data.groups.iter().position(|group| group.address == address);
        let stream = if group.is_some() { origin.clone() } else { Stream::new(address) };
        Self { stream, group, end: 0, value: Vec::new() }
    }

    fn at(&mut self, offset: u64, data: &DataGroup, context: &mut Context) -> Result<&[u8], Fault> {
        loop {
            let start = self.end;
            if context.has_value_offsets && start > offset {
                return Err(damaged(data.data, "the data bytes of these frames are out of order"));
            }
            let value = match self.group {
                None => self.stream.take_counted(&mut context.blocks)?,
                Some(group) => match next_record(&mut self.stream, data, context)? {
                    Some((index, value)) if index == group => value,
                    Some(_) => continue,
                    None => return Err(context.blocks.truncated()),
                },
            };
            self.end += Self::LENGTH_BYTES + value.len() as u64;
            if start == offset || !context.has_value_offsets {
                value[..value.len().min(Self::MAX_BYTES)].clone_into(&mut self.value);
                return Ok(&self.value);
            }
        }
    }
}
