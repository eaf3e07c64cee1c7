//! Telling how old a frame is, without trusting any wall clock.

use std::time::{Duration, Instant};

use crate::wire::extension::Clock;

pub(crate) const DEFAULT_MAX_FRAME_AGE: Duration = Duration::from_millis(500);

/// Two crystals drift apart by less than one part in this.
const DRIFT_DIVISOR: i128 = 5000;
/// Bounds further apart than this are worth another question at once.
const VAGUE_MICROS: i128 = 50_000;
const MAX_EXTRA_QUESTIONS: u8 = 3;

/// What a peer knows of the hub's clock: it read its time between our question and its answer.
///
/// A sender stamps with the earliest that the hub's time can be, and a receiver ages by the latest, so a
/// delayed answer can only make frames look older.
#[derive(Debug)]
pub(crate) struct HubClock {
    /// When the connection's HELLO, the first question, was made.
    origin: Instant,
    bounds: Option<Bounds>,
    extra_questions: u8,
}

/// The hub's time minus ours, in microseconds.
#[derive(Debug, Clone, Copy)]
struct Bounds {
    low: i128,
    high: i128,
    learnt_at: i128,
}

impl Bounds {
    fn widened_to(self, now: i128) -> Self {
        let drift = (now - self.learnt_at).abs() / DRIFT_DIVISOR;
        Self { low: self.low - drift, high: self.high + drift, learnt_at: now }
    }
}

impl HubClock {
    pub(crate) fn new(now: Instant) -> Self {
        Self { origin: now, bounds: None, extra_questions: 0 }
    }

    fn local(&self, now: Instant) -> i128 {
        now.saturating_duration_since(self.origin).as_micros() as i128
    }

    pub(crate) fn question(&self, now: Instant) -> Clock {
        Clock { asked_at: (self.local(now) as u64).into(), ..Clock::default() }
    }

    /// Takes in an answer, WELCOME's being to a question at 0. Tells whether to ask again at once.
    pub(crate) fn learn(&mut self, asked_at: u64, hub_time: u64, now: Instant) -> bool {
        let (now, hub_time) = (self.local(now), i128::from(hub_time));
        let mut new =
            Bounds { low: hub_time - now, high: hub_time - now.min(asked_at.into()), learnt_at: now };
        // Bounds that do not overlap mean that a clock stood still, as in a paused virtual machine.
        if let Some(old) = self.bounds.map(|old| old.widened_to(now))
            && old.low <= new.high
            && new.low <= old.high
        {
            (new.low, new.high) = (new.low.max(old.low), new.high.min(old.high));
        }
        self.bounds = Some(new);
        let again = new.high - new.low > VAGUE_MICROS && self.extra_questions < MAX_EXTRA_QUESTIONS;
        self.extra_questions += u8::from(again);
        again
    }

    /// The earliest that the hub's time can be.
    pub(crate) fn stamp(&self, now: Instant) -> Option<u64> {
        let now = self.local(now);
        u64::try_from(now + self.bounds?.widened_to(now).low).ok()
    }

    /// The latest that the hub's time can be.
    pub(crate) fn latest(&self, now: Instant) -> Option<u64> {
        self.age(0, now).map(|age| age.as_micros() as u64)
    }

    /// About the shortest recent round trip: by this much, the age of a frame is in doubt.
    pub(crate) fn round_trip(&self) -> Option<Duration> {
        self.bounds.map(|bounds| Duration::from_micros((bounds.high - bounds.low) as u64))
    }

    /// Whether `round_trip` is the best of several, or too short to be worth asking again.
    pub(crate) fn is_settled(&self) -> bool {
        self.extra_questions == MAX_EXTRA_QUESTIONS
            || self.bounds.is_some_and(|bounds| bounds.high - bounds.low <= VAGUE_MICROS)
    }

    /// When the question was asked that this is the answer to, rounded up.
    pub(crate) fn asked_at(&self, answer: &Clock) -> Option<Instant> {
        self.origin.checked_add(Duration::from_micros(answer.asked_at.get().saturating_add(1)))
    }

