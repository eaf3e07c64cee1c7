//! Stream data that quiche holds until it is acknowledged, which is the only way to learn when that is.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::{Arc, Weak};

/// quiche's connection, with our buffers.
pub(crate) type Connection = quiche::Connection<Chunks>;

#[derive(Debug, Clone, Default)]
pub(crate) struct Chunks;

#[derive(Debug, Clone)]
pub(crate) struct Chunk {
    bytes: Arc<[u8]>,
    range: Range<usize>,
}

impl quiche::BufFactory for Chunks {
    type Buf = Chunk;
    type DgramBuf = Vec<u8>;

    fn buf_from_slice(bytes: &[u8]) -> Chunk {
        Chunk { bytes: bytes.into(), range: 0..bytes.len() }
    }

    fn dgram_buf_from_slice(bytes: &[u8]) -> Vec<u8> {
        bytes.to_vec()
    }
}

impl AsRef<[u8]> for Chunk {
    fn as_ref(&self) -> &[u8] {
        &self.bytes[self.range.clone()]
    }
}

impl quiche::BufSplit for Chunk {
    fn split_at(&mut self, at: usize) -> Self {
        let middle = self.range.start + at;
        Self { bytes: self.bytes.clone(), range: middle..std::mem::replace(&mut self.range.end, middle) }
    }
}

/// What has been sent on a stream from its first unacknowledged byte on. The stream's window bounds it.
#[derive(Debug, Default)]
pub(super) struct Outstanding {
    chunks: VecDeque<(Weak<[u8]>, usize)>,
    bytes: usize,
}

impl Outstanding {
    /// Gives quiche a copy of `bytes`, which counts until quiche lets go of it. Tells how much it took.
    pub(super) fn send(&mut self, quic: &mut Connection, stream: u64, bytes: &[u8]) -> usize {
        if bytes.is_empty() {
            return 0;
        }
        let chunk = <Chunks as quiche::BufFactory>::buf_from_slice(bytes);
        let held = Arc::downgrade(&chunk.bytes);
        let taken = quic.stream_send_zc(stream, chunk, false).map_or(0, |(taken, _)| taken);
        if taken > 0 {
            self.bytes = self.bytes() + taken;
            self.chunks.push_back((held, taken));
        }
        taken
    }

    pub(super) fn bytes(&mut self) -> usize {
        while let Some(&(_, length)) = self.chunks.front().filter(|(chunk, _)| chunk.strong_count() == 0) {
            self.bytes -= length;
            self.chunks.pop_front();
        }
        self.bytes
    }
}
