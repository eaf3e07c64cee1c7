//! What the server knows of one node, and its side of their conversation.

use std::collections::{BTreeMap, VecDeque};
use std::time::{Duration, Instant};

use super::call::{CallError, Calls, Request};
use super::layout::Layout;
use super::{Event, Output, Settings};
use crate::base::clock::earliest;
use crate::can::Timestamp;
use crate::gateway::liquidcan::id::{FieldId, NodeId};
use crate::gateway::liquidcan::message::{Message, SetStatus};

/// A registration that has been silent for this long is over, finished or not.
const REGISTRATION_PAUSE: Duration = Duration::from_millis(500);
/// The least time between two requests that a node register.
const ASK_INTERVAL: Duration = Duration::from_millis(500);
/// How much may wait for a registration. No node changes its firmware within this age.
const MAX_HELD_MESSAGES: usize = 1024;
const MAX_HELD_AGE: Duration = Duration::from_secs(3);

pub(in crate::gateway::liquidcan) struct Peer<C> {
    id: NodeId,
    pub layout: Option<Layout>,
    /// The parameters whose lock the node has reported since it registered.
    pub locks: BTreeMap<FieldId, bool>,
    pub online: bool,
    /// Whether `layout` surely describes what runs on the node now. Until it does, values are held.
    current: bool,
    held: VecDeque<(Message, Timestamp, Instant)>,
    /// The registration under way, and when it is over unless more comes.
    draft: Option<(Layout, Instant)>,
    /// Until then, a group is taken for the rest of the registration that gave `layout`.
    takes_groups_until: Option<Instant>,
    /// A changed layout under an unchanged firmware hash, which is believed when it comes again.
    doubted: Option<Layout>,
    /// Whether it has been offline since it last registered, so that others may not have met its hash.
    was_away: bool,
    wants_registration: bool,
    next_ask: Instant,
    next_counter: u32,
    unanswered: u32,
    /// Values still to be fetched after a registration, one at a time. The last one is on the bus.
    unread: Vec<FieldId>,
    calls: Calls<C>,
}

impl<C> Peer<C> {
    pub(super) fn new(id: NodeId, next_ask: Instant) -> Self {
        Self {
            id,
            layout: None,
            locks: BTreeMap::new(),
            online: false,
            current: false,
            held: VecDeque::new(),
            draft: None,
            takes_groups_until: None,
            doubted: None,
            was_away: false,
            wants_registration: false,
            next_ask,
            next_counter: 0,
            unanswered: 0,
            unread: Vec::new(),
            calls: Calls::new(),
        }
    }

    /// When a node that was just asked to register may be asked again.
    pub(super) fn after_asking(now: Instant) -> Instant {
        now + ASK_INTERVAL
    }

    pub(super) fn handle(&mut self, message: Message, time: Timestamp, now: Instant, out: &mut Output<C>) {
        match message {
            Message::Announcement(node) => {
                (self.current, self.wants_registration) = (false, false);
                self.draft = Some((Layout::new(node), now));
                self.extend_draft(|_| true, now, out);
            }
            Message::Registration(field) => {
                // New firmware shows here too, if its announcement was lost.
                self.current &= !self.layout.as_ref().is_some_and(|layout| layout.contradicts(&field));
                self.extend_draft(|draft| draft.add_field(field), now, out);
            }
            Message::GroupDefinition { group, fields }
                if self.current && self.takes_groups_until.is_some_and(|until| now < until) =>
            {
                self.add_late_group(group, fields, now, out);
            }
            Message::GroupDefinition { group, fields } => {
                self.extend_draft(|draft| draft.add_group(group, fields), now, out);
            }
            Message::Status { level, text } => out.events.push_back(Event::Status(self.id, level, text)),
            Message::HeartbeatResponse(counter) => self.heartbeat_answered(counter, out),
            Message::GroupUpdate { .. }
            | Message::SetConfirmation { .. }
            | Message::LockConfirmation { .. }
            | Message::GetResponse { .. } => self.report(message, time, now, out),
            _ => out.counters.unexpected += 1,
        }
        self.send_what_is_due(now, out);
    }

    fn extend_draft(&mut self, extend: impl FnOnce(&mut Layout) -> bool, now: Instant, out: &mut Output<C>) {
        let Some((draft, ends)) = &mut self.draft else {
            self.wants_registration |= !self.current;
            return out.counters.unexpected += 1;
        };
        if !extend(draft) {
            return out.counters.unexpected += 1;
        }
        *ends = now + REGISTRATION_PAUSE;
        if draft.is_complete() && !self.layout.as_ref().is_some_and(|known| draft.lacks_groups_of(known)) {
            self.end_registration(now, out);
        }
    }

