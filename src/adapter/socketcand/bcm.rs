//! BCM mode: cyclic frames and subscriptions, as Linux's broadcast manager keeps them.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use super::command::{Interest, data_word};
use super::output::Output;
use crate::can::{Frame, Id, Kind, Timestamp};

/// The most cyclic jobs of one connection, and likewise subscriptions.
const MAX_ENTRIES: usize = 2048;
const TOO_MANY: &str = "a connection may have 2048 cyclic jobs and as many subscriptions";
const MIN_INTERVAL: Duration = Duration::from_millis(1);

#[derive(Default)]
pub(super) struct Bcm {
    jobs: BTreeMap<Id, Job>,
    subscriptions: BTreeMap<Id, Subscription>,
}

struct Job {
    frame: Frame,
    cycle: Cycle,
}

/// A timer that keeps its phase, and skips the turns that it has missed instead of making up for them.
pub(super) struct Cycle {
    interval: Duration,
    pub due: Instant,
}

impl Cycle {
    /// First due one `interval` from now. An interval of zero makes no timer.
    pub(super) fn start(interval: Duration, now: Instant) -> Option<Self> {
        let interval = Some(interval).filter(|interval| !interval.is_zero())?.max(MIN_INTERVAL);
        Some(Self { interval, due: now + interval })
    }

    /// Moves on to the first turn after `now`.
    pub(super) fn advance(&mut self, now: Instant) {
        let late = now.duration_since(self.due);
        let into_turn = Duration::from_nanos((late.as_nanos() % self.interval.as_nanos()) as u64);
        self.due = now + (self.interval - into_turn);
    }
}

struct Subscription {
    interest: Interest,
    throttle: Duration,
    /// One for each mask of the interest.
    slots: Vec<Slot>,
    quiet_until: Instant,
}

#[derive(Default, Clone)]
struct Slot {
    last: Option<u64>,
    /// The latest frame, until the throttle lets it through.
    held: Option<(Frame, Timestamp)>,
}

impl Bcm {
    pub(super) fn has_jobs(&self) -> bool {
        !self.jobs.is_empty()
    }

    /// Replaces the job of the frame's id. The caller sends the first frame.
    pub(super) fn add(&mut self, interval: Duration, frame: Frame, now: Instant) -> Result<(), &'static str> {
        self.delete(frame.id());
        let Some(cycle) = Cycle::start(interval, now) else { return Ok(()) };
        insert(&mut self.jobs, frame.id(), Job { frame, cycle })
    }

    pub(super) fn update(&mut self, frame: Frame) -> Result<(), &'static str> {
        self.jobs.get_mut(&frame.id()).ok_or("that id has no cyclic job")?.frame = frame;
        Ok(())
    }

    pub(super) fn delete(&mut self, id: Id) {
        self.jobs.remove(&id);
    }

    pub(super) fn subscribe(
        &mut self,
        throttle: Duration,
        id: Id,
        interest: Interest,
        now: Instant,
    ) -> Result<(), &'static str> {
        let slots = match &interest {
            Interest::All => 1,
            Interest::Changes { masks, .. } => masks.len(),
        };
        let slots = vec![Slot::default(); slots];
        insert(&mut self.subscriptions, id, Subscription { interest, throttle, slots, quiet_until: now })
    }

    pub(super) fn unsubscribe(&mut self, id: Id) {
        self.subscriptions.remove(&id);
    }

    pub(super) fn handle_frame(&mut self, frame: &Frame, time: Timestamp, now: Instant, output: &mut Output) {
        if let Some(subscription) = self.subscriptions.get_mut(&frame.id())
            && frame.kind() == Kind::Classic
            && let Some(slot) = subscription.wants(data_word(frame.data()))
        {
            slot.held = Some((*frame, time));
            subscription.release(now, output);
        }
    }

    /// Reports what throttles have held back long enough.
    pub(super) fn release(&mut self, now: Instant, output: &mut Output) {
        self.subscriptions.values_mut().for_each(|subscription| subscription.release(now, output));
    }

    /// The frame of the job that has been due longest.
    pub(super) fn poll_frame(&mut self, now: Instant) -> Option<Frame> {
        let job =
            self.jobs.values_mut().filter(|job| job.cycle.due <= now).min_by_key(|job| job.cycle.due)?;
        job.cycle.advance(now);
        Some(job.frame)
    }

    pub(super) fn next_wake(&self) -> Option<Instant> {
        let holding =
            self.subscriptions.values().filter(|it| it.slots.iter().any(|slot| slot.held.is_some()));
        holding.map(|it| it.quiet_until).chain(self.jobs.values().map(|job| job.cycle.due)).min()
    }
}

fn insert<T>(entries: &mut BTreeMap<Id, T>, id: Id, entry: T) -> Result<(), &'static str> {
    if entries.len() == MAX_ENTRIES && !entries.contains_key(&id) {
        return Err(TOO_MANY);
    }
    entries.insert(id, entry);
    Ok(())
}

impl Subscription {
    fn wants(&mut self, data: u64) -> Option<&mut Slot> {
        let Interest::Changes { selector, masks } = &self.interest else { return self.slots.first_mut() };
        let (mask, slot) =
            masks.iter().zip(&mut self.slots).find(|(mask, _)| (*mask ^ data) & selector == 0)?;
        (slot.last.replace(data & mask) != Some(data & mask)).then_some(slot)
    }

    fn release(&mut self, now: Instant, output: &mut Output) {
        if now < self.quiet_until {
            return;
        }
        for (frame, time) in self.slots.iter_mut().filter_map(|slot| slot.held.take()) {
            output.bcm_frame(&frame, time);
            self.quiet_until = now + self.throttle;
        }
    }
}
