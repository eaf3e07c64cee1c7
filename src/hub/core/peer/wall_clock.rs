//! How old an agent's frames are, by their timestamps.

use std::time::Duration;

/// No frame is on its way for longer, since its agent would have been dropped as silent.
pub(in crate::hub::core) const HORIZON: Duration = Duration::from_secs(10);
const HORIZON_MICROS: i128 = HORIZON.as_micros() as i128;
/// Agents do not report a smaller change of their wall clock at once.
const STEP_MICROS: i128 = 60_000;

/// How an agent's wall clock, which stamps its frames and may step, stands to hub time.
#[derive(Debug, Default)]
pub(in crate::hub::core) struct WallClock {
    /// The hub time at which it read zero.
    offset: Option<i128>,
    /// The hub time of the first reading. It may have stepped unseen before that.
    known_since: Option<i128>,
    step_back: Option<StepBack>,
    /// The least age that a reading has had on arrival, which is what the path itself adds.
    path_delay: Option<Duration>,
}

#[derive(Debug, Clone, Copy)]
struct StepBack {
    old_offset: i128,
    /// In hub time.
    learnt_at: i128,
}

impl WallClock {
    /// It read `wall_time` no earlier than at the hub time `earliest`. A question without a reading has 0 there.
    pub(crate) fn learn(&mut self, earliest: u64, wall_time: u64, hub_time: u64) {
        if earliest == 0 {
            return;
        }
        let (offset, now) = (i128::from(earliest) - i128::from(wall_time), i128::from(hub_time));
        self.known_since.get_or_insert(earliest.into());
        if let Some(old) = self.offset.replace(offset).filter(|old| offset - old > STEP_MICROS) {
            let recent = self.step_back.filter(|step| now - step.learnt_at < HORIZON_MICROS);
            let old_offset = recent.map_or(old, |step| step.old_offset.min(old));
            self.step_back = Some(StepBack { old_offset, learnt_at: now });
        }
        let delay = Duration::from_micros(hub_time.saturating_sub(earliest));
        self.path_delay = Some(self.path_delay.map_or(delay, |least| least.min(delay)));
    }

    /// The oldest that a frame can be, once anything is known of the clock.
    pub(crate) fn age(&self, timestamp: u64, hub_time: u64) -> Option<Duration> {
        let (timestamp, now) = (i128::from(timestamp), i128::from(hub_time));
        let mut age = now - (timestamp + self.offset?);
        // From the future, or from before the first reading: a step may hide how long ago it was stamped.
        if age < -STEP_MICROS || now - age < self.known_since? - STEP_MICROS {
            return Some(Duration::MAX);
        }
        // After a step back, the same timestamps come round again. While one could be either, it is the older.
        if let Some(StepBack { old_offset: old, learnt_at }) = self.step_back
            && (now - HORIZON_MICROS..=learnt_at).contains(&(timestamp + old))
        {
            age = age.max(now - (timestamp + old));
        }
        Some(Duration::from_micros(age.clamp(0, u64::MAX.into()) as u64))
    }

    /// How long a frame has spent in queues: its age less the path's delay, or zero while the clock is unknown.
    pub(crate) fn time_waited(&self, timestamp: u64, hub_time: u64) -> Duration {
        self.age(timestamp, hub_time).unwrap_or_default().saturating_sub(self.path_delay.unwrap_or_default())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SECOND: u64 = 1_000_000;

    fn seconds(clock: &WallClock, timestamp: u64, hub_time: u64) -> Option<u64> {
        clock.age(timestamp * SECOND, hub_time * SECOND).map(|age| age.as_secs())
    }

    #[test]
    fn a_question_without_a_reading_makes_no_frame_look_fresh() {
        let mut clock = WallClock::default();
        clock.learn(100 * SECOND, 5000 * SECOND, 100 * SECOND);
        clock.learn(0, 0, 101 * SECOND);
        assert_eq!(seconds(&clock, 5000, 103), Some(3));
    }

    #[test]
    fn a_step_back_makes_no_frame_look_fresh_and_is_soon_forgotten() {
        let mut clock = WallClock::default();
        clock.learn(100 * SECOND, 5000 * SECOND, 100 * SECOND);
        clock.learn(101 * SECOND, 4999 * SECOND, 102 * SECOND);
        assert_eq!([seconds(&clock, 5000, 102), seconds(&clock, 5003, 105)], [Some(2), Some(0)]);
        clock.learn(200 * SECOND, 1000 * SECOND, 200 * SECOND);
        assert_eq!([seconds(&clock, 5097, 201), seconds(&clock, 1001, 201)], [Some(u64::MAX), Some(0)]);
    }

    #[test]
    fn the_delay_of_a_long_path_is_not_counted_as_waiting() {
        let mut clock = WallClock::default();
        clock.learn(100 * SECOND, 5000 * SECOND, 102 * SECOND);
        clock.learn(101 * SECOND, 5001 * SECOND, 106 * SECOND);
        let waited = |timestamp| clock.time_waited(timestamp * SECOND, 106 * SECOND).as_secs();
        assert_eq!([waited(5004), waited(5001)], [0, 3]);
    }
}
