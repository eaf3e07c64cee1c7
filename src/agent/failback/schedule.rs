//! When to probe the earlier hubs, and when to go back. No I/O.
//!
//! Every time is a multiple of the healthy time. The comments give them for the default of a minute.

use std::time::{Duration, Instant};

/// After this many returns that did not last, the healthy time stops doubling: at 16 minutes.
const MAX_RELAPSES: u32 = 4;
/// More doublings than any wait needs to reach its bound.
const MAX_FAILURES: u32 = 8;

#[derive(Debug, PartialEq, Eq)]
pub(super) enum Step {
    StartProbe,
    /// The hub is healthy, but the buses have stayed in use.
    StopProbe,
    /// Answer with `handle_returning`.
    Return,
}

pub(super) struct Schedule {
    healthy_time: Duration,
    is_metered: bool,
    /// From 0 to 1. It lengthens the waits by up to half, so that a fleet does not go back all at once.
    jitter: f64,
    /// None while a probe runs.
    probe_due: Option<Instant>,
    unused_since: Option<Instant>,
    /// Probes in a row that led to no return.
    failures: u32,
    /// Returns in a row after which the agent was soon on a later URL again.
    relapses: u32,
    /// To which URL the agent last went back, and when.
    returned: Option<(usize, Instant)>,
}

impl Schedule {
    pub(super) fn new(healthy_time: Duration, is_metered: bool, jitter: f64) -> Self {
        Self {
            healthy_time,
            is_metered,
            jitter,
            probe_due: None,
            unused_since: None,
            failures: 0,
            relapses: 0,
            returned: None,
        }
    }

    /// How long a hub must have answered.
    pub(super) fn required(&self) -> Duration {
        self.healthy_time * (1 << self.relapses)
    }

    /// From 10 s to 1 minute, or when metered from 5 minutes to an hour. Relapses lengthen the shortest.
    fn wait(&self) -> Duration {
        let (time, doubling) = (self.healthy_time, 1 << self.failures);
        let wait = if self.is_metered {
            (self.required() * 5 * doubling).min(time * 60)
        } else {
            (self.required() / 6 * doubling).min(self.required())
        };
        wait.mul_f64(1.0 + self.jitter / 2.0)
    }

    /// `rank` is the URL's place in the user's order, from 0.
    pub(super) fn handle_registered(&mut self, rank: usize, now: Instant) {
        if let Some((_, returned_at)) = self.returned.take_if(|(target, _)| rank > *target) {
            let has_lasted = now >= returned_at + self.healthy_time * 60;
            self.relapses = if has_lasted { 0 } else { (self.relapses + 1).min(MAX_RELAPSES) };
        }
        if rank == 0 {
            self.failures = 0;
        }
        (self.probe_due, self.unused_since) = (Some(now + self.wait()), None);
    }

    pub(super) fn handle_probe_failed(&mut self, now: Instant) {
        self.failures = (self.failures + 1).min(MAX_FAILURES);
        self.probe_due = Some(now + self.wait());
    }

    pub(super) fn handle_returning(&mut self, rank: usize, now: Instant) {
        (self.returned, self.failures) = (Some((rank, now)), 0);
    }

    /// Call on every turn while registered at a fallback. `healthy_for` is the running probe's.
    pub(super) fn poll(&mut self, is_in_use: bool, healthy_for: Duration, now: Instant) -> Option<Step> {
        self.unused_since = (!is_in_use).then(|| self.unused_since.unwrap_or(now));
        // 10 s, so that the pause between two commands of a script does not count.
        let is_idle = self.unused_since.is_some_and(|since| now >= since + self.healthy_time / 6);
        match self.probe_due {
            Some(_) => self.probe_due.take_if(|due| is_idle && now >= *due).map(|_| Step::StartProbe),
            None if is_idle && healthy_for >= self.required() => Some(Step::Return),
            None if healthy_for >= self.required() + self.healthy_time => {
                self.handle_probe_failed(now);
                Some(Step::StopProbe)
            }
            None => None,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SECOND: Duration = Duration::from_secs(1);

    struct Rig {
        schedule: Schedule,
        now: Instant,
    }

    impl Rig {
        fn on_standby(is_metered: bool) -> Self {
            let mut rig = Self { schedule: Schedule::new(60 * SECOND, is_metered, 0.0), now: Instant::now() };
            rig.schedule.handle_registered(1, rig.now);
            rig
        }

        /// The next step within a day and the seconds to it, with a hub that answers and buses that are in use at first.
        fn next(&mut self, seconds_in_use: u32) -> Option<(u32, Step)> {
            let start = self.now;
            (0..86_400).find_map(|seconds| {
                self.now = start + seconds * SECOND;
                Some((seconds, self.schedule.poll(seconds < seconds_in_use, seconds * SECOND, self.now)?))
            })
        }

        /// Goes back, and is on the standby again after `stay`. Gives how long it waited and how long it probed.
        fn round_trip(&mut self, stay: Duration) -> (u32, u32) {
            let (Some((waited, Step::StartProbe)), Some((probed, Step::Return))) =
                (self.next(0), self.next(0))
            else {
                panic!("it did not go back");
            };
            self.schedule.handle_returning(0, self.now);
            self.schedule.handle_registered(0, self.now);
            self.now += stay;
            self.schedule.handle_registered(1, self.now);
            (waited, probed)
        }
    }

    #[test]
    fn buses_in_use_allow_neither_a_probe_nor_a_return() {
        let mut rig = Rig::on_standby(false);
        assert_eq!(rig.next(u32::MAX), None);
        assert_eq!(rig.next(0), Some((10, Step::StartProbe)));
        assert_eq!(rig.next(u32::MAX), Some((120, Step::StopProbe)));
        assert_eq!(rig.next(0), Some((20, Step::StartProbe)));
        assert_eq!(rig.next(70), Some((80, Step::Return)));
    }

    #[test]
    fn probes_of_a_dead_hub_back_off_and_are_rare_when_metered() {
        for (is_metered, expected) in
            [(false, [10, 20, 40, 60, 60, 60]), (true, [300, 600, 1200, 2400, 3600, 3600])]
        {
            let mut rig = Rig::on_standby(is_metered);
            let waits = expected.map(|_| {
                let (seconds, _) = rig.next(0).unwrap();
                rig.schedule.handle_probe_failed(rig.now);
                seconds
            });
            assert_eq!(waits, expected);
        }
    }

    #[test]
    fn a_hub_that_fails_again_must_stay_healthy_twice_as_long_until_a_return_has_lasted() {
        let mut rig = Rig::on_standby(false);
        let trips = [90, 90, 90, 90, 90, 3600, 0].map(|stay| rig.round_trip(stay * SECOND));
        assert_eq!(trips, [(10, 60), (20, 120), (40, 240), (80, 480), (160, 960), (160, 960), (10, 60)]);
    }

    #[test]
    fn only_ending_up_behind_the_url_that_it_went_back_to_is_a_relapse() {
        let Rig { mut schedule, now } = Rig::on_standby(false);
        schedule.handle_returning(1, now);
        schedule.handle_registered(1, now);
        assert_eq!(schedule.required(), 60 * SECOND);
        schedule.handle_registered(2, now);
        schedule.handle_registered(2, now);
        assert_eq!(schedule.required(), 120 * SECOND);
    }
}
