//! The links between the hub and its peers, and a peer's way of keeping one.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use fastrand::Rng;

use super::link::{Path, Side, SimLink};
use crate::net::server::{PeerId, PeerInfo};
use crate::net::trust::Fingerprint;

const REDIAL: Duration = Duration::from_millis(200);

pub(super) struct Network {
    pub now: Instant,
    pub links: BTreeMap<PeerId, SimLink>,
    pub random: Rng,
    last_id: u64,
}

impl Network {
    pub(super) fn new(random: Rng) -> Self {
        Self { now: Instant::now(), links: BTreeMap::new(), random, last_id: 0 }
    }

    pub(super) fn new_id(&mut self) -> PeerId {
        self.last_id += 1;
        PeerId(self.last_id)
    }

    /// One side lets go of a link. The other learns of it `after` a while, and then the link is gone.
    pub(super) fn hang_up(&mut self, id: PeerId, side: Side, after: Duration) {
        let Some(link) = self.links.get_mut(&id) else { return };
        if link.end(side).hears_close_at.is_some() {
            self.links.remove(&id);
        } else {
            link.end(if side == Side::Hub { Side::Peer } else { Side::Hub }).hears_close_at =
                Some(self.now + after);
        }
    }
}

/// What an agent's process and a client's have in common.
pub(super) struct Host {
    pub path: Path,
    pub key: Option<Fingerprint>,
    pub link: Option<PeerId>,
    /// The process does not run before then.
    pub suspended_until: Instant,
    dial_at: Instant,
}

impl Host {
    pub(super) fn new(name: &str, path: Path, now: Instant) -> Self {
        let key = path.transport.is_encrypted().then(|| Fingerprint::of(name.as_bytes()));
        Self { path, key, link: None, suspended_until: now, dial_at: now }
    }

    /// Tells whether a connection has just been made.
    pub(super) fn dial(&mut self, network: &mut Network) -> bool {
        let is_due = self.link.is_none() && network.now >= self.dial_at;
        if is_due {
            let info = PeerInfo { transport: self.path.transport, fingerprint: self.key, origin: None };
            let id = *self.link.insert(network.new_id());
            network.links.insert(id, SimLink::new(info, self.path, network.random.fork()));
        }
        is_due
    }

    pub(super) fn link<'a>(&self, network: &'a mut Network) -> Option<&'a mut SimLink> {
        network.links.get_mut(&self.link?)
    }

    pub(super) fn hang_up(&mut self, network: &mut Network, noticed_after: Duration) {
        self.link.take().into_iter().for_each(|id| network.hang_up(id, Side::Peer, noticed_after));
        self.dial_at = network.now + REDIAL;
    }

    /// Lets nothing reach one side of the present connection for a while.
    pub(super) fn stall(&self, network: &mut Network, towards: Side, length: Duration) {
        let until = network.now + length;
        self.link(network).into_iter().for_each(|link| link.end(towards).stalled_until = Some(until));
    }
}

/// A core that has just had its turn must not want another at once.
pub(super) fn assert_rests(who: &str, wake: Option<Instant>, now: Instant) {
    assert!(wake.is_none_or(|wake| wake > now), "the {who} asks to be woken in a busy loop");
}
