//! One block: what every bus did during a period. It needs no other block to be read.

use zerocopy::little_endian::{I64, U16, U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout, Unaligned};

use super::{Gap, GapReason};
use crate::can::block::{Decoder, Encoder};
use crate::can::{Frame, Timestamp};

pub(crate) const MAGIC: [u8; 8] = *b"\x89CANREC\n";
const VERSION: u8 = 1;
pub(super) const HEADER_BYTES: usize = size_of::<Header>();
/// Of all buses together.
pub(crate) const MAX_ENTRIES: usize = 16 * 1024;
/// Twice what `MAX_ENTRIES` of the longest, most random frames take.
const MAX_BODY_BYTES: usize = 4 << 20;
/// Uptimes, origins and entry numbers are below this, so that sums of a few cannot overflow.
const MAX_NUMBER: u64 = 1 << 60;

/// One start of an agent. It is random, so that no two runs are taken for each other.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct RunId(pub u64);

/// A time within a run. An uptime is microseconds since the run began, on a clock that never steps.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Period {
    pub run: RunId,
    pub start: i64,
    pub end: i64,
    /// The wall clock minus the uptime. It changes when the clock is set.
    pub origin: i64,
}

/// What the wall clock shows at `uptime`.
pub(crate) fn wall_time(origin: i64, uptime: i64) -> Timestamp {
    Timestamp::from_micros(origin.saturating_add(uptime).max(0) as u64)
}

impl Period {
    pub(crate) fn time(&self, uptime: i64) -> Timestamp {
        wall_time(self.origin, uptime)
    }

    /// Whether `next` may follow in the same file.
    pub(crate) fn is_continued_by(&self, next: &Self) -> bool {
        (self.run, self.origin) == (next.run, next.origin) && self.end <= next.start
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Entry {
    Frame(Timestamp, Frame),
    Gap(Gap),
}

impl Entry {
    /// When it began and when it ended.
    pub(crate) fn times(&self) -> (Timestamp, Timestamp) {
        match self {
            Self::Frame(time, _) => (*time, *time),
            Self::Gap(gap) => (gap.from, gap.until),
        }
    }
}

/// One bus's part of a block.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Section {
    pub bus: String,
    /// How many entries the bus had in this run before. A jump marks what is missing, and counts it.
    pub first: u64,
    pub is_down: bool,
    pub entries: Vec<Entry>,
}

impl Section {
    /// The number of the entry after its last.
    pub(crate) fn end(&self) -> u64 {
        self.first + self.entries.len() as u64
    }
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Block {
    pub period: Period,
    /// The agent had been held up, so the next block may hold frames from well before this one's end.
    pub is_behind: bool,
    pub sections: Vec<Section>,
}

/// A block as it is on disk, with sound checksums.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Stored {
    pub period: Period,
    pub bytes: Vec<u8>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub(crate) enum DecodeError {
    #[error("it has version {0} of the format; read it with a later canhub")]
    Version(u8),
    #[error("it is damaged")]
    Damaged,
}

/// Every version begins with this, so that any reader can pass over any block.
#[derive(Clone, Copy, FromBytes, IntoBytes, KnownLayout, Immutable, Unaligned)]
#[repr(C)]
pub(super) struct Header {
    magic: [u8; 8],
    version: u8,
    is_behind: u8,
    reserved: [u8; 2],
    body_bytes: U32,
    run: U64,
    start: U64,
    end: U64,
    origin: I64,
    body_checksum: U32,
    checksum: U32,
}

#[derive(FromBytes, IntoBytes, KnownLayout, Immutable, Unaligned)]
#[repr(C)]
struct SectionHead {
    bus: [u8; 16],
    first: U64,
    frame_bytes: U32,
    gaps: U16,
    is_down: u8,
    reserved: u8,
}

#[derive(FromBytes, IntoBytes, KnownLayout, Immutable, Unaligned)]
#[repr(C)]
struct GapRow {
    /// Its place among the section's entries.
    index: U16,
    reason: u8,
    reserved: [u8; 5],
    /// 0 if unknown.
    frames: U64,
    from: U64,
    until: U64,
}

impl Header {
    /// The header at the start of `bytes`, if one is there and is sound.
    pub(super) fn parse(bytes: &[u8]) -> Option<Self> {
        let (header, _) = Self::read_from_prefix(bytes).ok()?;
        let (start, end) = (header.start.get(), header.end.get());
        let is_sound = header.magic == MAGIC
            && header.checksum.get() == header.own_checksum()
            && header.body_bytes.get() as usize <= MAX_BODY_BYTES
            && (start..MAX_NUMBER).contains(&end)
            && header.origin.get().unsigned_abs() < MAX_NUMBER;
        is_sound.then_some(header)
    }

    fn own_checksum(&self) -> u32 {
        crc32fast::hash(&self.as_bytes()[..HEADER_BYTES - 4])
    }

    pub(super) fn block_bytes(&self) -> usize {
        HEADER_BYTES + self.body_bytes.get() as usize
    }

