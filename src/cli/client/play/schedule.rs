//! When each frame of a log is to be sent.

use std::str::FromStr;
use std::time::{Duration, Instant};

/// Further behind than this, the schedule is moved: catching up would be a burst that was never recorded.
const MAX_LAG: Duration = Duration::from_millis(500);

/// A factor on the recorded pace.
#[derive(Clone, Copy)]
pub(super) struct Speed(f64);

impl Speed {
    pub(super) const RECORDED: Self = Self(1.0);
}

impl FromStr for Speed {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let factor = if text == "max" { Some(f64::INFINITY) } else { text.parse().ok() };
        factor
            .filter(|&factor| factor > 0.0)
            .map(Self)
            .ok_or("the speed is a number above 0, such as 0.5, or max")
    }
}

#[derive(Debug, PartialEq, Eq)]
pub(super) enum Timing {
    Early(Duration),
    Due,
    /// By so much that the frames after it have been put off as well.
    Late(Duration),
}

/// Every frame is timed from the same start, so late wake-ups do not add up.
pub(super) struct Schedule {
    speed: Speed,
    /// When the offset zero is, from the first frame on.
    start: Option<Instant>,
}

impl Schedule {
    pub(super) fn new(speed: Speed) -> Self {
        Self { speed, start: None }
    }

    /// How `now` is for the frame that was recorded at `offset`.
    pub(super) fn timing(&mut self, offset: Duration, now: Instant) -> Timing {
        if self.speed.0.is_infinite() {
            return Timing::Due;
        }
        let due = Duration::try_from_secs_f64(offset.as_secs_f64() / self.speed.0).unwrap_or(Duration::MAX);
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

    #[test]
    fn short_delays_do_not_add_up_and_a_long_one_causes_no_burst() {
        let (mut schedule, start) = (Schedule::new("2".parse().unwrap()), Instant::now());
        let millis = Duration::from_millis;
        for (offset, now, timing) in [
            (0, 0, Timing::Due),
            (1000, 100, Timing::Early(millis(400))),
            (1000, 900, Timing::Due),
            (2000, 900, Timing::Early(millis(100))),
            (2000, 4000, Timing::Late(millis(3000))),
            (3000, 4000, Timing::Early(millis(500))),
        ] {
            assert_eq!(schedule.timing(millis(offset), start + millis(now)), timing, "{offset} at {now}");
        }
    }
}
