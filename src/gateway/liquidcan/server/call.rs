//! Get, set and lock: what is asked of a node, and how its answer is recognised.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use serde_json::Value as Json;

use super::layout::Layout;
use crate::gateway::liquidcan::id::FieldId;
use crate::gateway::liquidcan::message::{FieldKind, Message, SetStatus};
use crate::gateway::liquidcan::value::{DataType, Value};

const MAX_CALLS_PER_NODE: usize = 64;
/// Some nodes confirm everything twice. The copy must not pass for the answer to the next call.
const DUPLICATE_GAP: Duration = Duration::from_millis(20);

#[derive(Debug, Clone, PartialEq)]
pub(in crate::gateway::liquidcan) enum Action {
    Get,
    Set(Json),
    Lock(bool),
}

pub(in crate::gateway::liquidcan) struct Request {
    pub field: String,
    pub action: Action,
    /// Nothing is sent after this.
    pub deadline: Instant,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub(in crate::gateway::liquidcan) enum Answer {
    Value(Value),
    Locked(bool),
}

#[derive(Debug, Clone, PartialEq, thiserror::Error)]
pub(in crate::gateway::liquidcan) enum CallError {
    #[error("unknown_node: no such node has registered")]
    UnknownNode,
    #[error("offline: the node is offline; nothing was sent")]
    Offline,
    #[error("unknown_field: the node has no such field; its info topic lists them")]
    UnknownField,
    #[error("not_a_parameter: the field is telemetry, which can only be read")]
    NotAParameter,
    #[error("bad_value: the field is {0}, so the value must be {range}", range = .0.range())]
    DoesNotFit(DataType),
    #[error("busy: {MAX_CALLS_PER_NODE} calls are waiting for this node already; nothing was sent")]
    Busy,
    #[error("locked: the parameter is locked or held in the safe state, and stays at {}", .0.to_json())]
    Locked(Value),
    #[error("refused: the node left the lock as it was")]
    LockRefused,
    #[error("timeout")]
    Timeout,
}

pub(super) type Outcome = Result<Answer, CallError>;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Stage {
    Waiting,
    /// Its field is unsettled, and has been asked for.
    Settling,
    Sent,
}

struct Call<C> {
    caller: C,
    field: FieldId,
    request: Message,
    deadline: Instant,
    stage: Stage,
}

impl<C> Call<C> {
    fn is_write(&self) -> bool {
        !matches!(self.request, Message::GetRequest(_))
    }

    /// Gives the call up, and notes its field if a confirmation may yet come.
    fn give_up(self, unsettled: &mut BTreeSet<FieldId>) -> C {
        unsettled.extend((self.stage == Stage::Sent && self.is_write()).then_some(self.field));
        self.caller
    }
}

/// One node's calls. Answers name only their field, so each field has one call on the bus at a time.
pub(super) struct Calls<C> {
    queue: Vec<Call<C>>,
    /// Fields whose last answer may still be followed by its copy. One entry for each answered call.
    resting: Vec<(FieldId, Instant)>,
    /// Fields with a write that was never answered. Its confirmation must not pass for that of the next, which
    /// therefore waits until the node has answered a read: nodes answer in order.
    unsettled: BTreeSet<FieldId>,
}

impl<C> Calls<C> {
    pub(super) fn new() -> Self {
        Self { queue: Vec::new(), resting: Vec::new(), unsettled: BTreeSet::new() }
    }

    /// The message for a request that the node could accept.
    pub(super) fn prepare(
        &self,
        layout: &Layout,
        request: &Request,
    ) -> Result<(FieldId, Message), CallError> {
        let field = layout.named(&request.field).ok_or(CallError::UnknownField)?;
        let message = match &request.action {
            Action::Get => Message::GetRequest(field.id),
            // Some nodes would take a telemetry id for the parameter with the same low bits.
            _ if field.kind != FieldKind::Parameter => return Err(CallError::NotAParameter),
            Action::Set(json) => {
                let value = field.data_type.fit(json).ok_or(CallError::DoesNotFit(field.data_type))?;
                Message::SetRequest { field: field.id, value: value.to_bytes() }
            }
            Action::Lock(locked) => Message::LockRequest { field: field.id, locked: *locked },
        };
        if self.queue.len() == MAX_CALLS_PER_NODE { Err(CallError::Busy) } else { Ok((field.id, message)) }
    }

