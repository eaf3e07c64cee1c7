//! One step being run: it sends, and then waits as its template says.

use std::time::{Duration, Instant};

use super::queue::{Payload, Step};
use super::sender::{Sender, TRANSMIT_TIMEOUT};
use crate::base::clock::earliest;
use crate::can::{Frame, Timestamp, isotp};
use crate::wire::transaction::{AbortReason, Mode, Outcome, Pattern, Roster, Template};

/// Of a message, this much goes into a status.
const REPORTED_BYTES: usize = 64;

enum Phase {
    /// The gap after the step before has yet to pass.
    Due(Payload),
    Sending,
    /// With its deadline.
    Waiting(Instant),
    Complete,
    /// The node is still to be told that its message is too long.
    Refusing,
}

/// What a step has done with its turn.
#[derive(Debug, PartialEq, Eq)]
pub(super) enum Advance {
    /// Call again once the sender has been flushed.
    Again,
    Blocked,
}

pub(super) struct RunningStep {
    template: Template,
    /// What it holds of the window.
    pub bytes: u32,
    phase: Phase,
    isotp: Option<isotp::Channel>,
    matches: u8,
    /// The roster's bitmap.
    answered: u64,
    /// The last frame that matched a pattern, with the length of what it stands for.
    last_match: Option<(Frame, u8)>,
}

impl RunningStep {
    pub(super) fn new(step: Step, template: Template, now: Instant) -> Self {
        let isotp = match (&step.payload, template.isotp.clone()) {
            (&(Payload::Wait(send_id) | Payload::Message(send_id, _)), Some((receive_id, options))) => {
                let options = isotp::Options {
                    max_waits: isotp::MAX_WAITS,
                    half_duplex: true,
                    hears_fd: true,
                    ..options
                };
                Some(isotp::Channel::at_bus(isotp::Config { send_id, receive_id, options }))
            }
            _ => None,
        };
        let is_silent = matches!(step.payload, Payload::Wait(_));
        let phase = Phase::Due(step.payload);
        let mut step =
            Self { template, bytes: step.bytes, phase, isotp, matches: 0, answered: 0, last_match: None };
        if is_silent {
            step.wait(now);
        }
        step
    }

    pub(super) fn is_complete(&self) -> bool {
        matches!(self.phase, Phase::Complete)
    }

    /// The roster's bitmap, if this step counts nodes.
    pub(super) fn answered(&self) -> Option<u64> {
        matches!(self.template.mode, Mode::AllNodes | Mode::AnyNodes(_)).then_some(self.answered)
    }

    fn wait(&mut self, from: Instant) {
        self.phase = match (self.template.mode, self.template.timeout) {
            (Mode::NoWait, _) | (_, None) => Phase::Complete,
            (_, Some(timeout)) => Phase::Waiting(from + timeout),
        };
    }

    /// Does what is due. No frame may wait in `sender`.
    pub(super) fn advance(
        &mut self,
        sender: &mut Sender,
        may_start: bool,
        now: Instant,
    ) -> Result<Advance, AbortReason> {
        if let Phase::Due(payload) = &mut self.phase {
            if !may_start || sender.ready_at().is_none_or(|ready| now < ready) {
                return Ok(Advance::Blocked);
            }
            match (payload, &mut self.isotp) {
                (Payload::Frame(frame), _) => sender.push(
                    *frame,
                    self.template.gap,
                    self.template.timeout.unwrap_or(TRANSMIT_TIMEOUT),
                    now,
                ),
                (Payload::Message(_, message), Some(channel)) => {
                    channel.send(std::mem::take(message), now).map_err(AbortReason::of_isotp)?
                }
                _ => return Err(AbortReason::InvalidStep),
            }
            self.phase = Phase::Sending;
            return Ok(Advance::Again);
        }
        if self.send_isotp_frame(sender, now)? == Advance::Again {
            return Ok(Advance::Again);
        }
        match (&self.phase, &self.isotp) {
            (Phase::Sending, channel) if !channel.as_ref().is_some_and(isotp::Channel::is_sending) => {
                self.wait(now)
            }
            (Phase::Refusing, _) => return Err(AbortReason::Overflow),
            _ if self.deadline().is_some_and(|deadline| now >= deadline) => self.time_out()?,
            _ => return Ok(Advance::Blocked),
        }
        Ok(Advance::Again)
    }

    fn send_isotp_frame(&mut self, sender: &mut Sender, now: Instant) -> Result<Advance, AbortReason> {
        let Some(channel) = &mut self.isotp else { return Ok(Advance::Blocked) };
        match channel.poll_frame(now) {
            Ok(None) => return Ok(Advance::Blocked),
            Ok(Some(frame)) => {
                let is_last = matches!(self.phase, Phase::Sending) && !channel.is_sending();
                sender.push(
                    frame,
                    if is_last { self.template.gap } else { Duration::ZERO },
                    TRANSMIT_TIMEOUT,
                    now,
                );
            }
            // A node that starts anew again and again must not keep the step waiting for ever.
            Err(isotp::Error::Interrupted) => match self.phase {
                Phase::Waiting(deadline) if now >= deadline => self.time_out()?,
                _ => {}
            },
            Err(isotp::Error::NoFlowControl) if !sender.is_idle() => return Err(AbortReason::TransmitFailed),
            Err(error) => return Err(AbortReason::of_isotp(error)),
        }
        Ok(Advance::Again)
    }