    fn add_late_group(&mut self, group: u8, fields: Vec<FieldId>, now: Instant, out: &mut Output<C>) {
        if self.layout.as_mut().is_some_and(|layout| layout.add_group(group, fields)) {
            self.takes_groups_until = Some(now + REGISTRATION_PAUSE);
        } else {
            out.counters.unexpected += 1;
        }
    }

    fn end_registration(&mut self, now: Instant, out: &mut Output<C>) {
        let Some((layout, _)) = self.draft.take() else { return };
        // Lost or cut frames can add up to a plausible registration.
        let surprising = |old: &Layout| old.node.firmware_hash == layout.node.firmware_hash && *old != layout;
        let believed =
            self.doubted.take().as_ref() == Some(&layout) || !self.layout.as_ref().is_some_and(surprising);
        if layout.has_every_field() && believed {
            return self.adopt(layout, now, out);
        }
        out.counters.broken_registrations += 1;
        self.doubted = Some(layout);
        self.wants_registration = true;
    }

    fn adopt(&mut self, layout: Layout, now: Instant, out: &mut Output<C>) {
        let changed = self.layout.as_ref() != Some(&layout);
        if changed {
            self.abandon_calls(out);
            let old_fields = self.layout.iter().flat_map(|old| old.fields.values());
            for gone in old_fields.filter(|old| layout.named(&old.name).is_none()) {
                out.events.push_back(Event::FieldGone(self.id, gone.name.clone()));
            }
        }
        // The node may have restarted, and so have other parameter values and no locks.
        self.unread = layout.ungrouped().map(|field| field.id).collect();
        let forgot_locks = !std::mem::take(&mut self.locks).is_empty();
        (self.layout, self.current, self.wants_registration) = (Some(layout), true, false);
        self.takes_groups_until = Some(now + REGISTRATION_PAUSE);
        // One that went deaf is back only when it answers, or its own telemetry would keep reviving it.
        let was_online = self.online;
        self.online |= self.unanswered < out.settings.missed_heartbeats;
        if changed || forgot_locks || self.online != was_online {
            out.events.push_back(Event::Node(self.id));
        }
        out.counters.registrations += 1;
        out.registered = (std::mem::take(&mut self.was_away) || changed).then_some(self.id);
        self.send_heartbeat(out);
        self.read_next(out);
        self.drop_stale(now, out);
        for (message, time, _) in std::mem::take(&mut self.held) {
            self.report(message, time, now, out);
        }
    }

    fn report(&mut self, message: Message, time: Timestamp, now: Instant, out: &mut Output<C>) {
        let Some(layout) = self.layout.as_ref().filter(|_| self.current) else {
            self.wants_registration = true;
            self.held.push_back((message, time, now));
            return self.drop_stale(now, out);
        };
        let Message::GroupUpdate { group, values } = &message else {
            return self.field_report(&message, time, now, out);
        };
        match layout.unpack(*group, values) {
            Some(values) => {
                out.counters.updates += 1;
                for (field, value) in values {
                    out.events.push_back(Event::Value {
                        node: self.id,
                        field: field.name.clone(),
                        value,
                        time,
                    });
                }
            }
            None if layout.has_group(*group) => out.counters.malformed += 1,
            None => {
                out.counters.undecodable += 1;
                self.wants_registration = true;
            }
        }
    }

    /// These are statements of fact, which may come unasked or twice.
    fn field_report(&mut self, report: &Message, time: Timestamp, now: Instant, out: &mut Output<C>) {
        let (id, bytes, locked) = match report {
            Message::SetConfirmation { field, status: SetStatus::NoSuchParameter, .. } => {
                (*field, None, None)
            }
            Message::SetConfirmation { field, value, .. } => (*field, Some(value), None),
            Message::GetResponse { field, value } => (*field, value.as_ref(), None),
            Message::LockConfirmation { field, locked, found } => (*field, None, found.then_some(*locked)),
            _ => return,
        };
        let Some(field) = self.layout.as_ref().and_then(|layout| layout.fields.get(&id)) else {
            return out.counters.unexpected += 1;
        };
        let value = bytes.and_then(|bytes| field.data_type.read(bytes));
        match value {
            Some(value) => {
                out.events.push_back(Event::Value { node: self.id, field: field.name.clone(), value, time });
            }
            None if bytes.is_some() => return out.counters.malformed += 1,
            None => {}
        }
        if locked.is_some_and(|locked| self.locks.insert(id, locked) != Some(locked)) {
            out.events.push_back(Event::Node(self.id));
        }
        if let Some((caller, outcome)) = self.calls.answer(id, report, value, now) {
            out.events.push_back(Event::Answer(caller, outcome));
        }
        if self.unread.pop_if(|last| *last == id).is_some() {
            self.read_next(out);
        }
    }

