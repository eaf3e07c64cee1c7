//! One transaction of the program's, from TXN_BEGIN to TXN_STATUS.

use crate::client::{AbortReason, Aborted, Absence, Completed, Error, Roster, Step, TransactionOptions};
use crate::net::{Lane, Sink};
use crate::wire::transaction::{
    Abort, BatchWriter, BeginAck, BeginStatus, MAX_TEMPLATES, MAX_WINDOW_BYTES, Mode, Outcome, Pattern,
    Progress, Record, RosterMessage, RosterReport, Status, Template, TemplateMessage, TransactionId,
};
use crate::wire::{self, Channel, Malformed, Message};

const MAX_ABSENCES: usize = 65_536;

enum State {
    Pending,
    Active(Box<Active>),
    Ended(Result<Completed, Error>),
}

struct Active {
    id: TransactionId,
    window_bytes: u32,
    /// Totals, which wrap.
    sent_bytes: u32,
    released_bytes: u32,
    templates: Vec<Template>,
    writer: BatchWriter,
    /// Messages that the connection has not taken. The window bounds them.
    unsent: Vec<u8>,
    so_far: Completed,
}

pub(crate) struct OpenTransaction {
    channel: Channel,
    roster: Option<Roster>,
    state: State,
}

impl OpenTransaction {
    /// Appends the request to the control messages `out`, as every method does that takes them.
    pub(super) fn begin(
        channel: Channel,
        options: TransactionOptions,
        out: &mut Vec<u8>,
    ) -> Result<Self, Error> {
        if options.begin.roster.as_ref().is_some_and(|roster| !roster.is_valid()) {
            return Err(Error::Invalid("a roster has from 1 to 64 different nodes"));
        }
        options.begin.encode(channel, out);
        Ok(Self { channel, roster: options.begin.roster, state: State::Pending })
    }

    pub(crate) fn is_pending(&self) -> bool {
        matches!(self.state, State::Pending)
    }

    /// How it has ended, if it has.
    pub(crate) fn outcome(&self) -> Option<&Result<Completed, Error>> {
        if let State::Ended(outcome) = &self.state { Some(outcome) } else { None }
    }

    /// How many steps the agent has reported as complete.
    pub(crate) fn completed_steps(&self) -> u32 {
        match &self.state {
            State::Pending => 0,
            State::Active(active) => active.so_far.steps,
            State::Ended(Ok(completed)) => completed.steps,
            State::Ended(Err(error)) => {
                if let Error::Aborted(aborted) = error {
                    aborted.step
                } else {
                    0
                }
            }
        }
    }

    /// Queues a step. `Error::Full` passes once the agent has got on.
    pub(crate) fn push(&mut self, step: &Step) -> Result<(), Error> {
        let active = match &mut self.state {
            State::Active(active) => active,
            State::Ended(Err(error)) => return Err(error.clone()),
            State::Pending | State::Ended(Ok(_)) => {
                return Err(Error::Invalid("the transaction is not running"));
            }
        };
        if matches!(step.template.mode, Mode::AllNodes | Mode::AnyNodes(_)) && self.roster.is_none() {
            return Err(Error::Invalid(
                "a step that counts nodes needs a roster in the transaction's options",
            ));
        }
        let content = step.content()?;
        let number = active.template_for(&step.template, self.channel)?;
        let value = |template: &Template| template.success.map(|success| success.value);
        let expected =
            value(&step.template).filter(|&own| Some(own) != value(&active.templates[usize::from(number)]));
        let record = Record { template: number, content, expected };
        let sent_bytes = active.sent_bytes.wrapping_add(record.size() as u32);
        match sent_bytes.wrapping_sub(active.released_bytes) {
            _ if record.size() > active.window_bytes as usize => {
                Err(Error::Invalid("the message is too long for this agent"))
            }
            in_flight
                if in_flight > active.window_bytes || active.unsent.len() > MAX_WINDOW_BYTES as usize =>
            {
                Err(Error::Full)
            }
            _ => {
                active.sent_bytes = sent_bytes;
                active.writer.push(record, &mut active.unsent);
                Ok(())
            }
        }
    }

    /// Says that no step follows.
    pub(crate) fn finish(&mut self) {
        if let State::Active(active) = &mut self.state {
            active.writer.finish(&mut active.unsent);
        }
    }

    /// Stops the transaction. The agent's status still comes, if it had been granted.
    pub(super) fn abort(&mut self, out: &mut Vec<u8>) {
        let id = match &mut self.state {
            State::Pending => {
                let outcome = Outcome::aborted(AbortReason::Cancelled, 0);
                self.state = State::Ended(conclude(outcome, Completed::default(), None));
                TransactionId::PENDING
            }
            State::Active(active) => {
                active.writer.flush(&mut active.unsent);
                active.unsent.clear();
                active.id
            }
            State::Ended(_) => return,
        };
        Abort { channel: self.channel, reserved: 0, id }.encode(out);
    }

