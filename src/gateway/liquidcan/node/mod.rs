//! A node, without I/O.

mod definition;
mod error;
mod remote;
#[cfg(test)]
mod tests;

use std::time::{Duration, Instant};

pub use definition::{Definition, Parameter};
use definition::{Slot, check_name};
pub use error::Error;
pub use remote::{Access, Reply};
use remote::{Progress, Request, Requests};

use super::id::{FieldId, NodeId, Route};
use super::message::{
    Announcement, FieldKind, Level, LookupOrder, MAX_FIELD_NAME, MAX_GROUP_BYTES, Message, SetStatus,
};
use super::value::Value;
use crate::base::clock::earliest;
use crate::can::Frame;
use crate::gateway::device::{Outbox, next_period};

/// What a node's application may want to act on.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub enum Event {
    /// Heartbeats have stopped, and the parameters that have a safe value hold it.
    EnteredSafeState,
    /// Heartbeats have begun or resumed. Parameters keep their safe values until they are set.
    LeftSafeState,
    /// The server or another node wrote a parameter.
    #[non_exhaustive]
    Written {
        /// The parameter's name.
        field: String,
        /// Its value now.
        value: Value,
        /// Who wrote it.
        by: NodeId,
    },
    /// A [`Node::request`] has ended.
    #[non_exhaustive]
    Answered {
        /// The node that was asked.
        peer: NodeId,
        /// The field's name.
        field: String,
        /// How it ended.
        outcome: Result<Reply, Error>,
    },
}

#[derive(Debug)]
struct Group {
    number: u8,
    /// Indexes of slots.
    members: Vec<usize>,
    bytes: usize,
    period: Duration,
    due: Instant,
}

/// A LiquidCAN node. It does no I/O and reads no clock: see the [module's example](super).
#[derive(Debug)]
pub struct Node {
    id: NodeId,
    announcement: Announcement,
    slots: Vec<Slot>,
    groups: Vec<Group>,
    safe_after: Duration,
    /// When the node falls into its safe state, unless it is there already.
    alive_until: Option<Instant>,
    lookup_order: LookupOrder,
    bit_rate_switch: bool,
    requests: Requests,
    frames: Outbox<Frame>,
    events: Outbox<Event>,
}

impl Node {
    /// Powers a node up. It registers at once, and is in its safe state until the first heartbeat.
    pub fn new(id: NodeId, definition: Definition, now: Instant) -> Result<Self, Error> {
        if id == NodeId::SERVER {
            return Err(Error::ServerAddress);
        }
        let Definition { safe_after, lookup_order, bit_rate_switch, .. } = definition;
        let (announcement, slots) = definition.build()?;
        let mut node = Self {
            id,
            announcement,
            groups: form_groups(&slots, now),
            slots,
            safe_after,
            alive_until: None,
            lookup_order,
            bit_rate_switch,
            requests: Requests::default(),
            frames: Outbox::default(),
            events: Outbox::default(),
        };
        node.register();
        Ok(node)
    }

    /// The node's address.
    pub fn id(&self) -> NodeId {
        self.id
    }

    /// Whether the server's heartbeats are missing.
    pub fn is_in_safe_state(&self) -> bool {
        self.alive_until.is_none()
    }

    /// The value of one of its fields.
    pub fn value(&self, field: &str) -> Option<Value> {
        self.index_of(field).map(|index| self.slots[index].value)
    }

    /// Changes one of its own fields, locked or not. A changed parameter is reported to the server.
    ///
    /// Fails if there is no such field, the type differs, or the safe state holds the parameter.
    pub fn set(&mut self, field: &str, value: Value) -> Result<(), Error> {
        let index = self.index_of(field).ok_or_else(|| Error::UnknownField(field.to_owned()))?;
        self.slots[index].check_type(value)?;
        if self.is_held_safe(index) {
            return Err(Error::Locked(field.to_owned()));
        }
        self.change(index, value);
        Ok(())
    }

    /// Sends the server a status message, cut to 62 ASCII characters.
    pub fn report(&mut self, level: Level, text: &str) {
        self.send(NodeId::SERVER, &Message::Status { level, text: text.to_owned() });
    }

    /// Reads, writes or locks a field of another node. Unless this fails, one [`Event::Answered`] follows.
    pub fn request(&mut self, peer: NodeId, field: &str, access: Access, now: Instant) -> Result<(), Error> {
        if peer == NodeId::SERVER {
            return Err(Error::ServerAddress);
        }
        check_name(field, MAX_FIELD_NAME)?;
        self.requests.push(peer, field, access, now)?;
        self.start_request(peer, now);
        Ok(())
    }