    /// The oldest that a frame stamped `stamp` can be.
    pub(crate) fn age(&self, stamp: u64, now: Instant) -> Option<Duration> {
        let now = self.local(now);
        let micros = now + self.bounds?.widened_to(now).high - i128::from(stamp);
        Some(Duration::from_micros(micros.clamp(0, u64::MAX.into()) as u64))
    }
}

/// How long after a stall what is read may still have waited through it.
const CATCH_UP: Duration = Duration::from_millis(250);

/// Ages frames that carry no stamp, by noticing when this process was not reading.
#[derive(Debug)]
pub(crate) struct StallWatch {
    tick: Duration,
    last_turn: Option<Instant>,
    /// The stall's length, and when we will have caught up.
    stall: Option<(Duration, Instant)>,
}

impl StallWatch {
    pub(crate) fn new(max_frame_age: Duration) -> Self {
        let tick = (max_frame_age / 4).clamp(Duration::from_millis(10), Duration::from_millis(250));
        Self { tick, last_turn: None, stall: None }
    }

    /// The owner must call `observe` by then, or `rest` instead.
    pub(crate) fn next_wake(&self) -> Option<Instant> {
        self.last_turn.map(|last| last + self.tick)
    }

    /// Notes that the process runs.
    pub(crate) fn observe(&mut self, now: Instant) {
        let gap = self.last_turn.map_or(Duration::ZERO, |last| now.saturating_duration_since(last));
        if gap > self.tick * 2 {
            self.record(gap, now);
        }
        self.last_turn = self.last_turn.max(Some(now));
    }

    /// Stops watching until the next `observe`, while there is nobody to read from.
    pub(crate) fn rest(&mut self) {
        self.last_turn = None;
    }

    /// Notes that nothing was read for `length`, up to now.
    pub(crate) fn record(&mut self, length: Duration, now: Instant) {
        self.stall = Some((length.max(self.backlog(now)), now + CATCH_UP));
    }

    /// How long a frame that is read now may have waited in our socket.
    pub(crate) fn backlog(&self, now: Instant) -> Duration {
        self.stall.filter(|(_, caught_up)| now < *caught_up).map_or(Duration::ZERO, |(length, _)| length)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MS: Duration = Duration::from_millis(1);

    #[test]
    fn a_delayed_first_answer_never_makes_a_frame_look_fresh() {
        let start = Instant::now();
        let mut clock = HubClock::new(start);
        // The hub answered at once and stamped a frame; both took three seconds to come.
        assert!(clock.learn(0, 7_000_000, start + 3000 * MS));
        assert_eq!(clock.age(7_000_000, start + 3000 * MS), Some(3000 * MS));
        assert_eq!(clock.stamp(start + 3000 * MS), Some(7_000_000));
    }

    #[test]
    fn a_slow_link_does_not_spoil_what_a_fast_answer_taught() {
        let start = Instant::now();
        let mut clock = HubClock::new(start);
        assert!(!clock.learn(0, 7_001_000, start + 2 * MS));
        clock.learn(1_000_000, 9_000_000, start + 4000 * MS);
        assert!(clock.age(11_000_000, start + 4000 * MS).unwrap() < 2 * MS);
        assert!((10_998_000..=11_000_000).contains(&clock.stamp(start + 4000 * MS).unwrap()));
    }

    #[test]
    fn a_clock_that_stood_still_is_learnt_anew() {
        let start = Instant::now();
        let mut clock = HubClock::new(start);
        clock.learn(0, 7_000_000, start);
        clock.learn(1_000_000, 60_000_000, start + 1000 * MS);
        assert_eq!(clock.age(59_000_000, start + 1000 * MS), Some(1000 * MS));
    }

    #[test]
    fn what_is_read_just_after_a_stall_is_as_old_as_the_stall() {
        let (mut watch, start) = (StallWatch::new(500 * MS), Instant::now());
        watch.observe(start);
        watch.observe(start + 125 * MS);
        assert_eq!(watch.backlog(start + 125 * MS), Duration::ZERO);
        watch.observe(start + 2125 * MS);
        assert_eq!(watch.backlog(start + 2130 * MS), 2000 * MS);
        assert_eq!(watch.backlog(start + 2400 * MS), Duration::ZERO);
    }
}
