//! The keys that the hub has turned away, and admitting them.

use std::fmt;
use std::time::Duration;

use super::{Admin, BusPattern, Error, Grantee, Level, Role};
use crate::base::shell_word;
use crate::client::Fingerprint;
use crate::wire::control;
use crate::wire::pending::{RefusalReason, Rejected, RejectedEntry};

/// A key that was refused. Anybody can appear here under any name, so check the fingerprint with its owner.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Pending {
    /// What it came as.
    pub role: Role,
    /// The name that an agent asked for, or a client's label.
    pub name: String,
    /// Its last address, as `ip:port`.
    pub origin: String,
    /// Why it was refused.
    pub reason: Refusal,
    /// How often.
    pub attempts: u32,
    /// How long ago it last tried.
    pub last_seen: Duration,
    /// Its key.
    pub fingerprint: Fingerprint,
}

/// Why a key was refused.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Refusal {
    /// `not-allowed`: no pin or grant names it.
    NotAllowed,
    /// `name-pinned`: the name belongs to another key, which admitting this one would disconnect.
    NamePinned,
}

impl fmt::Display for Refusal {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(match self {
            Self::NotAllowed => "not-allowed",
            Self::NamePinned => "name-pinned",
        })
    }
}

impl Pending {
    /// The command that does what [`Admin::admit`] does.
    pub fn command(&self) -> String {
        match self.role {
            Role::Agent => format!("canhub admin pins add {} {}", shell_word(&self.name), self.fingerprint),
            _ => format!("canhub admin acl add {} '*/*' ro", self.fingerprint),
        }
    }
}

impl Admin {
    /// Up to 16 keys that were refused since the hub started, and have not been admitted since.
    pub fn pending(&mut self) -> Result<Vec<Pending>, Error> {
        self.connection.require_later("list of refused keys")?;
        let rows = self.connection.table(|offset| Rejected { offset: offset.into(), reserved: [0; 2] })?;
        let pending = |row: RejectedEntry| {
            let is_pinned = RefusalReason::from_code(row.reason) == Some(RefusalReason::PinnedToAnother);
            Some(Pending {
                role: if row.role == u8::from(control::Role::Agent) { Role::Agent } else { Role::Client },
                name: row.name.to_string(),
                origin: row.origin.to_string(),
                reason: if is_pinned { Refusal::NamePinned } else { Refusal::NotAllowed },
                attempts: row.attempts.get(),
                last_seen: Duration::from_secs(row.seconds_since.get().into()),
                fingerprint: row.fingerprint.get()?.parse().ok()?,
            })
        };
        Ok(rows.into_iter().filter_map(pending).collect())
    }

    /// Pins an agent's name to its key, or lets a client read every bus.
    pub fn admit(&mut self, pending: &Pending) -> Result<(), Error> {
        match pending.role {
            Role::Agent => self.pin(&pending.name, pending.fingerprint),
            _ => self.grant(&Grantee::Key(pending.fingerprint), &"*".parse::<BusPattern>()?, Level::Read),
        }
    }
}
