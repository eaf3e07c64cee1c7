//! What can go wrong for an administrator.

use std::io;
use std::path::PathBuf;

use super::{BusPattern, Grantee, PeerId};
use crate::client::{BusName, InterfaceId, NameError};
use crate::net::dial::DisconnectReason;
use crate::wire::Malformed;

/// Why a request failed. The text names the cause and the remedy.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// `CANHUB_URL` is not a URL.
    #[error("{0}")]
    Environment(String),
    /// The URL is not a unix socket.
    #[error("a hub is administered only on its own machine; give --connect unix://PATH, or none")]
    NotLocal,
    /// No hub listens on the socket, or it is closed to this user.
    #[error("cannot connect to unix://{path}: {cause}")]
    Unreachable {
        /// The socket.
        path: PathBuf,
        /// What the system said.
        cause: String,
    },
    /// The hub has gone, does not answer, or has ended the connection.
    #[error("{0}")]
    Disconnected(String),
    /// The hub is another program or an older canhub, and lacks the feature that is named.
    #[error("this hub is not canhub, or is too old, and has no {0}")]
    Unsupported(&'static str),
    /// A name is not valid.
    #[error(transparent)]
    Name(#[from] NameError),
    /// The hub could not write its database.
    #[error("the hub could not store the change, and has not made it; see its log")]
    NotStored,
    /// The table that is named has no room.
    #[error("the hub holds as many {0} as it can; delete some")]
    Full(&'static str),
    /// No connection has this number.
    #[error("there is no peer {0}; `canhub admin peers` lists them")]
    NoSuchPeer(PeerId),
    /// No agent of this name is connected.
    #[error("no agent {0} is connected; `canhub admin agents` lists those that are")]
    NoSuchAgent(String),
    /// The name has no pin.
    #[error("{0} is not pinned; `canhub admin pins` lists the names that are")]
    NotPinned(String),
    /// There is no grant for exactly this client and these buses.
    #[error("{0} has no such grant on {1}; `canhub admin acl` lists them")]
    NoSuchGrant(Grantee, BusPattern),
    /// There is no bridge from the first bus to the second.
    #[error("there is no bridge from {0} to {1}; `canhub admin bridges` lists them")]
    NoSuchBridge(BusName, BusName),
    /// No group may have this name.
    #[error("a group's name is 1 to 15 letters, digits, dots, underscores or hyphens")]
    GroupName,
    /// The bus `group/NAME` is an agent's, or is part of a bridge or a group.
    #[error("the bus group/{0} belongs to an agent, a bridge or another group; choose another name")]
    GroupNameInUse(String),
    /// There is no group of this name.
    #[error("there is no group {0}; `canhub admin group` lists them")]
    NoSuchGroup(String),
    /// The bus is not in the group, or there is no such group.
    #[error("{1} is not a member of a group {0}; `canhub admin group` lists them")]
    NoSuchMember(String, BusName),
    /// A group was given where only an agent's bus will do.
    #[error("{0} is a group, and cannot be a member or the end of a bridge; name its members instead")]
    IsGroup(BusName),
    /// A member takes 8 filters.
    #[error("a member takes at most 8 filters; merge some with a mask")]
    TooManyMemberFilters,
    /// A bridge from a bus to itself was asked for.
    #[error("a bridge joins two different buses; every frame would be doubled")]
    BridgeToItself,
    /// A bridge takes 16 filters.
    #[error("{}", crate::client::Error::TooManyFilters)]
    TooManyFilters,
    /// An older hub keeps an inverted filter as one plain filter for each bit of its mask, and takes 16.
    #[error(
        "this hub keeps ID~MASK as one filter for each bit of the mask, 16 at most; use fewer bits, or upgrade the hub"
    )]
    InvertedFilter,
    /// No bus has this number.
    #[error("there is no interface {0}; `canhub admin interfaces` lists them")]
    NoSuchInterfaceId(InterfaceId),
    /// No agent offers this bus.
    #[error("unknown interface {0}; `canhub admin interfaces` lists them")]
    NoSuchInterface(BusName),
    /// The bus's agent did not answer in time.
    #[error("agent unreachable: {} did not answer, and may or may not have made the change", .0.agent())]
    AgentUnreachable(BusName),
    /// The agent could not change the interface, for this reason, and has left it as it was.
    #[error("apply failed on {0}: {1}")]
    ApplyFailed(BusName, String),
    /// The hub is too old for interface settings and the `rwa` level.
    #[error("{}", crate::client::Error::NoSettings)]
    NoSettings,
}

impl Error {
    /// Whether there is no connection to go on with.
    pub fn is_fatal(&self) -> bool {
        matches!(
            self,
            Self::Environment(_) | Self::NotLocal | Self::Unreachable { .. } | Self::Disconnected(_)
        )
    }
}

impl From<io::Error> for Error {
    fn from(error: io::Error) -> Self {
        Self::Disconnected(format!("no reply from the hub: {error}; see its log"))
    }
}

impl From<DisconnectReason> for Error {
    fn from(cause: DisconnectReason) -> Self {
        Self::Disconnected(cause.to_string())
    }
}

impl From<Malformed> for Error {
    fn from(malformed: Malformed) -> Self {
        DisconnectReason::from(malformed).into()
    }
}
