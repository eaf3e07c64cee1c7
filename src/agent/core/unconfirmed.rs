//! The frames that the kernel has taken and not yet echoed.
//!
//! A missing echo means a lost frame or a bus that is stuck. Only later echoes tell which: a driver that confirms
//! a newer frame has passed over the older ones. Among equal frames only timing shows that: an echo that promptly
//! follows a write, after a pause in which the older frame had ample time to be sent.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use super::injection::Injection;
use crate::can::Frame;

/// What the kernel holds cannot be recalled when it grows stale, so it is given little.
const MAX_IN_KERNEL: usize = 8;
/// A frame is lost when the bus has confirmed nothing for this long. A stuck bus gets one more frame as often.
const ECHO_LIMIT: Duration = Duration::from_secs(2);
/// A bus that has just worked is tried sooner, because what fills its window may be lost rather than waiting.
const FIRST_PROBES: [Duration; 2] = [Duration::from_millis(50), Duration::from_millis(250)];
/// A bus has just worked if it did so no longer than this before the oldest frame was written.
const RECENTLY: Duration = Duration::from_millis(100);
/// How long an overtaken frame may still take. Controllers with several mailboxes confirm out of order.
const REORDER_LIMIT: Duration = Duration::from_millis(200);
/// A shorter pause between frames says nothing about which of them an echo belongs to.
const LEAST_PAUSE: Duration = Duration::from_millis(2);
/// A doubt is settled when so many further echoes have left it standing.
const ECHOES_TO_SETTLE: u8 = 8;
/// Beyond this the oldest frame is given up.
const MAX_REMEMBERED: usize = 64;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum State {
    /// As far as is known, the kernel holds it.
    Expected,
    /// An equal, newer frame was given the echo, because this one had not been sent during `pause`.
    Doubted { pause: Duration, echoes_since: u8 },
    /// A different, newer frame has been confirmed, or the controller has been reset.
    Overtaken,
}

#[derive(Debug)]
struct Sent {
    injection: Injection,
    written_at: Instant,
    /// How long nothing had been written or confirmed before it.
    pause: Duration,
    deadline: Instant,
    state: State,
    /// It has been counted as lost. It is remembered because it may still reach the bus.
    is_given_up: bool,
}

impl Sent {
    fn give_up(&mut self, lost: &mut impl FnMut(Injection)) {
        if !std::mem::replace(&mut self.is_given_up, true) {
            lost(self.injection);
            // The hub may give the token to another writer now.
            self.injection.disown();
        }
    }
}

#[derive(Debug, Default)]
pub(super) struct Unconfirmed {
    /// In the order of writing.
    frames: VecDeque<Sent>,
    last_write: Option<Instant>,
    /// The last echo, or when the bus came up.
    last_progress: Option<Instant>,
    /// The longest that the bus has lately been silent before an echo.
    latency: Duration,
    /// Frames that were written into a full window since the last progress.
    probes: usize,
}

impl Unconfirmed {
    fn last_activity(&self) -> Option<Instant> {
        self.last_write.max(self.last_progress)
    }

    /// When the kernel may be given another frame, unless it may at any time.
    pub(super) fn full_until(&self) -> Option<Instant> {
        let mut expected = self.frames.iter().filter(|sent| sent.state == State::Expected);
        let oldest = expected.next()?;
        let excess = (1 + expected.count()).checked_sub(MAX_IN_KERNEL)?;
        let has_just_worked = self.last_progress.is_some_and(|time| oldest.written_at <= time + RECENTLY);
        let early = FIRST_PROBES.get(self.probes).filter(|_| has_just_worked && excess < MAX_IN_KERNEL);
        let wait = early.unwrap_or(&ECHO_LIMIT);
        Some(self.last_activity()? + *wait)
    }

    /// How many frames the kernel may be given at once, when `full_until` has passed. A full window gets one.
    pub(super) fn room(&self) -> usize {
        let expected = self.frames.iter().filter(|sent| sent.state == State::Expected).count();
        MAX_IN_KERNEL.saturating_sub(expected).max(1)
    }

