//! Who is connected, and disconnecting them.

use std::collections::HashMap;
use std::fmt;
use std::str::FromStr;
use std::time::Duration;

use super::{Admin, Error, Transport};
use crate::client::{Fingerprint, InterfaceId};
use crate::wire::admin::{self, AgentEntry, ClientEntry, PeerEntry};
use crate::wire::control;
use crate::wire::demand::{LinkEntry, Links};
use crate::wire::{Channel, Text, check_agent_name};

/// The hub's number for a connection, written as `0x0000002A`.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct PeerId(pub u32);

impl fmt::Display for PeerId {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "0x{:08X}", self.0)
    }
}

/// Some text is not a [`PeerId`].
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("give a peer id as `canhub admin peers` shows it")]
#[non_exhaustive]
pub struct ParsePeerIdError;

/// Takes hex after `0x`, or decimal.
impl FromStr for PeerId {
    type Err = ParsePeerIdError;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let number = match text.to_ascii_lowercase().strip_prefix("0x") {
            Some(hex) => u32::from_str_radix(hex, 16),
            None => text.parse(),
        };
        number.map(Self).map_err(|_| ParsePeerIdError)
    }
}

/// What a peer has said that it is.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Role {
    /// It offers buses.
    Agent,
    /// It reads and writes them.
    Client,
    /// It administers the hub.
    Admin,
}

impl Role {
    /// `agent`, `client` or `admin`.
    pub fn name(self) -> &'static str {
        match self {
            Self::Agent => "agent",
            Self::Client => "client",
            Self::Admin => "admin",
        }
    }
}

/// One connection.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Peer {
    /// Its number.
    pub id: PeerId,
    /// `None` until it has said.
    pub role: Option<Role>,
    /// `None` if the hub names one that this library does not know.
    pub transport: Option<Transport>,
    /// An agent's name or a client's label. It may be empty.
    pub name: String,
    /// The address that it came from. It is empty on the unix socket.
    pub origin: String,
    /// How long it has been connected.
    pub uptime: Duration,
    /// Frames sent to it.
    pub forwarded: u64,
    /// Frames for it that were dropped.
    pub dropped: u64,
    /// Its key, on TLS and QUIC.
    pub fingerprint: Option<Fingerprint>,
}

/// An agent that has registered.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Agent {
    /// Its connection.
    pub id: PeerId,
    /// Its name.
    pub name: String,
    /// How many buses it offers.
    pub interfaces: u32,
    /// Its key, on TLS and QUIC.
    pub fingerprint: Option<Fingerprint>,
    /// `None` on the unix socket, and with a hub that does not measure it.
    pub link: Option<LinkUsage>,
}

/// What an agent's present connection has cost, with resent packets and the headers of IP and of UDP or TCP.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct LinkUsage {
    /// From the agent to the hub.
    pub bytes_in: u64,
    /// From the hub to the agent.
    pub bytes_out: u64,
    /// The recent mean.
    pub round_trip: Duration,
}

/// A client's open channel. A client with none has one row, in which the channel and the bus are empty.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct ClientChannel {
    /// The client's connection.
    pub client: PeerId,
    /// The channel's number in that connection.
    pub channel: Option<u8>,
    /// The bus's number.
    pub interface_id: Option<InterfaceId>,
    /// The bus's agent.
    pub agent: String,
    /// The bus's name on its agent.
    pub interface: String,
    /// Frames sent on the channel.
    pub forwarded: u64,
    /// Frames for it that were dropped.
    pub dropped: u64,
}

fn key(field: &Text<65>) -> Option<Fingerprint> {
    field.get()?.parse().ok()
}

impl Admin {
    /// Every connection, this one included.
    pub fn peers(&mut self) -> Result<Vec<Peer>, Error> {
        let rows =
            self.connection.table(|offset| admin::Peers { offset: offset.into(), reserved: [0; 2] })?;
        let peer = |row: PeerEntry| Peer {
            id: PeerId(row.id.get()),
            role: control::Role::from_code(row.role).map(|role| match role {
                control::Role::Agent => Role::Agent,
                control::Role::Client => Role::Client,
                control::Role::Admin => Role::Admin,
            }),
            transport: Transport::ALL.into_iter().find(|&transport| transport as u8 == row.transport),
            name: row.name.to_string(),
            origin: row.origin.to_string(),
            uptime: Duration::from_secs(row.uptime_seconds.into()),
            forwarded: row.forwarded.into(),
            dropped: row.dropped.into(),
            fingerprint: key(&row.fingerprint),
        };
        Ok(rows.into_iter().map(peer).collect())
    }

