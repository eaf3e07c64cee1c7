//! The ring of files: appending, dropping the oldest, and finding a block. Only this waits for the disk.

#[cfg(test)]
mod tests;

use std::collections::VecDeque;
use std::io::{self, Read};
use std::sync::Arc;

use super::disk::Disk;
use super::timeline::Stretch;
use crate::can::recording::{FileNumber, Found, GapReason, MAGIC, Period, Scanner, Stored};
use crate::wire::history::Place;

/// A full ring has about this many files, so that dropping one costs little of it.
const FILES_PER_RING: u64 = 64;
/// Each start and each step of the clock begins a file too. This bounds the index.
const MAX_FILES: usize = 4096;
/// A search reads on from where it is this close.
const NEAR_BYTES: u64 = 64 << 10;
/// A file's last block is first sought in this much of its end.
const TAIL_BYTES: u64 = 16 << 10;

pub(crate) enum Job {
    Scan,
    Append(Vec<Arc<Stored>>),
    /// Finds the first block that ends after a place. `hint` is where the block before it ended, if known.
    Read {
        after: Place,
        hint: Option<Address>,
    },
}

pub(crate) enum Done {
    /// Answers `Scan` and `Append`.
    Stored {
        blocks: usize,
        error: Option<io::Error>,
        catalog: Catalog,
    },
    Read(Option<Loaded>),
}

#[derive(Debug, Clone, Copy)]
pub(crate) struct Address {
    pub file: FileNumber,
    offset: u64,
}

pub(crate) struct Loaded {
    pub block: Stored,
    pub end: Address,
    /// Why whatever came just before it is missing, if the ring can tell.
    pub cause: Option<GapReason>,
}

/// What is on the disk.
#[derive(Debug, Default)]
pub(crate) struct Catalog {
    pub stretches: Vec<Stretch>,
    pub bytes: u64,
    /// Unknown while the folder cannot be read.
    pub next_file: Option<FileNumber>,
}

/// All that is kept in memory of a file.
#[derive(Clone, Copy)]
struct IndexEntry {
    number: FileNumber,
    bytes: u64,
    /// From its first sound block to its last. They all have one run and one origin.
    period: Option<Period>,
    /// It does not end with a sound block.
    is_torn: bool,
}

pub(crate) struct Ring<D> {
    disk: D,
    capacity: u64,
    files: VecDeque<IndexEntry>,
    next_file: FileNumber,
    is_readable: bool,
    /// The most that it has held in this folder.
    most_bytes: u64,
    has_dropped: bool,
}

impl<D: Disk> Ring<D> {
    pub(crate) fn new(disk: D, capacity: u64) -> Self {
        let (files, next_file) = (VecDeque::new(), FileNumber::FIRST);
        Self { disk, capacity, files, next_file, is_readable: false, most_bytes: 0, has_dropped: false }
    }

    pub(crate) fn perform(&mut self, job: Job) -> Done {
        let mut blocks = 0;
        let result = match job {
            Job::Read { after, hint } => return Done::Read(self.read(after, hint)),
            Job::Scan => self.scan(),
            Job::Append(unwritten) => self.append(&unwritten, &mut blocks),
        };
        Done::Stored { blocks, error: result.err(), catalog: self.catalog() }
    }

    fn bytes(&self) -> u64 {
        self.files.iter().map(|file| file.bytes).sum()
    }

    fn catalog(&self) -> Catalog {
        let mut stretches = Vec::new();
        for file in &self.files {
            file.period.inspect(|&period| Stretch { period, file: Some(file.number) }.add_to(&mut stretches));
        }
        Catalog { stretches, bytes: self.bytes(), next_file: self.is_readable.then_some(self.next_file) }
    }

    /// Notices when the folder has gone, or is another.
    fn attach(&mut self) -> io::Result<()> {
        let is_new = self.disk.attach();
        if !matches!(is_new, Ok(false)) {
            self.files.clear();
            (self.is_readable, self.most_bytes, self.has_dropped) = (false, 0, false);
        }
        is_new.map(drop)
    }