    /// Takes any frame of the bus, and ignores those that are not for this node.
    pub fn handle_frame(&mut self, frame: &Frame, now: Instant) {
        if !Route::from_id(frame.id()).is_some_and(|route| route.reaches(self.id)) {
            return;
        }
        let Ok((Route { sender, .. }, message)) = Message::from_frame(frame) else { return };
        // A late heartbeat, write or answer must not hide that the time ran out.
        self.check_heartbeat(now);
        self.expire_requests(now);
        match message {
            Message::InfoRequest => self.register(),
            Message::HeartbeatRequest(counter) if sender == NodeId::SERVER => self.heartbeat(counter, now),
            Message::SetRequest { field, value } => self.write(sender, field, value),
            Message::LockRequest { field, locked } => self.lock(sender, field, locked),
            Message::GetRequest(field) => {
                let value =
                    self.slots.iter().find(|slot| slot.field.id == field).map(|slot| slot.value.to_bytes());
                self.send(sender, &Message::GetResponse { field, value });
            }
            Message::LookupRequest(name) => {
                let field = self.index_of(&name).map(|index| &self.slots[index].field);
                let found = field.map(|field| (field.id, field.data_type));
                self.send(sender, &Message::LookupResponse { found, order: self.lookup_order });
            }
            answer => match self.requests.handle(sender, &answer) {
                Some(Progress::Send(message)) => self.send(sender, &message),
                Some(Progress::Done(request, outcome)) => self.end_request(request, outcome, now),
                None => {}
            },
        }
    }

    /// Does what is due by `now`, sending telemetry as it was last [`set`](Self::set).
    pub fn handle_timeout(&mut self, now: Instant) {
        self.handle_timeout_with(now, |_| None);
    }

    /// Like [`handle_timeout`](Self::handle_timeout), but asks `measure` for each telemetry value just before
    /// it is sent. `None`, or a value of another type, leaves the field as it is.
    pub fn handle_timeout_with(&mut self, now: Instant, mut measure: impl FnMut(&str) -> Option<Value>) {
        self.check_heartbeat(now);
        while let Some(group) = self.groups.iter_mut().find(|group| now >= group.due) {
            group.due = next_period(group.due, group.period, now);
            let mut values = Vec::with_capacity(group.bytes);
            for &index in &group.members {
                let slot = &mut self.slots[index];
                let measured = measure(&slot.field.name).filter(|&value| slot.check_type(value).is_ok());
                slot.value = measured.unwrap_or(slot.value);
                values.extend(slot.value.to_bytes());
            }
            let update = Message::GroupUpdate { group: group.number, values };
            self.send(NodeId::SERVER, &update);
        }
        self.expire_requests(now);
    }

    /// When [`handle_timeout`](Self::handle_timeout) next has work.
    pub fn next_wake(&self) -> Option<Instant> {
        earliest([
            self.groups.iter().map(|group| group.due).min(),
            self.alive_until,
            self.requests.next_wake(),
        ])
    }

    /// The next frame to put on the bus.
    pub fn poll_frame(&mut self) -> Option<Frame> {
        self.frames.pop()
    }

    /// The next thing that happened.
    pub fn poll_event(&mut self) -> Option<Event> {
        self.events.pop()
    }

    /// How many frames and events were dropped, oldest first, because 1,024 were waiting to be polled.
    pub fn dropped(&self) -> u64 {
        self.frames.dropped() + self.events.dropped()
    }

    fn index_of(&self, name: &str) -> Option<usize> {
        self.slots.iter().position(|slot| slot.field.name == name)
    }

    fn parameter(&self, id: FieldId) -> Option<usize> {
        self.slots.iter().position(|slot| slot.field.id == id && slot.field.kind == FieldKind::Parameter)
    }

    fn is_held_safe(&self, index: usize) -> bool {
        self.is_in_safe_state() && self.slots[index].safe.is_some()
    }

    fn send(&mut self, receiver: NodeId, message: &Message) {
        let frame = message.to_frame(Route::new(self.id, receiver));
        self.frames.push(frame.with_bit_rate_switch(self.bit_rate_switch));
    }

    fn register(&mut self) {
        let mut messages = vec![Message::Announcement(self.announcement.clone())];
        messages.extend(self.slots.iter().map(|slot| Message::Registration(slot.field.clone())));
        messages.extend(self.groups.iter().map(|group| Message::GroupDefinition {
            group: group.number,
            fields: group.members.iter().map(|&index| self.slots[index].field.id).collect(),
        }));
        // No message asks for a lock's state, so a new server would never learn of these.
        let locked = self.slots.iter().filter(|slot| slot.locked_by.is_some()).map(|slot| slot.field.id);
        messages.extend(locked.map(|field| Message::LockConfirmation { field, locked: true, found: true }));
        messages.iter().for_each(|message| self.send(NodeId::SERVER, message));
    }

