//! Finding the sound blocks in a file, from any place and past any damage.

use std::fs::File;
use std::io::{self, Read};
use std::os::unix::fs::FileExt;
use std::path::Path;

use super::block::{HEADER_BYTES, Header, MAGIC, Stored};

const READ_BYTES: usize = 16 << 10;
const SECTOR_BYTES: u64 = 4096;
/// Damaged blocks hardly overlap. Once they add up to this much more than the file so far, they are passed over
/// whole, or a row of false headers would cost a checksum of 4 MiB for each.
const SPARE_BYTES: u64 = 64 << 20;

pub(crate) struct Found {
    /// Where the block starts.
    pub offset: u64,
    /// How many bytes just before it belong to no sound block.
    pub skipped: u64,
    pub block: Stored,
}

impl Found {
    pub(crate) fn end(&self) -> u64 {
        self.offset + self.block.bytes.len() as u64
    }
}

/// It holds one block and one read at most.
pub(crate) struct Scanner<R> {
    input: R,
    buffer: Vec<u8>,
    /// How much of the buffer is done with.
    used: usize,
    /// The place in the file of the first byte that is not.
    offset: u64,
    /// The bytes of all blocks that were checked and found damaged.
    wasted: u64,
}

impl<R: Read> Scanner<R> {
    /// `input` stands at `offset` of its file.
    pub(crate) fn new(input: R, offset: u64) -> Self {
        Self { input, buffer: Vec::new(), used: 0, offset, wasted: 0 }
    }

    /// The end of the last block found, or of the file once there is no more.
    pub(crate) fn offset(&self) -> u64 {
        self.offset
    }

    pub(crate) fn next_block(&mut self) -> io::Result<Option<Found>> {
        let start = self.offset;
        loop {
            let bytes = self.peek(HEADER_BYTES)?;
            if bytes.is_empty() {
                return Ok(None);
            }
            if let Some(header) = Header::parse(bytes) {
                let bytes = self.peek(header.block_bytes())?;
                let length = bytes.len().min(header.block_bytes());
                if let Some(block) = header.block(bytes) {
                    let offset = self.offset;
                    self.skip(length);
                    return Ok(Some(Found { offset, skipped: offset - start, block }));
                }
                self.wasted += length as u64;
                if self.wasted > SPARE_BYTES + self.offset {
                    self.skip(length);
                    continue;
                }
            }
            // A torn block's length cannot be trusted to lead to the next.
            let rest = &self.buffer[self.used + 1..];
            self.skip(1 + memchr::memchr(MAGIC[0], rest).unwrap_or(rest.len()));
        }
    }

    /// At least `length` bytes, unless the file ends.
    fn peek(&mut self, length: usize) -> io::Result<&[u8]> {
        if self.buffer.len() - self.used < length {
            self.buffer.drain(..std::mem::take(&mut self.used));
            let wanted = (length - self.buffer.len()).max(READ_BYTES);
            self.buffer.reserve(wanted);
            self.input.by_ref().take(wanted as u64).read_to_end(&mut self.buffer)?;
        }
        Ok(&self.buffer[self.used..])
    }

    fn skip(&mut self, length: usize) {
        self.used += length;
        self.offset += length as u64;
    }
}

/// A file as long as it was when opened. A bad sector reads as zeros, so that it costs only its own block.
pub(crate) struct FileReader {
    file: File,
    offset: u64,
    length: u64,
}

impl FileReader {
    pub(crate) fn open(path: &Path, offset: u64) -> io::Result<Self> {
        let file = File::open(path)?;
        Ok(Self { length: file.metadata()?.len(), file, offset })
    }
}

impl Read for FileReader {
    fn read(&mut self, room: &mut [u8]) -> io::Result<usize> {
        let left = self.length.saturating_sub(self.offset).min(room.len() as u64);
        let length = match self.file.read_at(&mut room[..left as usize], self.offset) {
            Err(error) if error.raw_os_error() == Some(libc::EIO) => {
                let length = left.min(SECTOR_BYTES - self.offset % SECTOR_BYTES) as usize;
                room[..length].fill(0);
                length
            }
            result => result?,
        };
        self.offset += length as u64;
        Ok(length)
    }
}

#[cfg(test)]
mod tests {
    use super::super::block::with_checksums;
    use super::*;

    #[test]
    fn a_row_of_false_headers_costs_a_bounded_effort() {
        let block =
            |body: usize| with_checksums(&[&MAGIC[..], &vec![0; HEADER_BYTES - MAGIC.len() + body]].concat());
        let damage = [block(4 << 20)[..HEADER_BYTES].repeat(1000), vec![1; 5 << 20]].concat();
        let file = [&damage[..], &block(0)].concat();
        let mut scanner = Scanner::new(&file[..], 0);
        assert_eq!(scanner.next_block().unwrap().unwrap().skipped, damage.len() as u64);
        assert!(scanner.wasted < 2 * SPARE_BYTES);
    }
}
