//! The hub's core, with a slow disk, driven as the router drives it.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::time::{Duration, Instant};

use super::MAX_AGE;
use super::ledger::Ledger;
use super::link::Side;
use super::network::{Network, assert_rests};
use crate::can::Timestamp;
use crate::hub::core::{Action, Core, Settings};
use crate::hub::policy::{Change, Policy};
use crate::net::blocks::Expander;
use crate::net::server::{PeerId, PeerInfo};
use crate::net::{Arrival, Inbound, Lane, Sink, Transport};
use crate::wire::control::{NamedHello, Role};
use crate::wire::extension::LossReason;
use crate::wire::{FrameView, Message, messages};

const DISK_DELAY: Duration = Duration::from_millis(10);
/// Long enough for a farewell to arrive.
const CLOSE_DELAY: Duration = Duration::from_millis(100);

pub(super) struct Hub {
    pub core: Core,
    pub suspended_until: Instant,
    peers: BTreeSet<PeerId>,
    /// Links with a lower id have been seen.
    next_peer: PeerId,
    disk: VecDeque<(Instant, Change)>,
    frames_sent: u64,
    inbound: Inbound,
    expanders: BTreeMap<PeerId, Expander>,
}

impl Hub {
    pub(super) fn new(policy: Policy, network: &mut Network) -> Self {
        let settings = Settings {
            max_peers: 1000,
            require_known_agents: false,
            require_known_clients: false,
            max_frame_age: MAX_AGE,
        };
        let wall_time = Timestamp::from_micros(network.random.u64(1 << 40..1 << 52));
        Self {
            core: Core::new(settings, policy, network.now, wall_time),
            suspended_until: network.now,
            peers: BTreeSet::new(),
            next_peer: PeerId(0),
            disk: VecDeque::new(),
            frames_sent: 0,
            inbound: Inbound::default(),
            expanders: BTreeMap::new(),
        }
    }

    /// An administrator connects, makes one request and leaves.
    pub(super) fn administer(&mut self, request: &impl Message, network: &mut Network) {
        let (id, mut bytes) = (network.new_id(), Vec::new());
        NamedHello::ours(Role::Admin, "").encode(&mut bytes);
        request.encode(&mut bytes);
        let range = self.inbound.buffer.append(&bytes);
        self.core.advance(network.now);
        self.core
            .handle_connected(id, PeerInfo { transport: Transport::Unix, fingerprint: None, origin: None });
        self.core.handle_arrival(id, Arrival::Messages(Lane::Main, range), &self.inbound.buffer);
        self.core.handle_closed(id, &"done");
    }

    pub(super) fn turn(&mut self, network: &mut Network, ledger: &mut Ledger) {
        let now = network.now;
        if now < self.suspended_until {
            return;
        }
        self.core.advance(now);
        for (&id, link) in network.links.range(self.next_peer..) {
            self.next_peer = PeerId(id.0 + 1);
            self.peers.insert(id);
            self.core.handle_connected(id, link.info);
        }
        self.peers.clone().into_iter().for_each(|id| self.read(id, network, ledger));
        while self.disk.front().is_some_and(|(due, _)| *due <= now) {
            ledger.note_change(self.disk.pop_front().unwrap().1);
            self.core.handle_stored(Ok(()));
        }
        if self.core.next_wake().is_some_and(|wake| wake <= now) {
            self.core.handle_timeouts();
            self.core.assert_consistent();
            // A sweep that is late is followed by the one that is due.
            self.core.handle_timeouts();
        }
        self.flush(network, ledger);
        assert_rests("hub", self.core.next_wake(), now);
    }

    fn read(&mut self, id: PeerId, network: &mut Network, ledger: &mut Ledger) {
        let link = network.links.get_mut(&id).unwrap();
        let is_open = link.read(Side::Hub, network.now, &mut self.inbound);
        self.expanders.entry(id).or_default().expand(&mut self.inbound).unwrap();
        for arrival in self.inbound.arrivals.drain(..) {
            ledger.count("block decoded", matches!(arrival, Arrival::Block(_)).into());
            self.core.handle_arrival(id, arrival, &self.inbound.buffer);
        }
        if std::mem::take(&mut link.end(Side::Hub).is_blocked) {
            self.core.handle_writable(id);
        }
        if !is_open {
            self.core.handle_closed(id, &"closed");
            self.forget(id, network, ledger);
        }
    }

    fn forget(&mut self, id: PeerId, network: &mut Network, ledger: &mut Ledger) {
        if self.peers.remove(&id) {
            ledger.note_link_ended(id);
            network.hang_up(id, Side::Hub, CLOSE_DELAY);
        }
    }

    fn flush(&mut self, network: &mut Network, ledger: &mut Ledger) {
        while let Some(id) = self.core.poll_touched() {
            let Some(link) = network.links.get_mut(&id).filter(|_| self.peers.contains(&id)) else {
                continue;
            };
            let mut writer = link.writer(Side::Hub, network.now);
            self.core.flush(id, &mut writer);
            for message in messages(&writer.taken).filter(|message| message[0] == FrameView::KIND) {
                self.frames_sent += 1;
                ledger.check_permission(id, FrameView::parse(message).unwrap());
            }
        }
        while let Some(action) = self.core.poll_action() {
            match action {
                Action::Store(change) => self.disk.push_back((network.now + DISK_DELAY, change)),
                Action::Pause { peer, channel, paused } => {
                    ledger.count("writer paused", paused.into());
                    network
                        .links
                        .get_mut(&peer)
                        .into_iter()
                        .for_each(|link| link.pause(Side::Hub, channel, paused));
                }
                Action::Close { peer, farewell, .. } => {
                    ledger.count("peer expelled", 1);
                    if let Some(link) = network.links.get_mut(&peer) {
                        link.writer(Side::Hub, network.now).send(Lane::Main, &farewell);
                    }
                    self.forget(peer, network, ledger);
                }
            }
        }
    }

    /// Ends every connection, and checks the books against what the links were really given.
    pub(super) fn wind_up(&mut self, network: &mut Network, ledger: &mut Ledger) {
        for id in self.peers.clone() {
            self.core.handle_closed(id, &"closed");
            self.forget(id, network, ledger);
        }
        self.core.assert_deserted();
        let counters = self.core.snapshot().counters;
        assert_eq!(counters.forwarded, self.frames_sent);
        for reason in LossReason::ALL {
            ledger.count(reason.name(), counters.dropped.get(reason) + counters.reported.get(reason));
        }
    }

    /// The process dies and another starts, with what was on the disk.
    pub(super) fn restart(&mut self, network: &mut Network, ledger: &mut Ledger) {
        self.wind_up(network, ledger);
        *self = Self { next_peer: self.next_peer, ..Self::new(ledger.policy.clone(), network) };
    }
}