    fn heartbeat(&mut self, counter: u32, now: Instant) {
        if self.alive_until.replace(now + self.safe_after).is_none() {
            self.events.push(Event::LeftSafeState);
        }
        self.send(NodeId::SERVER, &Message::HeartbeatResponse(counter.wrapping_add(1)));
    }

    fn check_heartbeat(&mut self, now: Instant) {
        if self.alive_until.take_if(|until| now >= *until).is_none() {
            return;
        }
        for index in 0..self.slots.len() {
            if let Some(safe) = self.slots[index].safe {
                self.change(index, safe);
            }
        }
        self.events.push(Event::EnteredSafeState);
    }

    /// Stores a value that the server did not ask for, and tells it if that changes a parameter.
    fn change(&mut self, index: usize, value: Value) {
        let slot = &mut self.slots[index];
        if std::mem::replace(&mut slot.value, value) != value && slot.field.kind == FieldKind::Parameter {
            let (field, value) = (slot.field.id, value.to_bytes());
            self.send(NodeId::SERVER, &Message::SetConfirmation { field, status: SetStatus::Changed, value });
        }
    }

    fn write(&mut self, sender: NodeId, field: FieldId, bytes: Vec<u8>) {
        let Some(index) = self.parameter(field) else {
            let status = SetStatus::NoSuchParameter;
            return self.send(sender, &Message::SetConfirmation { field, status, value: bytes });
        };
        let slot = &self.slots[index];
        let (status, value) = match slot.field.data_type.read(&bytes) {
            None => (SetStatus::NoSuchParameter, slot.value),
            Some(_) if slot.locked_by.is_some() || self.is_held_safe(index) => {
                (SetStatus::Locked, slot.value)
            }
            Some(value) => (SetStatus::Done, slot.clamp(value)),
        };
        self.send(sender, &Message::SetConfirmation { field, status, value: value.to_bytes() });
        if status == SetStatus::Done {
            if sender == NodeId::SERVER {
                self.slots[index].value = value;
            } else {
                self.change(index, value);
            }
            self.events.push(Event::Written {
                field: self.slots[index].field.name.clone(),
                value,
                by: sender,
            });
        }
    }

    fn lock(&mut self, sender: NodeId, field: FieldId, locked: bool) {
        let Some(index) = self.parameter(field) else {
            return self.send(sender, &Message::LockConfirmation { field, locked, found: false });
        };
        let owner = &mut self.slots[index].locked_by;
        let was_locked = owner.is_some();
        if sender == NodeId::SERVER || owner.is_none_or(|owner| owner == sender) {
            *owner = locked.then_some(sender);
        }
        let locked = owner.is_some();
        let confirmation = Message::LockConfirmation { field, locked, found: true };
        self.send(sender, &confirmation);
        if sender != NodeId::SERVER && locked != was_locked {
            self.send(NodeId::SERVER, &confirmation);
        }
    }

    fn start_request(&mut self, peer: NodeId, now: Instant) {
        if let Some(message) = self.requests.start(peer, now) {
            self.send(peer, &message);
        }
    }

    fn expire_requests(&mut self, now: Instant) {
        while let Some(request) = self.requests.pop_expired(now) {
            self.end_request(request, Err(Error::Timeout), now);
        }
    }

    fn end_request(&mut self, request: Request, outcome: Result<Reply, Error>, now: Instant) {
        self.start_request(request.peer, now);
        self.events.push(Event::Answered { peer: request.peer, field: request.field, outcome });
    }
}

/// Puts every telemetry value into exactly one group, which it shares with others of its period.
fn form_groups(slots: &[Slot], now: Instant) -> Vec<Group> {
    let mut groups: Vec<Group> = Vec::new();
    for (index, slot) in slots.iter().enumerate() {
        let (Some(period), bytes) = (slot.period, slot.field.data_type.size()) else { continue };
        let number = groups.len() as u8 + 1;
        match groups.iter_mut().find(|group| group.period == period && group.bytes + bytes <= MAX_GROUP_BYTES)
        {
            Some(group) => {
                group.members.push(index);
                group.bytes += bytes;
            }
            None => groups.push(Group { number, members: vec![index], bytes, period, due: now }),
        }
    }
    groups
}
