//! The data plane: finds the bus that a peer's frames are from or for.

use std::time::Duration;

use super::bridging::Bridging;
use super::bus::{Buses, Run, Source};
use super::context::Context;
use super::invariant::Required;
use super::peer::{ChannelRef, Peer};
use crate::net::Lane;
use crate::net::server::PeerId;
use crate::wire::control::Role;
use crate::wire::extension::LossReason;
use crate::wire::{self, FrameView, frame_flag};

/// Routes some of an agent's frames from the start of `messages`, and tells how many bytes that was.
#[inline]
pub(super) fn route_uplink(
    id: PeerId,
    lane: Lane,
    messages: &[u8],
    is_stale: bool,
    buses: &mut Buses,
    bridging: &mut Bridging,
    cx: &mut Context,
) -> usize {
    let message = wire::messages(messages).next().unwrap_or(messages);
    let (Ok(first), Some(agent)) = (FrameView::parse(message), cx.peers.get(id).required()) else {
        cx.counters.ignored += 1;
        return message.len();
    };
    let Some(bus) = agent.bus(first.channel()).and_then(|bus| buses.get_mut(bus).required()) else {
        cx.counters.received += 1;
        cx.counters.unroutable += 1;
        return message.len();
    };
    let run = Run::new(agent, lane, first, messages, is_stale);
    match bus.deliver(&run, cx) {
        Source::Bus if bus.bridges_out > 0 => bridging.forward(bus.id, id, run.bytes, buses, cx),
        Source::Bridge(outlet) => bridging.groups.handle_echo(outlet, first, buses, cx),
        Source::Bus | Source::Other => {}
    }
    run.bytes.len()
}

/// Handles one FRAME from a client.
#[inline]
pub(super) fn route_injection(
    id: PeerId,
    lane: Lane,
    message: &[u8],
    buses: &mut Buses,
    bridging: &mut Bridging,
    cx: &mut Context,
) {
    let channel = FrameView::channel_of(message).map(|channel| ChannelRef { peer: id, channel });
    let target = channel.and_then(|channel| Some((channel, buses.on(channel, &cx.peers)?)));
    let Ok(frame) = FrameView::parse(message) else {
        cx.counters.ignored += 1;
        return target
            .into_iter()
            .for_each(|(channel, bus)| bus.tell_writer(channel, LossReason::Invalid, 1, cx));
    };
    cx.counters.received += 1;
    let is_on_own_lane = !matches!(lane, Lane::Reliable(channel) if channel != frame.channel());
    let (Some((channel, bus)), Some(peer)) = (target.filter(|_| is_on_own_lane), cx.peers.get(id)) else {
        cx.counters.unroutable += 1;
        return;
    };
    let age = injection_age(peer, frame, cx);
    if bus.is_group() {
        bridging.groups.handle_injection(bus.id, channel, frame, age, buses, cx);
    } else {
        bus.handle_injection(channel, frame, age, lane == Lane::Datagrams, cx);
    }
}

/// Our own clients stamp their frames. Another's are as old as the hub may have left them unread.
#[inline]
fn injection_age(peer: &Peer, frame: FrameView<'_>, cx: &Context) -> Duration {
    if peer.is_extended() && frame.has_flag(frame_flag::STAMPED) {
        Duration::from_micros(cx.clock.hub_time().saturating_sub(frame.timestamp()))
    } else {
        cx.clock.backlog().max(peer.client().map_or(Duration::ZERO, |client| client.backlog(cx.clock.now())))
    }
}

/// The sequence marks of a peer's datagrams show that some did not arrive.
pub(super) fn handle_gap(channel: ChannelRef, frames: u64, buses: &mut Buses, cx: &mut Context) {
    match (cx.peers.get(channel.peer).and_then(Peer::role), buses.on(channel, &cx.peers)) {
        (Some(Role::Agent), Some(bus)) => bus.lose_uplink(LossReason::Network, false, frames, cx),
        (_, bus) => {
            cx.counters.reported.add(LossReason::Network, frames);
            bus.into_iter().for_each(|bus| bus.tell_writer(channel, LossReason::Network, frames, cx));
        }
    }
}
