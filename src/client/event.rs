//! What a client hears.

use std::fmt;

use super::{BusName, Error, InterfaceId, LossReason};
use crate::can::{Frame, Timestamp};

/// An open channel. It stays the same across reconnections, and is never given to another channel.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ChannelId(pub(super) u64);

#[cfg(all(test, feature = "full"))]
impl ChannelId {
    pub(crate) const EXAMPLE: Self = Self(1);
}

/// A bus that an agent offers.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Interface {
    /// Its number on this hub, for now.
    pub id: InterfaceId,
    /// Its lasting name.
    pub name: BusName,
}

/// A frame that was on a bus.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct Received {
    /// The channel that it came on.
    pub channel: ChannelId,
    /// The frame.
    pub frame: Frame,
    /// When it was on the bus, by the agent's clock.
    pub time: Timestamp,
    /// Whether it was sent through the hub, by any client or bridge.
    pub echo: bool,
    /// Whether this channel sent it.
    pub own: bool,
    /// Whether a bridge copied it from another bus.
    pub bridged: bool,
}

/// Which way frames were going.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum Direction {
    /// From the bus to this client.
    Incoming,
    /// From this client to the bus.
    Outgoing,
}

/// Frames that will not arrive. Incoming ones that were lost before the hub are counted before any filter.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct Loss {
    /// Which way they were going.
    pub direction: Direction,
    /// Why they were dropped.
    pub reason: LossReason,
    /// How many.
    pub frames: u64,
}

impl fmt::Display for Loss {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let direction = match self.direction {
            Direction::Incoming => "from",
            Direction::Outgoing => "to",
        };
        write!(out, "lost {} frames {direction} the bus: {}", self.frames, self.reason)
    }
}

/// Everything that can happen to a client, in order.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub enum Event {
    /// A frame was on a bus.
    Frame(Received),
    /// Frames were dropped somewhere. For outgoing ones this can follow the end of their channel.
    Lost {
        /// Whose they were.
        channel: ChannelId,
        /// How many and why.
        loss: Loss,
    },
    /// A channel reaches its bus, for the first time or again.
    Online {
        /// Which.
        channel: ChannelId,
    },
    /// A channel does not reach its bus, and misses what happens there until it is `Online`.
    Offline {
        /// Which.
        channel: ChannelId,
        /// Why.
        reason: Error,
    },
    /// A channel was refused, or was reliable and lost something. It is closed.
    Failed {
        /// Which.
        channel: ChannelId,
        /// Why.
        error: Error,
    },
    /// The hub has accepted the connection.
    Connected,
    /// The connection has ended, or no hub could be reached. Another attempt follows.
    Disconnected {
        /// Why.
        reason: Error,
    },
}

impl Event {
    /// The channel that it concerns, unless it is about the whole connection.
    pub(crate) fn channel(&self) -> Option<ChannelId> {
        match *self {
            Self::Frame(Received { channel, .. })
            | Self::Lost { channel, .. }
            | Self::Online { channel }
            | Self::Offline { channel, .. }
            | Self::Failed { channel, .. } => Some(channel),
            Self::Connected | Self::Disconnected { .. } => None,
        }
    }
}
