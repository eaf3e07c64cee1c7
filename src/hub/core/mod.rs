//! The hub without I/O: messages and the time go in, outboxes fill and actions come out.
//!
//! `Core` is one state, and each file beside this one holds one of its jobs.

mod admin;
#[cfg(any(test, fuzzing))]
mod audit;
mod bridges;
mod bus;
mod channels;
mod delivery;
mod injection;
mod losses;
mod ordering;
mod origins;
mod peer;
mod registration;
mod reliable;
mod session;
mod snapshot;
mod tables;
mod timers;
mod uplink;

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet, BinaryHeap, VecDeque};
use std::time::{Duration, Instant};

use foldhash::HashMap;
pub(crate) use snapshot::*;

use self::bridges::Bridge;
use self::bus::Catalogue;
use self::peer::{Peer, Ticket};
use super::policy::{BridgeEnds, Change, Policy};
use crate::base::Throttle;
use crate::can::Timestamp;
use crate::net::outbox::{Fate, Flow, Scratch};
use crate::net::server::PeerId;
use crate::net::{Arrival, Lane, StallWatch};
use crate::wire::extension::LossCounts;
use crate::wire::{self, Channel, FrameView, ReadBuffer};

/// Changes that may wait for the disk at once.
pub(super) const MAX_UNSTORED: usize = 4096;

#[derive(Debug, Clone, Copy)]
pub(crate) struct Settings {
    pub max_peers: usize,
    pub require_known_agents: bool,
    pub max_frame_age: Duration,
}

/// What the driver must do besides flushing.
#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Action {
    /// Stop or resume reading a reliable channel.
    Pause { peer: PeerId, channel: Channel, paused: bool },
    /// The core has forgotten the peer. Send it `farewell` and close.
    Close { peer: PeerId, farewell: Vec<u8>, reason: String },
    /// Write this to the disk, and answer with `handle_stored`, in order.
    Store(Change),
}

#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct Counters {
    /// Valid frames from any peer.
    pub received: u64,
    /// Deliveries, one for each frame and each channel or bus that it is for. Each waits, or is in one of the
    /// next two counts.
    pub offered: u64,
    /// Deliveries handed to a peer's connection.
    pub forwarded: u64,
    /// Deliveries that the hub dropped.
    pub dropped: LossCounts,
    /// Frames lost elsewhere, as agents and sequence marks tell.
    pub reported: LossCounts,
    /// Valid frames on a channel that nobody has open.
    pub unroutable: u64,
    /// Messages passed over as malformed, unknown, or wrong for the peer's role.
    pub ignored: u64,
    /// Peers that the hub refused or disconnected.
    pub expelled: u64,
}

/// The peers, and which of them have something to flush.
#[derive(Default)]
struct Peers {
    by_id: HashMap<PeerId, Box<Peer>>,
    /// For the admin tables.
    in_order: BTreeSet<PeerId>,
    touched: VecDeque<PeerId>,
}

impl Peers {
    fn get(&self, id: PeerId) -> Option<&Peer> {
        self.by_id.get(&id).map(Box::as_ref)
    }

    fn get_mut(&mut self, id: PeerId) -> Option<&mut Peer> {
        self.by_id.get_mut(&id).map(Box::as_mut)
    }

    /// The peer, which will be flushed at the end of the batch.
    #[inline]
    fn touch(&mut self, id: PeerId) -> Option<&mut Peer> {
        let peer = self.by_id.get_mut(&id)?;
        if !std::mem::replace(&mut peer.is_touched, true) {
            self.touched.push_back(id);
        }
        Some(peer)
    }

    fn iter(&self) -> impl Iterator<Item = &Peer> {
        self.in_order.iter().filter_map(|&id| self.get(id))
    }
}

