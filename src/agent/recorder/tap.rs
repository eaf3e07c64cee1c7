//! The recorder's part in the agent's loop: it gathers what the buses do into batches, and never waits.

use std::time::{Duration, Instant};

use crate::agent::port::BusIndex;
use crate::can::recording::{Entry, Gap, GapReason, wall_time};
use crate::can::{Frame, Timestamp};

pub(super) const MAX_BATCH_ENTRIES: usize = 1024;
/// While this many have not been dealt with, frames are dropped.
const MAX_BATCHES_AWAY: usize = 64;
/// How late a fetch that has caught up gets a frame.
const BATCH_PERIOD: Duration = Duration::from_millis(100);
/// Empty batches tell the engine the time.
const IDLE_PERIOD: Duration = Duration::from_millis(500);
/// A wall clock that has moved this far from the monotonic one has stepped.
const STEP_MICROS: u64 = 50_000;
/// Frames that were not read for this long may have piled up in the kernel.
const LAG: Duration = Duration::from_millis(50);
const SECOND_LOOK: Duration = Duration::from_millis(1);

/// A set of buses, by their index.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(super) struct Buses(u16);

impl Buses {
    pub(super) fn contains(self, bus: BusIndex) -> bool {
        self.0 & 1 << bus.0 != 0
    }

    fn set(&mut self, bus: BusIndex, is_in: bool) {
        self.0 = self.0 & !(1 << bus.0) | u16::from(is_in) << bus.0;
    }
}

/// All that happened since the batch before, up to the uptime `end`.
#[derive(Debug)]
pub(crate) struct Batch {
    pub(super) end: i64,
    pub(super) origin: i64,
    /// Frames from well before its end may still be unread.
    pub(super) is_behind: bool,
    /// Those that were down at some time in it.
    pub(super) down: Buses,
    pub(super) entries: Vec<(BusIndex, Entry)>,
}

#[derive(Clone, Copy)]
struct LastFrame {
    time: Timestamp,
    read_at: Instant,
}

pub(super) struct Tap {
    started: Instant,
    /// The wall clock's latest origin, if it disagreed with the batch's. Two in a row make a step: one alone may
    /// only mean that the process was held up between reading the two clocks.
    doubt: Option<i64>,
    batch: Batch,
    down: Buses,
    /// For each bus.
    last_frames: Vec<LastFrame>,
    /// When the buses were last looked at.
    turn_at: Instant,
    /// The batch is due, and waits for one look at the buses.
    is_put_off: bool,
    cut_at: Instant,
    batches_away: usize,
}

fn origin(wall_time: Timestamp, uptime: i64) -> i64 {
    // The format has no room for a clock beyond the year 38,000.
    wall_time.as_micros().min((1 << 60) - 1) as i64 - uptime
}

impl Tap {
    pub(super) fn new(buses: usize, now: Instant, wall_time: Timestamp) -> Self {
        Self {
            started: now,
            doubt: None,
            batch: Batch {
                end: 0,
                origin: origin(wall_time, 0),
                is_behind: false,
                down: Buses::default(),
                entries: Vec::new(),
            },
            down: Buses::default(),
            last_frames: vec![LastFrame { time: wall_time, read_at: now }; buses],
            turn_at: now,
            is_put_off: false,
            cut_at: now,
            batches_away: 0,
        }
    }

    fn uptime(&self, now: Instant) -> i64 {
        now.saturating_duration_since(self.started).as_micros() as i64
    }

    /// Gives a batch if that filled one.
    #[inline]
    pub(super) fn record(
        &mut self,
        bus: BusIndex,
        frame: &Frame,
        time: Timestamp,
        now: Instant,
    ) -> Option<Batch> {
        self.last_frames[bus.0] = LastFrame { time, read_at: now };
        self.push(bus, Entry::Frame(time, *frame), now)
    }

    pub(super) fn record_overrun(&mut self, bus: BusIndex, frames: u64, now: Instant) -> Option<Batch> {
        let (from, until) = (self.last_frames[bus.0].time, wall_time(self.batch.origin, self.uptime(now)));
        self.push(bus, Entry::Gap(Gap { from, until, reason: GapReason::Overrun, frames: Some(frames) }), now)
    }

    #[inline]
    fn push(&mut self, bus: BusIndex, entry: Entry, now: Instant) -> Option<Batch> {
        self.batch.entries.push((bus, entry));
        if self.batch.entries.len() < MAX_BATCH_ENTRIES {
            return None;
        }
        if self.batches_away == MAX_BATCHES_AWAY {
            self.drop_entries();
        }
        self.cut(now)
    }

