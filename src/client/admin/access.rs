//! Pins, which give an agent's name to a key, and grants, which say what clients may do.

use std::fmt;
use std::str::FromStr;

use super::{Admin, Error};
use crate::client::{BusName, Fingerprint, NameError, ParseFingerprintError};
use crate::wire::admin::{AclList, AclRevoke, AclSet, Forget, GrantEntry, PinAdd, PinEntry, Pins};
use crate::wire::{Text, check_agent_name, check_interface_name};

const WILDCARD: &str = "*";

/// The key that a name belongs to.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Pin {
    /// The agent's name.
    pub agent: String,
    /// As the hub stores it. Another program's database may hold any text.
    pub fingerprint: String,
}

/// What some clients may do with some buses.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Grant {
    /// Who.
    pub client: Grantee,
    /// Where.
    pub buses: BusPattern,
    /// What.
    pub level: Level,
}

/// Whom a grant is for. One that names the client beats any for everyone.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub enum Grantee {
    /// Every client, written `*`.
    Everyone,
    /// The client with this key.
    Key(Fingerprint),
    /// Text that another program stored. Such a grant can only be revoked.
    Other(String),
}

impl Grantee {
    /// Keeps the spelling, so that the grant can be named to the hub again.
    pub(crate) fn as_stored(text: String) -> Self {
        text.parse().ok().filter(|parsed: &Self| parsed.to_string() == text).unwrap_or(Self::Other(text))
    }
}

impl FromStr for Grantee {
    type Err = ParseFingerprintError;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        if text == WILDCARD { Ok(Self::Everyone) } else { text.parse().map(Self::Key) }
    }
}

impl fmt::Display for Grantee {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Everyone => out.write_str(WILDCARD),
            Self::Key(key) => key.fmt(out),
            Self::Other(text) => out.write_str(text),
        }
    }
}

/// `AGENT/INTERFACE`, where either may be `*`. A lone `*` is read as `*/*`.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct BusPattern {
    agent: String,
    interface: String,
}

impl BusPattern {
    /// Whether `bus` is one of those that it stands for.
    pub fn matches(&self, bus: &BusName) -> bool {
        [WILDCARD, bus.agent()].contains(&&*self.agent)
            && [WILDCARD, bus.interface()].contains(&&*self.interface)
    }
}

impl From<BusName> for BusPattern {
    fn from(name: BusName) -> Self {
        Self { agent: name.agent().to_owned(), interface: name.interface().to_owned() }
    }
}

impl FromStr for BusPattern {
    type Err = NameError;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let (agent, interface) = match text {
            WILDCARD => (WILDCARD, WILDCARD),
            _ => text.rsplit_once('/').ok_or(NameError::NoSeparator)?,
        };
        Ok(Self {
            agent: if agent == WILDCARD { agent } else { check_agent_name(agent)? }.to_owned(),
            interface: if interface == WILDCARD { interface } else { check_interface_name(interface)? }
                .to_owned(),
        })
    }
}

impl fmt::Display for BusPattern {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{}/{}", self.agent, self.interface)
    }
}

/// What a grant allows.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Level {
    /// Nothing: `none`.
    None,
    /// Reading: `ro`, or `r`. It is what a client without a grant has.
    Read,
    /// Reading and writing: `rw`.
    ReadWrite,
    /// Reading, writing and changing the interface's settings: `rwa`.
    ReadWriteAdmin,
    /// Writing alone: `wo`. Only another program stores it, and it is not parsed.
    WriteOnly,
}

impl Level {
    fn of(entry: &GrantEntry) -> Self {
        match (entry.can_read != 0, entry.can_write != 0) {
            _ if entry.can_admin != 0 => Self::ReadWriteAdmin,
            (false, false) => Self::None,
            (true, false) => Self::Read,
            (true, true) => Self::ReadWrite,
            (false, true) => Self::WriteOnly,
        }
    }
}

/// Some text is not a [`Level`].
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("give none, ro, rw or rwa")]
#[non_exhaustive]
pub struct ParseLevelError;

