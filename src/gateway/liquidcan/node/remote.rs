//! A node's access to the fields of other nodes.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use super::Error;
use super::definition::TELEMETRY_BIT;
use crate::gateway::liquidcan::id::FieldId;
use crate::gateway::liquidcan::message::{Message, SetStatus};
use crate::gateway::liquidcan::{DataType, NodeId, Value};

pub(super) const MAX_REQUESTS: usize = 64;
const TIMEOUT: Duration = Duration::from_secs(2);

/// What to do with a field of another node.
#[derive(Debug, Clone, Copy, PartialEq)]
#[non_exhaustive]
pub enum Access {
    /// Reads it.
    Get,
    /// Writes a parameter, and reads it back.
    Set(Value),
    /// Locks a parameter, or with `false` unlocks it.
    Lock(bool),
}

/// What another node answered.
#[derive(Debug, Clone, Copy, PartialEq)]
#[non_exhaustive]
pub enum Reply {
    /// The field's value, after a get or a set.
    Value(Value),
    /// Whether the parameter is locked now. Only its locker and the server can unlock it.
    Locked(bool),
}

#[derive(Debug)]
enum Stage {
    Waiting,
    /// Reading this field, only to know that the peer owes no older answer.
    Settling(FieldId),
    LookingUp,
    Asked(FieldId, DataType),
}

#[derive(Debug)]
pub(super) struct Request {
    pub peer: NodeId,
    pub field: String,
    access: Access,
    stage: Stage,
    deadline: Instant,
}

pub(super) enum Progress {
    Send(Message),
    Done(Request, Result<Reply, Error>),
}

/// Each request looks its field up afresh, since the peer may have new firmware. A lookup's answer does not
/// repeat the name, so a peer gets one request at a time.
#[derive(Debug, Default)]
pub(super) struct Requests {
    /// Oldest first.
    open: Vec<Request>,
    /// Peers that left a request unanswered. A late answer to a lookup would send the next write to the wrong
    /// field, so they must first answer a read: nodes answer in order.
    unsettled: BTreeSet<NodeId>,
    /// The field of the last such read. Any id gets an answer, and changing it tells the answers apart.
    marker: u8,
}

impl Requests {
    pub(super) fn push(
        &mut self,
        peer: NodeId,
        field: &str,
        access: Access,
        now: Instant,
    ) -> Result<(), Error> {
        if self.open.len() == MAX_REQUESTS {
            return Err(Error::Busy);
        }
        let (field, deadline) = (field.to_owned(), now + TIMEOUT);
        self.open.push(Request { peer, field, access, stage: Stage::Waiting, deadline });
        Ok(())
    }

    /// Starts the first request to `peer`, unless it is under way.
    pub(super) fn start(&mut self, peer: NodeId, now: Instant) -> Option<Message> {
        let first = self.open.iter_mut().find(|request| request.peer == peer)?;
        if !matches!(first.stage, Stage::Waiting) || now >= first.deadline {
            return None;
        }
        if !self.unsettled.contains(&peer) {
            return Some(first.look_up());
        }
        self.marker = self.marker.wrapping_add(1);
        first.stage = Stage::Settling(FieldId(self.marker));
        Some(Message::GetRequest(FieldId(self.marker)))
    }

    pub(super) fn handle(&mut self, peer: NodeId, message: &Message) -> Option<Progress> {
        let index = self.open.iter().position(|request| request.peer == peer)?;
        let request = &mut self.open[index];
        let outcome = match (&request.stage, message) {
            (Stage::Settling(marker), Message::GetResponse { field, .. }) if field == marker => {
                self.unsettled.remove(&peer);
                return Some(Progress::Send(request.look_up()));
            }
            (Stage::LookingUp, Message::LookupResponse { found, .. }) => match request.ask(*found) {
                Ok(message) => return Some(Progress::Send(message)),
                Err(error) => Err(error),
            },
            (Stage::Asked(field, data_type), _) => request.outcome(*field, *data_type, message)?,
            _ => return None,
        };
        Some(Progress::Done(self.open.remove(index), outcome))
    }

    pub(super) fn pop_expired(&mut self, now: Instant) -> Option<Request> {
        let expired = self.next_wake().is_some_and(|due| now >= due).then(|| self.open.remove(0))?;
        self.unsettled.insert(expired.peer);
        Some(expired)
    }

    pub(super) fn next_wake(&self) -> Option<Instant> {
        self.open.first().map(|oldest| oldest.deadline)
    }
}

impl Request {
    fn unknown(&self) -> Error {
        Error::UnknownField(self.field.clone())
    }

    fn look_up(&mut self) -> Message {
        self.stage = Stage::LookingUp;
        Message::LookupRequest(self.field.clone())
    }

    fn ask(&mut self, found: Option<(FieldId, DataType)>) -> Result<Message, Error> {
        let (field, data_type) = found.ok_or_else(|| self.unknown())?;
        self.stage = Stage::Asked(field, data_type);
        match self.access {
            Access::Get => Ok(Message::GetRequest(field)),
            // Some nodes would take a telemetry id for the parameter with the same low bits.
            _ if field.0 & TELEMETRY_BIT != 0 => Err(Error::NotAParameter(self.field.clone())),
            Access::Set(value) if value.data_type() != data_type => {
                Err(Error::WrongType { field: self.field.clone(), expected: data_type })
            }
            Access::Set(value) => Ok(Message::SetRequest { field, value: value.to_bytes() }),
            Access::Lock(locked) => Ok(Message::LockRequest { field, locked }),
        }
    }

    fn outcome(
        &self,
        asked: FieldId,
        data_type: DataType,
        message: &Message,
    ) -> Option<Result<Reply, Error>> {
        let read = |bytes: &[u8]| data_type.read(bytes).map(|value| Ok(Reply::Value(value)));
        match (self.access, message) {
            (Access::Get, Message::GetResponse { field, value }) if *field == asked => {
                value.as_deref().map_or_else(|| Some(Err(self.unknown())), read)
            }
            (Access::Set(_), Message::SetConfirmation { field, status, value }) if *field == asked => {
                match status {
                    SetStatus::Done => read(value),
                    SetStatus::NoSuchParameter => Some(Err(self.unknown())),
                    SetStatus::Locked => Some(Err(Error::Locked(self.field.clone()))),
                    SetStatus::Changed => None,
                }
            }
            (Access::Lock(_), Message::LockConfirmation { field, locked, found }) if *field == asked => {
                Some(if *found { Ok(Reply::Locked(*locked)) } else { Err(self.unknown()) })
            }
            _ => None,
        }
    }
}
