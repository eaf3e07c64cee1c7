//! The hub's own copying between buses: one-way bridges, and groups.

mod bridges;
mod groups;
mod receipts;
mod requests;

use std::time::Duration;

pub(super) use self::bridges::Bridges;
pub(super) use self::groups::{Group, Groups};
pub(super) use self::requests::Checker;
use super::bus::{Buses, Injection, Token, Writer};
use super::context::{BridgeId, Context, Event};
use super::invariant::Required;
use crate::hub::policy::unpinned_source;
use crate::net::server::PeerId;
use crate::wire::demand::Demand;
use crate::wire::extension::LossReason;
use crate::wire::{BusName, FrameView, InterfaceId};

pub(super) struct Bridging {
    pub bridges: Bridges,
    pub groups: Groups,
}

impl Bridging {
    pub(super) fn new(buses: &mut Buses, cx: &mut Context) -> Self {
        Self { bridges: Bridges::new(buses, cx), groups: Groups::new(buses, cx) }
    }

    pub(super) fn handle_event(&mut self, event: &Event, buses: &mut Buses, cx: &mut Context) {
        self.bridges.handle_event(event, buses, cx);
        self.groups.handle_event(event, buses, cx);
        if let Event::BusAttached(id) | Event::BridgingChanged(id) = *event
            && let Some(bus) = buses.get_mut(id)
        {
            let mut demand = Demand::default();
            self.bridges
                .interests(id)
                .chain(self.groups.interests(id))
                .for_each(|interest| _ = demand.add(interest));
            if bus.bridges_in > 0 {
                demand.mark_in_use();
            }
            bus.set_bridge_demand(demand, cx);
        }
    }

    /// Passes on valid frames of `source` that have never crossed a bridge.
    pub(super) fn forward(
        &mut self,
        source: InterfaceId,
        agent: PeerId,
        frames: &[u8],
        buses: &mut Buses,
        cx: &mut Context,
    ) {
        self.bridges.forward(source, agent, frames, buses, cx);
        self.groups.forward(source, agent, frames, &self.bridges, buses, cx);
    }
}

/// One of the hub's own writers on a bus, which it keeps in the catalogue until it is closed.
struct Outlet {
    id: BridgeId,
    bus: InterfaceId,
    token: Token,
}

impl Outlet {
    fn open(name: &BusName, buses: &mut Buses, cx: &mut Context) -> Self {
        let bus = buses.entry(name);
        bus.bridges_in += 1;
        cx.events.push_back(Event::BridgingChanged(bus.id));
        Self { id: cx.new_bridge_id(), bus: bus.id, token: Token::default() }
    }

    fn inject(
        &mut self,
        frame: FrameView<'_>,
        age: Duration,
        buses: &mut Buses,
        cx: &mut Context,
    ) -> Result<(), LossReason> {
        let injection =
            Injection { frame, writer: &Writer::Bridge(self.id), token: &mut self.token, age: Some(age) };
        buses.get_mut(self.bus).required().ok_or(LossReason::Offline)?.inject(injection, cx)
    }

    /// Its queued frames go with it.
    fn close(self, buses: &mut Buses, cx: &mut Context) {
        if let Some(bus) = buses.get_mut(self.bus).required() {
            bus.bridges_in -= 1;
            bus.remove_writer(Writer::Bridge(self.id), self.token, cx);
        }
        cx.events.push_back(Event::BridgingChanged(self.bus));
    }
}

/// Has a bus's frames offered to `Bridging::forward`, for `target`.
fn add_source(name: &BusName, target: &BusName, buses: &mut Buses, cx: &mut Context) -> InterfaceId {
    if !cx.settings.require_known_agents && !cx.rules.policy().pins.contains_key(name.agent()) {
        log::warn!("{}", unpinned_source(name.agent(), target));
    }
    let bus = buses.entry(name);
    bus.bridges_out += 1;
    cx.events.push_back(Event::BridgingChanged(bus.id));
    bus.id
}

fn remove_source(id: InterfaceId, buses: &mut Buses, cx: &mut Context) {
    buses.get_mut(id).required().into_iter().for_each(|bus| bus.bridges_out -= 1);
    cx.events.push_back(Event::BridgingChanged(id));
}

/// How long ago a frame was on its bus, as far as the hub can tell.
fn uplink_age(agent: PeerId, frame: FrameView<'_>, cx: &Context) -> Duration {
    match cx.peers.get(agent).filter(|peer| peer.is_extended()).and_then(|peer| peer.agent()) {
        // A datagram that has overtaken the first word of the clock may be of any age.
        Some(agent) => agent.wall_clock.age(frame.timestamp(), cx.clock.hub_time()).unwrap_or(Duration::MAX),
        None => cx.clock.backlog(),
    }
}
