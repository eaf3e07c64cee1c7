//! The newest blocks, in memory: the open one, those that wait for the disk, and the last that it took.

use std::collections::VecDeque;
use std::sync::Arc;

use super::tap::{Batch, MAX_BATCH_ENTRIES};
use crate::agent::port::BusIndex;
use crate::can::recording::{Block, Entry, MAX_ENTRIES, Period, RunId, Section, Stored};

/// A block with this many entries is sealed.
const BLOCK_ENTRIES: usize = 8192;
const _: () = assert!(BLOCK_ENTRIES + MAX_BATCH_ENTRIES <= MAX_ENTRIES);
/// How long a frame waits to be written. With the tap's delay, the disk has over a second left of five.
const WRITE_MICROS: i64 = 3_000_000;
/// A block is written this often while nothing happens, so that silence can be told from a stopped agent.
const IDLE_MICROS: i64 = 60_000_000;
const RETRY_MICROS: i64 = 1_000_000;
/// One append is at most this part of the memory, since what is being written cannot be dropped.
const APPENDS_PER_MEMORY: usize = 4;
/// Kept for a fetch that is only just behind.
const WRITTEN_BLOCKS_KEPT: usize = 2;
/// About what a block takes in memory besides its bytes.
const BLOCK_OVERHEAD_BYTES: usize = 128;

struct Sealed {
    block: Arc<Stored>,
    frames: u64,
}

impl Sealed {
    fn bytes(&self) -> usize {
        self.block.bytes.len() + BLOCK_OVERHEAD_BYTES
    }
}

/// What could not be recorded.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(super) struct Losses {
    pub gaps: u64,
    pub frames: u64,
}

pub(super) struct Journal {
    open: Block,
    /// Oldest first: `written` that are on the disk, `writing` that are on their way, and the rest.
    sealed: VecDeque<Sealed>,
    written: usize,
    writing: usize,
    sealed_bytes: usize,
    max_bytes: usize,
    /// When the open block is sealed, full or not.
    seal_due: i64,
    /// When the sealed blocks are written.
    write_due: Option<i64>,
    /// Blocks have been dropped since the disk last took one.
    is_dropping: bool,
    losses: Losses,
}

impl Journal {
    pub(super) fn new(run: RunId, buses: &[String], max_bytes: usize) -> Self {
        let section =
            |bus: &String| Section { bus: bus.clone(), first: 0, is_down: false, entries: Vec::new() };
        let period = Period { run, start: 0, end: 0, origin: 0 };
        Self {
            open: Block { period, is_behind: false, sections: buses.iter().map(section).collect() },
            sealed: VecDeque::new(),
            written: 0,
            writing: 0,
            sealed_bytes: 0,
            max_bytes,
            seal_due: IDLE_MICROS,
            write_due: None,
            is_dropping: false,
            losses: Losses::default(),
        }
    }

    /// The block that is being filled. It ends now, and may be empty.
    pub(super) fn open(&self) -> &Block {
        &self.open
    }

    pub(super) fn losses(&self) -> Losses {
        self.losses
    }

    pub(super) fn sealed_periods(&self) -> impl Iterator<Item = Period> {
        self.sealed.iter().map(|sealed| sealed.block.period)
    }

    /// Whether all that is left of the time after `uptime` is here.
    pub(super) fn covers(&self, uptime: i64) -> bool {
        self.sealed_periods().next().unwrap_or(self.open.period).start <= uptime.max(0)
    }

    /// The first sealed block that ends after `uptime`.
    pub(super) fn sealed_after(&self, uptime: i64) -> Option<&Stored> {
        let index = self.sealed.partition_point(|sealed| sealed.block.period.end <= uptime);
        self.sealed.get(index).map(|sealed| &*sealed.block)
    }

