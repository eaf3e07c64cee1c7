//! The recorder's own core: it encodes batches, plans the disk's work, and answers fetches. No I/O.
//!
//! The disk has one job at a time. So when a read finds nothing more, all that is missing is still in the journal.

use std::collections::VecDeque;
use std::io;

use super::cursor::{Cursor, Visit};
use super::journal::Journal;
use super::ring::{Address, Catalog, Done, Job, Loaded, is_out_of_room};
use super::tap::Batch;
use super::timeline::{Stretch, Timeline};
use crate::can::recording::{Block, FileNumber, GapReason, RunId, Stored};
use crate::wire::history::{Extent, Item, Place, Position, Query, Recording, When};

/// A disk that takes this long over one job counts as failing.
const HUNG_MICROS: i64 = 5_000_000;

#[derive(Debug, Clone)]
pub(crate) struct Settings {
    /// For messages.
    pub folder: String,
    pub buses: Vec<String>,
    pub capacity: u64,
    /// For the blocks that wait while the disk fails.
    pub memory_bytes: usize,
}

/// Names a fetch between the agent's loop and the engine. It is never used twice.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct FetchKey(pub(super) u64);

/// Their number is bounded: by the tap's batches, and by three for each of the loop's fetches.
#[derive(Debug)]
pub(crate) enum Command {
    Record(Batch),
    Start {
        key: FetchKey,
        bus: String,
        query: Query,
    },
    /// Asks for one `Reply::Bytes`, as soon as there are any.
    Pull(FetchKey),
    Close(FetchKey),
    /// Write all that is left.
    Stop,
}

#[derive(Debug)]
pub(crate) enum Reply {
    /// A batch has been dealt with.
    Recorded(Recording),
    Bytes(FetchKey, Vec<u8>),
    Closed,
}

enum Stage {
    /// For the first look at the disk.
    Waiting(Query),
    Running(Box<Cursor>),
    Described,
}

struct Fetch {
    key: FetchKey,
    bus: String,
    stage: Stage,
    is_pulled: bool,
    /// Where its last block ended, if that came from the disk.
    hint: Option<Address>,
    /// Its last block could not be decoded.
    is_after_damage: bool,
}

/// The job that the disk has.
struct Busy {
    since: i64,
    reader: Option<FetchKey>,
}

pub(crate) struct Engine {
    settings: Settings,
    journal: Journal,
    /// `None` until the disk has answered once.
    catalog: Option<Catalog>,
    /// The number that this run's first file has, or would have had.
    first_file: Option<FileNumber>,
    /// They take turns, from the front.
    fetches: VecDeque<Fetch>,
    busy: Option<Busy>,
    /// What the user was last told is wrong with the disk.
    trouble: Option<String>,
    is_stopping: bool,
    job: Option<Job>,
    replies: VecDeque<Reply>,
}

impl Engine {
    pub(crate) fn new(settings: Settings, run: RunId) -> Self {
        Self {
            journal: Journal::new(run, &settings.buses, settings.memory_bytes),
            settings,
            catalog: None,
            first_file: None,
            fetches: VecDeque::new(),
            busy: Some(Busy { since: 0, reader: None }),
            trouble: None,
            is_stopping: false,
            job: Some(Job::Scan),
            replies: VecDeque::new(),
        }
    }

    /// Answer it with `handle_done`.
    pub(crate) fn poll_job(&mut self) -> Option<Job> {
        self.job.take()
    }

    pub(crate) fn poll_reply(&mut self) -> Option<Reply> {
        self.replies.pop_front()
    }

    /// Whether, after `Command::Stop`, all is written that can be.
    pub(crate) fn has_stopped(&self) -> bool {
        self.is_stopping && self.busy.is_none()
    }

    fn uptime(&self) -> i64 {
        self.journal.open().period.end
    }

    pub(crate) fn handle_command(&mut self, command: Command) {
        match command {
            Command::Record(batch) => {
                self.journal.record(batch);
                if self.busy.as_ref().is_some_and(|busy| self.uptime() - busy.since >= HUNG_MICROS) {
                    self.set_trouble(Some("the disk does not answer".to_owned()));
                }
                self.replies.push_back(Reply::Recorded(self.recording()));
            }
            Command::Start { key, bus, query } => {
                let stage = Stage::Waiting(query);
                let mut fetch =
                    Fetch { key, bus, stage, is_pulled: true, hint: None, is_after_damage: false };
                self.start(&mut fetch);
                self.fetches.push_back(fetch);
            }
            Command::Pull(key) => self
                .fetches
                .iter_mut()
                .filter(|fetch| fetch.key == key)
                .for_each(|fetch| fetch.is_pulled = true),
            Command::Close(key) => {
                self.fetches.retain(|fetch| fetch.key != key);
                self.replies.push_back(Reply::Closed);
            }
            Command::Stop => {
                self.is_stopping = true;
                self.fetches.clear();
                self.journal.flush();
            }
        }
        self.write_if_due();
    }

