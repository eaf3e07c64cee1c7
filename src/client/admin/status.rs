//! The hub's own counters.

use super::{Admin, Error, TransactionTotals};
use crate::client::LossReason;
use crate::wire::Message;
use crate::wire::admin::{self, LongStatusReply, StatusReply};
use crate::wire::control::capability;
use crate::wire::extension::{DropEntry, Drops};

/// What a hub holds now, and the frames that it has handled since its start.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct Status {
    /// Connections of every role.
    pub peers: u32,
    /// Those of agents.
    pub agents: u32,
    /// Those of clients.
    pub clients: u32,
    /// Buses on offer.
    pub interfaces: u32,
    /// Frames that came in.
    pub received: u64,
    /// Copies that went out.
    pub forwarded: u64,
    /// Frames that the hub dropped.
    pub dropped: u64,
    /// Frames that had nowhere to go.
    pub unroutable: u64,
    /// QUIC packets that the kernel dropped before the hub could read them.
    pub dropped_packets: u32,
    /// All zeros if the hub is too old for transactions.
    pub transactions: TransactionTotals,
}

/// The frames that were lost for one reason.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct Losses {
    /// Why.
    pub reason: LossReason,
    /// Dropped by the hub itself.
    pub by_hub: u64,
    /// Lost elsewhere, as far as the hub knows.
    pub elsewhere: u64,
}

impl Admin {
    /// The hub's counters.
    pub fn status(&mut self) -> Result<Status, Error> {
        let message = self.connection.ask(&admin::Status {}, StatusReply::KIND)?;
        let (reply, long) =
            (StatusReply::decode(&message)?, LongStatusReply::decode(&message).unwrap_or_default());
        Ok(Status {
            peers: reply.peers.into(),
            agents: reply.agents.into(),
            clients: reply.clients.into(),
            interfaces: reply.interfaces.into(),
            received: reply.received.get(),
            forwarded: reply.forwarded.get(),
            dropped: reply.dropped.get(),
            unroutable: reply.unroutable.get(),
            dropped_packets: reply.dropped_packets.get(),
            transactions: TransactionTotals {
                granted: long.granted.get(),
                done: long.done.get(),
                aborted: long.aborted.get(),
                refused: long.refused.get(),
                steps: long.steps.get(),
                dropped_for_lease: long.dropped_for_lease.get(),
            },
        })
    }

    /// Lost frames by reason. It is empty if the hub is another program.
    pub fn losses(&mut self) -> Result<Vec<Losses>, Error> {
        if !self.connection.has(capability::EXTENDED) {
            return Ok(Vec::new());
        }
        let rows: Vec<DropEntry> =
            self.connection.table(|offset| Drops { offset: offset.into(), reserved: [0; 2] })?;
        let known = |row: DropEntry| {
            let reason = LossReason::from_code(row.reason)?;
            Some(Losses { reason, by_hub: row.dropped.get(), elsewhere: row.reported.get() })
        };
        Ok(rows.into_iter().filter_map(known).collect())
    }
}