    /// An answer that has begun in time may take as long as it needs.
    fn deadline(&self) -> Option<Instant> {
        match self.phase {
            Phase::Waiting(deadline) if !self.isotp.as_ref().is_some_and(isotp::Channel::is_receiving) => {
                Some(deadline)
            }
            _ => None,
        }
    }

    fn time_out(&mut self) -> Result<(), AbortReason> {
        if !self.template.is_soft {
            return Err(AbortReason::Timeout);
        }
        self.phase = Phase::Complete;
        Ok(())
    }

    pub(super) fn next_wake(&self, sender: &Sender, may_start: bool) -> Option<Instant> {
        match self.phase {
            Phase::Due(_) => sender.ready_at().filter(|_| may_start),
            _ => earliest([self.deadline(), self.isotp.as_ref().and_then(isotp::Channel::next_wake)]),
        }
    }

    pub(super) fn handle_echo(&mut self, frame: &Frame, now: Instant) {
        self.isotp.iter_mut().for_each(|channel| channel.handle_echo(frame, now));
        // The node's time counts from when the request was on the bus, however long that took.
        if let (Some(deadline), Some(timeout)) = (self.deadline(), self.template.timeout) {
            self.phase = Phase::Waiting(deadline.max(now + timeout));
        }
    }

    /// Takes a frame from another node.
    pub(super) fn handle_frame(
        &mut self,
        frame: &Frame,
        time: Timestamp,
        roster: Option<&Roster>,
        now: Instant,
    ) -> Result<(), AbortReason> {
        let channel = match (&self.phase, &mut self.isotp) {
            (Phase::Waiting(_), None) => return self.test(frame, frame.length(), roster, now),
            (Phase::Sending | Phase::Waiting(_), Some(channel)) => channel,
            _ => return Ok(()),
        };
        let was_receiving = channel.is_receiving();
        match channel.handle_frame(frame, time, now) {
            Ok(Some(message)) if matches!(self.phase, Phase::Waiting(_)) => {
                let start = &message[..message.len().min(REPORTED_BYTES)];
                let as_frame = Frame::new(frame.id(), start).or_else(|_| Frame::fd(frame.id(), start));
                return as_frame.map_or(Ok(()), |frame| self.test(&frame, start.len(), roster, now));
            }
            Ok(_) => {}
            Err(isotp::Error::Length) => self.phase = Phase::Refusing,
            // The standard passes over a frame that starts no message.
            Err(isotp::Error::Malformed) if !was_receiving => {}
            Err(error) => return Err(AbortReason::of_isotp(error)),
        }
        Ok(())
    }

    fn test(
        &mut self,
        frame: &Frame,
        length: usize,
        roster: Option<&Roster>,
        now: Instant,
    ) -> Result<(), AbortReason> {
        let Template { success, failure, pending, mode, .. } = self.template;
        let matches = |pattern: Option<Pattern>| pattern.is_some_and(|pattern| pattern.matches(frame));
        let is_mismatch =
            self.template.aborts_on_mismatch && success.is_some_and(|success| success.ids.matches(frame));
        if !matches(pending) && !matches(failure) && !matches(success) && !is_mismatch {
            return Ok(());
        }
        self.last_match = Some((*frame, length as u8));
        if matches(pending) {
            let timeout = self.template.timeout_after_pending.or(self.template.timeout);
            self.phase = Phase::Waiting(now + timeout.unwrap_or_default());
            return Ok(());
        }
        if matches(failure) {
            return Err(AbortReason::FailureMatched);
        }
        if !matches(success) {
            return Err(AbortReason::ValueMismatch);
        }
        self.matches = self.matches.saturating_add(1);
        self.answered |= roster.map_or(0, |roster| roster.bit_of(frame));
        let nodes = self.answered.count_ones() as usize;
        let is_complete = match mode {
            Mode::NoWait => true,
            Mode::Count(count) => self.matches >= count,
            Mode::AllNodes => Some(nodes) == roster.map(Roster::size),
            Mode::AnyNodes(count) => nodes >= count.into(),
        };
        if is_complete {
            self.phase = Phase::Complete;
        }
        Ok(())
    }

    /// Adds what this step has seen to the outcome of a transaction that ends in it.
    pub(super) fn explain(&self, outcome: &mut Outcome, roster: Option<&Roster>) {
        outcome.answered = self.answered();
        let Some((frame, length)) = self.last_match else { return };
        (outcome.frame, outcome.frame_length) = (Some(frame), length);
        outcome.node =
            roster.filter(|_| outcome.answered.is_some()).map_or(0, |roster| roster.node_of(&frame));
        if let (Some(AbortReason::ValueMismatch), Some(success)) = (outcome.reason, self.template.success) {
            (outcome.expected, outcome.got) = (success.value, Pattern::word_of(frame.data()));
        }
    }
}