    pub(crate) fn handle_done(&mut self, done: Done) {
        let reader = self.busy.take().and_then(|busy| busy.reader);
        match done {
            Done::Stored { blocks, error, catalog } => {
                self.journal.handle_written(blocks);
                let run = self.journal.open().period.run;
                let own = catalog.stretches.iter().find(|stretch| stretch.period.run == run);
                self.first_file = self.first_file.or(own.map_or(catalog.next_file, |stretch| stretch.file));
                self.catalog = Some(catalog);
                self.set_trouble(error.map(|error| explain(&error)));
            }
            Done::Read(loaded) => {
                if let Some(index) = self.fetches.iter().position(|fetch| Some(fetch.key) == reader)
                    && let Some(mut fetch) = self.fetches.remove(index)
                {
                    self.take_from_disk(&mut fetch, loaded);
                    self.fetches.push_back(fetch);
                }
            }
        }
        self.write_if_due();
    }

    fn write_if_due(&mut self) {
        if self.busy.is_none()
            && let Some(blocks) = self.journal.take_due()
        {
            self.assign(Job::Append(blocks), None);
        }
    }

    fn assign(&mut self, job: Job, reader: Option<FetchKey>) {
        (self.job, self.busy) = (Some(job), Some(Busy { since: self.uptime(), reader }));
    }

    fn set_trouble(&mut self, trouble: Option<String>) {
        let (folder, lost) = (&self.settings.folder, self.journal.losses().frames);
        match &trouble {
            _ if trouble == self.trouble => {}
            Some(trouble) => log::warn!("cannot record in {folder}: {trouble}; the agent keeps trying"),
            None => log::info!("recording in {folder} again; {lost} frames are lost since the agent started"),
        }
        self.trouble = trouble;
    }

    /// What is on the disk and in the journal, without the open block.
    fn stretches(&self) -> impl Iterator<Item = Stretch> {
        let stored = self.catalog.as_ref().map_or(&[][..], |catalog| &catalog.stretches);
        let last = stored.last().map(|stretch| stretch.period);
        let unwritten = (self.journal.sealed_periods())
            .filter(move |period| last.is_none_or(|last| last.run != period.run || last.end < period.end));
        stored.iter().copied().chain(unwritten.map(|period| Stretch { period, file: self.first_file }))
    }

    fn timeline(&self) -> Timeline {
        Timeline::new(self.stretches(), Stretch { period: self.journal.open().period, file: self.first_file })
    }

    fn recording(&self) -> Recording {
        let (now, losses) = (self.journal.open().period, self.journal.losses());
        let mut periods = self.stretches().map(|stretch| stretch.period).chain([now]);
        let first = periods.next().unwrap_or(now);
        let corrected = periods.take_while(|period| period.run == first.run).last().unwrap_or(first);
        Recording {
            oldest: corrected.time(first.start),
            newest: now.time(now.end),
            bytes: self.catalog.as_ref().map_or(0, |catalog| catalog.bytes),
            capacity: self.settings.capacity,
            gaps: losses.gaps,
            lost_frames: losses.frames,
            is_failing: self.trouble.is_some(),
        }
    }

    /// Begins a fetch that waits, unless it needs to know what is on the disk and that is not known yet.
    fn start(&mut self, fetch: &mut Fetch) -> bool {
        let Stage::Waiting(query) = &mut fetch.stage else { return false };
        let open = self.journal.open();
        let is_known = self.catalog.is_some();
        let range = match query.extent {
            Extent::Nothing if is_known || self.trouble.is_some() => None,
            Extent::Times { since, until } => {
                let (mut from, until) = self.timeline().resolve(since, until);
                if since == When::NOW {
                    from.next = open.section(&fetch.bus).map(|section| section.end());
                }
                Some((from, until))
            }
            Extent::Rest { from, until } => {
                Some((from, until.map(|until| self.timeline().confirm_end(until))))
            }
            Extent::Nothing => return false,
        };
        let is_recent = |from: Position| {
            from.place.run == open.period.run && (0..=open.period.end).contains(&from.place.uptime)
        };
        if !is_known && range.is_some_and(|(from, _)| !is_recent(from)) {
            return false;
        }
        let mut bytes = Vec::new();
        Item::Recording(self.recording()).encode(&mut bytes);
        fetch.stage = if let Some((from, until)) = range {
            let mut cursor = Cursor::new(from, until, std::mem::take(&mut query.selection));
            bytes.append(&mut cursor.take_output());
            Stage::Running(Box::new(cursor))
        } else {
            Item::Finished.encode(&mut bytes);
            Stage::Described
        };
        self.reply(fetch, bytes);
        true
    }

