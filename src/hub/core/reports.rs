//! What an agent reports of its buses. Each report costs the same however many channels a bus has.

use super::bus::{Buses, Stage};
use super::context::Context;
use super::peer::ChannelRef;
use crate::net::outbox::Flow;
use crate::net::server::PeerId;
use crate::wire::control::InterfaceStatus;
use crate::wire::extension::{Availability, ChannelState, LossReason, LossReport};
use crate::wire::settings::BusInfo;
use crate::wire::{Channel, MAX_INTERFACES, Origin};

pub(super) fn handle_state(agent: PeerId, state: ChannelState, buses: &mut Buses, cx: &mut Context) {
    if let Some(bus) = buses.on(ChannelRef { peer: agent, channel: state.channel }, &cx.peers) {
        let is_up = Availability::from_code(state.state) == Some(Availability::Online);
        bus.set_state(is_up, state.flags & ChannelState::CARRIES_FD != 0, cx);
    }
}

pub(super) fn handle_info(agent: PeerId, report: &BusInfo, buses: &mut Buses, cx: &mut Context) {
    if let Some(bus) = buses.on(ChannelRef { peer: agent, channel: report.channel }, &cx.peers) {
        bus.set_info((&report.info).into(), cx);
    }
}

pub(super) fn handle_paces(agent: PeerId, status: &InterfaceStatus, buses: &mut Buses, cx: &mut Context) {
    for pace in status.paces() {
        if let Some(bus) = buses.on(ChannelRef { peer: agent, channel: pace.channel }, &cx.peers) {
            bus.set_pace(pace, cx);
        }
    }
}

pub(super) fn handle_loss(agent: PeerId, report: LossReport, buses: &mut Buses, cx: &mut Context) {
    let bus = buses.on(ChannelRef { peer: agent, channel: report.channel }, &cx.peers);
    let (Some(bus), Some(reason)) = (bus, LossReason::from_code(report.reason)) else {
        cx.counters.ignored += 1;
        return;
    };
    let (reliable, frames) = (report.flags & LossReport::RELIABLE != 0, report.frames.get());
    if report.flags & LossReport::INJECTED == 0 {
        bus.lose_uplink(reason, reliable, frames, cx);
    } else {
        let flow = Flow { channel: report.channel, origin: Origin(report.origin), reliable };
        bus.lose_injections(flow, Stage::Sent, reason, frames, cx);
    }
}

/// The agent drops none of a bus's frames any more.
pub(super) fn handle_reliable(agent: PeerId, channel: Channel, buses: &mut Buses, cx: &mut Context) {
    if let Some(bus) = buses.on(ChannelRef { peer: agent, channel }, &cx.peers) {
        bus.confirm_reliable(cx);
    }
}

/// A PONG is all that another program's agent can confirm a reliable uplink with.
pub(super) fn handle_pong(agent: PeerId, buses: &mut Buses, cx: &mut Context) {
    (0..MAX_INTERFACES as u8).for_each(|channel| handle_reliable(agent, Channel(channel), buses, cx));
}
