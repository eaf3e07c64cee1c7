//! Keeps a peer's copy of some topics true across breaks in the link to it.

use std::collections::HashSet;

use super::bus::{Kind, MAX_RETAINED_TOPICS, Message, Pattern, Payload, Port, Topic};

#[derive(Default)]
pub(super) struct Export {
    /// Empty while the link is down, so that nothing is made for it or waits to go stale.
    subscribed: Vec<Pattern>,
    /// The topics for which the peer was given a value.
    held_by_peer: HashSet<Topic>,
    /// Those of them that lost their value during a break.
    removed: Vec<Topic>,
    /// Plain messages that were waiting when the link broke.
    pub(super) abandoned: u64,
}

impl Export {
    /// Brings the peer up to date, and follows `patterns` from now on.
    pub(super) fn resume(&mut self, port: &Port, patterns: &[Pattern]) {
        if self.subscribed != patterns {
            self.pause(port);
            self.subscribed = patterns.to_vec();
            self.removed =
                self.held_by_peer.iter().filter(|topic| port.retained(topic).is_none()).cloned().collect();
        }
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

    /// The peer itself has set or removed `topic`, so its value there is no longer ours to remove.
    pub(super) fn disown(&mut self, topic: &Topic) {
        self.held_by_peer.remove(topic);
    }

    pub(super) fn has_given(&self, topic: &Topic) -> bool {
        self.held_by_peer.contains(topic)
    }

    pub(super) fn has_next(&self, port: &Port) -> bool {
        !self.removed.is_empty() || port.has_messages()
    }

    pub(super) fn next(&mut self, port: &Port) -> Option<Message> {
        let removal = |topic| Message { topic, payload: Payload::bytes(&[]), kind: Kind::Removed };
        let message = self.removed.pop().map(removal).or_else(|| port.next_message())?;
        match message.kind {
            Kind::Removed => self.disown(&message.topic),
            Kind::Retained | Kind::Replayed if self.held_by_peer.len() < MAX_RETAINED_TOPICS => {
                self.held_by_peer.insert(message.topic.clone());
            }
            _ => {}
        }
        Some(message)
    }
}
