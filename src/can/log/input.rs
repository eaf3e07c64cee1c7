//! The bytes of a log: buffered, counted, and unpacked if they are compressed.

use std::io::{self, BufRead, BufReader, Cursor, Read};

use flate2::bufread::MultiGzDecoder;
use zerocopy::{FromBytes, IntoBytes};

use super::error::{EarlyEnd, Fault};

const BUFFER_BYTES: usize = 64 << 10;
/// Enough to tell every format, and less than a live pipe's first line.
const MAGIC_BYTES: u64 = 4;
/// The most that one block, container or packet may take in memory. The usual ones have up to 4 MiB.
const MAX_BLOCK_BYTES: u64 = 32 << 20;
/// Real logs shrink to a fiftieth at best, and one line repeated for ever to about a four-hundredth in gzip.
const MAX_EXPANSION: u64 = 900;

/// Refuses a size that a file claims for `what`, before any memory is taken for it.
pub(super) fn check_size(what: &str, bytes: u64) -> Result<usize, Fault> {
    if bytes > MAX_BLOCK_BYTES {
        let limit = MAX_BLOCK_BYTES >> 20;
        return Err(Fault::invalid(format!(
            "it claims {what} of {bytes} bytes, which is too large; the limit is {limit} MiB, so it is probably damaged"
        )));
    }
    Ok(bytes as usize)
}

/// Refuses a file that has given `unpacked` bytes for its first `packed`, if that is beyond belief.
pub(super) fn check_expansion(packed: u64, unpacked: u64) -> io::Result<()> {
    if unpacked > MAX_BLOCK_BYTES.max(packed.saturating_mul(MAX_EXPANSION)) {
        let reason =
            format!("it expands to more than {MAX_EXPANSION} times its size, which is too large for a log");
        return Err(io::Error::new(io::ErrorKind::InvalidData, reason));
    }
    Ok(())
}

pub(super) struct Input {
    magic: Vec<u8>,
    bytes: BufReader<Box<dyn Read + Send>>,
    offset: u64,
}

impl Input {
    pub(super) fn new(mut input: impl Read + Send + 'static) -> io::Result<Self> {
        let mut magic = Vec::new();
        input.by_ref().take(MAGIC_BYTES).read_to_end(&mut magic)?;
        let whole = Box::new(Cursor::new(magic.clone()).chain(input));
        Ok(Self { magic, bytes: BufReader::with_capacity(BUFFER_BYTES, whole), offset: 0 })
    }

    /// The first four bytes, or all if there are fewer.
    pub(super) fn magic(&self) -> &[u8] {
        &self.magic
    }

    pub(super) fn is_compressed(&self) -> bool {
        self.is_gzip() || matches!(self.magic[..], [0x28, 0xB5, 0x2F, 0xFD] | [0x50..=0x5F, 0x2A, 0x4D, 0x18])
    }

    fn is_gzip(&self) -> bool {
        self.magic.starts_with(&[0x1F, 0x8B])
    }

    /// What a compressed input holds.
    pub(super) fn unpack(self) -> io::Result<Self> {
        if self.is_gzip() {
            Self::new(Unpacker::new(MultiGzDecoder::new(self), MultiGzDecoder::get_ref))
        } else {
            Self::new(Unpacker::new(zstd::Decoder::with_buffer(self)?, zstd::Decoder::get_ref))
        }
    }

    /// How many bytes have been taken.
    pub(super) fn offset(&self) -> u64 {
        self.offset
    }

    pub(super) fn is_at_end(&mut self) -> io::Result<bool> {
        Ok(self.fill_buf()?.is_empty())
    }

    /// Passes over up to `limit` bytes of padding before `byte`. Tells whether anything follows.
    pub(super) fn skip_to(&mut self, byte: u8, limit: usize) -> io::Result<bool> {
        for _ in 0..limit {
            if self.fill_buf()?.first().is_some_and(|&next| next != byte) {
                self.consume(1);
            }
        }
        Ok(!self.is_at_end()?)
    }

    pub(super) fn take_value<T: FromBytes + IntoBytes>(&mut self) -> Result<T, Fault> {
        let mut value = T::new_zeroed();
        match self.read_exact(value.as_mut_bytes()) {
            Ok(()) => Ok(value),
            Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => Err(self.truncated()),
            Err(error) => Err(error.into()),
        }
    }

    /// Overwrites `bytes` with the next `length`. If the file ends first, `bytes` holds what there was.
    pub(super) fn take_bytes(&mut self, length: usize, bytes: &mut Vec<u8>) -> Result<(), Fault> {
        bytes.clear();
        while bytes.len() < length {
            let buffer = self.fill_buf()?;
            let piece = buffer.len().min(length - bytes.len());
            if piece == 0 {
                return Err(self.truncated());
            }
            bytes.extend(&buffer[..piece]);
            self.consume(piece);
        }
        Ok(())
    }

    pub(super) fn truncated(&self) -> Fault {
        Fault::Truncated(EarlyEnd(self.offset))
    }

    pub(super) fn damaged(&self, how: &str) -> Fault {
        Fault::invalid(format!("it is damaged before byte {}: {how}", self.offset))
    }
}

impl Read for Input {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let length = self.fill_buf()?.read(buffer)?;
        self.consume(length);
        Ok(length)
    }
}

impl BufRead for Input {
    fn fill_buf(&mut self) -> io::Result<&[u8]> {
        loop {
            match self.bytes.fill_buf() {
                Ok(_) => return Ok(self.bytes.buffer()),
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                Err(error) => return Err(error),
            }
        }
    }

    fn consume(&mut self, length: usize) {
        self.bytes.consume(length);
        self.offset += length as u64;
    }
}

/// A decompressor that says where its input ended too early, and refuses one that expands absurdly.
struct Unpacker<D> {
    decoder: D,
    packed: fn(&D) -> &Input,
    unpacked_bytes: u64,
}

impl<D> Unpacker<D> {
    fn new(decoder: D, packed: fn(&D) -> &Input) -> Self {
        Self { decoder, packed, unpacked_bytes: 0 }
    }
}

impl<D: Read> Read for Unpacker<D> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let outcome = self.decoder.read(buffer);
        let packed_bytes = (self.packed)(&self.decoder).offset;
        let length = outcome.map_err(|error| match error.kind() {
            io::ErrorKind::UnexpectedEof => io::Error::other(EarlyEnd(packed_bytes)),
            kind => {
                io::Error::new(kind, format!("it cannot be unpacked beyond byte {packed_bytes}: {error}"))
            }
        })?;
        self.unpacked_bytes += length as u64;
        check_expansion(packed_bytes, self.unpacked_bytes)?;
        Ok(length)
    }
}