    /// Brings the index up to date, reading only the files that are new or have changed.
    fn scan(&mut self) -> io::Result<()> {
        self.attach()?;
        self.is_readable = false;
        let mut files = VecDeque::new();
        for (number, bytes) in self.disk.list()? {
            self.next_file = self.next_file.max(FileNumber(number.0 + 1));
            let known = self.files.binary_search_by_key(&number, |file| file.number).ok();
            match known.map(|index| self.files[index]).filter(|file| file.bytes == bytes) {
                Some(file) => files.push_back(file),
                // One that cannot be read is not known to be ours, and is left alone.
                None => files.extend(self.examine(number, bytes).ok().flatten()),
            }
        }
        (self.files, self.is_readable) = (files, true);
        self.most_bytes = self.most_bytes.max(self.bytes());
        Ok(())
    }

    fn scanner(&self, file: FileNumber, offset: u64) -> io::Result<Scanner<impl Read>> {
        Ok(Scanner::new(self.disk.read(file, offset)?, offset))
    }

    /// Reads the two ends of a file. `None` if it only has the name of one of ours.
    fn examine(&self, number: FileNumber, bytes: u64) -> io::Result<Option<IndexEntry>> {
        let Some(first) = self.scanner(number, 0)?.next_block()? else {
            let mut start = Vec::new();
            self.disk.read(number, 0)?.take(MAGIC.len() as u64).read_to_end(&mut start)?;
            let was_cut_off = MAGIC.starts_with(&start) || start.iter().all(|&byte| byte == 0);
            return Ok(was_cut_off.then_some(IndexEntry { number, bytes, period: None, is_torn: true }));
        };
        let (mut last, mut reach) = (None, TAIL_BYTES);
        while last.is_none() && reach / 2 < bytes.max(TAIL_BYTES) {
            let mut scanner = self.scanner(number, bytes.saturating_sub(reach))?;
            while let Some(found) = scanner.next_block()? {
                last = Some(found);
            }
            reach *= 2;
        }
        let last = last.as_ref().unwrap_or(&first);
        let period = Period { end: last.block.period.end, ..first.block.period };
        Ok(Some(IndexEntry { number, bytes, period: Some(period), is_torn: last.end() != bytes }))
    }

    /// Counts in `written` the blocks that are safe, even if a later one fails.
    fn append(&mut self, blocks: &[Arc<Stored>], written: &mut usize) -> io::Result<()> {
        self.attach()?;
        while *written < blocks.len() {
            if !self.is_readable {
                self.scan()?;
            }
            match self.append_to_one_file(&blocks[*written..]) {
                Ok(count) => *written += count,
                Err(error) => {
                    let _ = self.scan();
                    if !(is_out_of_room(&error) && self.give_way()) {
                        return Err(error);
                    }
                }
            }
        }
        Ok(())
    }

    /// On a full disk the ring shrinks, but only by half: another program's flood must not erase all history.
    fn give_way(&mut self) -> bool {
        let rest = self.files.iter().skip(1).map(|file| file.bytes).sum::<u64>();
        rest > 0 && rest >= self.most_bytes / 2 && self.drop_oldest().is_ok()
    }