    pub(super) fn record(&mut self, batch: Batch) {
        let is_down = |bus| batch.down.contains(BusIndex(bus));
        let sections = &self.open.sections;
        if batch.origin != self.open.period.origin
            || sections.iter().enumerate().any(|(bus, section)| section.is_down != is_down(bus))
        {
            self.seal();
            self.open.period.origin = batch.origin;
            self.open
                .sections
                .iter_mut()
                .enumerate()
                .for_each(|(bus, section)| section.is_down = is_down(bus));
        }
        (self.open.period.end, self.open.is_behind) = (batch.end, batch.is_behind);
        if !batch.entries.is_empty() {
            self.seal_due = self.seal_due.min(batch.end + WRITE_MICROS);
        }
        for (bus, entry) in batch.entries {
            if let Entry::Gap(gap) = entry {
                self.losses.gaps += 1;
                self.losses.frames = self.losses.frames.saturating_add(gap.frames.unwrap_or(0));
            }
            self.open.sections[bus.0].entries.push(entry);
        }
        if batch.end >= self.seal_due {
            self.flush();
        } else if self.open.sections.iter().map(|section| section.entries.len()).sum::<usize>()
            >= BLOCK_ENTRIES
        {
            self.seal();
        }
    }

    /// Makes all that has been recorded due for the disk.
    pub(super) fn flush(&mut self) {
        self.seal();
        (self.seal_due, self.write_due) = (self.open.period.end + IDLE_MICROS, Some(self.open.period.end));
    }

    fn seal(&mut self) {
        if self.open.period.start == self.open.period.end {
            return;
        }
        let entries = self.open.sections.iter().flat_map(|section| &section.entries);
        let frames = entries.filter(|entry| matches!(entry, Entry::Frame(..))).count() as u64;
        let sealed = Sealed { block: Arc::new(self.open.encode()), frames };
        self.sealed_bytes += sealed.bytes();
        self.sealed.push_back(sealed);
        self.open.period.start = self.open.period.end;
        for section in &mut self.open.sections {
            section.first = section.end();
            section.entries = Vec::new();
        }
        self.seal_due = self.seal_due.min(self.open.period.end + WRITE_MICROS);
        if self.sealed_bytes > self.max_bytes / APPENDS_PER_MEMORY {
            self.write_due.get_or_insert(self.open.period.end);
        }
        self.make_room();
    }

    fn make_room(&mut self) {
        while self.written > WRITTEN_BLOCKS_KEPT || self.sealed_bytes > self.max_bytes {
            let is_written = self.written > 0;
            let Some(dropped) = self.sealed.remove(if is_written { 0 } else { self.writing }) else { return };
            self.sealed_bytes -= dropped.bytes();
            if is_written {
                self.written -= 1;
            } else if dropped.frames > 0 {
                self.losses.gaps += u64::from(!std::mem::replace(&mut self.is_dropping, true));
                self.losses.frames = self.losses.frames.saturating_add(dropped.frames);
            }
        }
    }

    /// The blocks to write now, if any. `handle_written` must follow before the next call.
    pub(super) fn take_due(&mut self) -> Option<Vec<Arc<Stored>>> {
        self.write_due.take_if(|due| *due <= self.open.period.end)?;
        let (mut blocks, mut bytes) = (Vec::new(), 0);
        for sealed in self.sealed.range(self.written..) {
            if bytes > self.max_bytes / APPENDS_PER_MEMORY {
                self.write_due = Some(self.open.period.end);
                break;
            }
            bytes += sealed.bytes();
            blocks.push(sealed.block.clone());
        }
        self.writing = blocks.len();
        Some(blocks).filter(|blocks| !blocks.is_empty())
    }

    /// The disk has taken this many of the blocks that it was given.
    pub(super) fn handle_written(&mut self, blocks: usize) {
        if blocks < std::mem::take(&mut self.writing) {
            self.write_due = Some(self.open.period.end + RETRY_MICROS);
        }
        self.written += blocks;
        self.is_dropping &= blocks == 0;
        self.make_room();
    }
}
