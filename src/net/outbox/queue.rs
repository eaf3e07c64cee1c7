//! Encoded frames that wait in order, each with the time at which it goes stale.

use std::collections::VecDeque;
use std::time::Instant;

use crate::wire::messages;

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
}

impl FrameQueue {
    pub(super) fn len_bytes(&self) -> usize {
        self.bytes.len() - self.head
    }

    pub(super) fn is_empty(&self) -> bool {
        self.spans.is_empty()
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
        let start = self.bytes.len();
        self.bytes.extend_from_slice(frames);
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
            self.bytes.drain(..self.head);
            self.head = 0;
        }
        popped
    }
}
