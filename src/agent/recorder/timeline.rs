//! Turning the times that a user gives into places in the recording, whatever the wall clock has done.

use std::time::Duration;

use crate::can::Timestamp;
use crate::can::recording::{FileNumber, Period, wall_time};
use crate::wire::history::{Place, Position, When};

/// A clock that shows a time before 2020 has not been set.
const SET_CLOCK_MICROS: i64 = 1_577_836_800_000_000;
/// Further from 1970 than any clock, and near enough for sums not to overflow.
const FAR_MICROS: u64 = 1 << 60;

/// A part of a run in which the clock did not step.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Stretch {
    pub period: Period,
    pub file: Option<FileNumber>,
}

impl Stretch {
    /// Appends this to `stretches`, or lengthens the last of them.
    pub(super) fn add_to(self, stretches: &mut Vec<Self>) {
        match stretches.last_mut().map(|last| &mut last.period) {
            Some(last) if (last.run, last.origin) == (self.period.run, self.period.origin) => {
                last.end = last.end.max(self.period.end);
            }
            _ => stretches.push(self),
        }
    }

    fn position(&self, uptime: i64, time: Timestamp) -> Position {
        Position { place: Place { run: self.period.run, file: self.file, uptime }, next: None, time }
    }

    fn has_set_clock(&self) -> bool {
        self.period.origin + self.period.end >= SET_CLOCK_MICROS
    }
}

fn micros(time: Timestamp) -> i64 {
    time.as_micros().min(FAR_MICROS) as i64
}

pub(super) struct Timeline {
    /// Oldest first. The last ends now.
    stretches: Vec<Stretch>,
    /// Each run as one stretch, with the origin that it had last: what the clock should have shown all along.
    runs: Vec<Stretch>,
    present: Stretch,
}

impl Timeline {
    pub(super) fn new(earlier: impl IntoIterator<Item = Stretch>, present: Stretch) -> Self {
        let (mut stretches, mut runs) = (Vec::new(), Vec::<Stretch>::new());
        for stretch in earlier.into_iter().chain([present]) {
            stretch.add_to(&mut stretches);
            match runs.last_mut().map(|run| &mut run.period).filter(|run| run.run == stretch.period.run) {
                Some(run) => (run.end, run.origin) = (stretch.period.end, stretch.period.origin),
                None => runs.push(stretch),
            }
        }
        Self { stretches, runs, present }
    }

    pub(super) fn resolve(&self, since: When, until: Option<When>) -> (Position, Option<Position>) {
        // A time that frames are stamped with means those frames, even if the clock was set afterwards.
        let stamped = match since {
            When::At(time) => self.find_stamp(time, 0),
            When::Ago(_) => None,
        };
        let from = stamped.map_or_else(|| self.locate(since), |(_, position)| position);
        let until = until.map(|until| match (stamped, until) {
            (Some((index, _)), When::At(time)) => self.find_stamp(time, index).map_or_else(
                || {
                    let stretch = self.stretches[index];
                    let is_later = micros(time) > stretch.period.origin + stretch.period.end;
                    let least = if is_later { stretch.position(stretch.period.end, time) } else { from };
                    self.later_of(least, self.locate_end(until))
                },
                |(_, position)| position,
            ),
            _ => self.locate_end(until),
        });
        (from, until.map(|until| self.mark_if_past(self.later_of(from, until))))
    }

    fn mark_if_past(&self, end: Position) -> Position {
        let is_past = end.place.run != self.present.period.run || end.place.uptime <= self.present.period.end;
        Position { next: is_past.then_some(0), ..end }
    }

    /// The end of a resumed fetch. One that lay in the future of a run that has since stopped is found anew.
    pub(super) fn confirm_end(&self, until: Position) -> Position {
        let Place { run, file, uptime } = until.place;
        if until.next.is_some() || !is_dated(When::At(until.time)) {
            return until;
        }
        let first_later = match self.order(until).0 {
            Some(own) if uptime <= self.runs[own].period.end => return until,
            Some(own) => own + 1,
            None => (self.runs.iter().position(|other| file.is_some() && other.file >= file))
                .unwrap_or(self.runs.len() - 1),
        };
        let anew = self.locate_end(When::At(until.time));
        if run != self.present.period.run && self.order(anew).0 >= Some(first_later) {
            self.mark_if_past(anew)
        } else {
            until
        }
    }

    fn order(&self, position: Position) -> (Option<usize>, i64) {
        (self.runs.iter().position(|run| run.period.run == position.place.run), position.place.uptime)
    }

    fn later_of(&self, first: Position, second: Position) -> Position {
        if self.order(second) < self.order(first) { first } else { second }
    }