    fn read_next(&mut self, out: &mut Output<C>) {
        if let Some(&field) = self.unread.last().filter(|_| self.current) {
            out.send(self.id, &Message::GetRequest(field));
        }
    }

    fn drop_stale(&mut self, now: Instant, out: &mut Output<C>) {
        while let Some((_, _, since)) = self.held.front()
            && (self.held.len() > MAX_HELD_MESSAGES || now > *since + MAX_HELD_AGE)
        {
            self.held.pop_front();
            out.counters.undecodable += 1;
        }
    }

    /// Nodes answer with the counter, or with the counter plus one.
    fn heartbeat_answered(&mut self, counter: u32, out: &mut Output<C>) {
        self.wants_registration |= !self.current;
        let Settings { missed_heartbeats, .. } = out.settings;
        if self.layout.is_none()
            || self.next_counter.wrapping_sub(counter) > missed_heartbeats.saturating_add(1)
        {
            return out.counters.unexpected += 1;
        }
        self.unanswered = 0;
        if !std::mem::replace(&mut self.online, true) {
            out.events.push_back(Event::Node(self.id));
        }
    }

    /// Once a period. An offline node gets heartbeats too, or it could never leave its safe state.
    pub(super) fn beat(&mut self, now: Instant, out: &mut Output<C>) {
        self.drop_stale(now, out);
        if self.layout.is_none() {
            return;
        }
        if self.online && self.unanswered >= out.settings.missed_heartbeats {
            self.go_offline(out);
        }
        self.send_heartbeat(out);
        self.unanswered = self.unanswered.saturating_add(1);
        // The request or its answer may have been lost. The others must not wait for it.
        if !self.unread.is_empty() {
            self.unread.rotate_right(1);
            self.read_next(out);
        }
    }

    fn send_heartbeat(&mut self, out: &mut Output<C>) {
        out.send(self.id, &Message::HeartbeatRequest(self.next_counter));
        self.next_counter = self.next_counter.wrapping_add(1);
    }

    pub(super) fn go_offline(&mut self, out: &mut Output<C>) {
        (self.current, self.draft, self.wants_registration) = (false, None, false);
        self.was_away = true;
        self.abandon_calls(out);
        if std::mem::take(&mut self.online) {
            out.events.push_back(Event::Node(self.id));
        }
    }

    fn abandon_calls(&mut self, out: &mut Output<C>) {
        out.events.extend(self.calls.abandon().map(|(caller, outcome)| Event::Answer(caller, outcome)));
    }

    pub(super) fn call(&mut self, caller: C, request: &Request, now: Instant, out: &mut Output<C>) {
        let prepared = match &self.layout {
            None => Err(CallError::UnknownNode),
            Some(_) if !self.online => Err(CallError::Offline),
            Some(layout) => self.calls.prepare(layout, request),
        };
        match prepared {
            Ok(prepared) => self.calls.push(caller, prepared, request.deadline),
            Err(error) => out.events.push_back(Event::Answer(caller, Err(error))),
        }
        self.send_what_is_due(now, out);
    }

    pub(super) fn was_asked(&mut self, now: Instant) {
        (self.wants_registration, self.next_ask) = (false, Self::after_asking(now));
    }

    /// A request would restart a registration that is under way.
    fn ask_at(&self) -> Option<Instant> {
        (self.wants_registration && self.draft.is_none()).then_some(self.next_ask)
    }

    fn send_what_is_due(&mut self, now: Instant, out: &mut Output<C>) {
        if self.ask_at().is_some_and(|due| now >= due) {
            out.send(self.id, &Message::InfoRequest);
            self.was_asked(now);
        }
        while self.current
            && let Some(request) = self.calls.next_request(now)
        {
            out.send(self.id, &request);
        }
    }

    pub(super) fn handle_timeout(&mut self, now: Instant, out: &mut Output<C>) {
        if self.draft.as_ref().is_some_and(|(_, ends)| now >= *ends) {
            self.end_registration(now, out);
        }
        for caller in self.calls.expire(now) {
            out.counters.timeouts += 1;
            out.events.push_back(Event::Answer(caller, Err(CallError::Timeout)));
        }
        self.send_what_is_due(now, out);
    }

    pub(super) fn next_wake(&self) -> Option<Instant> {
        earliest([self.draft.as_ref().map(|(_, ends)| *ends), self.ask_at(), self.calls.next_wake()])
    }
}
