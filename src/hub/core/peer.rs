//! What the hub knows of one peer.

use std::time::Instant;

use super::ordering::WallClock;
use crate::can::Filter;
use crate::hub::policy::Access;
use crate::net::outbox::Outbox;
use crate::net::server::{PeerId, PeerInfo};
use crate::net::{StallWatch, Transport};
use crate::wire::control::{Open, Register, capability, role};
use crate::wire::extension::PendingLosses;
use crate::wire::{Channel, ChannelMap, InterfaceId, Origin, Revision};

pub(super) struct Peer {
    pub id: PeerId,
    pub info: PeerInfo,
    pub connected_at: Instant,
    pub heard_at: Instant,
    pub role: u8,
    pub revision: Revision,
    pub capabilities: u32,
    /// A registered agent's name, or a client's label. It is safe to print.
    pub name: String,
    /// An agent's buses, by channel.
    pub buses: Vec<InterfaceId>,
    /// A client's channels.
    pub channels: ChannelMap<Box<Subscription>>,
    /// Numbers go round, so that a late datagram never meets a new channel under its old number.
    pub next_channel: u8,
    pub outbox: Outbox,
    pub losses: PendingLosses,
    /// When losses may next be reported.
    pub report_due: Instant,
    pub is_touched: bool,
    /// The peer's live entry among the wake-ups.
    pub wake_at: Option<Instant>,
    pub wait: Option<Wait>,
    /// Requests that came during a wait. Replies keep the order of requests.
    pub deferred: Vec<u8>,
    /// Since when a stream has been left unread, and how that ages what is read from it next.
    pub paused_since: Option<Instant>,
    pub backlog: StallWatch,
    pub wall_clock: WallClock,
    pub forwarded: u64,
    pub dropped: u64,
}

/// Names one IFCONFIG, since the message itself has no number.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) struct Ticket(pub u64);

/// What a peer's current request is waiting for.
pub(super) enum Wait {
    /// An agent's first pin, on its way to the disk.
    Pin(Box<Register>),
    /// An admin's change, on its way to the disk, by the type of the request.
    Change(u8),
    /// The agent's word that it drops none of the bus's frames any more.
    ReliableOpen { request: Open, deadline: Instant },
    /// The agent's answer to IFCONFIG.
    Configure { ticket: Ticket, deadline: Instant },
}

impl Wait {
    pub(super) fn deadline(&self) -> Option<Instant> {
        match self {
            Self::ReliableOpen { deadline, .. } | Self::Configure { deadline, .. } => Some(*deadline),
            Self::Pin(_) | Self::Change(_) => None,
        }
    }
}

impl Peer {
    pub(super) fn new(id: PeerId, info: PeerInfo, backlog: StallWatch, now: Instant) -> Self {
        Self {
            id,
            info,
            connected_at: now,
            heard_at: now,
            role: role::UNKNOWN,
            revision: Revision::A,
            capabilities: 0,
            name: String::new(),
            buses: Vec::new(),
            channels: ChannelMap::default(),
            next_channel: 0,
            outbox: Outbox::default(),
            losses: PendingLosses::default(),
            report_due: now,
            is_touched: false,
            wake_at: None,
            wait: None,
            deferred: Vec::new(),
            paused_since: None,
            backlog,
            wall_clock: WallClock::default(),
            forwarded: 0,
            dropped: 0,
        }
    }

    pub(super) fn can(&self, capability: u32) -> bool {
        self.capabilities & capability != 0
    }

    /// Whether it is one of our own programs.
    pub(super) fn is_extended(&self) -> bool {
        self.can(capability::EXTENDED)
    }

    pub(super) fn has_lanes(&self) -> bool {
        self.info.transport == Transport::Quic
    }

    pub(super) fn bus(&self, channel: Channel) -> Option<InterfaceId> {
        self.buses.get(usize::from(channel.0)).copied()
    }

    /// Empty on a transport without identities.
    pub(super) fn fingerprint(&self) -> String {
        self.info.fingerprint.map(|fingerprint| fingerprint.to_string()).unwrap_or_default()
    }

    pub(super) fn origin(&self) -> String {
        self.info.origin.map(|origin| origin.to_string()).unwrap_or_default()
    }
}

/// For the log: `agent truck42 (quic 192.0.2.1:4000)`.
impl std::fmt::Display for Peer {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let name = if self.name.is_empty() { self.id.to_string() } else { self.name.clone() };
        let place = format!("{} {}", self.info.transport.scheme(), self.origin());
        write!(out, "{} {name} ({})", role::name(self.role).unwrap_or("peer"), place.trim_end())
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum ErrorFrames {
    Never,
    Always,
    /// Like any other frame, as revision A has it.
    Filtered,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Phase {
    Open,
    /// CLOSE has overtaken the end of the channel's QUIC stream, whose frames are still injected.
    Closing,
    /// A reliable channel lost something. It carries nothing until the client closes it.
    Broken,
}

/// A client's channel, with every decision that routing needs made beforehand.
pub(super) struct Subscription {
    pub bus: InterfaceId,
    pub phase: Phase,
    pub access: Access,
    pub filters: Vec<Filter>,
    pub error_frames: ErrorFrames,
    pub suppress_echo: bool,
    pub reliable: bool,
    /// Whether the client may still send on the channel's QUIC stream.
    pub lane_is_open: bool,
    pub is_paused: bool,
    /// Its token on the bus, from its first injection through the present agent.
    pub origin: Option<Origin>,
    /// The last pace passed on.
    pub told_rate: u32,
    pub forwarded: u64,
    pub dropped: u64,
}

impl Subscription {
    pub(super) fn is_reading(&self) -> bool {
        self.phase == Phase::Open && self.access.read
    }

    /// Whether the frame with this identifier word is for the client.
    #[inline]
    pub(super) fn wants(&self, word: u32, is_error: bool) -> bool {
        match self.error_frames {
            ErrorFrames::Never if is_error => false,
            ErrorFrames::Always if is_error => true,
            _ => Filter::any_passes(&self.filters, word),
        }
    }
}
