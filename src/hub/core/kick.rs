//! An administrator disconnects a peer.

use super::agents::Agents;
use super::context::{Context, Event};
use crate::net::server::PeerId;
use crate::wire::admin::{Kick, KickPeer, PlainReply, ReplyStatus};
use crate::wire::control::ErrorCode;
use crate::wire::{self, Malformed, Message};

/// Handles KICK, which names an agent, or KICK_PEER, which numbers any peer.
pub(super) fn handle_request(
    admin: PeerId,
    message: &[u8],
    agents: &Agents,
    cx: &mut Context,
) -> Result<(), Malformed> {
    let target = if wire::kind(message) == Kick::KIND {
        Kick::decode(message)?.agent.get().and_then(|name| agents.find(name))
    } else {
        let short = KickPeer::decode(message)?.id.get();
        cx.peers.ids().iter().copied().find(|peer| peer.short() == short)
    };
    if let Some(admin) = cx.peers.touch(admin) {
        let status = if target.is_some() { ReplyStatus::Ok } else { ReplyStatus::Refused };
        PlainReply::encode(wire::kind(message), status, admin.outbox.control());
    }
    if let Some(peer) = target.and_then(|id| cx.peers.get(id)) {
        cx.events.push_back(Event::Kicked(peer.id, peer.info.fingerprint));
        cx.peers.expel(peer.id, ErrorCode::Kicked, "kicked by the administrator");
    }
    Ok(())
}
