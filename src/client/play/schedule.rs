//! When each frame of a log is to be sent.

use std::str::FromStr;
use std::time::{Duration, Instant};

use crate::can::Timestamp;
use crate::can::log::Pace;

/// Further behind than this, the schedule is moved: catching up would be a burst that was never recorded.
const MAX_LAG: Duration = Duration::from_millis(500);
/// Between the last frame and the first, so that a log without any span of time is no flood.
const PAUSE_BETWEEN_ROUNDS: Duration = Duration::from_millis(10);

/// A factor on the recorded pace. It parses from a number above 0, or `max`.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Speed(f64);

impl Speed {
    /// The pace of the recording.
    pub const RECORDED: Self = Self(1.0);
    /// As fast as the bus takes frames.
    pub const MAX: Self = Self(f64::INFINITY);

    /// `factor` times as fast as recorded, if that is above 0.
    pub fn new(factor: f64) -> Option<Self> {
        (factor > 0.0).then_some(Self(factor))
    }
}

impl Default for Speed {
    fn default() -> Self {
        Self::RECORDED
    }
}

/// Some text is not a speed.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("the speed is a number above 0, such as 0.5, or max")]
#[non_exhaustive]
pub struct ParseSpeedError;

impl FromStr for Speed {
    type Err = ParseSpeedError;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        if text == "max" {
            Ok(Self::MAX)
        } else {
            text.parse().ok().and_then(Self::new).ok_or(ParseSpeedError)
        }
    }
}

#[derive(Debug, PartialEq, Eq)]
pub(super) enum Timing {
    Early(Duration),
    Due,
    /// By so much that it and the frames after it have been put off.
    Late(Duration),
}

/// Every frame is timed from the same start, so late wake-ups do not add up.
pub(super) struct Schedule {
    speed: Speed,
    max_gap: Duration,
    pace: Pace,
    /// Of the latest frame, within its round.
    offset: Duration,
    /// The recorded time since the last frame that was taken.
    gap: Duration,
    /// When that frame was due, after the start.
    due: Option<Duration>,
    start: Option<Instant>,
}

impl Schedule {
    pub(super) fn new(speed: Speed, max_gap: Option<Duration>) -> Self {
        let (max_gap, pace) = (max_gap.unwrap_or(Duration::MAX), Pace::default());
        Self { speed, max_gap, pace, offset: Duration::ZERO, gap: Duration::ZERO, due: None, start: None }
    }

    /// The times that follow have nothing to do with those before.
    pub(super) fn start_round(&mut self) {
        (self.pace, self.offset) = (Pace::default(), Duration::ZERO);
        self.gap = self.gap.saturating_add(PAUSE_BETWEEN_ROUNDS);
    }

    /// Goes on to the next frame. Those that are not sent count too, so that the others keep their period.
    pub(super) fn advance(&mut self, time: Option<Timestamp>) {
        let offset = self.pace.offset(time);
        self.gap = self.gap.saturating_add(offset - std::mem::replace(&mut self.offset, offset));
    }

    /// When the latest frame is due, after the start. The very first is due at once.
    pub(super) fn take_due(&mut self) -> Duration {
        let seconds = std::mem::take(&mut self.gap).as_secs_f64() / self.speed.0;
        let gap = Duration::try_from_secs_f64(seconds).unwrap_or(Duration::MAX).min(self.max_gap);
        *self.due.insert(self.due.map_or(Duration::ZERO, |due| due.saturating_add(gap)))
    }

    /// How `now` is for a frame that is `due`.
    pub(super) fn timing(&mut self, due: Duration, now: Instant) -> Timing {
        if self.speed == Speed::MAX || self.max_gap.is_zero() {
            return Timing::Due;
        }
        let start = self.start.get_or_insert(now);
        let elapsed = now.duration_since(*start);
        match elapsed.checked_sub(due) {
            None => Timing::Early(due - elapsed),
            Some(lag) if lag <= MAX_LAG => Timing::Due,
            Some(lag) => {
                *start += lag;
                Timing::Late(lag)
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// When the frames that are sent are due, in two rounds.
    fn dues(mut schedule: Schedule, frames: &[(u64, bool)]) -> Vec<u128> {
        let mut dues = Vec::new();
        for _ in 0..2 {
            schedule.start_round();
            for &(millis, is_sent) in frames {
                schedule.advance(Some(Timestamp::from_micros(millis * 1000)));
                dues.extend(is_sent.then(|| schedule.take_due().as_millis()));
            }
        }
        dues
    }

    #[test]
    fn frames_that_are_left_out_keep_the_others_in_their_place() {
        let frames = [(5000, false), (5100, true), (5150, false), (5200, true), (6000, false)];
        assert_eq!(dues(Schedule::new(Speed::RECORDED, None), &frames), [0, 100, 1010, 1110]);
    }

    #[test]
    fn a_gap_is_cut_after_the_speed_is_applied() {
        let frames = [(0, true), (150, true), (9000, false), (60_000, true)];
        let schedule = Schedule::new("2".parse().unwrap(), Some(Duration::from_millis(100)));
        assert_eq!(dues(schedule, &frames), [0, 75, 175, 180, 255, 355]);
    }

    #[test]
    fn short_delays_do_not_add_up_and_a_long_one_causes_no_burst() {
        let (mut schedule, start) = (Schedule::new(Speed::RECORDED, None), Instant::now());
        let millis = Duration::from_millis;
        for (due, now, timing) in [
            (0, 0, Timing::Due),
            (500, 100, Timing::Early(millis(400))),
            (500, 900, Timing::Due),
            (1000, 900, Timing::Early(millis(100))),
            (1000, 4000, Timing::Late(millis(3000))),
            (1500, 4000, Timing::Early(millis(500))),
        ] {
            assert_eq!(schedule.timing(millis(due), start + millis(now)), timing, "{due} at {now}");
        }
    }
}
