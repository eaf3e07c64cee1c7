//! One fetch's way through the blocks: each entry once, and a gap for whatever is not there.

use crate::can::block::{Encoder, MAX_FRAME_BYTES};
use crate::can::recording::{Entry, FileNumber, Gap, GapReason, Period, Section};
use crate::can::thin::Thinner;
use crate::can::{Filter, Frame, Kind, Timestamp};
use crate::wire::MAX_MESSAGE_BYTES;
use crate::wire::history::{Item, MAX_ITEM_FRAMES, Place, Position, Selection};

/// How far a frame's timestamp may be from the period of its block, unless the block before is behind.
const SLACK_MICROS: i64 = 100_000;
/// An item ends once its block is this long, and then still fits whatever its last frame was.
const ITEM_BYTES: usize = MAX_MESSAGE_BYTES - MAX_FRAME_BYTES - 32;
/// A client hears of progress this often, in the recording's time, even if it gets no frames.
const PROGRESS_MICROS: i64 = 10_000_000;

/// A block, as far as one bus is concerned.
pub(super) struct Visit<'a> {
    pub period: Period,
    pub is_behind: bool,
    pub file: Option<FileNumber>,
    pub is_present_run: bool,
    /// `None` if the agent ran without the bus.
    pub section: Option<&'a Section>,
    /// Why whatever came just before is missing, if that is known.
    pub cause: Option<GapReason>,
}

pub(super) struct Cursor {
    selection: Selection,
    thinner: Thinner,
    /// All before it is in `out`, in `encoder` or in `gap`.
    at: Position,
    until: Option<Position>,
    /// The next block is the first that ends after this.
    scanned: Place,
    encoder: Encoder,
    /// Held back in case that it goes on.
    gap: Option<Gap>,
    /// The uptime in the last item.
    told: i64,
    is_live: bool,
    is_finished: bool,
    out: Vec<u8>,
}

impl Cursor {
    pub(super) fn new(from: Position, until: Option<Position>, selection: Selection) -> Self {
        let slack = if from.next.is_none() { SLACK_MICROS } else { 0 };
        let mut out = Vec::new();
        Item::Started { from, until }.encode(&mut out);
        Self {
            selection,
            thinner: Thinner::default(),
            at: from,
            until,
            scanned: Place { uptime: from.place.uptime.saturating_sub(slack), ..from.place },
            encoder: Encoder::default(),
            gap: None,
            told: from.place.uptime,
            is_live: false,
            is_finished: false,
            out,
        }
    }

    /// The place that the next block must end after, unless the fetch is over.
    pub(super) fn wanted(&self) -> Option<Place> {
        (!self.is_finished).then_some(self.scanned)
    }

    /// The items that are ready.
    pub(super) fn take_output(&mut self) -> Vec<u8> {
        std::mem::take(&mut self.out)
    }

    /// Moves past a block. If it is not visited, the next one shows what that has cost.
    pub(super) fn skip(&mut self, period: Period, file: Option<FileNumber>) {
        self.scanned = Place { run: period.run, file, uptime: period.end };
    }

    /// There is no later block yet.
    pub(super) fn note_caught_up(&mut self) {
        let is_long =
            |gap: Gap| gap.until.as_micros().abs_diff(gap.from.as_micros()) >= PROGRESS_MICROS as u64;
        if !self.is_live || self.gap.is_some_and(is_long) {
            self.flush_gap();
        }
        if !self.is_finished && !std::mem::replace(&mut self.is_live, true) {
            Item::Live.encode(&mut self.out);
        }
    }

    pub(super) fn visit(&mut self, visit: &Visit<'_>) {
        let (period, before) = (visit.period, self.scanned);
        self.skip(period, visit.file);
        let between_runs =
            visit.cause.filter(|&cause| cause == GapReason::Overwritten).unwrap_or(GapReason::Stopped);
        let end = self.until.filter(|until| until.place.run == period.run).map(|until| until.place.uptime);
        if self.is_beyond_last_run(visit) {
            return self.finish_early(between_runs);
        }
        let Some(section) = visit.section else {
            if end.is_some_and(|end| end <= period.end) {
                self.finish_early(GapReason::Stopped);
            }
            return;
        };
        let position = |uptime, next| Position {
            place: Place { run: period.run, file: visit.file, uptime },
            next: Some(next),
            time: period.time(uptime),
        };

        if self.at.place.run != period.run || self.at.place.uptime < 0 {
            if end.is_some_and(|end| end <= 0) {
                return self.finish_early(between_runs);
            }
            if visit.cause == Some(GapReason::Damaged) && period.start == 0 && self.at.place.uptime >= 0 {
                self.add_gap(self.gap_until(period.time(0), GapReason::Damaged), self.at);
            }
            self.add_gap(self.gap_until(period.time(0), between_runs), position(0, 0));
        }
        // While the start is sought there is no count to go by, only whether the blocks are contiguous.
        let is_contiguous = period.start <= self.at.place.uptime
            || self.at.next.is_none() && visit.cause.is_none() && period.start <= before.uptime;
        if section.first > self.at.next.unwrap_or(0) && !is_contiguous {
            let reason = visit.cause.unwrap_or(GapReason::NotWritten);
            if end.is_some_and(|end| end <= period.start) {
                return self.finish_early(reason);
            }
            let frames = self.at.next.map(|next| section.first - next);
            let gap = Gap { frames, ..self.gap_until(period.time(period.start), reason) };
            self.add_gap(gap, position(period.start, section.first));
        }
        let (from, until) = (period.start.max(self.at.place.uptime), period.end.min(end.unwrap_or(i64::MAX)));
        if section.is_down && from < until {
            let (from, until) = (period.time(from), period.time(until));
            self.add_gap(Gap { from, until, reason: GapReason::BusDown, frames: None }, self.at);
        }

        let limit = end.filter(|&end| end < period.end + SLACK_MICROS).map(|end| period.time(end));
        let is_past_end = self.add_entries(section, period, limit, position(period.start, 0));
        if is_past_end || !visit.is_behind && end.is_some_and(|end| end <= period.end - SLACK_MICROS) {
            return self.finish();
        }
        if self.at.next.is_some() || self.at.place.uptime < period.end - SLACK_MICROS {
            let time = if visit.is_behind { self.at.time } else { period.time(period.end) };
            self.at = Position { time, ..position(period.end, section.end().max(self.at.next.unwrap_or(0))) };
        }
        if !section.is_down {
            self.flush_gap();
        }
        self.flush_frames();
        if self.gap.is_none() && self.at.place.uptime.saturating_sub(self.told) >= PROGRESS_MICROS {
            self.write_frames(&[]);
        }
    }

