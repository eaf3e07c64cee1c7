//! Encoded frames that wait in order, each with the time at which it goes stale.

use std::collections::VecDeque;
use std::time::Instant;

use crate::wire::messages;

/// A queue may keep this much memory without using it.
const SMALL_BYTES: usize = 4 << 10;

/// Neighbouring frames that expire together.
#[derive(Debug)]
struct Span {
    bytes: usize,
    frames: usize,
    expires: Option<Instant>,
}

impl Span {
    fn is_stale(&self, now: Instant) -> bool {
        self.expires.is_some_and(|expires| now > expires)
    }
}

/// The frames lie end to end, so that any number of them is one slice for a system call.
#[derive(Debug, Default)]
pub(super) struct FrameQueue {
    bytes: Vec<u8>,
    /// Where the oldest frame starts.
    head: usize,
    spans: VecDeque<Span>,
    /// The most that `bytes` has held since `shrink_to_peak`.
    peak: usize,
}

impl FrameQueue {
    pub(super) fn len_bytes(&self) -> usize {
        self.bytes.len() - self.head
    }

    pub(super) fn is_empty(&self) -> bool {
        self.spans.is_empty()
    }

    #[cfg(test)]
    pub(super) fn allocated_bytes(&self) -> usize {
        self.bytes.capacity() + self.spans.capacity() * size_of::<Span>()
    }

    /// Whether `bytes` more fit in the memory that it holds.
    #[inline]
    pub(super) fn has_room_for(&self, bytes: usize) -> bool {
        self.bytes.len() + bytes <= self.bytes.capacity()
    }

    /// The memory that it holds beyond what its waiting frames need for going on as they do.
    pub(super) fn spare_bytes(&self) -> usize {
        let spare_spans = self.spans.capacity().saturating_sub(2 * self.spans.len());
        self.bytes.capacity().saturating_sub(self.len_bytes() * 3 / 2) + spare_spans * size_of::<Span>()
    }

    /// Frees the spare memory.
    pub(super) fn shrink(&mut self) {
        self.close_up();
        self.bytes.shrink_to(self.bytes.len() * 3 / 2);
        self.spans.shrink_to(2 * self.spans.len());
    }

    fn close_up(&mut self) {
        self.bytes.drain(..std::mem::take(&mut self.head));
    }

    /// Reuses the room of frames that have gone, and grows by a quarter where a `Vec` would double.
    #[cold]
    fn make_room(&mut self, bytes: usize) {
        self.close_up();
        self.bytes.reserve_exact(bytes + self.bytes.len() / 4);
    }

    /// Frees what a burst has left behind, if far less was needed since the last call.
    pub(super) fn shrink_to_peak(&mut self) {
        let peak = std::mem::replace(&mut self.peak, self.bytes.len());
        if self.spare_bytes() > SMALL_BYTES.max(8 * peak) {
            self.shrink();
        }
    }

    /// Appends `count` frames, and lends the copy for readdressing.
    #[inline]
    pub(super) fn push(&mut self, frames: &[u8], count: usize, expires: Option<Instant>) -> &mut [u8] {
        match self.spans.back_mut() {
            Some(span) if span.expires == expires => {
                span.bytes += frames.len();
                span.frames += count;
            }
            _ => self.spans.push_back(Span { bytes: frames.len(), frames: count, expires }),
        }
        if !self.has_room_for(frames.len()) {
            self.make_room(frames.len());
        }
        let start = self.bytes.len();
        self.bytes.extend_from_slice(frames);
        self.peak = self.peak.max(self.bytes.len());
        &mut self.bytes[start..]
    }

    pub(super) fn front(&self, bytes: usize) -> &[u8] {
        &self.bytes[self.head..self.head + bytes]
    }

    /// The oldest frames, up to the first stale one and to `limit` bytes.
    pub(super) fn fresh(&self, limit: usize, now: Instant) -> &[u8] {
        let (waiting, mut length) = (&self.bytes[self.head..], 0);
        for span in self.spans.iter().take_while(|span| !span.is_stale(now)) {
            if length + span.bytes > limit {
                let room = &waiting[length..limit];
                length += messages(room).map(<[u8]>::len).sum::<usize>();
                break;
            }
            length += span.bytes;
        }
        &waiting[..length]
    }

    /// Removes the stale frames at the front, and counts them.
    pub(super) fn pop_stale(&mut self, now: Instant) -> usize {
        self.pop(self.spans.iter().take_while(|span| span.is_stale(now)).map(|span| span.bytes).sum())
    }

    /// Removes the oldest frames until `bytes` or all are gone, and counts them.
    pub(super) fn pop(&mut self, bytes: usize) -> usize {
        let (end, mut popped) = (self.head.saturating_add(bytes), 0);
        while self.head < end
            && let Some(span) = self.spans.front_mut()
        {
            let (mut length, mut frames) = (span.bytes, span.frames);
            if self.head + length > end {
                (length, frames) = (0, 0);
                for frame in messages(&self.bytes[self.head..]) {
                    if self.head + length >= end {
                        break;
                    }
                    (length, frames) = (length + frame.len(), frames + 1);
                }
            }
            (span.bytes, span.frames) = (span.bytes - length, span.frames - frames);
            (self.head, popped) = (self.head + length, popped + frames);
            if span.frames == 0 {
                self.spans.pop_front();
            }
        }
        // Moving the rest only when it is the smaller half keeps the cost per byte constant.
        if self.head >= self.len_bytes() {
            self.close_up();
        }
        popped
    }
}
