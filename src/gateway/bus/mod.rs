//! The topic bus: publish, retained values, and calls with exactly one reply.
//!
//! It does no I/O, reads no clock and calls no edge: each [`Port`] has queues that its owner reads at its
//! own pace, so a slow edge holds up no other.

mod call;
mod inbox;
mod payload;
mod port;
mod retained;
#[cfg(test)]
mod tests;
pub(crate) mod topic;
mod trie;

use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, HashSet, VecDeque};
use std::rc::Rc;
use std::time::Instant;

pub(crate) use call::{Answer, CALL_TIMEOUT, Call, CallError, CallId};
use call::{Calls, Pending};
use inbox::Inbox;
pub(crate) use inbox::{Backlog, Losses};
pub(crate) use payload::Payload;
pub(crate) use port::Port;
pub(super) use retained::MAX_TOPICS as MAX_RETAINED_TOPICS;
use retained::Retained;
pub(crate) use topic::{Pattern, Topic};
use trie::Trie;

use super::Counters;

const MAX_CALLS_PER_PORT: usize = 256;
/// Calls outlive their callers, and callers come and go.
const MAX_CALLS_PER_SERVER: usize = 4 * MAX_CALLS_PER_PORT;
const MAX_CALL_BYTES: usize = 1 << 20;

#[derive(Debug, Clone, PartialEq)]
pub(crate) struct Message {
    pub(crate) topic: Topic,
    pub(crate) payload: Payload,
    pub(crate) kind: Kind,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Kind {
    Plain,
    /// The topic's new value.
    Retained,
    /// The value that the topic already had.
    Replayed,
    /// The topic has no value any more. The payload is empty.
    Removed,
}

/// Never used twice.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct PortId(u64);

/// Set when something arrives at a port.
pub(super) type WakeFlag = Rc<Cell<bool>>;

/// Clones share the bus. `TopicBus::default().port()` is all that a unit test needs.
#[derive(Clone, Default)]
pub(crate) struct TopicBus {
    state: Rc<RefCell<State>>,
    wake_flag: WakeFlag,
}

impl TopicBus {
    /// The same bus, whose new ports set `wake_flag`.
    pub(super) fn waking(&self, wake_flag: WakeFlag) -> Self {
        Self { state: self.state.clone(), wake_flag }
    }

    pub(crate) fn port(&self) -> Port {
        Port { id: self.state.borrow_mut().join(self.wake_flag.clone()), state: self.state.clone() }
    }

    /// When `expire` next has work.
    pub(super) fn next_wake(&self) -> Option<Instant> {
        self.state.borrow().calls.first_due().map(|(deadline, _)| deadline)
    }

    /// Answers `timeout` to the calls whose time is up.
    pub(crate) fn expire(&self, now: Instant) {
        let state = &mut *self.state.borrow_mut();
        while let Some((_, call)) = state.calls.first_due().filter(|(deadline, _)| *deadline <= now) {
            state.stats.timeouts += 1;
            state.finish(call, Err(CallError::Timeout));
        }
    }

    /// While this is set, every new call is refused as stale.
    pub(super) fn refuse_calls(&self, refuse: bool) {
        self.state.borrow_mut().refuses_calls = refuse;
    }

    pub(super) fn report(&self, counters: &mut Counters) {
        let state = self.state.borrow();
        let (stats, inboxes) = (&state.stats, state.members.values().map(|member| member.inbox.losses));
        let losses = || inboxes.clone().chain([stats.of_former_ports]);
        counters.count("messages", stats.messages);
        counters.count("merged", losses().map(|losses| losses.merged).sum());
        counters.count("calls", stats.calls);
        counters.count("calls_without_route", stats.no_route);
        counters.count("calls_refused", stats.refused);
        counters.count("calls_timed_out", stats.timeouts);
        counters.gauge("retained_topics", state.retained.len() as u64);
        counters.dropped("slow_reader", losses().map(|losses| losses.dropped).sum());
        counters.dropped("topic_too_long", stats.topic_too_long);
        counters.dropped("retained_store_full", stats.store_full);
        counters.dropped("late_reply", stats.late_replies);
    }
}

#[derive(Default)]
struct Member {
    wake_flag: WakeFlag,
    inbox: Inbox,
    calls: VecDeque<Call>,
    replies: VecDeque<(CallId, Answer)>,
    calls_in_flight: usize,
    calls_to_answer: usize,
    subscribed: HashSet<Pattern>,
    served: HashSet<Pattern>,
}

#[derive(Default)]
struct Stats {
    messages: u64,
    calls: u64,
    no_route: u64,
    refused: u64,
    timeouts: u64,
    late_replies: u64,
    topic_too_long: u64,
    store_full: u64,
    of_former_ports: Losses,
}

#[derive(Default)]
struct State {
    members: BTreeMap<PortId, Member>,
    ports_made: u64,
    subscriptions: Trie,
    routes: Trie,
    retained: Retained,
    calls: Calls,
    refuses_calls: bool,
    stats: Stats,
    /// Kept between messages to save an allocation.
    readers: Vec<PortId>,
}

impl State {
    fn join(&mut self, wake_flag: WakeFlag) -> PortId {
        self.ports_made += 1;
        self.members.insert(PortId(self.ports_made), Member { wake_flag, ..Member::default() });
        PortId(self.ports_made)
    }