    fn is_beyond_last_run(&self, visit: &Visit<'_>) -> bool {
        self.until.map(|until| until.place).is_some_and(|until| {
            let is_later_file = until.file.is_some() && visit.file >= until.file;
            until.run != visit.period.run
                && (until.run == self.at.place.run || visit.is_present_run || is_later_file)
        })
    }

    /// Adds the entries that are new, up to the time `limit`. Tells whether one lies beyond it.
    fn add_entries(
        &mut self,
        section: &Section,
        period: Period,
        limit: Option<Timestamp>,
        start: Position,
    ) -> bool {
        let done = self.at.next.map_or(0, |next| next.saturating_sub(section.first));
        let since = period.time(self.at.place.uptime);
        for (number, entry) in
            (section.first..).zip(&section.entries).skip(done.try_into().unwrap_or(usize::MAX))
        {
            let (from, until) = entry.times();
            if self.at.next.is_none() && until < since {
                continue;
            }
            // A frame that was stamped on the other side of a step of the clock says nothing about the end.
            if limit.is_some_and(|limit| from > limit && from <= period.time(period.end + SLACK_MICROS)) {
                return true;
            }
            let after = Position { next: Some(number + 1), time: until, ..start };
            match entry {
                Entry::Frame(time, frame) => self.add_frame(*time, frame, after),
                Entry::Gap(gap) => self.add_gap(*gap, after),
            }
        }
        false
    }

    fn add_frame(&mut self, time: Timestamp, frame: &Frame, after: Position) {
        self.flush_gap();
        self.at = after;
        let Selection { filters, error_frames, every } = &self.selection;
        let is_wanted = match frame.kind() {
            Kind::Error => *error_frames,
            _ => Filter::any_passes(filters, frame.word()) && self.thinner.passes(frame.word(), time, *every),
        };
        if is_wanted {
            self.encoder.push(time, frame);
            if self.encoder.size() >= ITEM_BYTES || self.encoder.frames() == MAX_ITEM_FRAMES {
                self.flush_frames();
            }
        }
    }

    fn gap_until(&self, until: Timestamp, reason: GapReason) -> Gap {
        Gap { from: self.at.time, until, reason, frames: None }
    }

    fn add_gap(&mut self, gap: Gap, after: Position) {
        self.flush_frames();
        if !self.gap.as_mut().is_some_and(|earlier| earlier.absorb(&gap)) {
            self.flush_gap();
            self.gap = Some(gap);
        }
        self.at = after;
    }

    fn flush_gap(&mut self) {
        if let Some(gap) = self.gap.take() {
            Item::Gap { gap, after: self.at }.encode(&mut self.out);
            self.told = self.at.place.uptime;
        }
    }

    fn flush_frames(&mut self) {
        if self.encoder.frames() > 0 {
            let mut block = Vec::new();
            self.encoder.finish(&mut block);
            self.write_frames(&block);
        }
    }

    fn write_frames(&mut self, block: &[u8]) {
        Item::Frames { block, after: self.at.progress() }.encode(&mut self.out);
        self.told = self.at.place.uptime;
    }

    /// The end lies where nothing is recorded.
    fn finish_early(&mut self, reason: GapReason) {
        let at = self.at;
        let is_ahead = |until: &Position| {
            until.place.run != at.place.run || until.place.uptime > at.place.uptime || until.time > at.time
        };
        if let Some(until) = self.until.filter(is_ahead) {
            self.add_gap(self.gap_until(until.time, reason), Position { next: None, ..until });
        }
        self.finish();
    }

    fn finish(&mut self) {
        self.flush_frames();
        self.flush_gap();
        Item::Finished.encode(&mut self.out);
        self.is_finished = true;
    }
}
