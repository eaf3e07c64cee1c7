//! The transactions and ISO-TP sockets that run at the buses.

use std::time::Duration;

use super::{Admin, Error, PeerId};
use crate::client::BusName;
use crate::wire::control::capability;
use crate::wire::transaction::{TransactionEntry, TransactionState, Transactions};

/// A transaction, or an ISO-TP socket in an agent, whose steps are its messages.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Transaction {
    /// Where it runs.
    pub bus: BusName,
    /// Its owner. `None` once that has gone, until the agent has stopped it.
    pub client: Option<PeerId>,
    /// Whether it is an ISO-TP socket.
    pub is_socket: bool,
    /// Whether the agent has granted it yet.
    pub is_active: bool,
    /// Whether it has, or asks for, the bus to itself.
    pub is_exclusive: bool,
    /// As far as the agent has reported.
    pub completed_steps: u32,
    /// Of steps that have been sent and are not over.
    pub bytes_in_flight: u32,
    /// Since it was asked for.
    pub age: Duration,
    /// Since the agent last reported progress, if it has.
    pub since_progress: Option<Duration>,
}

/// What has become of transactions and ISO-TP sockets since the hub started.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct TransactionTotals {
    /// Those that an agent has begun.
    pub granted: u64,
    /// Those that have run to their end.
    pub done: u64,
    /// Those that were granted, and cut short.
    pub aborted: u64,
    /// By the hub or by an agent.
    pub refused: u64,
    /// The completed steps of those that have ended.
    pub steps: u64,
    /// Other clients' frames that were dropped for a lease.
    pub dropped_for_lease: u64,
}

impl Admin {
    /// Every transaction and ISO-TP socket. [`kick_peer`](Self::kick_peer) ends those of a client.
    pub fn transactions(&mut self) -> Result<Vec<Transaction>, Error> {
        if !self.connection.has(capability::TRANSACTIONS) {
            return Err(Error::Unsupported("transactions"));
        }
        let rows =
            self.connection.table(|offset| Transactions { offset: offset.into(), reserved: [0; 2] })?;
        let span = |millis: u32| Duration::from_millis(millis.into());
        let transaction = |row: TransactionEntry| {
            Some(Transaction {
                bus: BusName::from_fields(&row.agent, &row.interface)?,
                client: Some(row.client.get()).filter(|&id| id != 0).map(PeerId),
                is_socket: row.flags & TransactionEntry::SOCKET != 0,
                is_active: TransactionState::from_code(row.state) == Some(TransactionState::Active),
                is_exclusive: row.flags & TransactionEntry::LEASE != 0,
                completed_steps: row.completed_steps.get(),
                bytes_in_flight: row.bytes_in_flight.get(),
                age: span(row.age_millis.get()),
                since_progress: Some(row.millis_since_progress.get())
                    .filter(|&millis| millis != u32::MAX)
                    .map(span),
            })
        };
        Ok(rows.into_iter().filter_map(transaction).collect())
    }
}
