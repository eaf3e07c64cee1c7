//! The policy that is in force, with an index of the keys that it names.

use foldhash::HashMap;

use crate::hub::policy::{Access, Change, Policy};
use crate::net::trust::Fingerprint;
use crate::wire::BusName;

pub(super) struct Rules {
    policy: Policy,
    /// For each key, how many pins and grants favour it. A grant of `none` does not.
    favoured: HashMap<Fingerprint, usize>,
    /// For each key, how many grants name it.
    named: HashMap<Fingerprint, usize>,
}

impl Rules {
    pub(super) fn new(policy: Policy) -> Self {
        let granted = policy.grants.iter().filter(|(_, access)| access.read).map(|(scope, _)| &scope.client);
        let (mut favoured, mut named) = (HashMap::default(), HashMap::default());
        policy.pins.values().chain(granted).for_each(|key| count(&mut favoured, key.parse().ok(), 1));
        policy.grants.keys().for_each(|scope| count(&mut named, scope.client.parse().ok(), 1));
        Self { policy, favoured, named }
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

    /// Whether any grant names the key, even one of `none`.
    pub(super) fn is_named(&self, key: Fingerprint) -> bool {
        self.named.contains_key(&key)
    }

    pub(super) fn apply(&mut self, change: &Change) {
        self.count_row(change, -1);
        self.policy.apply(change.clone());
        self.count_row(change, 1);
    }

    fn count_row(&mut self, change: &Change, step: isize) {
        let favoured = self.favoured_by_row_of(change);
        count(&mut self.favoured, favoured, step);
        if let Change::Grant(scope, _) | Change::Revoke(scope) = change
            && self.policy.grants.contains_key(scope)
        {
            count(&mut self.named, scope.client.parse().ok(), step);
        }
    }

    /// The key in the row that a change is about, as that row is now.
    fn favoured_by_row_of(&self, change: &Change) -> Option<Fingerprint> {
        match change {
            Change::Pin { agent, .. } | Change::Unpin { agent } => self.policy.pins.get(agent)?.parse().ok(),
            Change::Grant(scope, _) | Change::Revoke(scope) => {
                self.policy.grants.get(scope).filter(|access| access.read).and(scope.client.parse().ok())
            }
            Change::AddBridge(..) | Change::DeleteBridge(_) | Change::Group(..) => None,
        }
    }
}

fn count(counts: &mut HashMap<Fingerprint, usize>, key: Option<Fingerprint>, step: isize) {
    if let Some(key) = key {
        let count = counts.remove(&key).unwrap_or(0).saturating_add_signed(step);
        counts.extend((count > 0).then_some((key, count)));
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
