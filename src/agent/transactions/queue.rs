//! What a client has sent of a transaction and the agent has not begun: templates, the roster and steps.

use std::collections::VecDeque;
use std::time::Duration;

use crate::can::{Frame, Id, isotp};
use crate::wire::transaction::{
    AbortReason, Batch, Content, MAX_TEMPLATES, MAX_WINDOW_BYTES, Mode, Record, Roster, Template,
};

/// One step of a client that has been forgotten holds its bus for no longer than this.
const MAX_TIMEOUT: Duration = Duration::from_secs(3600);

pub(super) enum Payload {
    Frame(Frame),
    /// Nothing. With ISO-TP, flow control goes to this id.
    Wait(Id),
    Message(Id, Vec<u8>),
}

pub(super) struct Step {
    template: u8,
    pub payload: Payload,
    expected: Option<u64>,
    /// What it holds of the window.
    pub bytes: u32,
}

#[derive(Default)]
pub(super) struct StepQueue {
    templates: [Option<Template>; MAX_TEMPLATES],
    roster: Option<Roster>,
    /// Bounded by the window.
    steps: VecDeque<Step>,
    /// A message whose last piece has not come.
    partial: Option<Step>,
    next_step: u32,
    has_ended: bool,
    /// Totals, which wrap.
    received_bytes: u32,
    released_bytes: u32,
}

impl StepQueue {
    pub(super) fn new(roster: Option<Roster>) -> Self {
        Self { roster, ..Self::default() }
    }

    pub(super) fn roster(&self) -> Option<&Roster> {
        self.roster.as_ref()
    }

    /// Whether the client has said that no more steps will come.
    pub(super) fn has_ended(&self) -> bool {
        self.has_ended
    }

    pub(super) fn released_bytes(&self) -> u32 {
        self.released_bytes
    }

    pub(super) fn release(&mut self, bytes: u32) {
        self.released_bytes = self.released_bytes.wrapping_add(bytes);
    }

    pub(super) fn set_roster(&mut self, roster: Option<Roster>) -> Result<(), AbortReason> {
        require(self.roster.is_none() && roster.is_some())?;
        self.roster = roster;
        Ok(())
    }

    pub(super) fn define(&mut self, number: u8, template: Option<Template>) -> Result<(), AbortReason> {
        let slot = self.templates.get_mut(usize::from(number)).filter(|slot| slot.is_none());
        let (slot, template) = slot.zip(template).ok_or(AbortReason::InvalidStep)?;
        require(template.timeout.max(template.timeout_after_pending) <= Some(MAX_TIMEOUT))?;
        *slot = Some(template);
        Ok(())
    }

    pub(super) fn append(&mut self, batch: &Batch<'_>) -> Result<(), AbortReason> {
        require(batch.first_step == self.next_step && (!self.has_ended || batch.records.is_empty()))?;
        self.received_bytes = self.received_bytes.wrapping_add(batch.record_bytes());
        if self.received_bytes.wrapping_sub(self.released_bytes) > MAX_WINDOW_BYTES {
            return Err(AbortReason::Overrun);
        }
        batch.records.iter().try_for_each(|(record, bytes)| self.append_record(record, *bytes))?;
        self.has_ended |= batch.is_last;
        require(!self.has_ended || self.partial.is_none())
    }

    fn append_record(&mut self, record: &Record<'_>, bytes: u32) -> Result<(), AbortReason> {
        let template = self.template(record.template).ok_or(AbortReason::InvalidStep)?;
        let nodes = self.roster.as_ref().map_or(0, Roster::size);
        require(match template.mode {
            Mode::NoWait | Mode::Count(_) => true,
            Mode::AllNodes => nodes > 0,
            Mode::AnyNodes(count) => nodes >= count.into(),
        })?;
        let is_isotp = template.isotp.is_some();
        let (payload, earlier_bytes) = match (record.content, self.partial.take()) {
            (Content::Frame(frame), None) if !is_isotp => (Payload::Frame(frame), 0),
            (Content::Wait(id), None) => (Payload::Wait(id), 0),
            (Content::Message { id, bytes, .. }, None) if is_isotp => {
                (Payload::Message(id, bytes.to_vec()), 0)
            }
            (
                Content::Message { id, bytes: piece, .. },
                Some(Step { template, payload: Payload::Message(first_id, mut message), bytes, .. }),
            ) if (template, first_id) == (record.template, id) => {
                require(message.len() + piece.len() <= isotp::MAX_MESSAGE_BYTES)?;
                message.extend(piece);
                (Payload::Message(id, message), bytes)
            }
            _ => return Err(AbortReason::InvalidStep),
        };
        let step = Step {
            template: record.template,
            payload,
            expected: record.expected,
            bytes: earlier_bytes + bytes,
        };
        if matches!(record.content, Content::Message { is_continued: true, .. }) {
            self.partial = Some(step);
        } else {
            self.steps.push_back(step);
            self.next_step = self.next_step.wrapping_add(1);
        }
        Ok(())
    }

    fn template(&self, number: u8) -> Option<&Template> {
        self.templates.get(usize::from(number))?.as_ref()
    }

    /// The next step, with its template as it applies to that step. A message leaves the window here.
    pub(super) fn pop(&mut self) -> Option<(Step, Template)> {
        let Some(mut step) = self.steps.pop_front() else {
            // In small enough pieces, one message is larger than the window.
            let bytes = std::mem::take(&mut self.partial.as_mut()?.bytes);
            self.release(bytes);
            return None;
        };
        if matches!(step.payload, Payload::Message(..)) {
            self.release(std::mem::take(&mut step.bytes));
        }
        let mut template = self.template(step.template)?.clone();
        if let Some((success, value)) = template.success.as_mut().zip(step.expected) {
            success.value = value;
        }
        Some((step, template))
    }
}

fn require(condition: bool) -> Result<(), AbortReason> {
    if condition { Ok(()) } else { Err(AbortReason::InvalidStep) }
}
