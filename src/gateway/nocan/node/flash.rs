//! A node's flash, and the bootloader commands that work on it.

use std::fmt;

use super::DRIVER_VERSION;
use crate::gateway::nocan::image::{APPLICATION_START, ERASED, FLASH_BYTES, PAGE_BYTES, WORD_BYTES};
use crate::gateway::nocan::message::{FAILED, Function};

/// A SAMD21G18's chip id, the bootloader's version and the driver's.
const SIGNATURE: [u8; 6] = [0x10, 0x01, 0x03, 0x05, 1, DRIVER_VERSION];
const ROW_BYTES: usize = 256;
const START: usize = APPLICATION_START as usize;

pub(super) struct Flash {
    bytes: Vec<u8>,
    address: usize,
    /// The latest data message, which a commit writes.
    buffer: Vec<u8>,
}

impl Flash {
    pub(super) fn new(application: &[u8]) -> Self {
        let mut bytes = [&[0; START], application].concat();
        bytes.resize(FLASH_BYTES as usize, ERASED);
        Self { bytes, address: START, buffer: Vec::new() }
    }

    pub(super) fn application(&self) -> &[u8] {
        &self.bytes[START..]
    }

    pub(super) fn is_blank(&self) -> bool {
        self.application()[..2 * WORD_BYTES].iter().all(|&byte| byte == ERASED)
    }

    /// The parameter and the data of the acknowledgement. A malformed command gets none.
    pub(super) fn handle_command(
        &mut self,
        function: Function,
        parameter: u8,
        data: &[u8],
    ) -> Option<(u8, Vec<u8>)> {
        let word = data.try_into().map(u32::from_be_bytes);
        match (function, parameter) {
            (Function::SIGNATURE, 0) if data.is_empty() => return Some((0, SIGNATURE.to_vec())),
            (Function::SET_ADDRESS, _) => self.address = word.ok()?.min(FLASH_BYTES) as usize,
            (Function::ERASE, 0) => self.bytes[self.address / ROW_BYTES * ROW_BYTES..].fill(ERASED),
            (Function::WRITE, 0) => self.buffer = data.to_vec(),
            (Function::WRITE, 1) => return Some(self.commit(word.ok()?)),
            (Function::READ, count) if data.is_empty() && usize::from(count) <= PAGE_BYTES => {
                let bytes = self.bytes[self.address..].get(..count.into())?;
                self.address += bytes.len();
                return Some((0, bytes.to_vec()));
            }
            _ => return None,
        }
        Some((0, Vec::new()))
    }

    /// As on the chip, only whole words are written, and writing can only clear bits.
    fn commit(&mut self, expected_crc: u32) -> (u8, Vec<u8>) {
        let crc = crc32fast::hash(&self.buffer);
        if crc != expected_crc {
            return (FAILED, crc.to_be_bytes().to_vec());
        }
        let words = self.buffer.as_chunks::<WORD_BYTES>().0.as_flattened();
        let Some(cells) = self.bytes[self.address..].get_mut(..words.len()) else {
            return (FAILED, Vec::new());
        };
        cells.iter_mut().zip(words).for_each(|(cell, byte)| *cell &= byte);
        self.address += words.len();
        (1, Vec::new())
    }
}

impl fmt::Debug for Flash {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_struct("Flash").field("address", &self.address).finish_non_exhaustive()
    }
}