    pub(super) fn push(&mut self, caller: C, (field, request): (FieldId, Message), deadline: Instant) {
        self.queue.push(Call { caller, field, request, deadline, stage: Stage::Waiting });
    }

    /// The next request whose turn has come.
    pub(super) fn next_request(&mut self, now: Instant) -> Option<Message> {
        let is_free = |index: usize| {
            let Call { field, stage, deadline, .. } = self.queue[index];
            (stage == Stage::Waiting || stage == Stage::Settling && !self.unsettled.contains(&field))
                && now < deadline
                && self.queue[..index].iter().all(|earlier| earlier.field != field)
                && self.resting.iter().all(|&(resting, until)| resting != field || now >= until)
        };
        let index = (0..self.queue.len()).find(|&index| is_free(index))?;
        let call = &mut self.queue[index];
        if call.is_write() && self.unsettled.contains(&call.field) {
            call.stage = Stage::Settling;
            return Some(Message::GetRequest(call.field));
        }
        call.stage = Stage::Sent;
        Some(call.request.clone())
    }

    /// Ends the call that `report` answers, if there is one. `value` is the value that it carries.
    pub(super) fn answer(
        &mut self,
        field: FieldId,
        report: &Message,
        value: Option<Value>,
        now: Instant,
    ) -> Option<(C, Outcome)> {
        let is_read = matches!(report, Message::GetResponse { .. });
        if is_read {
            self.unsettled.remove(&field);
        }
        let index = self.queue.iter().position(|call| call.stage == Stage::Sent && call.field == field)?;
        let outcome = outcome(&self.queue[index].request, report, value)?;
        if !is_read {
            self.resting.push((field, now + DUPLICATE_GAP));
        }
        Some((self.queue.remove(index).caller, outcome))
    }

    /// Removes the calls whose time is up.
    pub(super) fn expire(&mut self, now: Instant) -> impl Iterator<Item = C> {
        self.resting.retain(|&(_, until)| now < until);
        self.queue
            .extract_if(.., move |call| now >= call.deadline)
            .map(|call| call.give_up(&mut self.unsettled))
    }

    /// Ends every call. One that was sent may have been carried out, so it counts as unanswered.
    pub(super) fn abandon(&mut self) -> impl Iterator<Item = (C, Outcome)> {
        self.queue.drain(..).map(|call| {
            let error = if call.stage == Stage::Sent { CallError::Timeout } else { CallError::Offline };
            (call.give_up(&mut self.unsettled), Err(error))
        })
    }

    pub(super) fn next_wake(&self) -> Option<Instant> {
        self.queue.iter().map(|call| call.deadline).chain(self.resting.iter().map(|&(_, until)| until)).min()
    }
}

fn outcome(request: &Message, report: &Message, value: Option<Value>) -> Option<Outcome> {
    use Message::*;
    Some(match (request, report) {
        (GetRequest(_), GetResponse { value: None, .. })
        | (SetRequest { .. }, SetConfirmation { status: SetStatus::NoSuchParameter, .. })
        | (LockRequest { .. }, LockConfirmation { found: false, .. }) => Err(CallError::UnknownField),
        (GetRequest(_), GetResponse { .. })
        | (SetRequest { .. }, SetConfirmation { status: SetStatus::Done, .. }) => Ok(Answer::Value(value?)),
        (SetRequest { .. }, SetConfirmation { status: SetStatus::Locked, .. }) => {
            Err(CallError::Locked(value?))
        }
        (LockRequest { locked: wanted, .. }, LockConfirmation { locked, .. }) => {
            if wanted == locked {
                Ok(Answer::Locked(*locked))
            } else {
                Err(CallError::LockRefused)
            }
        }
        _ => return None,
    })
}
