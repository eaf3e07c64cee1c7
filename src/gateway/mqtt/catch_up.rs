//! Telling the retained values that a broker had stored from those that are set now.
//!
//! Both come with the retain flag, and no acknowledgement or pong shows when the stored ones are through: some
//! brokers send them late. So the bridge subscribes to its own status last, and waits for the stored copy of that.

use std::collections::HashSet;
use std::time::{Duration, Instant};

use crate::gateway::bus::Topic;

/// For a broker that withholds the status.
const LIMIT: Duration = Duration::from_secs(30);

/// The time after subscribing in which stored values may come.
pub(super) struct CatchUp {
    ends: Instant,
    /// A topic has one stored value at most. The bridge's own retained topics bound this.
    seen: HashSet<Topic>,
}

impl CatchUp {
    pub(super) fn new(now: Instant) -> Self {
        Self { ends: now + LIMIT, seen: HashSet::new() }
    }

    /// Whether the value that has just come for `topic` may be the stored one.
    pub(super) fn may_be_stored(&mut self, topic: &Topic, now: Instant) -> bool {
        now < self.ends && self.seen.insert(topic.clone())
    }
}
