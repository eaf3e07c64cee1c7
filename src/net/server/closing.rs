//! A bound on the connections that the hub has let go, and that are kept only to deliver its last message.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use super::{ServerCounters, count};

/// For all transports together. They no longer count towards `--max-peers`.
const MAX_CLOSING: u64 = 64;

/// The right of one connection to wait for its peer, given back on drop.
pub(super) struct ClosingSlot(Arc<ServerCounters>);

impl ClosingSlot {
    /// Without one, a connection sends what it can at once and ends.
    pub(super) fn take(counters: &Arc<ServerCounters>) -> Option<Self> {
        let slot = Self(counters.clone());
        if counters.closing.fetch_add(1, Ordering::Relaxed) < MAX_CLOSING {
            return Some(slot);
        }
        count(&counters.closed_at_once);
        None
    }
}

impl Drop for ClosingSlot {
    fn drop(&mut self) {
        self.0.closing.fetch_sub(1, Ordering::Relaxed);
    }
}
