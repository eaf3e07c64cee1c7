//! One transaction, from its grant to its end.

use std::time::{Duration, Instant};

use super::Write;
use super::queue::StepQueue;
use super::sender::{Failure, Sender, TRANSMIT_TIMEOUT};
use super::step::{Advance, RunningStep};
use crate::base::clock::earliest;
use crate::can::{Frame, Timestamp};
use crate::wire::transaction::{
    AbortReason, Batch, Begin, KeepAlive, MAX_WINDOW_BYTES, Outcome, Progress, RosterMessage, RosterReport,
    TemplateMessage, TransactionId,
};
use crate::wire::{self, Channel, Message};

const DEFAULT_IDLE_TIMEOUT: Duration = Duration::from_secs(5);
/// A client that has been forgotten holds its bus for no longer than this.
const MAX_IDLE_TIMEOUT: Duration = Duration::from_secs(300);
const MIN_KEEP_ALIVE_PERIOD: Duration = Duration::from_millis(10);
/// Progress is reported this long after it was made, or as soon as it amounts to a quarter of the window.
const PROGRESS_DELAY: Duration = Duration::from_millis(10);

/// `Err` holds the outcome of a transaction that is over, whether done or aborted.
pub(super) type Continuation = Result<(), Box<Outcome>>;

enum Activity {
    Idle { starves_at: Instant, keep_alive_at: Option<Instant> },
    Running(Box<RunningStep>),
}

pub(super) struct Transaction {
    channel: Channel,
    pub id: TransactionId,
    idle_timeout: Duration,
    keep_alive: Option<KeepAlive>,
    queue: StepQueue,
    activity: Activity,
    sender: Sender,
    /// The step whose frames the sender was last given; `None` for the keep-alive.
    sending_step: Option<u32>,
    completed_steps: u32,
    /// What the client was last told, and when it is next told.
    reported: Progress,
    report_at: Option<Instant>,
}

impl Transaction {
    pub(super) fn new(channel: Channel, id: TransactionId, begin: Begin, now: Instant) -> Self {
        let idle_timeout = begin.idle_timeout.unwrap_or(DEFAULT_IDLE_TIMEOUT).min(MAX_IDLE_TIMEOUT);
        let keep_alive = begin
            .keep_alive
            .map(|asked| KeepAlive { period: asked.period.max(MIN_KEEP_ALIVE_PERIOD), ..asked });
        Self {
            channel,
            id,
            idle_timeout,
            keep_alive,
            queue: StepQueue::new(begin.roster),
            activity: idle(idle_timeout, keep_alive, now),
            sender: Sender::new(now),
            sending_step: None,
            completed_steps: 0,
            reported: Progress { channel, id, ..Progress::default() },
            report_at: None,
        }
    }

    /// How the transaction ends if it is cut short now.
    pub(super) fn abort(&self, reason: AbortReason) -> Box<Outcome> {
        let mut outcome = Outcome::aborted(reason, self.completed_steps);
        if let Activity::Running(step) = &self.activity {
            step.explain(&mut outcome, self.queue.roster());
        }
        Box::new(outcome)
    }

    /// Takes a template, the roster or a batch of steps.
    pub(super) fn handle_message(&mut self, message: &[u8], now: Instant, out: &mut Vec<u8>) -> Continuation {
        let queue = &mut self.queue;
        let result = match wire::kind(message) {
            TemplateMessage::KIND => TemplateMessage::decode(message)
                .map(|fields| queue.define(fields.number, fields.to_template())),
            RosterMessage::KIND => {
                RosterMessage::decode(message).map(|fields| queue.set_roster(fields.to_roster()))
            }
            _ => Batch::decode(message).map(|batch| queue.append(&batch)),
        };
        result.unwrap_or(Err(AbortReason::InvalidStep)).map_err(|reason| self.abort(reason))?;
        self.start_steps(now, out);
        Ok(())
    }

    /// Takes a frame from another node.
    pub(super) fn handle_frame(
        &mut self,
        frame: &Frame,
        time: Timestamp,
        now: Instant,
        out: &mut Vec<u8>,
    ) -> Continuation {
        let Activity::Running(step) = &mut self.activity else { return Ok(()) };
        step.handle_frame(frame, time, self.queue.roster(), now).map_err(|reason| self.abort(reason))?;
        // At once, so that no frame falls between two steps.
        self.start_steps(now, out);
        Ok(())
    }

    /// Tells whether the echo is of a frame of ours.
    pub(super) fn handle_echo(&mut self, echo: &Frame, now: Instant) -> bool {
        let sent = self.sender.confirm(echo, now);
        if let (Some(frame), Activity::Running(step)) = (&sent, &mut self.activity) {
            step.handle_echo(frame, now);
        }
        sent.is_some()
    }