    fn leave(&mut self, port: PortId) {
        let Some(member) = self.members.remove(&port) else { return };
        member.subscribed.iter().for_each(|pattern| self.subscriptions.remove(pattern, port));
        member.served.iter().for_each(|pattern| self.routes.remove(pattern, port));
        self.stats.of_former_ports.dropped += member.inbox.losses.dropped;
        self.stats.of_former_ports.merged += member.inbox.losses.merged;
        for call in self.calls.served_by(port) {
            self.finish(call, Err(CallError::failed("offline: the call's server has gone")));
        }
    }

    fn member(&mut self, port: PortId) -> &mut Member {
        self.members.get_mut(&port).expect("a port is a member, and in the tries, until it is dropped")
    }

    /// The member at `port`, told that something is about to arrive.
    fn wake(&mut self, port: PortId) -> &mut Member {
        let member = self.member(port);
        member.wake_flag.set(true);
        member
    }

    fn send(&mut self, origin: PortId, message: &Message) {
        if !message.topic.is_within_limits() {
            self.stats.topic_too_long += 1;
            return;
        }
        self.stats.messages += 1;
        match message.kind {
            Kind::Plain | Kind::Replayed => {}
            Kind::Removed => self.retained.remove(&message.topic),
            Kind::Retained => {
                let kept = self.retained.set(&message.topic, origin, message.payload.clone());
                self.stats.store_full += u64::from(!kept);
            }
        }
        let mut readers = std::mem::take(&mut self.readers);
        self.subscriptions.collect(&message.topic, origin, &mut readers);
        for reader in &readers {
            self.wake(*reader).inbox.push(message.clone());
        }
        self.readers = readers;
    }

    fn replay(&mut self, port: PortId, pattern: &Pattern) {
        let Some(member) = self.members.get_mut(&port) else { return };
        for (topic, payload) in self.retained.matching(pattern, port) {
            member.wake_flag.set(true);
            member.inbox.push(Message {
                topic: topic.clone(),
                payload: payload.clone(),
                kind: Kind::Replayed,
            });
        }
    }

    fn call(&mut self, caller: PortId, topic: &Topic, payload: Payload, deadline: Instant) -> CallId {
        let id = self.calls.new_id();
        self.stats.calls += 1;
        match self.admit(caller, topic, &payload) {
            Ok(server) => {
                self.member(caller).calls_in_flight += 1;
                self.member(server).calls_to_answer += 1;
                self.calls.insert(id, Pending { caller, server, deadline });
                self.wake(server).calls.push_back(Call { id, topic: topic.clone(), payload, deadline });
            }
            Err(error) => {
                let stats = &mut self.stats;
                *(if error == CallError::NoRoute { &mut stats.no_route } else { &mut stats.refused }) += 1;
                self.wake(caller).replies.push_back((id, Err(error)));
            }
        }
        id
    }

    /// Who is to serve a call, if it may be made.
    fn admit(&mut self, caller: PortId, topic: &Topic, payload: &Payload) -> Result<PortId, CallError> {
        let server = self.routes.closest(topic, caller).filter(|_| topic.is_within_limits());
        let server = server.ok_or(CallError::NoRoute)?;
        if self.refuses_calls {
            return Err(CallError::Stale);
        }
        if payload.estimated_size() > MAX_CALL_BYTES {
            return Err(CallError::failed(format_args!(
                "too_large: a call holds {MAX_CALL_BYTES} bytes at most"
            )));
        }
        if self.member(caller).calls_in_flight >= MAX_CALLS_PER_PORT
            || self.member(server).calls_to_answer >= MAX_CALLS_PER_SERVER
        {
            return Err(CallError::Busy);
        }
        Ok(server)
    }

    fn reply(&mut self, server: PortId, call: CallId, answer: Answer) {
        if self.calls.get(call).is_some_and(|call| call.server == server) {
            self.finish(call, answer);
        } else {
            self.stats.late_replies += 1;
        }
    }

    fn finish(&mut self, id: CallId, answer: Answer) {
        let Some(call) = self.calls.remove(id) else { return };
        if let Some(server) = self.members.get_mut(&call.server) {
            server.calls_to_answer -= 1;
            server.calls.retain(|waiting| waiting.id != id);
        }
        if self.members.contains_key(&call.caller) {
            let caller = self.wake(call.caller);
            caller.calls_in_flight -= 1;
            caller.replies.push_back((id, answer));
        }
    }
}
