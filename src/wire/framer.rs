//! Finding whole messages in bytes that arrive in arbitrary pieces.

use std::ops::Range;

use super::{HEADER_BYTES, MAX_MESSAGE_BYTES};

/// The total length that the header at the start of `bytes` declares.
#[inline]
pub(crate) fn message_length(bytes: &[u8]) -> Option<usize> {
    let [_, _, low, high] = *bytes.first_chunk::<HEADER_BYTES>()?;
    Some(HEADER_BYTES + usize::from(u16::from_le_bytes([low, high])))
}

/// The whole messages at the start of `bytes`, each with its header.
#[inline]
pub(crate) fn messages(mut bytes: &[u8]) -> impl Iterator<Item = &[u8]> {
    std::iter::from_fn(move || {
        let (message, rest) = bytes.split_at_checked(message_length(bytes)?)?;
        bytes = rest;
        Some(message)
    })
}

/// Whole messages from any number of connections, read straight into place.
///
/// It grows to the most that its owner reads before clearing it, and is then reused.
#[derive(Debug, Default)]
pub(crate) struct ReadBuffer {
    /// Initialised beyond `filled` too, so that a read needs no zeroing.
    bytes: Vec<u8>,
    filled: usize,
}

impl ReadBuffer {
    pub(crate) fn filled(&self) -> usize {
        self.filled
    }

    pub(crate) fn clear(&mut self) {
        self.filled = 0;
    }

    pub(crate) fn get(&self, range: Range<usize>) -> &[u8] {
        &self.bytes[range]
    }

    pub(crate) fn append(&mut self, messages: &[u8]) -> Range<usize> {
        self.spare(messages.len()).copy_from_slice(messages);
        self.commit(messages.len())
    }

    fn spare(&mut self, length: usize) -> &mut [u8] {
        let end = self.filled + length;
        if end > self.bytes.len() {
            self.bytes.resize(end.next_power_of_two(), 0);
        }
        &mut self.bytes[self.filled..end]
    }

    fn commit(&mut self, length: usize) -> Range<usize> {
        self.filled += length;
        self.filled - length..self.filled
    }
}

/// A header declared more than any message may hold, so the stream cannot be followed further.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[error("a message is over 4096 bytes; is the scheme of the URL right?")]
pub(crate) struct Oversized;

/// The state of one byte stream between reads: less than one message.
#[derive(Debug, Default)]
pub(crate) struct Framer {
    partial: Vec<u8>,
}

impl Framer {
    /// Offers `read` room for `limit` bytes, and gives where in `buffer` the whole messages now lie.
    pub(crate) fn read<E>(
        &mut self,
        buffer: &mut ReadBuffer,
        limit: usize,
        read: impl FnOnce(&mut [u8]) -> Result<usize, E>,
    ) -> Result<Range<usize>, E> {
        let spare = buffer.spare(self.partial.len() + limit);
        let (kept, room) = spare.split_at_mut(self.partial.len());
        kept.copy_from_slice(&self.partial);
        let arrived = kept.len() + read(room)?;
        let lengths = messages(&spare[..arrived]).map(<[u8]>::len);
        let whole = lengths.take_while(|&length| length <= MAX_MESSAGE_BYTES).sum();
        self.partial.clear();
        self.partial.extend_from_slice(&spare[whole..arrived.min(whole + MAX_MESSAGE_BYTES)]);
        Ok(buffer.commit(whole))
    }

    /// Whether the stream can go on. Ask after each read, having handled the messages before the fault.
    pub(crate) fn check(&self) -> Result<(), Oversized> {
        if message_length(&self.partial) > Some(MAX_MESSAGE_BYTES) { Err(Oversized) } else { Ok(()) }
    }
}

/// Frames `input` in pieces whose size its first byte picks, and decodes every frame found.
#[cfg(any(test, fuzzing))]
pub(crate) fn fuzz(input: &[u8]) {
    let Some((&piece, stream)) = input.split_first() else { return };
    let (mut framer, mut buffer) = (Framer::default(), ReadBuffer::default());
    for piece in stream.chunks(usize::from(piece) + 1) {
        let copy = |room: &mut [u8]| {
            room.copy_from_slice(piece);
            Ok::<_, Oversized>(piece.len())
        };
        if framer.read(&mut buffer, piece.len(), copy).and_then(|_| framer.check()).is_err() {
            break;
        }
    }
    let expected: Vec<&[u8]> =
        messages(stream).take_while(|whole| whole.len() <= MAX_MESSAGE_BYTES).collect();
    assert_eq!(buffer.get(0..buffer.filled()), expected.concat());
    for view in expected.into_iter().filter_map(|message| super::FrameView::parse(message).ok()) {
        let again = super::FrameBuffer::new(&view.to_frame());
        assert_eq!(
            super::FrameView::parse(again.bytes()).map(super::FrameView::to_frame),
            Ok(view.to_frame())
        );
    }
}
