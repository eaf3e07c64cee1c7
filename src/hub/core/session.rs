//! A peer's coming and going, and the dispatch of its control messages.

use std::time::Duration;

use super::peer::{Peer, Wait};
use super::{Action, Core};
use crate::net::server::{PeerId, PeerInfo};
use crate::net::{StallWatch, Transport};
use crate::wire::control::{
    Close, ErrorCode, ErrorReport, Hello, IfconfigReply, InterfaceStatus, List, NamedHello, Open, Ping,
    Register, Subscribe, VERSION, capability, role,
};
use crate::wire::extension::{ChannelState, Clock, LossReport, ReliableUplink, Welcome, Window};
use crate::wire::{self, Malformed, Message, Oversized};

pub(super) const HELLO_LIMIT: Duration = Duration::from_secs(5);
/// Local connections beyond `--max-peers`, so that an administrator can still get in and kick.
const SPARE_ADMIN_SLOTS: usize = 4;
/// Replies that a peer has not read.
pub(super) const MAX_CONTROL_BYTES: usize = 1 << 20;
/// Requests that wait behind one that is not answered yet.
const MAX_DEFERRED_BYTES: usize = 256 << 10;

impl Core {
    pub(crate) fn handle_connected(&mut self, id: PeerId, info: PeerInfo) {
        let spare = if info.transport == Transport::Unix { SPARE_ADMIN_SLOTS } else { 0 };
        let is_full = self.peers.by_id.len() >= self.settings.max_peers.saturating_add(spare);
        let peer = Peer::new(id, info, StallWatch::new(self.settings.max_frame_age), self.now);
        self.peers.by_id.insert(id, Box::new(peer));
        self.peers.in_order.insert(id);
        if is_full {
            return self.expel(id, ErrorCode::HubFull, "hub full");
        }
        self.stall.observe(self.now);
        self.wake_peer_at(id, self.now + HELLO_LIMIT);
    }

    /// The connection has ended, for the given cause.
    pub(crate) fn handle_closed(&mut self, id: PeerId, cause: &dyn std::fmt::Display) {
        if let Some(peer) = self.remove_peer(id) {
            let level = if peer.buses.is_empty() { log::Level::Debug } else { log::Level::Info };
            log::log!(level, "{peer} has gone: {cause}");
        }
    }

    pub(crate) fn handle_oversized(&mut self, id: PeerId) {
        self.expel(id, ErrorCode::Malformed, &Oversized.to_string());
    }

    /// Tells every peer that the hub is stopping, and closes it.
    pub(crate) fn shut_down(&mut self) {
        let reason = "the hub is stopping";
        for (peer, mut state) in std::mem::take(&mut self.peers).by_id {
            state.outbox.send(&ErrorReport::new(ErrorCode::Kicked, reason));
            let farewell = std::mem::take(state.outbox.control());
            self.actions.push_back(Action::Close { peer, farewell, reason: reason.to_owned() });
        }
    }

    /// Disconnects a peer, with an ERROR that says why.
    pub(super) fn expel(&mut self, id: PeerId, code: ErrorCode, detail: &str) {
        let Some(peer) = self.peers.get_mut(id) else { return };
        peer.outbox.send(&ErrorReport::new(code, detail));
        self.close(id, detail);
    }

    /// Disconnects a peer whose last control message has told it why.
    pub(super) fn close(&mut self, id: PeerId, reason: &str) {
        let Some(mut peer) = self.remove_peer(id) else { return };
        self.counters.expelled += 1;
        self.warnings.warn(self.now, format_args!("disconnected {peer}: {reason}"));
        let farewell = std::mem::take(peer.outbox.control());
        self.actions.push_back(Action::Close { peer: id, farewell, reason: reason.to_owned() });
    }

    fn remove_peer(&mut self, id: PeerId) -> Option<Box<Peer>> {
        // From here on nothing can reach the peer, so undoing its parts cannot come back to it.
        let mut peer = self.peers.by_id.remove(&id)?;
        self.peers.in_order.remove(&id);
        self.detach_agent(&mut peer);
        self.close_all_channels(&mut peer);
        Some(peer)
    }

    pub(super) fn handle_control(&mut self, id: PeerId, message: &[u8]) {
        if let Err(malformed) = self.dispatch(id, message) {
            self.expel(id, ErrorCode::Malformed, &malformed.to_string());
        }
        self.limit_control(id);
    }

    pub(super) fn limit_control(&mut self, id: PeerId) {
        let is_over = |peer: &mut Peer| {
            peer.outbox.control().len() > MAX_CONTROL_BYTES || peer.deferred.len() > MAX_DEFERRED_BYTES
        };
        if self.peers.get_mut(id).is_some_and(is_over) {
            self.expel(id, ErrorCode::Kicked, "too many requests or unread replies; read before asking more");
        }
    }