    /// Ends it for want of its channel. There is no `out` if the connection has gone too.
    pub(super) fn fail(&mut self, error: Error, out: Option<&mut Vec<u8>>) {
        if self.outcome().is_none() {
            out.into_iter().for_each(|out| self.abort(out));
            self.state = State::Ended(Err(error));
        }
    }

    /// `refusal` explains why a request was not granted.
    pub(super) fn handle_message(
        &mut self,
        message: &[u8],
        refusal: impl FnOnce(BeginStatus) -> Error,
    ) -> Result<(), Malformed> {
        let id = wire::transaction::Head::decode(message)?.id;
        match (wire::kind(message), &mut self.state) {
            (BeginAck::KIND, State::Pending) => {
                let ack = BeginAck::decode(message)?;
                self.state = match ack.status() {
                    BeginStatus::Granted => State::Active(Box::new(Active::new(&ack, self.roster.as_ref()))),
                    status => State::Ended(Err(refusal(status))),
                };
            }
            (Progress::KIND, State::Active(active)) if active.id == id => {
                let progress = Progress::decode(message)?;
                (active.so_far.steps, active.released_bytes) =
                    (progress.completed_steps.get(), progress.released_bytes.get());
            }
            (RosterReport::KIND, State::Active(active))
                if active.id == id && active.so_far.absences.len() < MAX_ABSENCES =>
            {
                let report = RosterReport::decode(message)?;
                let nodes = self.roster.as_ref().map(|roster| roster.missing(report.answered.get()));
                active.so_far.absences.extend(nodes.map(|nodes| Absence { step: report.step.get(), nodes }));
            }
            (Status::KIND, State::Active(active)) if active.id == id => {
                let so_far = std::mem::take(&mut active.so_far);
                self.state = State::Ended(conclude(
                    Status::decode(message)?.to_outcome(),
                    so_far,
                    self.roster.as_ref(),
                ));
            }
            _ => {}
        }
        Ok(())
    }

    /// Passes on what waits. Steps go on the channel's own stream, if it has one.
    pub(super) fn flush(&mut self, sink: &mut dyn Sink, out: &mut Vec<u8>) {
        let State::Active(active) = &mut self.state else { return };
        active.writer.flush(&mut active.unsent);
        if !sink.has_lanes() {
            out.append(&mut active.unsent);
        } else if !active.unsent.is_empty() {
            let taken = sink.send(Lane::Reliable(self.channel), &active.unsent);
            active.unsent.drain(..taken);
        }
    }
}

impl Active {
    fn new(ack: &BeginAck, roster: Option<&Roster>) -> Self {
        let mut unsent = Vec::new();
        roster
            .into_iter()
            .for_each(|roster| RosterMessage::new(ack.channel, ack.id, roster).encode(&mut unsent));
        Self {
            id: ack.id,
            window_bytes: ack.window_bytes.get().min(MAX_WINDOW_BYTES),
            sent_bytes: 0,
            released_bytes: 0,
            templates: Vec::new(),
            writer: BatchWriter::new(ack.channel, ack.id),
            unsent,
            so_far: Completed::default(),
        }
    }

    /// The number of a template that differs from `wanted` in its success value at most. A new one is defined.
    fn template_for(&mut self, wanted: &Template, channel: Channel) -> Result<u8, Error> {
        let kind = |template: &Template| Template {
            success: template.success.map(|success| Pattern { value: 0, ..success }),
            ..template.clone()
        };
        if let Some(number) = self.templates.iter().position(|known| kind(known) == kind(wanted)) {
            return Ok(number as u8);
        }
        let number = self.templates.len() as u8;
        let message = TemplateMessage::new(channel, self.id, number, wanted);
        if self.templates.len() == MAX_TEMPLATES {
            return Err(Error::Invalid(
                "a transaction has at most 16 kinds of step; reuse gaps, timeouts and patterns",
            ));
        }
        if [wanted.success, wanted.failure, wanted.pending]
            .iter()
            .flatten()
            .any(|pattern| pattern.ids.is_inverted())
        {
            return Err(Error::Invalid("a pattern cannot have an inverted filter"));
        }
        if message.to_template().is_none() {
            return Err(Error::Invalid(
                "a wait needs a timeout and a count above 0, and ISO-TP cannot count nodes",
            ));
        }
        message.encode(&mut self.unsent);
        self.templates.push(wanted.clone());
        Ok(number)
    }
}

fn conclude(outcome: Outcome, so_far: Completed, roster: Option<&Roster>) -> Result<Completed, Error> {
    let Some(reason) = outcome.reason else {
        return Ok(Completed { steps: outcome.completed_steps, ..so_far });
    };
    let data =
        |frame: &crate::can::Frame| frame.data().iter().copied().take(outcome.frame_length.into()).collect();
    Err(Error::Aborted(Box::new(Aborted {
        reason,
        step: outcome.failing_step,
        answer: outcome.frame.map(|frame| (frame.id(), data(&frame))),
        missing: roster
            .zip(outcome.answered)
            .map(|(roster, answered)| roster.missing(answered))
            .unwrap_or_default(),
    })))
}
