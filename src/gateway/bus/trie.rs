//! Patterns arranged so that matching costs by a topic's depth, however many there are.

use std::collections::HashMap;
use std::ops::ControlFlow;
use std::str::Split;

use super::topic::{ONE, REST};
use super::{Pattern, PortId, Topic};

#[derive(Default)]
pub(super) struct Trie {
    /// Those whose pattern ends here.
    ports: Vec<PortId>,
    named: HashMap<Box<str>, Trie>,
    /// What follows a `+`.
    any: Option<Box<Trie>>,
    /// Those whose pattern ends here with `#`.
    rest: Vec<PortId>,
}

impl Trie {
    pub(super) fn insert(&mut self, pattern: &Pattern, port: PortId) {
        let mut node = self;
        for token in pattern.tokens() {
            node = match token {
                REST => return node.rest.push(port),
                ONE => node.any.get_or_insert_default(),
                _ => node.named.entry(token.into()).or_default(),
            };
        }
        node.ports.push(port);
    }

    pub(super) fn remove(&mut self, pattern: &Pattern, port: PortId) {
        self.prune(pattern.tokens(), port);
    }

    /// Removes `port`, and tells whether this node is now empty.
    fn prune(&mut self, mut tokens: Split<'_, char>, port: PortId) -> bool {
        match tokens.next() {
            None => self.ports.retain(|other| *other != port),
            Some(REST) => self.rest.retain(|other| *other != port),
            Some(ONE) => drop(self.any.take_if(|any| any.prune(tokens, port))),
            Some(token) => {
                if self.named.get_mut(token).is_some_and(|child| child.prune(tokens, port)) {
                    self.named.remove(token);
                }
            }
        }
        self.is_empty()
    }

    pub(super) fn is_empty(&self) -> bool {
        self.ports.is_empty() && self.rest.is_empty() && self.any.is_none() && self.named.is_empty()
    }

    /// The port other than `except` whose pattern fits `topic` most closely.
    pub(super) fn closest(&self, topic: &Topic, except: PortId) -> Option<PortId> {
        let mut found =
            |port| if port == except { ControlFlow::Continue(()) } else { ControlFlow::Break(port) };
        self.walk(topic.as_str().split('/'), &mut found).break_value()
    }

    /// Sets `ports` to those other than `except` that match `topic`, each once.
    pub(super) fn collect(&self, topic: &Topic, except: PortId, ports: &mut Vec<PortId>) {
        ports.clear();
        let _ = self.walk(topic.as_str().split('/'), &mut |port| {
            if port != except && !ports.contains(&port) {
                ports.push(port);
            }
            ControlFlow::Continue(())
        });
    }

    /// Visits names before `+`, and `+` before `#`.
    fn walk(
        &self,
        mut tokens: Split<'_, char>,
        visit: &mut impl FnMut(PortId) -> ControlFlow<PortId>,
    ) -> ControlFlow<PortId> {
        match tokens.next() {
            None => self.ports.iter().copied().try_for_each(&mut *visit)?,
            Some(token) => {
                for child in self.named.get(token).into_iter().chain(self.any.as_deref()) {
                    child.walk(tokens.clone(), visit)?;
                }
            }
        }
        self.rest.iter().copied().try_for_each(visit)
    }
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;

    use super::*;

    proptest::proptest! {
        #[test]
        fn agrees_with_matching_one_by_one_and_leaves_nothing_behind(
            patterns in vec("([ab+]/){0,3}[ab+#]", 0..12),
            topic in "([ab]/){0,3}[ab]",
        ) {
            let topic: Topic = topic.parse().unwrap();
            let patterns: Vec<(PortId, Pattern)> =
                (1..).map(PortId).zip(patterns.iter().map(|text| text.parse().unwrap())).collect();
            let (mut trie, mut found) = (Trie::default(), Vec::new());
            patterns.iter().for_each(|(port, pattern)| trie.insert(pattern, *port));
            trie.collect(&topic, PortId(0), &mut found);
            found.sort();
            let matching = patterns.iter().filter(|(_, pattern)| pattern.matches(&topic));
            assert_eq!(found, matching.map(|(port, _)| *port).collect::<Vec<_>>());
            patterns.iter().for_each(|(port, pattern)| trie.remove(pattern, *port));
            assert!(trie.is_empty());
        }
    }
}
