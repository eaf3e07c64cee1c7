//! What the hub does because time has passed.

use std::cmp::Reverse;
use std::time::{Duration, Instant};

use super::Core;
use super::peer::Wait;
use super::session::HELLO_LIMIT;
use crate::base::clock::earliest;
use crate::net::server::PeerId;
use crate::wire::InterfaceId;
use crate::wire::control::{ErrorCode, Ping, role};

/// Our agents speak every second, so one that has not for this long is gone or hung.
const AGENT_SILENCE: Duration = Duration::from_secs(8);
const SWEEP_PERIOD: Duration = Duration::from_secs(1);
/// The sweep pauses after this many peers, so that it never holds up frames for long.
const SWEEP_STEP_PEERS: usize = 256;
const SWEEP_STEP_PAUSE: Duration = Duration::from_millis(5);
/// A queue's memory is freed after it has been idle for this many sweeps or more.
const SWEEPS_PER_RELEASE: u64 = 10;

/// A round of all the peers, once a second.
pub(super) struct Sweep {
    due: Instant,
    began_at: Instant,
    next_peer: PeerId,
    rounds: u64,
}

impl Sweep {
    pub(super) fn new(now: Instant) -> Self {
        Self { due: now, began_at: now, next_peer: PeerId(0), rounds: 0 }
    }
}

impl Core {
    /// Sets the time for the inputs that follow. Call it before each batch of them.
    pub(crate) fn advance(&mut self, now: Instant) {
        self.now = self.now.max(now);
        if self.peers.by_id.is_empty() {
            self.stall.rest();
        } else {
            self.stall.observe(self.now);
        }
    }

    /// When `handle_timeouts` next has work.
    pub(crate) fn next_wake(&self) -> Option<Instant> {
        let sweep = (!self.peers.by_id.is_empty()).then_some(self.sweep.due);
        earliest([self.wakeups.peek().map(|Reverse((due, _))| *due), sweep, self.stall.next_wake()])
    }

    pub(crate) fn handle_timeouts(&mut self) {
        while let Some(&Reverse((due, id))) = self.wakeups.peek().filter(|Reverse((due, _))| *due <= self.now)
        {
            self.wakeups.pop();
            if self.peers.get_mut(id).is_some_and(|peer| peer.wake_at.take_if(|at| *at == due).is_some()) {
                self.look_at(id);
            }
        }
        if self.now >= self.sweep.due {
            self.sweep_some();
        }
    }

    pub(super) fn wake_peer_at(&mut self, id: PeerId, due: Instant) {
        if let Some(peer) = self.peers.get_mut(id).filter(|peer| peer.wake_at.is_none_or(|at| due < at)) {
            peer.wake_at = Some(due);
            self.wakeups.push(Reverse((due, id)));
        }
    }

    /// Makes a peer's further requests wait for `wait`.
    pub(super) fn begin_wait(&mut self, id: PeerId, wait: Wait) {
        if let Some(deadline) = wait.deadline() {
            self.wake_peer_at(id, deadline);
        }
        if let Some(peer) = self.peers.get_mut(id) {
            peer.wait = Some(wait);
        }
    }

    /// Flushes a peer, and acts on its deadline if that has come.
    fn look_at(&mut self, id: PeerId) {
        self.peers.touch(id);
        let Some(peer) = self.peers.get(id) else { return };
        let deadline = match &peer.wait {
            _ if peer.role == role::UNKNOWN => Some(peer.connected_at + HELLO_LIMIT),
            wait => wait.as_ref().and_then(Wait::deadline),
        };
        match (deadline, &peer.wait) {
            (None, _) => {}
            (Some(deadline), _) if deadline > self.now => self.wake_peer_at(id, deadline),
            (_, Some(Wait::ReliableOpen { request, .. })) => {
                let bus = InterfaceId(request.interface.get());
                self.handle_open_overdue(id, bus);
            }
            (_, Some(Wait::Configure { ticket, .. })) => {
                let ticket = *ticket;
                self.abandon_configure(id, ticket);
            }
            _ if self.is_over_limit(id) => self.expel(id, ErrorCode::HubFull, "hub full"),
            _ => self.expel(id, ErrorCode::HelloTimeout, "no HELLO within 5 s"),
        }
    }

    fn sweep_some(&mut self) {
        if self.sweep.next_peer == PeerId(0) {
            self.sweep.began_at = self.now;
        }
        for _ in 0..SWEEP_STEP_PEERS {
            let Some(&id) = self.peers.in_order.range(self.sweep.next_peer..).next() else {
                self.sweep =
                    Sweep { rounds: self.sweep.rounds + 1, ..Sweep::new(self.sweep.began_at + SWEEP_PERIOD) };
                return;
            };
            self.sweep.next_peer = PeerId(id.0 + 1);
            self.sweep_peer(id);
        }
        self.sweep.due = self.now + SWEEP_STEP_PAUSE;
    }

    fn sweep_peer(&mut self, id: PeerId) {
        // After a stall of our own, silence says nothing about the peer.
        let has_stalled = self.stall.backlog(self.now) > Duration::ZERO;
        let Some(peer) = self.peers.get_mut(id) else { return };
        if has_stalled {
            peer.heard_at = self.now;
        }
        if self.sweep.rounds.is_multiple_of(SWEEPS_PER_RELEASE) {
            peer.outbox.sweep();
        }
        // A paused client's questions go unread, and it must not take that for a dead hub.
        if peer.is_extended() && peer.paused_since.is_some() && peer.outbox.control().is_empty() {
            Ping::encode_reply(peer.outbox.control());
        }
        if peer.role == role::AGENT && peer.is_extended() && self.now > peer.heard_at + AGENT_SILENCE {
            self.expel(id, ErrorCode::Kicked, "the agent has gone silent");
        } else if !peer.outbox.is_empty() {
            // Frames that wait for a blocked connection are counted when they go stale, not when it returns.
            self.peers.touch(id);
        }
    }
}