    /// The newest stretch, from `first` on, whose clock showed `time`.
    fn find_stamp(&self, time: Timestamp, first: usize) -> Option<(usize, Position)> {
        self.stretches.iter().enumerate().skip(first).rev().find_map(|(index, stretch)| {
            let Period { start, end, origin, .. } = stretch.period;
            let uptime = micros(time) - origin;
            (start..=end).contains(&uptime).then(|| (index, stretch.position(uptime, time)))
        })
    }

    /// As `locate`, but runs that cannot be dated are included rather than left out.
    fn locate_end(&self, when: When) -> Position {
        let position = self.locate(when);
        let mut rest = self.runs.iter().skip_while(|run| run.period.run != position.place.run);
        if is_dated(when) && position.place.uptime < 0 && rest.all(|run| !run.has_set_clock()) {
            return self.locate(When::NOW);
        }
        // A run that is placed by guess may have ended long before, and the span then reaches beyond it.
        let is_guess = |run: &Stretch| {
            run.period.run == position.place.run
                && run.period.origin.saturating_add(position.place.uptime) != self.target(when)
        };
        if matches!(when, When::Ago(_)) && self.runs.iter().rev().skip(1).any(is_guess) {
            return self.present.position(0, wall_time(self.present.period.origin, 0));
        }
        position
    }

    /// `when` on the present clock.
    fn target(&self, when: When) -> i64 {
        let now = self.present.period.origin + self.present.period.end;
        match when {
            When::At(time) => micros(time),
            When::Ago(span) => now - span.min(Duration::from_micros(FAR_MICROS)).as_micros() as i64,
        }
    }

    /// Goes back through the runs until one began before `when`.
    fn locate(&self, when: When) -> Position {
        let (now, target) = (self.target(When::NOW), self.target(when));
        let position = |run: &Stretch, uptime| match when {
            When::At(time) => run.position(uptime, time),
            When::Ago(_) => run.position(uptime, wall_time(run.period.origin, uptime)),
        };
        let (mut later, mut has_seen_set_clock) = (None::<(&Stretch, i64)>, false);
        for run in self.runs.iter().rev() {
            // A run whose own clock cannot be believed is taken to have ended as the next began.
            let origin = match later.map(|(_, origin)| origin.saturating_sub(run.period.end)) {
                Some(latest) if !run.has_set_clock() => latest,
                Some(latest) if matches!(when, When::Ago(_)) => latest.min(run.period.origin),
                _ => run.period.origin,
            };
            has_seen_set_clock |= run.has_set_clock();
            if target >= origin && (has_seen_set_clock || !is_dated(when)) {
                if later.is_some() && target.saturating_sub(origin) > run.period.end {
                    break;
                }
                return position(run, target.saturating_sub(origin));
            }
            later = Some((run, origin));
        }
        let (run, origin) = later.unwrap_or((&self.present, now));
        position(run, target.saturating_sub(origin).min(-1))
    }
}