    /// Leaves one gap for each bus in place of its entries.
    fn drop_entries(&mut self) {
        let mut gaps: Vec<Option<Gap>> = vec![None; self.last_frames.len()];
        for (bus, entry) in self.batch.entries.drain(..) {
            let ((from, until), reason) = (entry.times(), GapReason::Overrun);
            let gap =
                if let Entry::Gap(gap) = entry { gap } else { Gap { from, until, reason, frames: Some(1) } };
            if !gaps[bus.0].as_mut().is_some_and(|earlier| earlier.absorb(&gap)) {
                gaps[bus.0] = Some(gap);
            }
        }
        let gaps = gaps.into_iter().enumerate();
        self.batch.entries.extend(gaps.filter_map(|(bus, gap)| Some((BusIndex(bus), Entry::Gap(gap?)))));
    }

    pub(super) fn set_down(&mut self, bus: BusIndex, is_down: bool) {
        self.down.set(bus, is_down);
        if is_down {
            self.batch.down.set(bus, true);
        }
    }

    /// Ends the batch now, unless too many are away.
    pub(super) fn cut(&mut self, now: Instant) -> Option<Batch> {
        (self.cut_at, self.is_put_off) = (now, false);
        if self.batches_away == MAX_BATCHES_AWAY {
            return None;
        }
        self.batches_away += 1;
        // Each ends later than the last, so that an uptime tells which frames are meant.
        self.batch.end = self.uptime(now).max(self.batch.end + 1);
        self.batch.is_behind = self.is_behind(now);
        let entries = Vec::with_capacity(self.batch.entries.len());
        let next = Batch { down: self.down, entries, ..self.batch };
        Some(std::mem::replace(&mut self.batch, next))
    }

    fn is_behind(&self, now: Instant) -> bool {
        let is_catching_up = |last: &LastFrame| {
            now < last.read_at + LAG
                && last.time
                    < wall_time(self.batch.origin, self.uptime(last.read_at) - LAG.as_micros() as i64)
        };
        now > self.turn_at + LAG || self.last_frames.iter().any(is_catching_up)
    }

    /// The engine has dealt with a batch.
    pub(super) fn handle_recorded(&mut self) {
        self.batches_away = self.batches_away.saturating_sub(1);
    }

    pub(super) fn next_wake(&self, is_followed: bool) -> Instant {
        if self.doubt.is_some() || self.is_put_off {
            return self.turn_at + SECOND_LOOK;
        }
        let is_busy = is_followed || !self.batch.entries.is_empty() || self.batch.down != self.down;
        self.cut_at + if is_busy { BATCH_PERIOD } else { IDLE_PERIOD }
    }

    /// Call on every turn, before reading the buses.
    pub(super) fn handle_timeouts(
        &mut self,
        is_followed: bool,
        now: Instant,
        wall_time: Timestamp,
    ) -> Option<Batch> {
        self.follow_clock(now, wall_time);
        let is_due = now >= self.next_wake(is_followed);
        // Frames that are stamped after a step must not join those from before it.
        let must_cut = self.doubt.is_some() || is_due && (self.is_put_off || now <= self.turn_at + LAG);
        self.is_put_off |= is_due;
        let batch = if must_cut { self.cut(now) } else { None };
        self.turn_at = now;
        batch
    }

    fn follow_clock(&mut self, now: Instant, wall_time: Timestamp) {
        let origin = origin(wall_time, self.uptime(now));
        match self.doubt.take() {
            _ if origin.abs_diff(self.batch.origin) <= STEP_MICROS => {}
            Some(first) if origin.abs_diff(first) <= STEP_MICROS => self.batch.origin = origin.min(first),
            _ => self.doubt = Some(origin),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MS: Duration = Duration::from_millis(1);

    #[test]
    fn an_engine_that_falls_behind_costs_counted_frames_and_no_more_memory() {
        let (now, frame) = (Instant::now(), "123#00".parse().unwrap());
        let mut tap = Tap::new(2, now, Timestamp::default());
        let record =
            |serial| tap.record(BusIndex(serial as usize % 2), &frame, Timestamp::from_micros(serial), now);
        assert_eq!((0..200_000).filter_map(record).count(), MAX_BATCHES_AWAY);
        tap.handle_recorded();
        let entries = tap.cut(now).unwrap().entries;
        let Entry::Gap(gap) = entries[0].1 else { panic!("{entries:?}") };
        let Entry::Gap(other) = entries[1].1 else { panic!("{entries:?}") };
        let kept = (MAX_BATCHES_AWAY * MAX_BATCH_ENTRIES) as u64;
        assert_eq!(gap.from.as_micros(), kept);
        assert_eq!(kept + gap.frames.unwrap() + other.frames.unwrap() + entries.len() as u64 - 2, 200_000);
    }

    #[test]
    fn only_a_lasting_change_of_the_wall_clock_is_a_step() {
        let start = Instant::now();
        let mut tap = Tap::new(1, start, Timestamp::default());
        let mut origin_after = |ms: u32, ahead: u64| {
            tap.handle_timeouts(false, start + ms * MS, Timestamp::from_micros(u64::from(ms) * 1000 + ahead));
            tap.batch.origin
        };
        assert_eq!([origin_after(1, 900_000), origin_after(2, 0), origin_after(3, 900_000)], [0; 3]);
        assert_eq!(origin_after(4, 900_000), 900_000);
    }
}
