//! What the administrator has decided: pins, grants, bridges and groups.

use std::collections::BTreeMap;

use crate::base::shell_word;
use crate::can::Filter;
use crate::wire::BusName;
use crate::wire::bridging::MemberDirection;

pub(crate) const WILDCARD: &str = "*";
/// As many rows as the admin plane can page through.
pub(super) const MAX_ROWS: usize = u16::MAX as usize;
pub(super) const MAX_BRIDGES: usize = 1024;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Access {
    pub read: bool,
    pub write: bool,
    /// Whether the interface's settings may be changed.
    pub configure: bool,
}

impl Access {
    #[cfg(test)]
    pub(crate) const NONE: Self = Self::new(false, false, false);
    pub(crate) const READ: Self = Self::new(true, false, false);
    pub(crate) const FULL: Self = Self::new(true, true, true);

    /// Configuring implies the other two.
    pub(crate) const fn new(read: bool, write: bool, configure: bool) -> Self {
        Self { read: read || configure, write: write || configure, configure }
    }
}

/// Whom and what a grant is about. Each part may be the wildcard.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Scope {
    pub agent: String,
    pub interface: String,
    pub client: String,
}

impl Scope {
    pub(crate) fn covers(&self, bus: &BusName) -> bool {
        [bus.agent(), WILDCARD].contains(&self.agent.as_str())
            && [bus.interface(), WILDCARD].contains(&self.interface.as_str())
    }
}

#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct BridgeEnds {
    pub from: BusName,
    pub to: BusName,
}

#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub(crate) struct GroupRule {
    pub filters: Vec<Filter>,
    pub members: BTreeMap<BusName, MemberRule>,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct MemberRule {
    pub direction: MemberDirection,
    /// On what it sends.
    pub filters: Vec<Filter>,
}

impl MemberRule {
    pub(crate) fn sends(&self) -> bool {
        self.direction != MemberDirection::Receives
    }

    pub(crate) fn receives(&self) -> bool {
        self.direction != MemberDirection::Sends
    }
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) enum GroupChange {
    /// Adds the group, or replaces its filters.
    Set(Vec<Filter>),
    Delete,
    Join(BusName, MemberRule),
    Leave(BusName),
}

/// The warning for a bridge from an agent whose name is not pinned.
pub(crate) fn unpinned_source(agent: &str, target: &impl std::fmt::Display) -> String {
    format!(
        "the name {agent} is not pinned, so the first agent to take it can write to {target}; to pin it, run: \
         canhub admin pins add {} FINGERPRINT, with what `canhub agent --show-identity` prints on its machine",
        shell_word(agent)
    )
}

/// One change, which goes to the disk first and into effect after.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) enum Change {
    Pin {
        agent: String,
        fingerprint: String,
    },
    Unpin {
        agent: String,
    },
    Grant(Scope, Access),
    Revoke(Scope),
    AddBridge(BridgeEnds, Vec<Filter>),
    DeleteBridge(BridgeEnds),
    /// To the group with this bus.
    Group(BusName, GroupChange),
}

/// Names and fingerprints are plain text, because an upstream database may hold any.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub(crate) struct Policy {
    pub pins: BTreeMap<String, String>,
    pub grants: BTreeMap<Scope, Access>,
    pub bridges: BTreeMap<BridgeEnds, Vec<Filter>>,
    /// By the names of their buses.
    pub groups: BTreeMap<BusName, GroupRule>,
}

impl Policy {
    pub(crate) fn apply(&mut self, change: Change) {
        match change {
            Change::Pin { agent, fingerprint } => drop(self.pins.insert(agent, fingerprint)),
            Change::Unpin { agent } => drop(self.pins.remove(&agent)),
            Change::Grant(scope, access) => drop(self.grants.insert(scope, access)),
            Change::Revoke(scope) => drop(self.grants.remove(&scope)),
            Change::AddBridge(ends, filters) => drop(self.bridges.insert(ends, filters)),
            Change::DeleteBridge(ends) => drop(self.bridges.remove(&ends)),
            Change::Group(name, change) => match (change, self.groups.get_mut(&name)) {
                (GroupChange::Set(filters), _) => self.groups.entry(name).or_default().filters = filters,
                (GroupChange::Delete, _) => drop(self.groups.remove(&name)),
                (GroupChange::Join(bus, rule), Some(group)) => drop(group.members.insert(bus, rule)),
                (GroupChange::Leave(bus), Some(group)) => drop(group.members.remove(&bus)),
                (_, None) => {}
            },
        }
    }

    /// Whether a bus is the end of a bridge or the member of a group.
    pub(crate) fn joins(&self, bus: &BusName) -> bool {
        self.bridges.keys().any(|ends| ends.from == *bus || ends.to == *bus)
            || self.groups.values().any(|group| group.members.contains_key(bus))
    }

    /// The most specific grant wins, and naming the client is more specific than naming the bus.
    pub(crate) fn access(&self, client: &str, bus: &BusName) -> Access {
        for client in [client, WILDCARD] {
            for agent in [bus.agent(), WILDCARD] {
                for interface in [bus.interface(), WILDCARD] {
                    let scope =
                        Scope { agent: agent.into(), interface: interface.into(), client: client.into() };
                    if let Some(access) = self.grants.get(&scope) {
                        return *access;
                    }
                }
            }
        }
        Access::READ
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn resolution_agrees_with_scoring_every_rule(
            rules in proptest::collection::vec(("[xy*]", "[ab*]", "[ij*]", 0..3usize), 0..12),
        ) {
            let levels = [Access::NONE, Access::READ, Access::FULL];
            let mut policy = Policy::default();
            for (client, agent, interface, level) in rules.clone() {
                policy.apply(Change::Grant(Scope { agent, interface, client }, levels[level]));
            }
            let score = |rule: &(String, String, String, usize)| {
                let parts = [(&rule.0, "x", 4), (&rule.1, "a", 2), (&rule.2, "i", 1)];
                let points = |(given, actual, weight): (&String, &str, u32)| match given.as_str() {
                    "*" => Some(0),
                    given => (given == actual).then_some(weight),
                };
                parts.into_iter().map(points).sum::<Option<u32>>()
            };
            let best = rules.iter().filter(|rule| score(rule).is_some()).max_by_key(|rule| score(rule));
            let expected = best.map_or(Access::READ, |rule| levels[rule.3]);
            prop_assert_eq!(policy.access("x", &"a/i".parse().unwrap()), expected);
        }
    }
}
