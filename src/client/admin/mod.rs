//! Inspect and steer a hub through its unix socket, as `canhub admin` does.
//!
//! ```no_run
//! use canhub::client::admin::{Admin, Grantee, Level};
//!
//! let mut hub = Admin::connect(None)?;
//! for agent in hub.agents()? {
//!     println!("{} offers {} buses", agent.name, agent.interfaces);
//! }
//! hub.grant(&Grantee::Everyone, &"truck42/*".parse()?, Level::ReadWrite)?;
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! A change is on the hub's disk, and in force, by the time that its call returns. Text in a row comes from
//! peers, and has its control characters escaped.

mod access;
mod bridges;
mod connection;
mod error;
mod groups;
mod interfaces;
mod peers;
mod pending;
mod settings;
mod status;
mod transactions;

pub use access::{BusPattern, Grant, Grantee, Level, ParseLevelError, Pin};
pub use bridges::Bridge;
pub use error::Error;
pub use groups::{Direction, Group, Member, ParseDirectionError};
pub use interfaces::Interface;
pub use peers::{Agent, ClientChannel, LinkUsage, ParsePeerIdError, Peer, PeerId, Role};
pub use pending::{Pending, Refusal};
pub use status::{Losses, Status};
pub use transactions::{Transaction, TransactionTotals};

use self::connection::Connection;
pub use crate::net::Transport;
use crate::net::{Address, Endpoint, places};

/// A connection to the hub on this machine. Each call blocks until the hub answers, for at most 15 s.
///
/// It does not reconnect: after an error for which [`Error::is_fatal`] holds, make a new one.
#[derive(Debug)]
pub struct Admin {
    connection: Connection,
}

impl Admin {
    /// Connects to the `unix://` socket `url`, or without one to `$CANHUB_URL` if that is such a socket, and
    /// else to the local hub.
    pub fn connect(url: Option<&Endpoint>) -> Result<Self, Error> {
        let given = url.map(std::slice::from_ref).unwrap_or_default();
        let paths = match Endpoint::given_or_from_environment(given).map_err(Error::Environment)?.pop() {
            Some(Endpoint { address: Address::Path(path), .. }) => vec![path],
            Some(_) if url.is_some() => return Err(Error::NotLocal),
            _ => places::local_sockets(),
        };
        Ok(Self { connection: Connection::connect(&paths)? })
    }
}
