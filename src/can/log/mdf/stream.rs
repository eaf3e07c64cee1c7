//! The bytes of a data block or of a list of them, in order, unpacked where they are compressed.

use std::collections::HashSet;
use std::io::Read;
use std::ops::Range;

use flate2::bufread::ZlibDecoder;
use zerocopy::little_endian::{U32, U64};
use zerocopy::{FromBytes, IntoBytes};

use super::blocks::{Block, Blocks, damaged};
use crate::can::log::error::Fault;
use crate::can::log::input::check_size;

const READ_BYTES: u64 = 16 << 10;
/// A list holds many blocks, so a real chain is far shorter.
const MAX_LISTS: usize = 1 << 18;

/// The fields of a compressed block.
#[derive(FromBytes, IntoBytes)]
#[repr(C)]
struct Zipped {
    original_id: [u8; 2],
    /// Deflate is 0 and zstd 2. One more means that the records were transposed first.
    method: u8,
    reserved: u8,
    columns: U32,
    original_bytes: U64,
    packed_bytes: U64,
}

#[derive(Clone)]
pub(super) struct Stream {
    /// The block or list to go to when `list` is done, or zero.
    next: u64,
    /// A list, and the index of its next link.
    list: Option<(Block, u64)>,
    visited_lists: HashSet<u64>,
    /// In an unfinalised file: where the last block ends, whatever its length says.
    open_end: Option<u64>,
    /// What is left of an uncompressed block.
    unread: Range<u64>,
    buffer: Vec<u8>,
    taken: usize,
}

impl Stream {
    pub(super) fn new(address: u64) -> Self {
        let (visited_lists, buffer) = Default::default();
        Self { next: address, list: None, visited_lists, open_end: None, unread: 0..0, buffer, taken: 0 }
    }

    pub(super) fn leave_open_until(&mut self, end: u64) {
        self.open_end = Some(end);
    }

    pub(super) fn is_at_end(&mut self, blocks: &mut Blocks) -> Result<bool, Fault> {
        Ok(!self.fill(1, blocks)?)
    }

    /// Takes the rest, if it is all zeros.
    pub(super) fn is_blank(&mut self, blocks: &mut Blocks) -> Result<bool, Fault> {
        while self.fill(1, blocks)? {
            if self.buffer[self.taken..].iter().any(|&byte| byte != 0) {
                return Ok(false);
            }
            self.taken = self.buffer.len();
        }
        Ok(true)
    }

    /// The next `length` bytes, which have to be there.
    pub(super) fn take(&mut self, length: usize, blocks: &mut Blocks) -> Result<&[u8], Fault> {
        if !self.fill(length, blocks)? {
            return Err(match self.open_end {
                Some(_) => blocks.truncated(),
                None => damaged(self.unread.end, "the data ends inside a record"),
            });
        }
        self.taken += length;
        Ok(&self.buffer[self.taken - length..self.taken])
    }

    /// A little-endian number of up to eight bytes.
    pub(super) fn take_number(&mut self, length: usize, blocks: &mut Blocks) -> Result<u64, Fault> {
        Ok(self.take(length, blocks)?.iter().rfold(0, |number, &byte| number << 8 | u64::from(byte)))
    }

    /// A value that has its length before it.
    pub(super) fn take_counted(&mut self, blocks: &mut Blocks) -> Result<&[u8], Fault> {
        let length = check_size("a value", self.take_number(4, blocks)?)?;
        self.take(length, blocks)
    }

    fn fill(&mut self, length: usize, blocks: &mut Blocks) -> Result<bool, Fault> {
        while self.buffer.len() - self.taken < length {
            self.buffer.drain(..std::mem::take(&mut self.taken));
            if !self.unread.is_empty() {
                self.read_on(blocks)?;
            } else if !self.enter_next_block(blocks)? {
                return Ok(false);
            }
        }
        Ok(true)
    }

    fn read_on(&mut self, blocks: &mut Blocks) -> Result<(), Fault> {
        let in_file = blocks.length.saturating_sub(self.unread.start).max(1);
        let length = (self.unread.end - self.unread.start).min(READ_BYTES).min(in_file);
        blocks.reserve(&mut self.buffer, length as usize)?;
        let start = self.buffer.len();
        self.buffer.resize(start + length as usize, 0);
        blocks.read(self.unread.start, &mut self.buffer[start..])?;
        self.unread.start += length;
        Ok(())
    }

    /// The address of the next block or list, or zero.
    fn upcoming(&mut self, blocks: &mut Blocks) -> Result<u64, Fault> {
        let Some((list, index)) = &self.list else { return Ok(self.next) };
        Ok(Some(blocks.link(list, *index)?).filter(|&address| address != 0).unwrap_or(self.next))
    }

    fn enter_next_block(&mut self, blocks: &mut Blocks) -> Result<bool, Fault> {
        let address @ 1.. = self.upcoming(blocks)? else { return Ok(false) };
        match &mut self.list {
            Some((_, index)) if address != self.next => *index += 1,
            _ => (self.list, self.next) = (None, 0),
        }
        let block = blocks.block(address)?;
        match &block.id {
            b"##DT" | b"##SD" => {
                let open_end = self.open_end.filter(|&end| end >= block.body);
                let is_last = open_end.is_some() && self.upcoming(blocks)? == 0;
                self.unread = block.body..open_end.filter(|_| is_last).unwrap_or(block.end);
            }
            b"##DZ" => self.unpack(&block, blocks)?,
            b"##HL" | b"##DL" => {
                if !self.visited_lists.insert(address) || self.visited_lists.len() > MAX_LISTS {
                    return Err(damaged(address, "its lists of data have no end"));
                }
                self.next = blocks.link(&block, 0)?;
                self.list = (&block.id == b"##DL").then_some((block, 1));
            }
            b"##LD" | b"##DV" => return Err(Fault::invalid("it is stored by column; save it as MDF 4.1")),
            _ => return Err(damaged(address, "a link to data leads to something else")),
        }
        Ok(true)
    }

    fn unpack(&mut self, block: &Block, blocks: &mut Blocks) -> Result<(), Fault> {
        let zipped: Zipped = blocks.value(block.body)?;
        let length = check_size("a compressed block", zipped.original_bytes.get())?;
        let mut packed = vec![0; check_size("a compressed block", zipped.packed_bytes.get())?];
        blocks.read(block.body + size_of::<Zipped>() as u64, &mut packed)?;
        blocks.reserve(&mut self.buffer, length)?;
        let decoder: Box<dyn Read> = match zipped.method {
            0 | 1 => Box::new(ZlibDecoder::new(&packed[..])),
            2 | 3 => Box::new(zstd::Decoder::with_buffer(&packed[..])?),
            _ => {
                return Err(Fault::invalid(
                    "it is compressed with neither deflate nor zstd; save it as MDF 4.1",
                ));
            }
        };
        let mut plain = Vec::new();
        if decoder.take(length as u64 + 1).read_to_end(&mut plain).ok() != Some(length) {
            return Err(damaged(block.address, "a block does not unpack as its header says"));
        }
        let columns = if zipped.method % 2 == 1 { zipped.columns.get() as usize } else { 0 };
        let rows = length.checked_div(columns).unwrap_or(0);
        let (matrix, rest) = plain.split_at(rows * columns);
        (0..rows).for_each(|row| self.buffer.extend(matrix[row..].iter().step_by(rows)));
        self.buffer.extend(rest);
        Ok(())
    }
}