/// Whether a clock that was never set could not have shown it.
fn is_dated(when: When) -> bool {
    matches!(when, When::At(time) if micros(time) >= SET_CLOCK_MICROS)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::can::recording::RunId;

    const S: i64 = 1_000_000;
    /// In seconds.
    const TODAY: i64 = 1_800_000_000;

    /// From each stretch's run, first and last uptime, and origin, in seconds.
    fn timeline(stretches: &[(u64, i64, i64, i64)]) -> Timeline {
        let mut stretches = (1..)
            .zip(stretches)
            .map(|(file, &(run, start, end, origin))| Stretch {
                period: Period { run: RunId(run), start: start * S, end: end * S, origin: origin * S },
                file: Some(FileNumber(file)),
            })
            .collect::<Vec<_>>();
        let present = stretches.pop().unwrap();
        Timeline::new(stretches, present)
    }

    fn at(seconds: i64) -> When {
        When::At(Timestamp::from_micros((seconds * S) as u64))
    }

    fn ago(seconds: u64) -> When {
        When::Ago(Duration::from_secs(seconds))
    }

    fn seconds(position: Position) -> (u64, i64) {
        (position.place.run.0, position.place.uptime.div_euclid(S))
    }

    fn range(timeline: &Timeline, since: When, until: When) -> [(u64, i64); 2] {
        let (from, until) = timeline.resolve(since, Some(until));
        [from, until.unwrap()].map(seconds)
    }

    #[test]
    fn times_fall_in_runs_between_them_before_them_and_in_the_future() {
        let timeline = timeline(&[(1, 0, 100, TODAY), (2, 0, 100, TODAY + 200)]);
        assert_eq!(range(&timeline, at(TODAY + 10), at(TODAY + 150)), [(1, 10), (2, -50)]);
        assert_eq!(range(&timeline, at(TODAY - 10), at(TODAY + 400)), [(1, -10), (2, 200)]);
        assert_eq!(range(&timeline, ago(250), ago(10)), [(1, 50), (2, 90)]);
        assert_eq!(range(&timeline, at(TODAY + 250), ago(250)), [(2, 50), (2, 50)]);
        assert_eq!(range(&timeline, ago(u64::MAX), When::At(Timestamp::from_micros(u64::MAX)))[0].0, 1);
    }

    #[test]
    fn frames_from_before_the_clock_was_set_are_found_by_their_true_time_and_by_their_stamps() {
        let timeline = timeline(&[(1, 0, 60, 20), (1, 60, 100, TODAY)]);
        assert_eq!(range(&timeline, at(TODAY + 10), at(TODAY + 20)), [(1, 10), (1, 20)]);
        assert_eq!(range(&timeline, ago(90), When::NOW), [(1, 10), (1, 100)]);
        assert_eq!(range(&timeline, at(30), at(40)), [(1, 10), (1, 20)]);
        assert_eq!(range(&timeline, at(30), at(500)), [(1, 10), (1, 60)]);
    }

    #[test]
    fn a_clock_that_was_set_back_gives_the_newer_of_two_equal_times() {
        let timeline = timeline(&[(1, 0, 60, TODAY), (1, 60, 100, TODAY - 50)]);
        assert_eq!(range(&timeline, at(TODAY + 20), at(TODAY + 30)), [(1, 70), (1, 80)]);
        assert_eq!(range(&timeline, at(TODAY + 5), When::NOW), [(1, 5), (1, 100)]);
    }

    #[test]
    fn a_run_that_was_never_dated_ends_where_the_next_begins() {
        let timeline = timeline(&[(1, 0, 100, TODAY), (2, 0, 100, 20), (3, 0, 100, TODAY + 1000)]);
        assert_eq!(range(&timeline, ago(130), When::NOW), [(2, 70), (3, 100)]);
        assert_eq!(range(&timeline, at(TODAY + 50), at(TODAY + 1050)), [(1, 50), (3, 50)]);
    }

    #[test]
    fn a_span_does_not_end_in_a_run_whose_place_is_a_guess() {
        for origins in [[20, TODAY], [20, 20], [TODAY, 20], [TODAY + 500, TODAY]] {
            let timeline = timeline(&[(1, 0, 100, origins[0]), (2, 0, 100, origins[1])]);
            assert_eq!(range(&timeline, ago(150), ago(120)), [(1, 50), (2, 0)], "{origins:?}");
        }
        let dated = timeline(&[(1, 0, 100, TODAY), (2, 0, 100, TODAY + 110)]);
        assert_eq!(range(&dated, ago(150), ago(120)), [(1, 60), (1, 90)]);
    }

    #[test]
    fn while_the_clock_is_in_1970_earlier_runs_keep_their_dates() {
        let timeline = timeline(&[(1, 0, 100, TODAY), (2, 0, 100, 20)]);
        assert_eq!(range(&timeline, at(TODAY + 10), at(TODAY + 20)), [(1, 10), (1, 20)]);
        assert_eq!(range(&timeline, at(TODAY + 500), at(TODAY + 510)), [(2, -1), (2, 100)]);
        assert_eq!(range(&timeline, ago(130), ago(10)), [(1, 70), (2, 90)]);
    }

    #[test]
    fn an_end_that_its_run_did_not_live_to_see_moves_to_the_next_run() {
        let (_, until) = timeline(&[(1, 0, 100, TODAY)]).resolve(When::NOW, Some(at(TODAY + 300)));
        let confirm = |stretches| seconds(timeline(stretches).confirm_end(until.unwrap()));
        assert_eq!(confirm(&[(1, 0, 110, TODAY), (2, 0, 10, TODAY + 200)]), (2, 100));
        assert_eq!(confirm(&[(2, 0, 10, TODAY + 200)]), (2, 100));
        assert_eq!(confirm(&[(1, 0, 310, TODAY), (2, 0, 10, TODAY + 100)]), (1, 300));
    }

    #[test]
    fn an_end_that_had_passed_stays_whatever_the_next_runs_clock_shows() {
        let (_, until) = timeline(&[(1, 0, 100, TODAY)]).resolve(ago(50), Some(When::NOW));
        assert_eq!(
            seconds(timeline(&[(1, 0, 98, TODAY), (2, 0, 10, TODAY)]).confirm_end(until.unwrap())),
            (1, 100)
        );
    }
}
