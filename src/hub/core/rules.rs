//! The policy that is in force, with an index of the keys that it names.

use foldhash::HashMap;

use crate::hub::policy::{Access, Change, Policy};
use crate::net::trust::Fingerprint;
use crate::wire::BusName;

pub(super) struct Rules {
    policy: Policy,
    /// For each key, how many pins and grants favour it. A grant of `none` does not.
    favoured: HashMap<Fingerprint, usize>,
}

impl Rules {
    pub(super) fn new(policy: Policy) -> Self {
        let granted = policy.grants.iter().filter(|(_, access)| access.read).map(|(scope, _)| &scope.client);
        let mut favoured = HashMap::default();
        for key in policy.pins.values().chain(granted).filter_map(|text| text.parse().ok()) {
            *favoured.entry(key).or_default() += 1;
        }
        Self { policy, favoured }
    }

    pub(super) fn policy(&self) -> &Policy {
        &self.policy
    }

    /// A peer without a key came by a transport that is fully trusted.
    pub(super) fn access(&self, key: Option<Fingerprint>, bus: &BusName) -> Access {
        key.map_or(Access::FULL, |key| self.policy.access(&key.to_string(), bus))
    }

    /// Whether the key is pinned or granted.
    pub(super) fn is_known(&self, key: Option<Fingerprint>) -> bool {
        key.is_some_and(|key| self.favoured.contains_key(&key))
    }

    pub(super) fn apply(&mut self, change: &Change) {
        if let Some(key) = self.favoured_by_row_of(change)
            && let Some(count) = self.favoured.remove(&key).filter(|&count| count > 1)
        {
            self.favoured.insert(key, count - 1);
        }
        self.policy.apply(change.clone());
        if let Some(key) = self.favoured_by_row_of(change) {
            *self.favoured.entry(key).or_default() += 1;
        }
    }

    /// The key in the row that a change is about, as that row is now.
    fn favoured_by_row_of(&self, change: &Change) -> Option<Fingerprint> {
        match change {
            Change::Pin { agent, .. } | Change::Unpin { agent } => self.policy.pins.get(agent)?.parse().ok(),
            Change::Grant(scope, _) | Change::Revoke(scope) => {
                self.policy.grants.get(scope).filter(|access| access.read).and(scope.client.parse().ok())
            }
            Change::AddBridge(..) | Change::DeleteBridge(_) => None,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::hub::policy::Scope;

    #[test]
    fn a_key_is_known_until_its_last_pin_or_grant_has_gone() {
        let (key, mut rules) = (Fingerprint::of(b"key"), Rules::new(Policy::default()));
        let scope = Scope { agent: "*".into(), interface: "*".into(), client: key.to_string() };
        let changes = [
            Change::Grant(scope.clone(), Access::NONE),
            Change::Grant(scope.clone(), Access::READ),
            Change::Pin { agent: "a".into(), fingerprint: key.to_string() },
            Change::Revoke(scope),
            Change::Pin { agent: "a".into(), fingerprint: Fingerprint::of(b"other").to_string() },
        ];
        let known = changes.map(|change| {
            rules.apply(&change);
            assert_eq!(rules.favoured, Rules::new(rules.policy.clone()).favoured);
            rules.is_known(Some(key))
        });
        assert_eq!(known, [false, true, true, true, false]);
    }
}
