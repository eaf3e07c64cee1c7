//! How what a loop has read reaches the router.
//!
//! Each loop owns a few batches. A full one goes down the router's ring and comes back on the loop's own.
//! A loop with none left waits, so the rings drop nothing and one flood cannot fill them for the others.

use std::sync::Arc;
use std::time::Instant;

use crossbeam_channel::{Receiver, Sender};

use super::{PeerId, PeerInfo, Port};
use crate::net::{Arrival, Inbound, LinkError};

const BATCHES_PER_LOOP: usize = 4;
const FULL_BYTES: usize = 32 << 10;
const FULL_ENTRIES: usize = 512;

pub(crate) enum Entry {
    Connected(Box<(PeerInfo, Port)>),
    Arrived(Arrival),
    /// The port, which was full, may have room.
    Writable,
    /// The stream cannot be followed further. The port stays open for the router to say so.
    Oversized,
    Closed(Box<LinkError>),
}

#[derive(Default)]
pub(crate) struct Batch {
    pub inbound: Inbound,
    pub entries: Vec<(PeerId, Entry)>,
    /// When the loop woke to read the first entry.
    pub read_at: Option<Instant>,
}

/// A batch on its way to the router, which goes back to its loop when dropped.
pub(crate) struct PooledBatch {
    pub batch: Batch,
    home: Sender<Batch>,
}

impl Drop for PooledBatch {
    fn drop(&mut self) {
        // There is always room, and a loop that has ended needs nothing back.
        let _ = self.home.try_send(std::mem::take(&mut self.batch));
    }
}

/// The router, as a loop sees it.
pub(crate) trait Destination: Send + Sync {
    /// Routes on the calling thread, if the router is parked, its ring is empty, and waking it would not pay.
    fn try_route(&self, batch: &mut Batch) -> bool;

    /// Waits for room in the router's ring.
    fn enqueue(&self, pooled: PooledBatch);
}

/// A loop's end of the rings.
pub(super) struct Intake {
    batch: Batch,
    unused: usize,
    returned: Receiver<Batch>,
    home: Sender<Batch>,
    destination: Arc<dyn Destination>,
    woke_at: Option<Instant>,
}

impl Intake {
    pub(super) fn new(destination: Arc<dyn Destination>) -> Self {
        let (home, returned) = crossbeam_channel::bounded(BATCHES_PER_LOOP);
        Self {
            batch: Batch::default(),
            unused: BATCHES_PER_LOOP - 1,
            returned,
            home,
            destination,
            woke_at: None,
        }
    }

    /// Says when what is read next had arrived at the latest.
    pub(super) fn wake(&mut self, now: Instant) {
        self.woke_at = Some(now);
    }

    pub(super) fn inbound(&mut self) -> &mut Inbound {
        &mut self.batch.inbound
    }

    pub(super) fn push(&mut self, peer: PeerId, entry: Entry) {
        self.batch.entries.push((peer, entry));
    }

    /// Credits what was just read to `peer`, or forgets it if there is none yet.
    pub(super) fn claim(&mut self, peer: Option<PeerId>) {
        let Batch { inbound, entries, .. } = &mut self.batch;
        entries
            .extend(inbound.arrivals.drain(..).filter_map(|arrival| Some((peer?, Entry::Arrived(arrival)))));
    }

    /// The router locks ports, so the caller must hold none.
    pub(super) fn submit_if_full(&mut self) {
        if self.batch.inbound.buffer.filled() >= FULL_BYTES || self.batch.entries.len() >= FULL_ENTRIES {
            self.submit();
        }
    }

    /// The router locks ports, so the caller must hold none.
    pub(super) fn submit(&mut self) {
        self.batch.read_at = self.woke_at;
        if !(self.batch.entries.is_empty() || self.destination.try_route(&mut self.batch)) {
            self.destination
                .enqueue(PooledBatch { batch: std::mem::take(&mut self.batch), home: self.home.clone() });
            self.batch = self.returned.try_recv().unwrap_or_else(|_| match self.unused.checked_sub(1) {
                Some(unused) => {
                    self.unused = unused;
                    Batch::default()
                }
                None => self.returned.recv().unwrap_or_default(),
            });
        }
        self.batch.inbound.clear();
        self.batch.entries.clear();
    }
}
