//! What a network consists of: nodes and channels.

use std::fmt;
use std::time::{SystemTime, UNIX_EPOCH};

use serde::{Deserialize, Serialize};

/// The most bytes in a message on the bus, and so in a channel's name or value.
pub(super) const MAX_MESSAGE_BYTES: usize = 64;

/// A node's address on the bus.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct NodeId(pub(super) u8);

impl NodeId {
    /// The manager when it publishes, and a node that has no address yet.
    pub(super) const NONE: Self = Self(0);

    /// The address with this number, which is 1 to 127.
    pub fn new(number: u8) -> Option<Self> {
        (1..=127).contains(&number).then_some(Self(number))
    }

    /// The address as a number.
    pub fn number(self) -> u8 {
        self.0
    }
}

impl fmt::Display for NodeId {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(out)
    }
}

/// A node's serial number, which no other node has. It displays as hex pairs joined by colons.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash)]
pub struct Udid(pub [u8; 8]);

impl fmt::Display for Udid {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.pad(&self.0.map(|byte| format!("{byte:02x}")).join(":"))
    }
}

/// What a node is doing, as far as its manager knows.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum NodeState {
    /// The manager cannot tell.
    Unknown = 0,
    /// It has asked for an address.
    Connecting = 1,
    /// It has its address. This is the state of a healthy node.
    Connected = 2,
    /// Its bootloader runs.
    Bootloader = 3,
    /// Defined, but reported by no known manager.
    Running = 4,
    /// Its firmware is being written or read.
    Programming = 5,
    /// It has stopped answering.
    Unresponsive = 6,
}

impl NodeState {
    pub(super) fn from_code(code: u8) -> Option<Self> {
        use NodeState::*;
        [Unknown, Connecting, Connected, Bootloader, Running, Programming, Unresponsive]
            .get(usize::from(code))
            .copied()
    }
}

impl fmt::Display for NodeState {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let names =
            ["unknown", "connecting", "connected", "bootloader", "running", "programming", "unresponsive"];
        out.pad(names[*self as usize])
    }
}

/// A node, as its manager reports it.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct NodeInfo {
    /// Its address.
    pub id: NodeId,
    /// What it is doing.
    pub state: NodeState,
    /// Its serial number.
    pub udid: Udid,
    /// When it last sent anything.
    pub last_seen: SystemTime,
}

impl NodeInfo {
    pub(super) fn unknown(id: NodeId) -> Self {
        Self { id, state: NodeState::Unknown, udid: Udid::default(), last_seen: UNIX_EPOCH }
    }
}

/// The number that stands for a channel on the bus.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(super) struct ChannelId(pub u16);

impl ChannelId {
    pub(super) const NONE: Self = Self(0xFFFF);

    pub(super) fn from_bytes(bytes: &[u8]) -> Option<Self> {
        Some(Self(u16::from_be_bytes(bytes.try_into().ok()?)))
    }
}

/// A channel, and what was last published on it.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Channel {
    pub(super) id: ChannelId,
    /// Up to 64 bytes.
    pub name: String,
    /// Up to 64 bytes, which are usually text. It is empty until something is published.
    pub value: Vec<u8>,
}

impl Channel {
    /// The number that stands for it on the bus.
    pub fn id(&self) -> u16 {
        self.id.0
    }
}
