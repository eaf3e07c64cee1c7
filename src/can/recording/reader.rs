//! Reading a folder or a file that was taken from a machine.

use std::collections::VecDeque;
use std::io::{self, Read};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::{Block, Entry, FileReader, Gap, GapReason, Period, Scanner, Section};
use crate::can::{Frame, Timestamp};

#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) enum Item {
    Frame {
        bus: Arc<str>,
        time: Timestamp,
        frame: Frame,
    },
    /// In words for the user.
    Gap(String),
    /// In words for the user. Reading goes on.
    Damage(String),
}

struct Input {
    /// What messages begin with: the file's name, if it is one of a folder.
    prefix: String,
    scanner: Scanner<Box<dyn Read + Send>>,
}

/// How far one bus has been read in the present run.
struct Progress {
    bus: Arc<str>,
    next: u64,
    /// While the bus stays down, the gap so far.
    down: Option<Gap>,
}

/// The frames of all buses in the order of their recording, one block in memory at a time.
#[derive(Default)]
pub(crate) struct Reader {
    files: VecDeque<PathBuf>,
    input: Option<Input>,
    last: Option<Period>,
    buses: Vec<Progress>,
    is_after_damage: bool,
    ready: VecDeque<Item>,
}

impl Reader {
    pub(crate) fn open_folder(folder: &Path) -> io::Result<Self> {
        let files: VecDeque<_> =
            super::list(folder)?.iter().map(|(file, _)| folder.join(file.name())).collect();
        if files.is_empty() {
            let cause =
                "it is a folder with no recording in it; name a file, or the folder of `agent --record`";
            return Err(io::Error::other(cause));
        }
        Ok(Self { files, ..Self::default() })
    }

    /// Reads one file.
    pub(crate) fn from_stream(input: impl Read + Send + 'static) -> Self {
        Self { input: Some(Input::new(String::new(), input)), ..Self::default() }
    }

    /// Reads one more block or file's end. Tells whether there was any.
    fn advance(&mut self) -> io::Result<bool> {
        let Some(mut input) = self.input.take() else { return self.open_next() };
        let start = input.scanner.offset();
        let found = input.scanner.next_block()?;
        let skipped = found.as_ref().map_or(input.scanner.offset() - start, |found| found.skipped);
        if skipped > 0 {
            self.damage(format!("{}{skipped} bytes from byte {start} on are torn or damaged", input.prefix));
        }
        let Some(found) = found else { return Ok(true) };
        match found.block.decode(|_| true) {
            Ok(block) => self.take_block(&block),
            Err(error) => self
                .damage(format!("{}cannot read the block at byte {}: {error}", input.prefix, found.offset)),
        }
        self.input = Some(input);
        Ok(true)
    }

    fn open_next(&mut self) -> io::Result<bool> {
        let Some(path) = self.files.pop_front() else {
            self.end_run();
            return Ok(!self.ready.is_empty());
        };
        let name = path.file_name().unwrap_or_default().display();
        match FileReader::open(&path, 0) {
            Ok(file) => self.input = Some(Input::new(format!("in {name}, "), file)),
            // A running agent has overwritten it.
            Err(error) if error.kind() == io::ErrorKind::NotFound => {}
            Err(error) => return Err(io::Error::new(error.kind(), format!("{name}: {error}"))),
        }
        Ok(true)
    }

    fn damage(&mut self, words: String) {
        self.is_after_damage = true;
        self.ready.push_back(Item::Damage(words));
    }

    fn end_run(&mut self) {
        for Progress { bus, down, .. } in self.buses.drain(..) {
            self.ready.extend(down.map(|gap| gap_on(&bus, &gap)));
        }
    }

    fn take_block(&mut self, block: &Block) {
        let period = block.period;
        let from = self.last.map_or(period.time(0), |last| last.time(last.end));
        let is_continued = match self.last {
            // A write that failed halfway was made again.
            Some(last) if last.run == period.run && period.end <= last.end => return,
            Some(last) if last.run != period.run => {
                let gap =
                    Gap { from, until: period.time(period.start), reason: GapReason::Stopped, frames: None };
                self.end_run();
                self.ready.push_back(Item::Gap(gap.to_string()));
                false
            }
            last => last.is_some(),
        };
        if !is_continued {
            let start = |section: &Section| Progress {
                bus: section.bus.as_str().into(),
                next: section.first,
                down: None,
            };
            self.buses = block.sections.iter().map(start).collect();
        }
        let reason = if std::mem::take(&mut self.is_after_damage) {
            GapReason::Damaged
        } else {
            GapReason::NotWritten
        };
        let hole = Gap { from, until: period.time(period.start), reason, frames: None };
        for (progress, section) in self.buses.iter_mut().zip(&block.sections) {
            progress.follow(section, period, hole, &mut self.ready);
        }
        self.merge(block);
        self.last = Some(period);
    }

    /// Each bus keeps its order, and between buses the timestamps decide.
    fn merge(&mut self, block: &Block) {
        let mut buses: Vec<_> = self
            .buses
            .iter()
            .zip(&block.sections)
            .map(|(on, section)| (&on.bus, &section.entries[..]))
            .collect();
        while let Some((bus, entries)) = buses
            .iter_mut()
            .filter(|(_, entries)| !entries.is_empty())
            .min_by_key(|(_, entries)| entries[0].times().0)
        {
            self.ready.push_back(match entries[0] {
                Entry::Frame(time, frame) => Item::Frame { bus: bus.clone(), time, frame },
                Entry::Gap(gap) => gap_on(bus, &gap),
            });
            *entries = &entries[1..];
        }
    }
}

impl Progress {
    /// Reports what is missing before `section`. `hole` is the time since the last block.
    fn follow(&mut self, section: &Section, period: Period, hole: Gap, out: &mut VecDeque<Item>) {
        if let Some(frames @ 1..) = section.first.checked_sub(self.next) {
            out.push_back(gap_on(&self.bus, &Gap { frames: Some(frames), ..hole }));
        }
        self.next = section.end();
        if section.is_down {
            let gap = self.down.get_or_insert(Gap { from: hole.until, reason: GapReason::BusDown, ..hole });
            gap.until = period.time(period.end);
        } else {
            out.extend(self.down.take().map(|gap| gap_on(&self.bus, &gap)));
        }
    }
}

fn gap_on(bus: &str, gap: &Gap) -> Item {
    Item::Gap(format!("{bus}: {gap}"))
}

impl Input {
    fn new(prefix: String, input: impl Read + Send + 'static) -> Self {
        Self { prefix, scanner: Scanner::new(Box::new(input), 0) }
    }
}

impl Iterator for Reader {
    type Item = io::Result<Item>;

    fn next(&mut self) -> Option<Self::Item> {
        while self.ready.is_empty() {
            match self.advance() {
                Ok(true) => {}
                Ok(false) => return None,
                Err(error) => return Some(Err(error)),
            }
        }
        self.ready.pop_front().map(Ok)
    }
}