    fn dispatch(&mut self, id: PeerId, message: &[u8]) -> Result<(), Malformed> {
        let hub_time = self.hub_time();
        let Some(peer) = self.peers.touch(id) else { return Ok(()) };
        let is_extended = peer.is_extended();
        match (peer.role, wire::kind(message)) {
            (_, Ping::KIND) if Ping::is_reply(message) => self.handle_pong(id),
            (_, Ping::KIND) => Ping::encode_reply(peer.outbox.control()),
            (_, Clock::KIND) if is_extended => {
                let question = Clock::decode(message)?;
                peer.wall_clock.learn(question.hub_time.get(), question.wall_time.get(), hub_time);
                peer.outbox.send(&Clock { hub_time: hub_time.into(), ..question });
            }
            _ if peer.wait.is_some() => peer.deferred.extend_from_slice(message),
            (role::UNKNOWN, Hello::KIND) => self.handle_hello(id, message)?,
            (role::UNKNOWN, _) => self.expel(id, ErrorCode::Malformed, "the first message must be HELLO"),
            (role::CLIENT | role::ADMIN, List::KIND) => self.handle_list(id, List::decode(message)?),
            (role::CLIENT, Open::KIND) => self.handle_open(id, Open::decode(message)?),
            (role::CLIENT, Close::KIND) => self.handle_close(id, Close::decode(message)?.channel),
            (role::CLIENT, Subscribe::KIND) => self.handle_subscribe(id, Subscribe::decode_with(message)?),
            (role::AGENT, Register::KIND) => self.handle_register(id, Register::decode(message)?)?,
            (role::AGENT, InterfaceStatus::KIND) => self.handle_paces(id, &InterfaceStatus::decode(message)?),
            (role::AGENT, IfconfigReply::KIND) => self.handle_configured(id, IfconfigReply::decode(message)?),
            (role::AGENT, ChannelState::KIND) if is_extended => {
                self.handle_bus_state(id, ChannelState::decode(message)?)
            }
            (role::AGENT, LossReport::KIND) if is_extended => {
                self.handle_loss_report(id, LossReport::decode(message)?)
            }
            (role::AGENT, ReliableUplink::KIND) if is_extended => {
                self.handle_uplink_confirmed(id, ReliableUplink::decode(message)?.channel);
            }
            (role::AGENT, Window::KIND) if is_extended => {
                let window = Window::decode(message)?;
                peer.outbox.grant(window.channel, window.frames.get());
            }
            (role::ADMIN, _) => self.handle_admin(id, message)?,
            _ => drop(self.ignore(message)),
        }
        Ok(())
    }

    fn handle_hello(&mut self, id: PeerId, message: &[u8]) -> Result<(), Malformed> {
        let (NamedHello { hello, name }, revision) = NamedHello::decode_either(message)?;
        let (hub_time, is_over_limit) = (self.hub_time(), self.is_over_limit(id));
        let Some(peer) = self.peers.get_mut(id) else { return Ok(()) };
        let refusal = match hello.role {
            _ if hello.version != VERSION => Some((ErrorCode::Malformed, "this hub speaks only version 0")),
            role::ADMIN if peer.info.transport == Transport::Unix => None,
            role::ADMIN => Some((ErrorCode::RoleRejected, "the admin role needs the hub's unix socket")),
            role::AGENT | role::CLIENT => is_over_limit.then_some((ErrorCode::HubFull, "hub full")),
            _ => Some((ErrorCode::Malformed, "the role in HELLO must be 1, 2 or 3")),
        };
        if let Some((code, detail)) = refusal {
            self.expel(id, code, detail);
            return Ok(());
        }
        (peer.role, peer.revision, peer.capabilities) = (hello.role, revision, hello.capabilities.get());
        if hello.role != role::AGENT {
            peer.name = name.to_string();
        }
        if peer.can(capability::PACKED) {
            peer.outbox.pack_datagrams();
        }
        if peer.is_extended() {
            let max_frame_age_micros = (self.settings.max_frame_age.as_micros() as u64).into();
            peer.outbox.send(&Welcome {
                capabilities: capability::ALL.into(),
                hub_time: hub_time.into(),
                max_frame_age_micros,
            });
        }
        log::debug!("{peer} has connected");
        Ok(())
    }

    /// Whether the peer holds one of the slots that are kept for administrators.
    pub(super) fn is_over_limit(&self, id: PeerId) -> bool {
        let beyond = self.peers.by_id.len().saturating_sub(self.settings.max_peers);
        self.peers.in_order.iter().rev().take(beyond).any(|&newest| newest == id)
    }

    /// Ends a peer's wait, and gives what it was waiting for. Answer it, and then call `resume_requests`.
    pub(super) fn take_wait(&mut self, id: PeerId, is_awaited: impl FnOnce(&Wait) -> bool) -> Option<Wait> {
        self.peers.touch(id)?.wait.take_if(|wait| is_awaited(wait))
    }

    /// Handles the requests that came during a wait, until one of them waits again.
    pub(super) fn resume_requests(&mut self, id: PeerId) {
        let Some(peer) = self.peers.get_mut(id) else { return };
        let deferred = std::mem::take(&mut peer.deferred);
        wire::messages(&deferred).for_each(|message| self.handle_control(id, message));
    }
}
