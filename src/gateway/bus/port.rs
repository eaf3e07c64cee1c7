//! An edge's handle on the bus.

use std::cell::RefCell;
use std::rc::Rc;
use std::time::Instant;

use super::{Answer, Backlog, Call, CallId, Kind, Losses, Message, Pattern, Payload, PortId, State, Topic};

/// One party on the bus. It never gets back what it sent. Dropping it fails the calls that it was serving.
///
/// Whatever arrives for it earns its edge a turn.
pub(crate) struct Port {
    pub(super) id: PortId,
    pub(super) state: Rc<RefCell<State>>,
}

impl Port {
    /// Whether anybody else subscribes to `topic`. Ask before building a plain message.
    pub(crate) fn is_wanted(&self, topic: &Topic) -> bool {
        self.state.borrow().subscriptions.closest(topic, self.id).is_some()
    }

    pub(crate) fn publish(&self, topic: &Topic, payload: Payload) {
        self.send(Message { topic: topic.clone(), payload, kind: Kind::Plain });
    }

    /// Publishes `payload` and keeps it for later readers. Do it whether or not the topic is wanted now.
    pub(crate) fn retain(&self, topic: &Topic, payload: Payload) {
        self.send(Message { topic: topic.clone(), payload, kind: Kind::Retained });
    }

    pub(crate) fn unretain(&self, topic: &Topic) {
        self.send(Message { topic: topic.clone(), payload: Payload::bytes(&[]), kind: Kind::Removed });
    }

    fn send(&self, message: Message) {
        self.state.borrow_mut().send(self.id, &message);
    }

    /// Asks for future messages. Each arrives once, however many patterns it matches.
    pub(crate) fn subscribe(&self, pattern: &Pattern) {
        let state = &mut *self.state.borrow_mut();
        if state.member(self.id).subscribed.insert(pattern.clone()) {
            state.subscriptions.insert(pattern, self.id);
        }
    }

    pub(crate) fn unsubscribe(&self, pattern: &Pattern) {
        let state = &mut *self.state.borrow_mut();
        state.member(self.id).subscribed.remove(pattern);
        state.subscriptions.remove(pattern, self.id);
    }

    /// Queues the retained values that match, as [`Kind::Replayed`] messages.
    pub(crate) fn replay(&self, pattern: &Pattern) {
        self.state.borrow_mut().replay(self.id, pattern);
    }

    /// The value that somebody else retained at `topic`.
    pub(crate) fn retained(&self, topic: &Topic) -> Option<Payload> {
        let state = self.state.borrow();
        state.retained.matching(&topic.into(), self.id).next().map(|(_, payload)| payload.clone())
    }

    pub(crate) fn next_message(&self) -> Option<Message> {
        self.state.borrow_mut().member(self.id).inbox.pop()
    }

    pub(crate) fn has_messages(&self) -> bool {
        !self.state.borrow_mut().member(self.id).inbox.is_empty()
    }

    pub(crate) fn limit_backlog(&self, limits: Backlog) {
        self.state.borrow_mut().member(self.id).inbox.limits = limits;
    }

    /// What this port has missed by reading too slowly.
    pub(crate) fn losses(&self) -> Losses {
        self.state.borrow_mut().member(self.id).inbox.losses
    }

    /// Takes the calls that match. Where patterns overlap, the closest wins.
    pub(crate) fn serve(&self, pattern: &Pattern) {
        let state = &mut *self.state.borrow_mut();
        if state.member(self.id).served.insert(pattern.clone()) {
            state.routes.insert(pattern, self.id);
        }
    }

    /// The next call to serve. One that has timed out meanwhile is never handed over.
    pub(crate) fn next_call(&self) -> Option<Call> {
        self.state.borrow_mut().member(self.id).calls.pop_front()
    }

    /// Ends a call. A late or second reply is counted and goes no further.
    pub(crate) fn reply(&self, call: CallId, answer: Answer) {
        self.state.borrow_mut().reply(self.id, call, answer);
    }

    /// Whether a call to `topic` has a route.
    pub(crate) fn is_served(&self, topic: &Topic) -> bool {
        self.state.borrow().routes.closest(topic, self.id).is_some()
    }

    /// Whether a call to some topic in `pattern` has a route.
    pub(crate) fn is_any_served(&self, pattern: &Pattern) -> bool {
        let state = self.state.borrow();
        let others = state.members.iter().filter(|(id, _)| **id != self.id);
        others.flat_map(|(_, member)| &member.served).any(|served| served.overlaps(pattern))
    }

    /// Makes a call, for which `next_reply` will give exactly one answer.
    pub(crate) fn call(&self, topic: &Topic, payload: Payload, deadline: Instant) -> CallId {
        self.state.borrow_mut().call(self.id, topic, payload, deadline)
    }

    /// A port that makes calls must take all its replies in each turn.
    pub(crate) fn next_reply(&self) -> Option<(CallId, Answer)> {
        self.state.borrow_mut().member(self.id).replies.pop_front()
    }
}

impl Drop for Port {
    fn drop(&mut self) {
        self.state.borrow_mut().leave(self.id);
    }
}
