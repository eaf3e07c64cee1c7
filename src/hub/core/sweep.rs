//! A round of all the peers, once a second.

use std::time::{Duration, Instant};

use super::context::Context;
use super::peer::RoleState;
use crate::net::server::PeerId;
use crate::wire::control::{ErrorCode, Ping};

const PERIOD: Duration = Duration::from_secs(1);
/// The sweep pauses after this many peers, so that it never holds up frames for long.
const STEP_PEERS: usize = 256;
const STEP_PAUSE: Duration = Duration::from_millis(5);
/// A queue's memory is freed after it has been idle for this many rounds or more.
const ROUNDS_PER_RELEASE: u64 = 10;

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

    pub(super) fn next_wake(&self, cx: &Context) -> Option<Instant> {
        (!cx.peers.is_empty()).then_some(self.due)
    }

    pub(super) fn handle_timeouts(&mut self, cx: &mut Context) {
        let now = cx.clock.now();
        if now < self.due {
            return;
        }
        if self.next_peer == PeerId(0) {
            self.began_at = now;
        }
        for _ in 0..STEP_PEERS {
            let Some(&id) = cx.peers.ids().range(self.next_peer..).next() else {
                *self = Self { rounds: self.rounds + 1, ..Self::new(self.began_at + PERIOD) };
                return;
            };
            self.next_peer = PeerId(id.0 + 1);
            self.visit(id, cx);
        }
        self.due = now + STEP_PAUSE;
    }

    fn visit(&self, id: PeerId, cx: &mut Context) {
        let (now, Some(peer)) = (cx.clock.now(), cx.peers.get_mut(id)) else { return };
        if self.rounds.is_multiple_of(ROUNDS_PER_RELEASE) {
            peer.outbox.sweep();
        }
        let is_extended = peer.is_extended();
        match &mut peer.state {
            // After a stall of our own, silence says nothing about the peer.
            RoleState::Agent(agent) if cx.clock.backlog() > Duration::ZERO => agent.link.heard_at = now,
            RoleState::Agent(agent) if is_extended && agent.link.is_silent(now) => {
                return cx.peers.expel(id, ErrorCode::Kicked, "the agent has gone silent");
            }
            // A paused client's questions go unread, and it must not take that for a dead hub.
            RoleState::Client(client)
                if is_extended && client.is_paused() && peer.outbox.control().is_empty() =>
            {
                Ping::encode_reply(peer.outbox.control());
            }
            _ => {}
        }
        // A flush measures an agent's link, and another program's agent may be sent nothing for hours.
        let is_unmeasured = self.rounds.is_multiple_of(ROUNDS_PER_RELEASE)
            && peer.agent().is_some_and(|agent| agent.link.needs_measuring());
        // Frames that wait for a blocked connection are counted when they go stale, not when it returns.
        if !peer.outbox.is_empty() || is_unmeasured {
            cx.peers.touch(id);
        }
    }
}
