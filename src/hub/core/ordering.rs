//! What a bus's timestamps tell: how old a frame is, and whether it has been overtaken.

use std::time::Duration;

/// No frame is on its way for longer, since its agent would have been dropped as silent.
const HORIZON_MICROS: i128 = 10_000_000;
/// Agents do not report a smaller change of their wall clock at once.
const STEP_MICROS: i128 = 60_000;

/// How an agent's wall clock, which stamps its frames and may step, stands to hub time.
#[derive(Debug, Default)]
pub(super) struct WallClock {
    /// The hub time at which it read zero.
    offset: Option<i128>,
    /// The hub time of the first reading. It may have stepped unseen before that.
    known_since: Option<i128>,
    /// The offset before it last stepped back, and the hub time at which that was learnt.
    before_step: Option<(i128, i128)>,
}

impl WallClock {
    /// It read `wall_time` no earlier than at the hub time `earliest`. A question without a reading has 0 there.
    pub(super) fn learn(&mut self, earliest: u64, wall_time: u64, hub_time: u64) {
        if earliest == 0 {
            return;
        }
        let (offset, now) = (i128::from(earliest) - i128::from(wall_time), i128::from(hub_time));
        self.known_since.get_or_insert(earliest.into());
        if let Some(old) = self.offset.replace(offset).filter(|old| offset - old > STEP_MICROS) {
            let recent = self.before_step.filter(|(_, learnt_at)| now - learnt_at < HORIZON_MICROS);
            self.before_step = Some((recent.map_or(old, |(older, _)| older.min(old)), now));
        }
    }

    /// The oldest that a frame can be, once anything is known of the clock.
    pub(super) fn age(&self, timestamp: u64, hub_time: u64) -> Option<Duration> {
        let (timestamp, now) = (i128::from(timestamp), i128::from(hub_time));
        let mut age = now - (timestamp + self.offset?);
        // From the future, or from before the first reading: a step may hide how long ago it was stamped.
        if age < -STEP_MICROS || now - age < self.known_since? - STEP_MICROS {
            return Some(Duration::MAX);
        }
        // After a step back, the same timestamps come round again. While one could be either, it is the older.
        if let Some((old, learnt_at)) = self.before_step
            && (now - HORIZON_MICROS..=learnt_at).contains(&(timestamp + old))
        {
            age = age.max(now - (timestamp + old));
        }
        Some(Duration::from_micros(age.clamp(0, u64::MAX.into()) as u64))
    }
}

/// Keeps a bus in order while its uplink changes between QUIC's datagrams and a stream, which overtake each other.
///
/// It goes by timestamps, so a step of the agent's wall clock during the change can still let a late frame by.
#[derive(Debug, Default)]
pub(super) struct Handover {
    is_by_datagram: bool,
    timestamp: u64,
}

impl Handover {
    /// Whether a later frame than the first of a run has come the other way already.
    #[inline]
    pub(super) fn is_overtaken(&mut self, is_by_datagram: bool, [first, last]: [u64; 2]) -> bool {
        let lag = i128::from(self.timestamp) - i128::from(first);
        let is_overtaken = is_by_datagram != self.is_by_datagram && (1..HORIZON_MICROS).contains(&lag);
        if !is_overtaken {
            *self = Self { is_by_datagram, timestamp: last };
        }
        is_overtaken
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
    fn only_a_frame_from_the_other_lane_counts_as_overtaken() {
        let mut handover = Handover::default();
        let arrivals = [(true, 10), (false, 30), (true, 20), (false, 5), (true, 40), (false, 35)];
        let verdicts =
            arrivals.map(|(is_by_datagram, time)| handover.is_overtaken(is_by_datagram, [time; 2]));
        assert_eq!(verdicts, [false, false, true, false, false, true]);
    }
}
