//! What the `[mqtt]` section comes to, once checked.

use crate::gateway::Secret;
use crate::gateway::bus::{Pattern, Topic};

pub(super) struct Settings {
    pub(super) client_id: String,
    pub(super) username: Option<String>,
    pub(super) password: Option<Secret>,
    pub(super) keep_alive_s: u16,
    /// Empty, or ending in `/`.
    pub(super) prefix: String,
    /// Where the broker keeps whether we are online, below the prefix.
    pub(super) status: Topic,
    pub(super) export: Vec<Pattern>,
    pub(super) import: Vec<Pattern>,
}

impl Settings {
    pub(super) fn imports(&self, topic: &Topic) -> bool {
        self.import.iter().any(|pattern| pattern.matches(topic))
    }

    pub(super) fn on_broker(&self, topic_or_pattern: &str) -> String {
        format!("{}{topic_or_pattern}", self.prefix)
    }
}
