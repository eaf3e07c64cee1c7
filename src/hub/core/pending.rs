//! The last keys that were turned away, so that an administrator can see whom to admit.

use std::time::Instant;

use super::bus::Buses;
use super::context::{Context, Event};
use crate::hub::policy::Change;
use crate::net::server::PeerInfo;
use crate::net::trust::Fingerprint;
use crate::wire::Text;
use crate::wire::control::Role;
use crate::wire::pending::{RefusalReason, RejectedEntry};

const MAX_ENTRIES: usize = 16;

/// A peer that the rules did not let in.
#[derive(Debug, Clone)]
pub(super) struct Refused {
    pub role: Role,
    pub reason: RefusalReason,
    /// An agent's name or a client's label.
    pub name: String,
    pub info: PeerInfo,
}

struct Entry {
    latest: Refused,
    attempts: u32,
    last_seen: Instant,
}

/// One entry for each key and role.
#[derive(Default)]
pub(super) struct Pending {
    entries: Vec<Entry>,
}

impl Pending {
    pub(super) fn handle_event(&mut self, event: &Event, buses: &Buses, cx: &Context) {
        match event {
            Event::Refused(refused) => self.add(refused, cx.clock.now()),
            Event::RulesChanged(Change::Pin { fingerprint, .. }) => {
                _ = self.remove(Role::Agent, fingerprint.parse().ok())
            }
            Event::RulesChanged(Change::Grant(scope, _)) => {
                _ = self.remove(Role::Client, scope.client.parse().ok())
            }
            // It may have come back under a name that it can have.
            Event::BusAttached(bus) if !self.entries.is_empty() => {
                let agent = buses.get(*bus).and_then(|bus| cx.peers.get(bus.attachment()?.agent.peer));
                self.remove(Role::Agent, agent.and_then(|agent| agent.info.fingerprint));
            }
            _ => {}
        }
    }

    /// A newcomer displaces the entry with the fewest attempts, so a stream of new keys pushes out no real device.
    fn add(&mut self, refused: &Refused, now: Instant) {
        let earlier = self.remove(refused.role, refused.info.fingerprint).map_or(0, |entry| entry.attempts);
        let weakest = (0..self.entries.len())
            .min_by_key(|&index| (self.entries[index].attempts, self.entries[index].last_seen));
        if let Some(index) = weakest.filter(|_| self.entries.len() == MAX_ENTRIES) {
            self.entries.remove(index);
        }
        self.entries.push(Entry {
            latest: refused.clone(),
            attempts: earlier.saturating_add(1),
            last_seen: now,
        });
    }

    fn remove(&mut self, role: Role, key: Option<Fingerprint>) -> Option<Entry> {
        let is_same = |entry: &Entry| (entry.latest.role, entry.latest.info.fingerprint) == (role, key);
        self.entries.iter().position(is_same).map(|index| self.entries.remove(index))
    }

    /// The stalest first.
    pub(super) fn entries(&self, cx: &Context) -> impl Iterator<Item = RejectedEntry> {
        self.entries.iter().map(|Entry { latest, attempts, last_seen }| RejectedEntry {
            role: latest.role.into(),
            reason: latest.reason.into(),
            attempts: (*attempts).into(),
            seconds_since: u32::try_from(cx.clock.since(*last_seen).as_secs()).unwrap_or(u32::MAX).into(),
            name: Text::new(&latest.name),
            fingerprint: super::tables::text(latest.info.fingerprint),
            origin: super::tables::text(latest.info.origin),
            ..RejectedEntry::default()
        })
    }
}
