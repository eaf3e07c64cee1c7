//! Keeps a peer's copy of some topics true across breaks in the link to it.

use std::collections::{HashMap, HashSet};

use super::bus::{Kind, MAX_RETAINED_TOPICS, Message, Pattern, Payload, Port, Topic};

/// The first pong after a removal may answer a ping from before it.
const PONGS_TO_CONFIRM: u8 = 2;

#[derive(Default)]
pub(super) struct Export {
    /// Empty while the link is down, so that nothing is made for it or waits to go stale.
    subscribed: Vec<Pattern>,
    /// The topics for which the peer was given a value.
    held_by_peer: HashSet<Topic>,
    /// Those of them that lost their value during a break.
    removed: Vec<Topic>,
    /// Removals that may have gone into a link that was dead already, and the pongs heard since.
    unconfirmed: HashMap<Topic, u8>,
    /// Plain messages that were waiting when the link broke.
    pub(super) abandoned: u64,
}

impl Export {
    /// Brings the peer up to date, and follows `patterns` from now on.
    pub(super) fn resume(&mut self, port: &Port, patterns: &[Pattern]) {
        if self.subscribed != patterns {
            self.pause(port);
            self.subscribed = patterns.to_vec();
        }
        self.held_by_peer.extend(self.unconfirmed.drain().map(|(topic, _)| topic));
        self.removed =
            self.held_by_peer.iter().filter(|topic| port.retained(topic).is_none()).cloned().collect();
        for pattern in patterns {
            port.subscribe(pattern);
            port.replay(pattern);
        }
    }

    pub(super) fn pause(&mut self, port: &Port) {
        self.subscribed.drain(..).for_each(|pattern| port.unsubscribe(&pattern));
        self.removed.clear();
        while let Some(message) = port.next_message() {
            self.abandoned += u64::from(message.kind == Kind::Plain);
        }
    }

    /// The peer has answered a ping.
    pub(super) fn handle_pong(&mut self) {
        self.unconfirmed.retain(|_, pongs| {
            *pongs += 1;
            *pongs < PONGS_TO_CONFIRM
        });
    }

    pub(super) fn awaits_pong(&self) -> bool {
        !self.unconfirmed.is_empty()
    }

    /// The peer itself has set or removed `topic`, so its value there is no longer ours to remove.
    pub(super) fn forget(&mut self, topic: &Topic) {
        self.held_by_peer.remove(topic);
        self.unconfirmed.remove(topic);
    }

    /// Whether the peer may hold a value of ours for `topic`.
    pub(super) fn has_given(&self, topic: &Topic) -> bool {
        self.held_by_peer.contains(topic) || self.unconfirmed.contains_key(topic)
    }

    pub(super) fn has_next(&self, port: &Port) -> bool {
        !self.removed.is_empty() || port.has_messages()
    }

    pub(super) fn next(&mut self, port: &Port) -> Option<Message> {
        let missed =
            std::iter::from_fn(|| self.removed.pop()).find(|topic| self.held_by_peer.contains(topic));
        let removal = |topic| Message { topic, payload: Payload::bytes(&[]), kind: Kind::Removed };
        let message = missed.map(removal).or_else(|| port.next_message())?;
        if message.kind != Kind::Plain {
            self.remember(&message);
        }
        Some(message)
    }

    fn remember(&mut self, change: &Message) {
        self.forget(&change.topic);
        if self.held_by_peer.len() + self.unconfirmed.len() >= MAX_RETAINED_TOPICS {
            return;
        }
        if change.kind == Kind::Removed {
            self.unconfirmed.insert(change.topic.clone(), 0);
        } else {
            self.held_by_peer.insert(change.topic.clone());
        }
    }
}
