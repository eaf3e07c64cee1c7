//! How buses are named and numbered.

use std::fmt;
use std::str::FromStr;

use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout, Unaligned};

use super::Text;
use crate::base::Printable;

const MAX_AGENT_NAME_BYTES: usize = 127;
const MAX_INTERFACE_NAME_BYTES: usize = 15;

/// A bus's number within one connection, like a file descriptor.
#[derive(
    Debug,
    Clone,
    Copy,
    Default,
    PartialEq,
    Eq,
    PartialOrd,
    Ord,
    Hash,
    FromBytes,
    IntoBytes,
    KnownLayout,
    Immutable,
    Unaligned,
)]
#[repr(transparent)]
pub(crate) struct Channel(pub u8);

impl Channel {
    /// Stands for "no channel" in the admin tables, so it is never assigned.
    pub(crate) const NONE: Self = Self(0xFF);
}

/// A table with at most one entry for each channel, only as long as its highest channel.
#[derive(Debug)]
pub(crate) struct ChannelMap<T>(Vec<Option<T>>);

impl<T> Default for ChannelMap<T> {
    fn default() -> Self {
        Self(Vec::new())
    }
}

impl<T> ChannelMap<T> {
    pub(crate) fn get(&self, channel: Channel) -> Option<&T> {
        self.0.get(usize::from(channel.0))?.as_ref()
    }

    pub(crate) fn get_mut(&mut self, channel: Channel) -> Option<&mut T> {
        self.0.get_mut(usize::from(channel.0))?.as_mut()
    }

    /// The place for a channel's entry, to fill or to empty.
    pub(crate) fn slot(&mut self, channel: Channel) -> &mut Option<T> {
        let index = usize::from(channel.0);
        if index >= self.0.len() {
            self.0.resize_with(index + 1, || None);
        }
        &mut self.0[index]
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = (Channel, &T)> {
        self.0.iter().enumerate().filter_map(|(index, entry)| Some((Channel(index as u8), entry.as_ref()?)))
    }

    pub(crate) fn iter_mut(&mut self) -> impl Iterator<Item = (Channel, &mut T)> {
        let entries = self.0.iter_mut().enumerate();
        entries.filter_map(|(index, entry)| Some((Channel(index as u8), entry.as_mut()?)))
    }
}

/// The number that a hub gives a bus. It does not survive a restart of the hub; the name does.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct InterfaceId(pub u32);

impl fmt::Display for InterfaceId {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(out)
    }
}

/// Why some text cannot name an agent or a bus.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum NameError {
    /// There is no `/`.
    #[error("a bus is written AGENT/INTERFACE, as in truck42/can0; `canhub client list` shows them")]
    NoSeparator,
    /// The agent's name is empty, too long, `*`, or holds a control character.
    #[error("an agent's name is 1 to 127 bytes without control characters, and is not '*'")]
    Agent,
    /// The interface's name is empty, too long, `*`, or holds `/` or a control character.
    #[error("an interface's name is 1 to 15 bytes without '/' or control characters, and is not '*'")]
    Interface,
}

fn is_name(name: &str, max_bytes: usize) -> bool {
    (1..=max_bytes).contains(&name.len()) && name != "*" && Printable(name).to_string() == name
}

pub(crate) fn check_agent_name(name: &str) -> Result<&str, NameError> {
    is_name(name, MAX_AGENT_NAME_BYTES).then_some(name).ok_or(NameError::Agent)
}

pub(crate) fn check_interface_name(name: &str) -> Result<&str, NameError> {
    let valid = is_name(name, MAX_INTERFACE_NAME_BYTES) && !name.contains('/');
    valid.then_some(name).ok_or(NameError::Interface)
}

/// The lasting name of a bus, `agent/interface`. It holds no control characters.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct BusName {
    agent: String,
    interface: String,
}

impl BusName {
    /// The name of `agent`'s bus `interface`.
    pub fn new(agent: &str, interface: &str) -> Result<Self, NameError> {
        Ok(Self {
            agent: check_agent_name(agent)?.to_owned(),
            interface: check_interface_name(interface)?.to_owned(),
        })
    }

    /// The name in two fields of a message, if they hold one.
    pub(crate) fn from_fields(agent: &Text<128>, interface: &Text<16>) -> Option<Self> {
        Self::new(agent.get()?, interface.get()?).ok()
    }

    /// The agent's name.
    pub fn agent(&self) -> &str {
        &self.agent
    }

    /// The bus's name on its agent.
    pub fn interface(&self) -> &str {
        &self.interface
    }
}

impl FromStr for BusName {
    type Err = NameError;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let (agent, interface) = text.rsplit_once('/').ok_or(NameError::NoSeparator)?;
        Self::new(agent, interface)
    }
}

impl fmt::Display for BusName {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{}/{}", self.agent, self.interface)
    }
}