    /// Disconnects a peer. It may connect again.
    pub fn kick_peer(&mut self, id: PeerId) -> Result<(), Error> {
        self.connection.change(&admin::KickPeer { id: id.0.into() }, Error::NoSuchPeer(id))
    }

    /// The connected agents.
    pub fn agents(&mut self) -> Result<Vec<Agent>, Error> {
        self.agents_named(Text::default())
    }

    /// The connected agent of this name.
    pub fn agent(&mut self, name: &str) -> Result<Agent, Error> {
        let found = self.agents_named(Text::new(check_agent_name(name)?))?.pop();
        found.ok_or_else(|| Error::NoSuchAgent(name.to_owned()))
    }

    /// An empty name means all.
    fn agents_named(&mut self, agent: Text<128>) -> Result<Vec<Agent>, Error> {
        let rows = self.connection.table(|offset| admin::Agents {
            offset: offset.into(),
            reserved: [0; 2],
            agent,
        })?;
        let links = self.links(agent)?;
        let agent = |row: AgentEntry| Agent {
            link: links.get(&row.id.get()).copied(),
            id: PeerId(row.id.get()),
            name: row.agent.to_string(),
            interfaces: row.interfaces.into(),
            fingerprint: key(&row.fingerprint),
        };
        Ok(rows.into_iter().map(agent).collect())
    }

    /// By the agents' ids.
    fn links(&mut self, agent: Text<128>) -> Result<HashMap<u32, LinkUsage>, Error> {
        if !self.connection.has(control::capability::DEMAND) {
            return Ok(HashMap::new());
        }
        let rows: Vec<LinkEntry> =
            self.connection.table(|offset| Links { offset: offset.into(), reserved: [0; 2], agent })?;
        let usage = |row: &LinkEntry| LinkUsage {
            bytes_in: row.bytes_in.get(),
            bytes_out: row.bytes_out.get(),
            round_trip: Duration::from_micros(row.round_trip_micros.get().into()),
        };
        Ok(rows.iter().filter(|row| row.bytes_in.get() > 0).map(|row| (row.id.get(), usage(row))).collect())
    }

    /// Disconnects an agent. It will connect again, unless its pin forbids that.
    pub fn kick_agent(&mut self, name: &str) -> Result<(), Error> {
        let request = admin::Kick { agent: Text::new(check_agent_name(name)?) };
        self.connection.change(&request, Error::NoSuchAgent(name.to_owned()))
    }

    /// The clients' channels: all of them, or those on the buses of one agent.
    pub fn client_channels(&mut self, agent: Option<&str>) -> Result<Vec<ClientChannel>, Error> {
        let agent = Text::new(agent.map(check_agent_name).transpose()?.unwrap_or_default());
        let rows = self.connection.table(|offset| admin::Clients {
            offset: offset.into(),
            reserved: [0; 2],
            agent,
        })?;
        let channel = |row: ClientEntry| {
            let is_open = row.channel != Channel::NONE;
            ClientChannel {
                client: PeerId(row.id.get()),
                channel: is_open.then_some(row.channel.0),
                interface_id: is_open.then_some(InterfaceId(row.interface_id.get())),
                agent: row.agent.to_string(),
                interface: row.interface.to_string(),
                forwarded: row.forwarded.into(),
                dropped: row.dropped.into(),
            }
        };
        Ok(rows.into_iter().map(channel).collect())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_peer_id_is_read_as_it_is_shown_or_in_decimal() {
        assert_eq!(PeerId(42).to_string(), "0x0000002A");
        assert_eq!(["0x0000002A", "0X2a", "42"].map(|text| text.parse().ok()), [Some(PeerId(42)); 3]);
        assert_eq!("2A".parse::<PeerId>(), Err(ParsePeerIdError));
    }
}