    /// Writes as many of `blocks` as belong in one file, and tells how many.
    fn append_to_one_file(&mut self, blocks: &[Arc<Stored>]) -> io::Result<usize> {
        let (file_bytes, first) = (self.capacity / FILES_PER_RING, blocks[0].period);
        let is_open = |file: &IndexEntry| {
            !file.is_torn
                && file.bytes < file_bytes
                && file.period.is_some_and(|period| period.is_continued_by(&first))
        };
        let mut file = self.files.back().copied().filter(is_open).unwrap_or(IndexEntry {
            number: self.next_file,
            bytes: 0,
            period: None,
            is_torn: false,
        });
        let (mut bytes, mut count, mut period) = (Vec::new(), 0, file.period.unwrap_or(first));
        for block in blocks {
            if count > 0
                && (file.bytes + bytes.len() as u64 >= file_bytes || !period.is_continued_by(&block.period))
            {
                break;
            }
            bytes.extend_from_slice(&block.bytes);
            (count, period.end) = (count + 1, block.period.end);
        }
        while self.files.front().is_some_and(|oldest| oldest.number != file.number)
            && (self.bytes() + bytes.len() as u64 > self.capacity || self.files.len() >= MAX_FILES)
        {
            self.drop_oldest()?;
        }
        self.disk.append(file.number, file.bytes, &bytes)?;
        if file.bytes > 0 {
            self.files.pop_back();
        }
        (file.bytes, file.period) = (file.bytes + bytes.len() as u64, Some(period));
        self.files.push_back(file);
        self.next_file = self.next_file.max(FileNumber(file.number.0 + 1));
        self.most_bytes = self.most_bytes.max(self.bytes());
        Ok(count)
    }

    fn drop_oldest(&mut self) -> io::Result<()> {
        match self.files.front().map(|oldest| self.disk.remove(oldest.number)) {
            Some(Err(error)) if error.kind() != io::ErrorKind::NotFound => return Err(error),
            _ => self.has_dropped |= self.files.pop_front().is_some(),
        }
        Ok(())
    }

    /// The first file that may hold something later than `after`.
    fn first_file_after(&self, after: Place) -> Option<usize> {
        let end =
            |file: &IndexEntry| file.period.filter(|period| period.run == after.run).map(|period| period.end);
        (self.files.iter().position(|file| end(file) > Some(after.uptime)))
            .or_else(|| self.files.iter().rposition(|file| end(file).is_some()).map(|last| last + 1))
            .or_else(|| after.file.map(|first| self.files.partition_point(|file| file.number < first)))
    }

    fn read(&mut self, after: Place, hint: Option<Address>) -> Option<Loaded> {
        let first = self.first_file_after(after)?;
        let oldest = self.files.front()?.number;
        let has_wrapped = self.has_dropped || oldest > FileNumber::FIRST && self.bytes() >= self.capacity / 2;
        let mut cause = match first.checked_sub(1) {
            Some(before) => self.files[before].is_torn.then_some(GapReason::Damaged),
            None => has_wrapped.then_some(GapReason::Overwritten),
        };
        for file in self.files.range(first..) {
            match self.find(file, after, hint) {
                Ok(Some(found)) => {
                    let cause = match (found.offset, found.skipped) {
                        (0, _) => cause,
                        (_, skipped) => (skipped > 0).then_some(GapReason::Damaged),
                    };
                    let end = Address { file: file.number, offset: found.end() };
                    return Some(Loaded { block: found.block, end, cause });
                }
                Err(error) if error.kind() == io::ErrorKind::NotFound => self.is_readable = false,
                Ok(None) | Err(_) => cause = Some(GapReason::Damaged),
            }
        }
        None
    }

    fn find(&self, file: &IndexEntry, after: Place, hint: Option<Address>) -> io::Result<Option<Found>> {
        let is_past =
            |found: &Found| found.block.period.run == after.run && found.block.period.end <= after.uptime;
        let is_inside =
            file.period.is_some_and(|period| period.run == after.run && period.start < after.uptime);
        let (mut low, mut high) = match hint.filter(|hint| hint.file == file.number && is_inside) {
            Some(hint) => (hint.offset, hint.offset),
            None => (0, if is_inside { file.bytes } else { 0 }),
        };
        while low + NEAR_BYTES < high {
            let middle = low.midpoint(high);
            match self.scanner(file.number, middle)?.next_block()?.filter(is_past) {
                Some(found) => low = found.end(),
                None => high = middle,
            }
        }
        let mut scanner = self.scanner(file.number, low)?;
        loop {
            match scanner.next_block()? {
                Some(found) if is_past(&found) => {}
                found => return Ok(found),
            }
        }
    }
}

pub(super) fn is_out_of_room(error: &io::Error) -> bool {
    matches!(error.kind(), io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded)
}