    /// The block that this header begins in `bytes`, if all of it is there and is sound.
    pub(super) fn block(&self, bytes: &[u8]) -> Option<Stored> {
        let bytes = bytes.get(..self.block_bytes())?;
        let (start, end) = (self.start.get() as i64, self.end.get() as i64);
        let period = Period { run: RunId(self.run.get()), start, end, origin: self.origin.get() };
        (crc32fast::hash(&bytes[HEADER_BYTES..]) == self.body_checksum.get())
            .then(|| Stored { period, bytes: bytes.to_vec() })
    }
}

/// Sets the length and the checksums of what is one block.
fn seal(block: &mut [u8]) {
    let Ok((header, body)) = Header::mut_from_prefix(block) else { return };
    header.body_bytes = U32::new(body.len() as u32);
    header.body_checksum = crc32fast::hash(body).into();
    header.checksum = header.own_checksum().into();
}

#[cfg(any(test, fuzzing))]
pub(super) fn with_checksums(block: &[u8]) -> Vec<u8> {
    let mut block = block.to_vec();
    seal(&mut block);
    block
}

impl Block {
    pub(crate) fn section(&self, bus: &str) -> Option<&Section> {
        self.sections.iter().find(|section| section.bus == bus)
    }

    /// It must have at most `MAX_ENTRIES`.
    pub(crate) fn encode(&self) -> Stored {
        let header = Header {
            magic: MAGIC,
            version: VERSION,
            is_behind: self.is_behind.into(),
            reserved: [0; 2],
            body_bytes: U32::ZERO,
            run: self.period.run.0.into(),
            start: U64::new(self.period.start as u64),
            end: U64::new(self.period.end as u64),
            origin: self.period.origin.into(),
            body_checksum: U32::ZERO,
            checksum: U32::ZERO,
        };
        let mut bytes = header.as_bytes().to_vec();
        self.sections.iter().for_each(|section| section.encode(&mut bytes));
        seal(&mut bytes);
        bytes.shrink_to_fit();
        Stored { period: self.period, bytes }
    }
}

impl Section {
    fn encode(&self, out: &mut Vec<u8>) {
        let (mut encoder, mut gaps, mut frames) = (Encoder::default(), Vec::new(), Vec::new());
        for (index, entry) in self.entries.iter().enumerate() {
            match entry {
                Entry::Frame(time, frame) => encoder.push(*time, frame),
                Entry::Gap(gap) => gaps.push(GapRow {
                    index: U16::new(index as u16),
                    reason: gap.reason as u8,
                    reserved: [0; 5],
                    frames: gap.frames.unwrap_or(0).into(),
                    from: gap.from.as_micros().into(),
                    until: gap.until.as_micros().into(),
                }),
            }
        }
        encoder.finish(&mut frames);
        let mut head = SectionHead {
            bus: [0; 16],
            first: self.first.into(),
            frame_bytes: U32::new(frames.len() as u32),
            gaps: U16::new(gaps.len() as u16),
            is_down: self.is_down.into(),
            reserved: 0,
        };
        head.bus.iter_mut().zip(self.bus.bytes()).for_each(|(field, byte)| *field = byte);
        [head.as_bytes(), gaps.as_bytes(), &frames].iter().for_each(|part| out.extend_from_slice(part));
    }
}

impl Stored {
    /// Decodes the sections of the buses that are `wanted`.
    pub(crate) fn decode(&self, wanted: impl Fn(&str) -> bool) -> Result<Block, DecodeError> {
        match Header::ref_from_prefix(&self.bytes).map_err(|_| DecodeError::Damaged)? {
            (Header { version: VERSION, is_behind, .. }, body) => {
                let sections = decode_sections(body, wanted).ok_or(DecodeError::Damaged)?;
                Ok(Block { period: self.period, is_behind: *is_behind != 0, sections })
            }
            (header, _) => Err(DecodeError::Version(header.version)),
        }
    }
}

fn decode_sections(mut body: &[u8], wanted: impl Fn(&str) -> bool) -> Option<Vec<Section>> {
    const MAX_SECTIONS: usize = 16;
    let (mut sections, mut room) = (Vec::new(), MAX_ENTRIES);
    while !body.is_empty() {
        let (head, rest) = SectionHead::ref_from_prefix(body).ok()?;
        let (gaps, rest) = <[GapRow]>::ref_from_prefix_with_elems(rest, head.gaps.get().into()).ok()?;
        let (frames, rest) = rest.split_at_checked(head.frame_bytes.get() as usize)?;
        body = rest;
        let bus = std::ffi::CStr::from_bytes_until_nul(&head.bus).ok()?.to_str().ok()?;
        if sections.len() == MAX_SECTIONS || head.first.get() >= MAX_NUMBER || bus.contains(char::is_control)
        {
            return None;
        }
        if wanted(bus) {
            let entries = decode_entries(gaps, frames, room)?;
            room -= entries.len();
            let (first, is_down) = (head.first.get(), head.is_down != 0);
            sections.push(Section { bus: bus.to_owned(), first, is_down, entries });
        }
    }
    Some(sections)
}

fn decode_entries(gaps: &[GapRow], frames: &[u8], room: usize) -> Option<Vec<Entry>> {
    let (mut entries, limit) = (Vec::new(), room.checked_sub(gaps.len())?);
    let mut gaps = gaps.iter().peekable();
    let mut add_gaps = |entries: &mut Vec<Entry>| {
        while let Some(row) = gaps.next_if(|row| usize::from(row.index.get()) == entries.len()) {
            entries.push(Entry::Gap(Gap {
                from: Timestamp::from_micros(row.from.get()),
                until: Timestamp::from_micros(row.until.get()),
                reason: GapReason::from_code(row.reason),
                frames: Some(row.frames.get()).filter(|&frames| frames > 0),
            }));
        }
    };
    let add_frame = |time, frame: &Frame| {
        add_gaps(&mut entries);
        entries.push(Entry::Frame(time, *frame));
    };
    Decoder::default().decode(frames, limit, add_frame).ok()?;
    add_gaps(&mut entries);
    gaps.next().is_none().then_some(entries)
}