    /// Books the running step if it is complete, and takes up the next.
    fn start_steps(&mut self, now: Instant, out: &mut Vec<u8>) {
        loop {
            match &self.activity {
                Activity::Running(step) if !step.is_complete() => return,
                Activity::Running(step) => {
                    let missing = |&answered: &u64| {
                        self.queue
                            .roster()
                            .is_some_and(|roster| (answered.count_ones() as usize) < roster.size())
                    };
                    if let Some(answered) = step.answered().filter(missing) {
                        let (step, answered) = (self.completed_steps.into(), answered.into());
                        RosterReport {
                            channel: self.channel,
                            id: self.id,
                            step,
                            answered,
                            ..Default::default()
                        }
                        .encode(out);
                    }
                    self.queue.release(step.bytes);
                    self.completed_steps = self.completed_steps.wrapping_add(1);
                    self.activity = idle(self.idle_timeout, self.keep_alive, now);
                }
                Activity::Idle { .. } => match self.queue.pop() {
                    Some((step, template)) => {
                        self.activity = Activity::Running(Box::new(RunningStep::new(step, template, now)))
                    }
                    None => return,
                },
            }
        }
    }

    /// Sends what is due and runs the timers. Nothing new is begun unless `may_start`.
    pub(super) fn poll(
        &mut self,
        may_start: bool,
        now: Instant,
        write: Write<'_>,
        out: &mut Vec<u8>,
    ) -> Continuation {
        while self.sender.flush(now, write).map_err(|failure| self.fail_to_send(failure))? {
            self.start_steps(now, out);
            let advance = match &mut self.activity {
                Activity::Running(step) => {
                    let advance = step.advance(&mut self.sender, may_start, now);
                    if self.sender.is_blocked() {
                        self.sending_step = Some(self.completed_steps);
                    }
                    advance.map_err(|reason| self.abort(reason))?
                }
                Activity::Idle { .. } => self.idle(may_start, now)?,
            };
            if advance == Advance::Blocked {
                break;
            }
        }
        self.report_progress(now, out);
        Ok(())
    }

    /// A step that does not wait is complete once the kernel has its frame, and may yet turn out to have failed.
    fn fail_to_send(&self, failure: Failure) -> Box<Outcome> {
        match (failure, self.sending_step) {
            (Failure::Unconfirmed, Some(step)) if step != self.completed_steps => {
                Box::new(Outcome::aborted(AbortReason::TransmitFailed, step))
            }
            _ => self.abort(AbortReason::TransmitFailed),
        }
    }

    fn idle(&mut self, may_start: bool, now: Instant) -> Result<Advance, Box<Outcome>> {
        if self.queue.has_ended() && self.sender.is_idle() {
            return Err(Box::new(Outcome { completed_steps: self.completed_steps, ..Outcome::default() }));
        }
        let is_keep_alive_due = self.keep_alive_at(may_start).is_some_and(|due| now >= due);
        match (&mut self.activity, self.keep_alive) {
            _ if self.queue.has_ended() => {}
            (Activity::Idle { starves_at, .. }, _) if now >= *starves_at => {
                return Err(self.abort(AbortReason::Starved));
            }
            (Activity::Idle { keep_alive_at, .. }, Some(KeepAlive { frame, period }))
                if is_keep_alive_due =>
            {
                *keep_alive_at = Some(now + period);
                self.sender.push(frame, Duration::ZERO, TRANSMIT_TIMEOUT, now);
                self.sending_step = None;
                return Ok(Advance::Again);
            }
            _ => {}
        }
        Ok(Advance::Blocked)
    }

    fn keep_alive_at(&self, may_start: bool) -> Option<Instant> {
        match self.activity {
            Activity::Idle { keep_alive_at: Some(due), .. } if may_start => {
                Some(due.max(self.sender.ready_at()?))
            }
            _ => None,
        }
    }

    fn report_progress(&mut self, now: Instant, out: &mut Vec<u8>) {
        let released_bytes = self.queue.released_bytes();
        let progress = Progress {
            completed_steps: self.completed_steps.into(),
            released_bytes: released_bytes.into(),
            ..self.reported
        };
        if progress == self.reported {
            return;
        }
        let is_much = released_bytes.wrapping_sub(self.reported.released_bytes.get()) >= MAX_WINDOW_BYTES / 4;
        if is_much || now >= *self.report_at.get_or_insert(now + PROGRESS_DELAY) {
            progress.encode(out);
            (self.reported, self.report_at) = (progress, None);
        }
    }

    pub(super) fn next_wake(&self, may_start: bool) -> Option<Instant> {
        let own = match &self.activity {
            _ if self.sender.is_blocked() => None,
            Activity::Running(step) => step.next_wake(&self.sender, may_start),
            Activity::Idle { .. } if self.queue.has_ended() => None,
            Activity::Idle { starves_at, .. } => earliest([Some(*starves_at), self.keep_alive_at(may_start)]),
        };
        earliest([own, self.sender.next_wake(), self.report_at])
    }
}

fn idle(timeout: Duration, keep_alive: Option<KeepAlive>, now: Instant) -> Activity {
    Activity::Idle {
        starves_at: now + timeout,
        keep_alive_at: keep_alive.map(|keep_alive| now + keep_alive.period),
    }
}
