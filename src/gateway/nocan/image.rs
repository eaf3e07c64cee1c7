//! Firmware, and the flash that it goes into.

use std::fmt;

pub(super) const FLASH_BYTES: u32 = 0x4_0000;
/// Below this lies the bootloader, which does not protect itself.
pub(super) const APPLICATION_START: u32 = 0x2000;
pub(super) const APPLICATION_BYTES: u32 = FLASH_BYTES - APPLICATION_START;
pub(super) const PAGE_BYTES: usize = 64;
pub(super) const WORD_BYTES: usize = 4;
pub(super) const ERASED: u8 = 0xFF;

/// Why some data is not firmware for a node.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum ImageError {
    /// There is no data at all.
    #[error("the image holds no data")]
    Empty,
    /// There is data at this address, which is below 0x2000.
    #[error("the image has data at {0:#06x}, inside the bootloader; use one that is linked at 0x2000")]
    TouchesBootloader(u32),
    /// The data at this address does not end within 256 KiB.
    #[error("the image's data at {0:#x} runs past the end of flash at 0x40000; is it built for this chip?")]
    BeyondFlash(u32),
    /// This address is given two different values.
    #[error("the image has two different values for address {0:#x}")]
    Overlap(u32),
    /// An Intel HEX file cannot be used.
    #[error("line {line}: {problem}")]
    #[non_exhaustive]
    Hex {
        /// Where, counting from 1.
        line: usize,
        /// What is wrong there.
        problem: String,
    },
}

/// Data for a node's application flash, which runs from 0x2000 to 0x3FFFF. It may have gaps, and is never empty.
#[derive(Clone, PartialEq, Eq)]
pub struct Image {
    /// One for each address from `APPLICATION_START` up to the last that has data.
    cells: Vec<Option<u8>>,
}

/// A run of bytes, as events carry it.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(super) struct Block {
    pub address: u32,
    pub data: Vec<u8>,
}

/// What goes to the bootloader in one message.
pub(super) struct Page {
    pub block: Block,
    /// How many of the bytes are the image's, and not filling.
    pub image_bytes: u32,
}

impl Image {
    /// An image of one run of bytes. Fails unless they all lie in the application's flash.
    pub fn new(address: u32, data: &[u8]) -> Result<Self, ImageError> {
        Self::from_blocks(&[Block { address, data: data.to_vec() }])
    }

    pub(super) fn from_blocks(blocks: &[Block]) -> Result<Self, ImageError> {
        let mut builder = Builder::default();
        blocks.iter().try_for_each(|block| builder.add(block.address, &block.data))?;
        builder.finish()
    }

    /// The flash as it would be from 0x2000 to the image's end, with 0xFF in the gaps.
    pub fn to_bytes(&self) -> Vec<u8> {
        fill(&self.cells)
    }

    /// How many bytes of data it has, without the gaps.
    pub fn size(&self) -> usize {
        self.cells.iter().flatten().count()
    }

    pub(super) fn blocks(&self) -> Vec<Block> {
        let mut address = APPLICATION_START;
        let runs = self.cells.chunk_by(|one, next| one.is_some() == next.is_some());
        runs.filter_map(|run| {
            let start = address;
            address += run.len() as u32;
            run[0].map(|_| Block { address: start, data: fill(run) })
        })
        .collect()
    }

    /// The pages that hold data. Each is aligned and ends on a whole word, since the bootloader silently
    /// drops left-over bytes.
    pub(super) fn pages(&self) -> impl Iterator<Item = Page> {
        let addresses = (APPLICATION_START..).step_by(PAGE_BYTES);
        self.cells.chunks(PAGE_BYTES).zip(addresses).filter_map(|(cells, address)| {
            let mut data = fill(&cells[..=cells.iter().rposition(Option::is_some)?]);
            data.resize(data.len().next_multiple_of(WORD_BYTES), ERASED);
            Some(Page { block: Block { address, data }, image_bytes: cells.iter().flatten().count() as u32 })
        })
    }
}

impl fmt::Debug for Image {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "Image({} bytes, CRC-32 {:08x})", self.size(), crc32fast::hash(&self.to_bytes()))
    }
}

fn fill(cells: &[Option<u8>]) -> Vec<u8> {
    cells.iter().map(|cell| cell.unwrap_or(ERASED)).collect()
}

#[derive(Default)]
pub(super) struct Builder(Vec<Option<u8>>);

impl Builder {
    pub(super) fn add(&mut self, address: u32, data: &[u8]) -> Result<(), ImageError> {
        if data.is_empty() {
            return Ok(());
        }
        let start =
            address.checked_sub(APPLICATION_START).ok_or(ImageError::TouchesBootloader(address))? as usize;
        let end = start.saturating_add(data.len());
        if end > APPLICATION_BYTES as usize {
            return Err(ImageError::BeyondFlash(address));
        }
        self.0.resize(self.0.len().max(end), None);
        for ((cell, &byte), address) in self.0[start..].iter_mut().zip(data).zip(address..) {
            if *cell.get_or_insert(byte) != byte {
                return Err(ImageError::Overlap(address));
            }
        }
        Ok(())
    }

    pub(super) fn finish(self) -> Result<Image, ImageError> {
        if self.0.is_empty() { Err(ImageError::Empty) } else { Ok(Image { cells: self.0 }) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn block(address: u32, data: &[u8]) -> Block {
        Block { address, data: data.to_vec() }
    }

    #[test]
    fn only_the_application_flash_can_be_written() {
        assert_eq!(Image::new(0x1FFF, &[1, 2]), Err(ImageError::TouchesBootloader(0x1FFF)));
        assert_eq!(Image::new(0x3_FFFF, &[1, 2]), Err(ImageError::BeyondFlash(0x3_FFFF)));
        assert_eq!(Image::new(u32::MAX, &[1, 2]), Err(ImageError::BeyondFlash(u32::MAX)));
        assert_eq!(Image::new(0x2000, &[]), Err(ImageError::Empty));
        assert_eq!(Image::new(0x3_FFFF, &[1]).unwrap().size(), 1);
        let clash = [block(0x2000, &[1, 2]), block(0x2000, &[1, 3])];
        assert_eq!(Image::from_blocks(&clash), Err(ImageError::Overlap(0x2001)));
    }

    #[test]
    fn pages_are_aligned_whole_words_and_skip_gaps() {
        let blocks = [block(0x2002, &[1]), block(0x2004, &[2]), block(0x30FF, &[3, 4])];
        let image = Image::from_blocks(&blocks).unwrap();
        let pages: Vec<_> = image.pages().map(|page| (page.block, page.image_bytes)).collect();
        let expected = [
            (block(0x2000, &[0xFF, 0xFF, 1, 0xFF, 2, 0xFF, 0xFF, 0xFF]), 2),
            (block(0x30C0, &[&[0xFF; 63][..], &[3]].concat()), 1),
            (block(0x3100, &[4, 0xFF, 0xFF, 0xFF]), 1),
        ];
        assert_eq!(pages, expected);
        assert_eq!(image.blocks(), blocks);
    }
}
