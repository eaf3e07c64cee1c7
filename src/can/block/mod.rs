//! Compact, lossless blocks of one bus's frames, for metered links and for recordings.
//!
//! A block is its number of frames as a LEB128 varint, and then the frames through an arithmetic coder. Both
//! ends learn from each frame what to expect of the next, so cyclic traffic costs one or two bytes a frame.
//!
//! What an [`Encoder`] has learnt carries over to its next block, and one [`Decoder`] must read all its blocks
//! in order. For a block that stands alone, use a new encoder and a new decoder; they are cheap to make.
//! Each holds at most 256 KiB, and an encoder also its unfinished block.
//!
//! A block has neither a length nor a checksum: whatever carries it supplies both. The format is stored on
//! users' disks, so it must never change.

mod arithmetic;
mod model;
#[cfg(test)]
mod tests;

use self::arithmetic::{Reader, Writer};
use self::model::Model;
use super::{Frame, Timestamp};

/// The most frames in any block.
pub(crate) const MAX_FRAMES: usize = 1 << 16;
/// No frame makes a block longer by more than this: it is under 768 coded bits, and none emits over 4 bytes.
pub(crate) const MAX_FRAME_BYTES: usize = 3 * 1024;

/// Why a block cannot be read. The decoder is of no use for later blocks.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub(crate) enum BlockError {
    #[error("a block of frames is damaged")]
    Damaged,
    #[error("a block holds {frames} frames, and at most {limit} are allowed")]
    TooLarge { frames: usize, limit: usize },
}

#[derive(Default)]
pub(crate) struct Encoder {
    model: Model,
    writer: Writer,
    frames: usize,
}

impl Encoder {
    /// Adds a frame to the block. Finish the block by the time that it has [`MAX_FRAMES`].
    pub(crate) fn push(&mut self, time: Timestamp, frame: &Frame) {
        debug_assert!(self.frames < MAX_FRAMES);
        self.model.write(&mut self.writer, time, frame);
        self.frames += 1;
    }

    /// How many frames the unfinished block has.
    pub(crate) fn frames(&self) -> usize {
        self.frames
    }

    /// How many bytes `finish` would append.
    pub(crate) fn size(&self) -> usize {
        self.frames.max(1).ilog2() as usize / 7 + 1 + self.writer.size()
    }

    /// Appends the block to `out`, and begins the next.
    pub(crate) fn finish(&mut self, out: &mut Vec<u8>) {
        let mut count = std::mem::take(&mut self.frames);
        while count >= 0x80 {
            out.push(count as u8 | 0x80);
            count >>= 7;
        }
        out.push(count as u8);
        self.writer.finish(out);
    }
}

#[derive(Default)]
pub(crate) struct Decoder {
    model: Model,
}

impl Decoder {
    /// Hands each frame of `block` to `each`, and returns their number. A block of more than `limit` frames
    /// is refused before any is read. Damage may show only after some frames were handed over, or not at all.
    pub(crate) fn decode(
        &mut self,
        block: &[u8],
        limit: usize,
        mut each: impl FnMut(Timestamp, &Frame),
    ) -> Result<usize, BlockError> {
        let (frames, coded) = split_count(block)?;
        let limit = limit.min(MAX_FRAMES);
        if frames > limit {
            return Err(BlockError::TooLarge { frames, limit });
        }
        let mut reader = Reader::new(coded);
        for _ in 0..frames {
            let (time, frame) = self.model.read(&mut reader)?;
            reader.spare().ok_or(BlockError::Damaged)?;
            each(time, &frame);
        }
        if reader.spare() == Some(0) { Ok(frames) } else { Err(BlockError::Damaged) }
    }
}

fn split_count(block: &[u8]) -> Result<(usize, &[u8]), BlockError> {
    let last = block.iter().take(3).position(|byte| byte & 0x80 == 0).ok_or(BlockError::Damaged)?;
    let (count, coded) = block.split_at(last + 1);
    Ok((count.iter().rev().fold(0, |high, byte| high << 7 | usize::from(byte & 0x7F)), coded))
}

/// Whatever frames some bytes decode to must survive being encoded again.
#[cfg(any(test, fuzzing))]
pub(crate) fn fuzz(input: &[u8]) {
    let (mut frames, mut again, mut block) = (Vec::new(), Vec::new(), Vec::new());
    let _ = Decoder::default().decode(input, 4096, |time, frame| frames.push((time, *frame)));
    let mut encoder = Encoder::default();
    frames.iter().for_each(|(time, frame)| encoder.push(*time, frame));
    encoder.finish(&mut block);
    let count = Decoder::default().decode(&block, 4096, |time, frame| again.push((time, *frame)));
    assert_eq!((count, again), (Ok(frames.len()), frames));
}
