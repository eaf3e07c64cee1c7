//! The totals of the whole hub.

use crate::wire::extension::LossCounts;

#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct Counters {
    /// Valid frames from any peer.
    pub received: u64,
    /// Deliveries, one for each frame and each channel or bus that it is for. Each waits, or is in one of the
    /// next two counts.
    pub offered: u64,
    /// Deliveries handed to a peer's connection.
    pub forwarded: u64,
    /// Deliveries that the hub dropped.
    pub dropped: LossCounts,
    /// Frames lost elsewhere, as agents and sequence marks tell.
    pub reported: LossCounts,
    /// Valid frames on a channel that nobody has open.
    pub unroutable: u64,
    /// Messages passed over as malformed, unknown, or wrong for the peer's role.
    pub ignored: u64,
    /// Peers that the hub refused or disconnected.
    pub expelled: u64,
    /// QUIC packets that the kernel dropped before the hub could read them.
    pub dropped_packets: u64,
    pub transactions: TransactionCounts,
}

/// ISO-TP sockets count too, with each message as a step.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct TransactionCounts {
    pub granted: u64,
    pub done: u64,
    pub aborted: u64,
    /// By the hub or by an agent.
    pub refused: u64,
    /// Of those that have ended.
    pub steps: u64,
}
