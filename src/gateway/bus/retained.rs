//! The current value of each retained topic.

use std::collections::BTreeMap;
use std::ops::Bound;

use super::{Pattern, Payload, PortId, Topic};

pub(crate) const MAX_TOPICS: usize = 65_536;
pub(super) const MAX_BYTES: usize = 32 << 20;

#[derive(Default)]
pub(super) struct Retained {
    values: BTreeMap<Topic, (PortId, Payload)>,
    bytes: usize,
}

impl Retained {
    /// Tells whether there was room. If not, the old value goes too, since it is no longer true.
    pub(super) fn set(&mut self, topic: &Topic, origin: PortId, payload: Payload) -> bool {
        self.bytes += weight(topic, &payload);
        if let Some((_, old)) = self.values.insert(topic.clone(), (origin, payload)) {
            self.bytes -= weight(topic, &old);
        }
        let fits = self.values.len() <= MAX_TOPICS && self.bytes <= MAX_BYTES;
        if !fits {
            self.remove(topic);
        }
        fits
    }

    pub(super) fn remove(&mut self, topic: &Topic) {
        if let Some((_, old)) = self.values.remove(topic) {
            self.bytes -= weight(topic, &old);
        }
    }

    /// The values that match `pattern` and did not come from `reader`, in the order of their topics.
    pub(super) fn matching(
        &self,
        pattern: &Pattern,
        reader: PortId,
    ) -> impl Iterator<Item = (&Topic, &Payload)> {
        let prefix = pattern.fixed_prefix();
        let last = if prefix == pattern.as_str() { Bound::Included(prefix) } else { Bound::Unbounded };
        self.values
            .range::<str, _>((Bound::Included(prefix), last))
            .take_while(move |(topic, _)| topic.as_str().starts_with(prefix))
            .filter(move |(topic, (origin, _))| *origin != reader && pattern.matches(topic))
            .map(|(topic, (_, payload))| (topic, payload))
    }

    pub(super) fn len(&self) -> usize {
        self.values.len()
    }
}

pub(super) fn weight(topic: &Topic, payload: &Payload) -> usize {
    topic.as_str().len() + payload.estimated_size()
}