    fn reply(&mut self, fetch: &mut Fetch, bytes: Vec<u8>) {
        if !bytes.is_empty() {
            fetch.is_pulled = false;
            self.replies.push_back(Reply::Bytes(fetch.key, bytes));
        }
    }

    /// Takes one fetch one block further. Tells whether there was anything to do.
    pub(crate) fn work(&mut self) -> bool {
        for index in 0..self.fetches.len() {
            let Some(mut fetch) = self.fetches.remove(index) else { break };
            if self.start(&mut fetch) || fetch.is_pulled && self.advance(&mut fetch) {
                self.fetches.push_back(fetch);
                return true;
            }
            self.fetches.insert(index, fetch);
        }
        false
    }

    fn advance(&mut self, fetch: &mut Fetch) -> bool {
        let Some(after) = fetch.wanted() else { return false };
        if self.busy.as_ref().is_some_and(|busy| busy.reader == Some(fetch.key)) {
            return false;
        }
        if after.run == self.journal.open().period.run && self.journal.covers(after.uptime) {
            return self.take_from_journal(fetch, after.uptime);
        }
        let is_free = self.busy.is_none();
        if is_free {
            self.assign(Job::Read { after, hint: fetch.hint }, Some(fetch.key));
        }
        is_free
    }

    fn take_from_disk(&mut self, fetch: &mut Fetch, loaded: Option<Loaded>) {
        let Some(after) = fetch.wanted() else { return };
        let present = self.journal.open().period.run;
        // Nothing is later than the present run, whatever a disk that was swapped may hold.
        match loaded.filter(|loaded| after.run != present || loaded.block.period.run == present) {
            Some(Loaded { block, end, cause }) => {
                fetch.hint = Some(end);
                fetch.visit_stored(&block, Some(end.file), present, cause);
                let bytes = fetch.take_output();
                self.reply(fetch, bytes);
            }
            None => drop(self.take_from_journal(fetch, if after.run == present { after.uptime } else { -1 })),
        }
    }

    fn take_from_journal(&mut self, fetch: &mut Fetch, after: i64) -> bool {
        let open = self.journal.open();
        fetch.hint = None;
        let is_progress = match self.journal.sealed_after(after) {
            Some(block) => {
                fetch.visit_stored(block, self.first_file, open.period.run, None);
                true
            }
            None => {
                let is_new = open.period.end > after;
                if is_new {
                    fetch.visit(open, self.first_file, open.period.run, None);
                }
                if let Stage::Running(cursor) = &mut fetch.stage {
                    cursor.note_caught_up();
                }
                is_new
            }
        };
        let bytes = fetch.take_output();
        self.reply(fetch, bytes);
        is_progress
    }
}

impl Fetch {
    fn wanted(&self) -> Option<Place> {
        if let Stage::Running(cursor) = &self.stage { cursor.wanted() } else { None }
    }

    fn take_output(&mut self) -> Vec<u8> {
        if let Stage::Running(cursor) = &mut self.stage { cursor.take_output() } else { Vec::new() }
    }

    fn visit_stored(
        &mut self,
        block: &Stored,
        file: Option<FileNumber>,
        present: RunId,
        cause: Option<GapReason>,
    ) {
        match (block.decode(|bus| bus == self.bus), &mut self.stage) {
            (Ok(block), _) => self.visit(&block, file, present, cause),
            (Err(_), Stage::Running(cursor)) => {
                cursor.skip(block.period, file);
                self.is_after_damage = true;
            }
            (Err(_), _) => {}
        }
    }

    fn visit(&mut self, block: &Block, file: Option<FileNumber>, present: RunId, cause: Option<GapReason>) {
        let Stage::Running(cursor) = &mut self.stage else { return };
        let cause = std::mem::take(&mut self.is_after_damage).then_some(GapReason::Damaged).or(cause);
        let (period, section) = (block.period, block.section(&self.bus));
        cursor.visit(&Visit {
            period,
            is_behind: block.is_behind,
            file,
            is_present_run: period.run == present,
            section,
            cause,
        });
    }
}

fn explain(error: &io::Error) -> String {
    let remedy = match error.kind() {
        _ if is_out_of_room(error) => "; free some room, or lower --record-size",
        io::ErrorKind::PermissionDenied => "; let the agent's user write there",
        _ => "",
    };
    format!("{error}{remedy}")
}
