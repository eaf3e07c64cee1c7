//! The file, as blocks at addresses.

use std::io::{self, Read, Seek, SeekFrom};

use zerocopy::{FromBytes, FromZeros, IntoBytes};

use super::BlockHeader;
use crate::can::log::error::{EarlyEnd, Fault};
use crate::can::log::input::check_expansion;

const MAX_NAME_BYTES: u64 = 256;
/// For the buffers of all streams together.
const MAX_BUFFERED_BYTES: usize = 128 << 20;

pub(in crate::can::log) trait Seekable: Read + Seek + Send {}

impl<T: Read + Seek + Send> Seekable for T {}

pub(super) struct Blocks {
    file: Box<dyn Seekable>,
    pub length: u64,
    buffered_bytes: usize,
    loaded_bytes: u64,
}

/// Where the parts of a block are. It may claim to go on beyond the end of the file.
#[derive(Clone, Copy)]
pub(super) struct Block {
    pub id: [u8; 4],
    pub address: u64,
    pub links: u64,
    /// The address of its fields or its data.
    pub body: u64,
    pub end: u64,
}

pub(super) fn damaged(address: u64, how: &str) -> Fault {
    Fault::invalid(format!("it is damaged at byte {address}: {how}"))
}

impl Blocks {
    pub(super) fn new(mut file: Box<dyn Seekable>) -> io::Result<Self> {
        Ok(Self { length: file.seek(SeekFrom::End(0))?, file, buffered_bytes: 0, loaded_bytes: 0 })
    }

    pub(super) fn truncated(&self) -> Fault {
        Fault::Truncated(EarlyEnd(self.length))
    }

    pub(super) fn read(&mut self, address: u64, bytes: &mut [u8]) -> Result<(), Fault> {
        if address.saturating_add(bytes.len() as u64) > self.length {
            return Err(self.truncated());
        }
        self.file.seek(SeekFrom::Start(address))?;
        Ok(self.file.read_exact(bytes)?)
    }

    pub(super) fn value<T: FromBytes + IntoBytes>(&mut self, address: u64) -> Result<T, Fault> {
        let mut value = <T as FromZeros>::new_zeroed();
        self.read(address, value.as_mut_bytes())?;
        Ok(value)
    }

    pub(super) fn block(&mut self, address: u64) -> Result<Block, Fault> {
        let header: BlockHeader = self.value(address)?;
        let (links, end) = (header.links.get(), address.saturating_add(header.bytes.get()));
        let body = links.saturating_mul(8).saturating_add(address + size_of::<BlockHeader>() as u64);
        // A logger may leave the length of its data at zero.
        if !header.id.starts_with(b"##") || body > end && links > 0 {
            return Err(damaged(address, "no MDF block is where one should be"));
        }
        Ok(Block { id: header.id, address, links, body, end: end.max(body) })
    }

    pub(super) fn expect(&mut self, address: u64, id: &[u8; 4]) -> Result<Block, Fault> {
        let block = self.block(address)?;
        if block.id == *id {
            Ok(block)
        } else {
            Err(damaged(address, "a link leads to the wrong kind of block"))
        }
    }

    /// Zero is no link.
    pub(super) fn link(&mut self, block: &Block, index: u64) -> Result<u64, Fault> {
        if index >= block.links {
            return Ok(0);
        }
        Ok(u64::from_le_bytes(self.value(block.address + size_of::<BlockHeader>() as u64 + 8 * index)?))
    }

    /// The start of the text that a link leads to.
    pub(super) fn name(&mut self, block: &Block, index: u64) -> Result<String, Fault> {
        let address @ 1.. = self.link(block, index)? else { return Ok(String::new()) };
        let text = self.block(address)?;
        let mut bytes = vec![0; (text.end - text.body).min(MAX_NAME_BYTES) as usize];
        self.read(text.body, &mut bytes)?;
        Ok(String::from_utf8_lossy(bytes.split(|&byte| byte == 0).next().unwrap_or_default()).into_owned())
    }

    /// Makes room in a stream's buffer for `length` more bytes, within the bounds on memory and on expansion.
    pub(super) fn reserve(&mut self, buffer: &mut Vec<u8>, length: usize) -> Result<(), Fault> {
        self.loaded_bytes += length as u64;
        check_expansion(self.length, self.loaded_bytes)?;
        self.buffered_bytes += (buffer.len() + length).saturating_sub(buffer.capacity());
        if self.buffered_bytes > MAX_BUFFERED_BYTES {
            let limit = MAX_BUFFERED_BYTES >> 20;
            return Err(Fault::invalid(format!(
                "its groups need more than {limit} MiB side by side, which is too large; save it uncompressed"
            )));
        }
        buffer.reserve_exact(length);
        Ok(())
    }
}