pub(crate) struct Core {
    settings: Settings,
    /// The time of the input being handled.
    now: Instant,
    /// A moment on both clocks, from which hub time counts on.
    started: (Instant, Timestamp),
    peers: Peers,
    agents: BTreeMap<String, PeerId>,
    buses: Catalogue,
    bridges: BTreeMap<BridgeEnds, Bridge>,
    policy: Policy,
    /// Changes on their way to the disk, with who asked.
    unstored: VecDeque<(PeerId, Change)>,
    last_ticket: Ticket,
    counters: Counters,
    actions: VecDeque<Action>,
    /// When a peer next needs looking at. Entries that it has since replaced are passed over.
    wakeups: BinaryHeap<Reverse<(Instant, PeerId)>>,
    sweep: timers::Sweep,
    stall: StallWatch,
    warnings: Throttle,
    scratch: Scratch,
    fates: Vec<(Flow, Fate, usize)>,
}

impl Core {
    pub(crate) fn new(settings: Settings, policy: Policy, now: Instant, wall_time: Timestamp) -> Self {
        let mut core = Self {
            settings,
            now,
            started: (now, wall_time),
            peers: Peers::default(),
            agents: BTreeMap::new(),
            buses: Catalogue::default(),
            bridges: BTreeMap::new(),
            unstored: VecDeque::new(),
            last_ticket: Ticket(0),
            counters: Counters::default(),
            actions: VecDeque::new(),
            wakeups: BinaryHeap::new(),
            sweep: timers::Sweep::new(now),
            stall: StallWatch::new(settings.max_frame_age),
            warnings: Throttle::default(),
            scratch: Scratch::default(),
            fates: Vec::new(),
            policy,
        };
        for (ends, filters) in core.policy.bridges.clone() {
            core.build_bridge(ends, filters);
        }
        core
    }

    /// Handles something that a peer's connection has read into `buffer`.
    pub(crate) fn handle_arrival(&mut self, peer: PeerId, arrival: Arrival, buffer: &ReadBuffer) {
        match arrival {
            Arrival::Messages(lane, range) => self.handle_messages(peer, lane, buffer.get(range)),
            Arrival::LaneOpened(channel) => self.handle_lane_opened(peer, channel),
            Arrival::LaneFinished(channel) => self.handle_lane_finished(peer, channel),
            Arrival::Gap(channel, frames) => self.handle_gap(peer, channel, frames.into()),
        }
    }

    fn handle_messages(&mut self, id: PeerId, lane: Lane, mut bytes: &[u8]) {
        while let Some(message) = wire::messages(bytes).next() {
            let Some(peer) = self.peers.get_mut(id) else { return };
            peer.heard_at = self.now;
            let handled = match (wire::kind(message), peer.role, lane) {
                (FrameView::KIND, wire::control::role::AGENT, _) => self.route_uplink(id, lane, bytes),
                (FrameView::KIND, wire::control::role::CLIENT, _) => self.route_injection(id, lane, message),
                (_, _, Lane::Main) => {
                    self.handle_control(id, message);
                    message.len()
                }
                _ => self.ignore(message),
            };
            bytes = &bytes[handled..];
        }
    }

    /// Counts a message as passed over, and gives its length.
    fn ignore(&mut self, message: &[u8]) -> usize {
        self.counters.ignored += 1;
        message.len()
    }

    /// A port that was full may have room.
    pub(crate) fn handle_writable(&mut self, peer: PeerId) {
        self.peers.touch(peer);
    }

    pub(crate) fn poll_action(&mut self) -> Option<Action> {
        self.actions.pop_front()
    }

    /// The next peer to `flush`.
    pub(crate) fn poll_touched(&mut self) -> Option<PeerId> {
        self.peers.touched.pop_front()
    }

    /// In microseconds. It looks like a wall-clock time and never steps.
    fn hub_time(&self) -> u64 {
        let (instant, wall_time) = self.started;
        wall_time.as_micros().saturating_add(self.now.saturating_duration_since(instant).as_micros() as u64)
    }
}
