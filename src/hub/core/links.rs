//! What our own agents say to keep their links cheap: confirmations of demand, traffic, their path, and blocks.

use super::bridging::Bridging;
use super::bus::Buses;
use super::context::Context;
use super::frames;
use super::peer::{ChannelRef, Link, Peer, RoleState};
use crate::net::Lane;
use crate::net::blocks::Block;
use crate::net::server::PeerId;
use crate::wire::demand::{AgentPath, BusTraffic, DemandAck, TrafficHead};
use crate::wire::{self, Malformed, Message, ReadBuffer};

pub(super) fn handles(kind: u8) -> bool {
    matches!(kind, DemandAck::KIND | TrafficHead::KIND | AgentPath::KIND)
}

fn link(agent: PeerId, cx: &mut Context) -> Option<&mut Link> {
    if let RoleState::Agent(agent) = &mut cx.peers.get_mut(agent)?.state {
        Some(&mut agent.link)
    } else {
        None
    }
}

pub(super) fn handle_message(
    peer: PeerId,
    message: &[u8],
    buses: &mut Buses,
    cx: &mut Context,
) -> Result<(), Malformed> {
    match wire::kind(message) {
        DemandAck::KIND => {
            let bus = buses.on(ChannelRef { peer, channel: DemandAck::decode(message)?.channel }, &cx.peers);
            bus.into_iter().for_each(|bus| bus.confirm_demand(cx));
        }
        TrafficHead::KIND => {
            let Some(period) = link(peer, cx).map(|link| link.report_period()) else { return Ok(()) };
            for &BusTraffic { channel, withheld } in BusTraffic::decode_all(message)? {
                let bus = buses.on(ChannelRef { peer, channel }, &cx.peers);
                bus.into_iter()
                    .for_each(|bus| bus.traffic.count_withheld(withheld.get(), period, cx.clock.now()));
            }
        }
        _ => handle_path(peer, AgentPath::decode(message)?, buses, cx),
    }
    Ok(())
}

/// Channels that are open already hear only of the first, so that repeating it costs nothing.
fn handle_path(agent: PeerId, path: AgentPath, buses: &mut Buses, cx: &mut Context) {
    if link(agent, cx).is_some_and(|link| link.path.replace(path).is_none()) {
        let served: Vec<_> = cx.peers.get(agent).into_iter().flat_map(Peer::buses).collect();
        for bus in served.into_iter().filter_map(|(_, bus)| buses.get(bus)) {
            bus.readers().iter().for_each(|reader| reader.tell_path(agent, cx));
        }
    }
}

/// Routes the frames of a block. If it was long on its way, lossy readers are told of a loss instead.
pub(super) fn route_block(
    id: PeerId,
    block: &Block,
    buffer: &ReadBuffer,
    buses: &mut Buses,
    bridging: &mut Bridging,
    cx: &mut Context,
) {
    let Some(Peer { state: RoleState::Agent(agent), outbox, .. }) = cx.peers.touch(id) else { return };
    let lateness = block.head.lateness(cx.clock.hub_time());
    agent.link.heard_at = cx.clock.now();
    agent.link.handle_block(block.weight, lateness, outbox);
    cx.peers.limit_control(id);
    let (mut rest, is_stale) = (buffer.get(block.frames.clone()), lateness > cx.settings.max_frame_age);
    while !rest.is_empty() {
        rest = &rest[frames::route_uplink(id, Lane::Main, rest, is_stale, buses, bridging, cx)..];
    }
}
