//! What every part of the core works with: the time, the peers, the rules, and the queues between the parts.

use std::collections::VecDeque;
use std::fmt;
use std::time::Duration;

use super::clock::Clock;
use super::counters::Counters;
use super::peer::{ChannelRef, Peers, Ticket};
use super::pending::Refused;
use super::rules::Rules;
use crate::base::Throttle;
use crate::hub::policy::Change;
use crate::net::server::PeerId;
use crate::net::trust::Fingerprint;
use crate::wire::extension::{LossCounts, LossReason};
use crate::wire::{Channel, InterfaceId};

#[derive(Debug, Clone, Copy)]
pub(crate) struct Settings {
    pub max_peers: usize,
    pub require_known_agents: bool,
    /// Whether a client with a key needs a grant that names it.
    pub require_known_clients: bool,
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

/// Names one of the hub's own writers, such as a bridge, for as long as the hub runs.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(super) struct BridgeId(pub u64);

/// Something that one part has done and others may care about. Each hears of it once the input has been handled.
#[derive(Debug)]
pub(super) enum Event {
    /// The oldest of a peer's waiting requests may be able to go on.
    RequestReady(PeerId),
    PeerGone(PeerId),
    /// An administrator has disconnected this peer, which had this key.
    Kicked(PeerId, Option<Fingerprint>),
    BusAttached(InterfaceId),
    BusDetached(InterfaceId),
    /// A channel carries nothing more, because it has closed or was reliable and has failed.
    ChannelEnded(ChannelRef, InterfaceId),
    /// So many frames that a bridge had passed on were lost.
    BridgeLost(BridgeId, LossReason, u64),
    /// The bridges and groups that a bus is part of have changed.
    BridgingChanged(InterfaceId),
    /// Frames of a bus that feeds a bridge or a group were lost before they reached the hub.
    UplinkLost(InterfaceId, Box<LossCounts>),
    /// The rules have turned a key away.
    Refused(Box<Refused>),
    /// It is on the disk and in the rules.
    RulesChanged(Change),
}

pub(super) struct Context {
    pub settings: Settings,
    pub clock: Clock,
    pub peers: Peers,
    pub rules: Rules,
    pub counters: Counters,
    /// Emptied after each message, so it holds the effects of one.
    pub events: VecDeque<Event>,
    pub actions: VecDeque<Action>,
    /// Buses with news for their channels, each once. They are announced before the next flush.
    pub unannounced: VecDeque<InterfaceId>,
    warnings: Throttle,
    last_bridge_id: BridgeId,
}

impl Context {
    pub(super) fn new(settings: Settings, rules: Rules, clock: Clock) -> Self {
        Self {
            settings,
            clock,
            peers: Peers::default(),
            rules,
            counters: Counters::default(),
            events: VecDeque::new(),
            actions: VecDeque::new(),
            unannounced: VecDeque::new(),
            warnings: Throttle::default(),
            last_bridge_id: BridgeId(0),
        }
    }

    /// Answers a request that was given a ticket, unless it has been answered already or its peer has gone.
    pub(super) fn answer(&mut self, ticket: Ticket, encode: impl FnOnce(&mut Vec<u8>)) {
        if let Some(peer) = self.peers.touch(ticket.peer) {
            peer.requests.answer(ticket, encode);
            self.events.push_back(Event::RequestReady(ticket.peer));
        }
    }

    pub(super) fn new_bridge_id(&mut self) -> BridgeId {
        self.last_bridge_id.0 += 1;
        self.last_bridge_id
    }

    pub(super) fn warn(&mut self, message: fmt::Arguments<'_>) {
        self.warnings.warn(self.clock.now(), message);
    }
}