impl FromStr for Level {
    type Err = ParseLevelError;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let levels = [Self::None, Self::Read, Self::ReadWrite, Self::ReadWriteAdmin];
        let text = if text == "r" { "ro" } else { text };
        levels.into_iter().find(|level| level.to_string() == text).ok_or(ParseLevelError)
    }
}

impl fmt::Display for Level {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(match self {
            Self::None => "none",
            Self::Read => "ro",
            Self::ReadWrite => "rw",
            Self::ReadWriteAdmin => "rwa",
            Self::WriteOnly => "wo",
        })
    }
}

fn grant_entry(client: &Grantee, buses: &BusPattern, level: Level) -> GrantEntry {
    GrantEntry {
        agent: Text::new(&buses.agent),
        interface: Text::new(&buses.interface),
        fingerprint: Text::new(&client.to_string()),
        can_read: matches!(level, Level::Read | Level::ReadWrite | Level::ReadWriteAdmin).into(),
        can_write: matches!(level, Level::ReadWrite | Level::ReadWriteAdmin | Level::WriteOnly).into(),
        can_admin: (level == Level::ReadWriteAdmin).into(),
    }
}

impl Admin {
    /// Every pin.
    pub fn pins(&mut self) -> Result<Vec<Pin>, Error> {
        let rows = self.connection.table(|offset| Pins { offset: offset.into(), reserved: [0; 2] })?;
        let pin =
            |row: PinEntry| Pin { agent: row.agent.to_string(), fingerprint: row.fingerprint.to_string() };
        Ok(rows.into_iter().map(pin).collect())
    }

    /// Gives a name to a key. An agent that holds the name with another key is disconnected.
    pub fn pin(&mut self, agent: &str, key: Fingerprint) -> Result<(), Error> {
        let (agent, fingerprint) = (Text::new(check_agent_name(agent)?), Text::new(&key.to_string()));
        let request = PinAdd { pin: PinEntry { agent, fingerprint, padding: [0; 3] } };
        self.connection.change(&request, Error::Full("pins"))
    }

    /// Forgets a name's key.
    pub fn unpin(&mut self, agent: &str) -> Result<(), Error> {
        let request = Forget { agent: Text::new(check_agent_name(agent)?) };
        self.connection.change(&request, Error::NotPinned(agent.to_owned()))
    }

    /// Every grant.
    pub fn grants(&mut self) -> Result<Vec<Grant>, Error> {
        let rows = self.connection.table(|offset| AclList { offset: offset.into(), reserved: [0; 2] })?;
        let grant = |row: GrantEntry| Grant {
            client: Grantee::as_stored(row.fingerprint.to_string()),
            buses: BusPattern { agent: row.agent.to_string(), interface: row.interface.to_string() },
            level: Level::of(&row),
        };
        Ok(rows.into_iter().map(grant).collect())
    }

    /// Adds or replaces a grant. It applies at once to open channels too.
    pub fn grant(&mut self, client: &Grantee, buses: &BusPattern, level: Level) -> Result<(), Error> {
        // An older hub would acknowledge it, and store `rw`.
        if level == Level::ReadWriteAdmin {
            self.require_settings()?;
        }
        self.connection.change(&AclSet { grant: grant_entry(client, buses, level) }, Error::Full("grants"))
    }

    /// Removes a grant.
    pub fn revoke(&mut self, client: &Grantee, buses: &BusPattern) -> Result<(), Error> {
        let request = AclRevoke { grant: grant_entry(client, buses, Level::None) };
        self.connection.change(&request, Error::NoSuchGrant(client.clone(), buses.clone()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_pattern_takes_wildcards_and_valid_names() {
        let read = |text: &str| text.parse::<BusPattern>().map(|pattern| pattern.to_string());
        assert_eq!((read("*"), read("a/b/*")), (Ok("*/*".into()), Ok("a/b/*".into())));
        assert_eq!((read("truck"), read("truck/")), (Err(NameError::NoSeparator), Err(NameError::Interface)));
    }

    #[test]
    fn a_stored_client_keeps_its_spelling() {
        for text in ["*", &"ab".repeat(32), &"AB".repeat(32), "nonsense"] {
            assert_eq!(Grantee::as_stored(text.to_owned()).to_string(), text);
        }
    }
}