    pub(super) fn push(&mut self, injection: Injection, now: Instant, mut lost: impl FnMut(Injection)) {
        self.probes += usize::from(self.full_until().is_some());
        if self.frames.len() == MAX_REMEMBERED
            && let Some(mut oldest) = self.frames.pop_front()
        {
            oldest.give_up(&mut lost);
        }
        self.frames.push_back(Sent {
            injection,
            written_at: now,
            pause: self.last_activity().map_or(Duration::ZERO, |time| now.saturating_duration_since(time)),
            deadline: now + ECHO_LIMIT,
            state: State::Expected,
            is_given_up: false,
        });
        self.last_write = Some(now);
    }

    /// Removes the frame that `echo` confirms.
    pub(super) fn confirm(&mut self, echo: &Frame, now: Instant) -> Option<Injection> {
        self.measure_latency(now);
        let place = self.find(echo)?;
        let confirmed = self.frames.remove(place)?;
        for (index, sent) in self.frames.iter_mut().enumerate() {
            (sent.state, sent.deadline) = match sent.state {
                State::Overtaken => continue,
                // The queue is moving, so those behind are not late.
                state if index >= place => (state, now + ECHO_LIMIT),
                _ if sent.is_given_up || !echo.is_echo_of(&sent.injection.frame) => {
                    (State::Overtaken, now + REORDER_LIMIT)
                }
                State::Expected => {
                    (State::Doubted { pause: confirmed.pause, echoes_since: 0 }, sent.deadline)
                }
                State::Doubted { echoes_since: ECHOES_TO_SETTLE, .. } => {
                    (State::Overtaken, now + REORDER_LIMIT)
                }
                State::Doubted { pause, echoes_since } => {
                    (State::Doubted { pause, echoes_since: echoes_since + 1 }, sent.deadline)
                }
            };
        }
        Some(confirmed.injection)
    }

    /// A bus that turns out to be slow withdraws the doubts that rested on its being fast.
    fn measure_latency(&mut self, now: Instant) {
        let silence = self.last_activity().map_or(Duration::ZERO, |time| now.saturating_duration_since(time));
        self.latency = silence.max(self.latency / 2);
        self.note_progress(now);
        let ample_time = self.ample_time();
        for sent in &mut self.frames {
            if matches!(sent.state, State::Doubted { pause, .. } if pause <= ample_time) {
                sent.state = State::Expected;
            }
        }
    }

    /// In a longer pause, a frame that the kernel held would have been sent.
    fn ample_time(&self) -> Duration {
        LEAST_PAUSE + 2 * self.latency
    }

    /// Among equal frames an echo is the oldest's, unless that one has probably been lost.
    fn find(&self, echo: &Frame) -> Option<usize> {
        let mut equal =
            self.frames.iter().enumerate().filter(|(_, sent)| echo.is_echo_of(&sent.injection.frame));
        let mut expected =
            equal.clone().filter(|(_, sent)| sent.state == State::Expected && !sent.is_given_up);
        let ample_time = self.ample_time();
        let after_pause = expected.clone().rfind(|(_, sent)| sent.pause > ample_time);
        after_pause.or_else(|| expected.next()).or_else(|| equal.next()).map(|(place, _)| place)
    }

    /// Gives up the frames whose echoes are overdue. One that the kernel may still hold keeps its place.
    pub(super) fn expire(&mut self, now: Instant, mut lost: impl FnMut(Injection)) {
        self.frames.retain_mut(|sent| {
            if now >= sent.deadline {
                sent.give_up(&mut lost);
            }
            now < sent.deadline || sent.state == State::Expected
        });
    }

    /// When `expire` next gives up a frame.
    pub(super) fn next_deadline(&self) -> Option<Instant> {
        self.frames.iter().filter(|sent| !sent.is_given_up).map(|sent| sent.deadline).min()
    }

    /// The controller has thrown away what it held. What was still in the kernel's queue may follow a restart.
    pub(super) fn abandon(&mut self, now: Instant, mut lost: impl FnMut(Injection)) {
        for sent in &mut self.frames {
            sent.give_up(&mut lost);
            (sent.state, sent.deadline) = (State::Overtaken, now + ECHO_LIMIT);
        }
    }

    pub(super) fn note_progress(&mut self, now: Instant) {
        (self.last_progress, self.probes) = (Some(now), 0);
    }

    /// The next connection's hub gives the same tokens to other writers.
    pub(super) fn disown_all(&mut self) {
        self.frames.iter_mut().for_each(|sent| sent.injection.disown());
    }
}
