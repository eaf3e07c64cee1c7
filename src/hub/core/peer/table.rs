//! All the peers: which have something to flush, which need a look later, and which are to be disconnected.

use std::cmp::Reverse;
use std::collections::{BTreeSet, BinaryHeap, VecDeque};
use std::time::Instant;

use foldhash::HashMap;

use super::{Client, Peer};
use crate::net::outbox::Outbox;
use crate::net::server::PeerId;
use crate::wire::Message;
use crate::wire::control::{ErrorCode, ErrorReport};

/// Replies that a peer has not read.
const MAX_CONTROL_BYTES: usize = 1 << 20;
/// Of those, what a peer that is disconnected still gets. Its connection keeps them outside every other limit.
const MAX_FAREWELL_BYTES: usize = 4 << 10;

/// A peer that is to be disconnected once the input in hand has been handled.
pub(in crate::hub::core) struct Expulsion {
    pub peer: PeerId,
    /// Its last control messages.
    pub farewell: Vec<u8>,
    pub reason: String,
}

struct Entry {
    peer: Peer,
    is_touched: bool,
    is_expelled: bool,
    /// Its live entry among the wake-ups.
    wake_at: Option<Instant>,
}

#[derive(Default)]
pub(in crate::hub::core) struct Peers {
    by_id: HashMap<PeerId, Box<Entry>>,
    in_order: BTreeSet<PeerId>,
    touched: VecDeque<PeerId>,
    expulsions: VecDeque<Expulsion>,
    /// Entries that a peer has since replaced are passed over.
    wakeups: BinaryHeap<Reverse<(Instant, PeerId)>>,
}

impl Peers {
    pub(crate) fn insert(&mut self, peer: Peer) {
        self.in_order.insert(peer.id);
        self.by_id
            .insert(peer.id, Box::new(Entry { peer, is_touched: false, is_expelled: false, wake_at: None }));
    }

    pub(crate) fn remove(&mut self, id: PeerId) -> Option<Peer> {
        self.in_order.remove(&id);
        self.by_id.remove(&id).map(|entry| entry.peer)
    }

    pub(crate) fn len(&self) -> usize {
        self.by_id.len()
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.by_id.is_empty()
    }

    /// Oldest first.
    pub(crate) fn ids(&self) -> &BTreeSet<PeerId> {
        &self.in_order
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = &Peer> {
        self.in_order.iter().filter_map(|&id| self.get(id))
    }

    #[inline]
    pub(crate) fn get(&self, id: PeerId) -> Option<&Peer> {
        self.by_id.get(&id).map(|entry| &entry.peer)
    }

    /// For a change that queues nothing.
    #[inline]
    pub(crate) fn get_mut(&mut self, id: PeerId) -> Option<&mut Peer> {
        self.by_id.get_mut(&id).map(|entry| &mut entry.peer)
    }

    /// The peer, which will be flushed at the end of the batch; `None` if it has gone or is being expelled.
    #[inline]
    pub(crate) fn touch(&mut self, id: PeerId) -> Option<&mut Peer> {
        let entry = self.by_id.get_mut(&id).filter(|entry| !entry.is_expelled)?;
        if !std::mem::replace(&mut entry.is_touched, true) {
            self.touched.push_back(id);
        }
        Some(&mut entry.peer)
    }

    pub(crate) fn touch_client(&mut self, id: PeerId) -> Option<(&mut Client, &mut Outbox)> {
        self.touch(id)?.client_mut()
    }

    /// Queues a control message for a peer, if it is still there.
    pub(crate) fn send(&mut self, id: PeerId, message: &impl Message) {
        if let Some(peer) = self.touch(id) {
            peer.outbox.send(message);
        }
    }

    pub(crate) fn poll_touched(&mut self) -> Option<PeerId> {
        self.touched.pop_front()
    }

    /// The peer, for flushing. Touching it from now on has it flushed again.
    pub(crate) fn untouch(&mut self, id: PeerId) -> Option<&mut Peer> {
        let entry = self.by_id.get_mut(&id)?;
        entry.is_touched = false;
        Some(&mut entry.peer)
    }

    /// Has a peer disconnected, with an ERROR that says why.
    pub(crate) fn expel(&mut self, id: PeerId, code: ErrorCode, detail: &str) {
        self.expel_with(id, &ErrorReport::new(code, detail), detail);
    }

    /// Has a peer disconnected after `last`. `reason` is for the log. Only the first expulsion of a peer counts.
    pub(crate) fn expel_with(&mut self, id: PeerId, last: &impl Message, reason: &str) {
        if let Some(entry) = self.by_id.get_mut(&id).filter(|entry| !entry.is_expelled) {
            entry.is_expelled = true;
            let mut farewell = entry.peer.outbox.take_control(MAX_FAREWELL_BYTES);
            last.encode(&mut farewell);
            self.expulsions.push_back(Expulsion { peer: id, farewell, reason: reason.to_owned() });
        }
    }

    /// Expels a peer that asks more than it reads.
    pub(crate) fn limit_control(&mut self, id: PeerId) {
        let is_over =
            |peer: &mut Peer| peer.outbox.control().len() > MAX_CONTROL_BYTES || peer.requests.is_overfull();
        if self.get_mut(id).is_some_and(is_over) {
            self.expel(id, ErrorCode::Kicked, "too many requests or unread replies; read before asking more");
        }
    }

    #[inline]
    pub(crate) fn poll_expulsion(&mut self) -> Option<Expulsion> {
        self.expulsions.pop_front()
    }

    /// Has a peer flushed at `due` or earlier. Only the earliest time is kept, so each flush must ask again.
    pub(crate) fn wake_at(&mut self, id: PeerId, due: Instant) {
        if let Some(entry) = self.by_id.get_mut(&id).filter(|entry| entry.wake_at.is_none_or(|at| due < at)) {
            entry.wake_at = Some(due);
            self.wakeups.push(Reverse((due, id)));
        }
    }

    pub(crate) fn next_wake(&self) -> Option<Instant> {
        self.wakeups.peek().map(|Reverse((due, _))| *due)
    }

    /// Touches the peers whose time has come.
    pub(crate) fn wake(&mut self, now: Instant) {
        while let Some(&Reverse((due, id))) = self.wakeups.peek().filter(|Reverse((due, _))| *due <= now) {
            self.wakeups.pop();
            if self.by_id.get_mut(&id).is_some_and(|entry| entry.wake_at.take_if(|at| *at == due).is_some()) {
                self.touch(id);
            }
        }
    }
}
