//! The messages that wait for one port.
//!
//! Within its limit an inbox keeps everything in order. Beyond it, the oldest plain messages are dropped,
//! and changes to a retained topic merge into the latest, so a slow reader still ends with the true state.

use std::collections::{HashMap, VecDeque};

use super::{Kind, Message, Topic, retained};

/// What a queued message costs besides its topic and payload.
const OVERHEAD_BYTES: usize = 64;
/// Room for every retained value and as many removals.
const MAX_MERGED_TOPICS: usize = 2 * retained::MAX_TOPICS;
const MAX_MERGED_BYTES: usize = 2 * retained::MAX_BYTES;

/// How much may wait for a port.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Backlog {
    /// Beyond this the oldest plain messages are dropped.
    pub(crate) plain_bytes: usize,
    /// Beyond this each retained topic waits with its latest value only.
    pub(crate) retained_bytes: usize,
}

impl Default for Backlog {
    fn default() -> Self {
        Self { plain_bytes: 8 << 20, retained_bytes: 8 << 20 }
    }
}

/// What inboxes have left out.
#[derive(Debug, Default, Clone, Copy, PartialEq)]
pub(crate) struct Losses {
    pub(crate) dropped: u64,
    /// Retained values that gave way to a later one.
    pub(crate) merged: u64,
}

enum Change {
    Whole(Message),
    /// The message is in `Inbox::latest`, where it can be replaced.
    Latest(Topic),
}

#[derive(Default)]
pub(super) struct Inbox {
    pub(super) limits: Backlog,
    /// Both queues carry serial numbers, by which they are read as one.
    plain: VecDeque<(u64, Message)>,
    plain_bytes: usize,
    changes: VecDeque<(u64, Change)>,
    change_bytes: usize,
    latest: HashMap<Topic, Message>,
    latest_bytes: usize,
    serial: u64,
    pub(super) losses: Losses,
}

impl Inbox {
    pub(super) fn push(&mut self, message: Message) {
        self.serial += 1;
        if message.kind == Kind::Plain { self.push_plain(message) } else { self.push_change(message) }
    }

    fn push_plain(&mut self, message: Message) {
        self.plain_bytes += weight(&message);
        while self.plain_bytes > self.limits.plain_bytes && self.pop_plain().is_some() {
            self.losses.dropped += 1;
        }
        self.plain.push_back((self.serial, message));
    }

    fn push_change(&mut self, message: Message) {
        let waiting = self.latest.get(&message.topic).map(merged_weight);
        let latest_bytes = self.latest_bytes - waiting.unwrap_or(0) + merged_weight(&message);
        if waiting.is_none()
            && message.kind != Kind::Replayed
            && self.change_bytes + weight(&message) <= self.limits.retained_bytes
        {
            self.change_bytes += weight(&message);
            self.changes.push_back((self.serial, Change::Whole(message)));
        } else if latest_bytes <= MAX_MERGED_BYTES
            && (waiting.is_some() || self.latest.len() < MAX_MERGED_TOPICS)
        {
            match waiting {
                Some(_) => self.losses.merged += 1,
                None => self.changes.push_back((self.serial, Change::Latest(message.topic.clone()))),
            }
            self.latest_bytes = latest_bytes;
            self.latest.insert(message.topic.clone(), message);
        } else {
            self.losses.dropped += 1;
        }
    }

    pub(super) fn pop(&mut self) -> Option<Message> {
        match (self.plain.front(), self.changes.front()) {
            (Some((plain, _)), Some((change, _))) if plain < change => self.pop_plain(),
            (_, Some(_)) => self.pop_change(),
            (_, None) => self.pop_plain(),
        }
    }

    fn pop_plain(&mut self) -> Option<Message> {
        let (_, message) = self.plain.pop_front()?;
        self.plain_bytes -= weight(&message);
        Some(message)
    }

    fn pop_change(&mut self) -> Option<Message> {
        match self.changes.pop_front()?.1 {
            Change::Whole(message) => {
                self.change_bytes -= weight(&message);
                Some(message)
            }
            Change::Latest(topic) => {
                self.latest.remove(&topic).inspect(|message| self.latest_bytes -= merged_weight(message))
            }
        }
    }

    pub(super) fn is_empty(&self) -> bool {
        self.plain.is_empty() && self.changes.is_empty()
    }
}

fn weight(message: &Message) -> usize {
    OVERHEAD_BYTES + message.topic.as_str().len() + message.payload.as_bytes().len()
}

/// Encodes nothing, since the value may yet give way to another.
fn merged_weight(message: &Message) -> usize {
    retained::weight(&message.topic, &message.payload)
}
