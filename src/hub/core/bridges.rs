//! Rules that copy one bus's frames to another.

use std::collections::BTreeMap;
use std::time::Duration;

use foldhash::HashMap;

use super::bus::{Bus, Buses, Injection, Token, Writer};
use super::context::{BridgeId, Context, Event};
use super::invariant::Required;
use crate::can::Filter;
use crate::hub::policy::{BridgeEnds, Change, unpinned_source};
use crate::net::server::PeerId;
use crate::wire::demand::{Demand, Interest};
use crate::wire::{self, FrameView, InterfaceId};

pub(super) struct Bridge {
    pub from: InterfaceId,
    pub to: InterfaceId,
    pub filters: Vec<Filter>,
    /// Frames that passed the filters. Those not dropped were forwarded, or are on their way.
    pub offered: u64,
    pub dropped: u64,
    token: Token,
}

#[derive(Default)]
pub(super) struct Bridges {
    by_id: HashMap<BridgeId, Bridge>,
    ids: BTreeMap<BridgeEnds, BridgeId>,
    by_source: HashMap<InterfaceId, Vec<BridgeId>>,
    last_id: u64,
}

impl Bridges {
    pub(super) fn new(buses: &mut Buses, cx: &Context) -> Self {
        let mut bridges = Self::default();
        cx.rules.policy().bridges.iter().for_each(|(ends, filters)| bridges.add(ends, filters, buses, cx));
        bridges
    }

    /// In the order of their ends.
    pub(super) fn iter(&self) -> impl Iterator<Item = (&BridgeEnds, &Bridge)> {
        self.ids.iter().filter_map(|(ends, id)| Some((ends, self.by_id.get(id).required()?)))
    }

    pub(super) fn handle_event(&mut self, event: &Event, buses: &mut Buses, cx: &mut Context) {
        match event {
            Event::RulesChanged(Change::AddBridge(ends, filters)) => {
                self.add(ends, filters, buses, cx);
                self.state_demands(ends, buses, cx);
            }
            Event::RulesChanged(Change::DeleteBridge(ends)) => {
                self.remove(ends, buses, cx);
                self.state_demands(ends, buses, cx);
            }
            Event::BusAttached(id) => {
                buses.get_mut(*id).into_iter().for_each(|bus| self.state_demand(bus, cx))
            }
            Event::BridgeLost(id, frames) => {
                if let Some(bridge) = self.by_id.get_mut(id) {
                    bridge.dropped = bridge.dropped.saturating_add(*frames);
                }
            }
            _ => {}
        }
    }

    fn state_demands(&self, ends: &BridgeEnds, buses: &mut Buses, cx: &mut Context) {
        for name in [&ends.from, &ends.to] {
            buses.find(name).into_iter().for_each(|bus| self.state_demand(bus, cx));
        }
    }

    /// Tells a bus what the bridges need of it.
    fn state_demand(&self, bus: &mut Bus, cx: &mut Context) {
        let mut demand = Demand::default();
        for bridge in self.by_source.get(&bus.id).into_iter().flatten().filter_map(|id| self.by_id.get(id)) {
            demand.add(Interest { filters: &bridge.filters, every_millis: 0, error_frames: false });
        }
        if bus.bridges_in > 0 {
            demand.mark_in_use();
        }
        bus.set_bridge_demand(demand, cx);
    }

    /// Adds a bridge, or gives an existing one new filters.
    fn add(&mut self, ends: &BridgeEnds, filters: &[Filter], buses: &mut Buses, cx: &Context) {
        if let Some(bridge) = self.ids.get(ends).and_then(|id| self.by_id.get_mut(id).required()) {
            bridge.filters = filters.to_vec();
            return;
        }
        let agent = ends.from.agent();
        if !cx.settings.require_known_agents && !cx.rules.policy().pins.contains_key(agent) {
            log::warn!("{}", unpinned_source(agent, &ends.to));
        }
        self.last_id += 1;
        let (id, to) = (BridgeId(self.last_id), buses.entry(&ends.to));
        to.bridges_in += 1;
        let (to, from) = (to.id, buses.entry(&ends.from));
        from.bridges_out += 1;
        let bridge = Bridge {
            from: from.id,
            to,
            filters: filters.to_vec(),
            offered: 0,
            dropped: 0,
            token: Token::default(),
        };
        self.by_source.entry(from.id).or_default().push(id);
        self.ids.insert(ends.clone(), id);
        self.by_id.insert(id, bridge);
    }

    fn remove(&mut self, ends: &BridgeEnds, buses: &mut Buses, cx: &mut Context) {
        let Some(id) = self.ids.remove(ends) else { return };
        let Some(Bridge { from, to, token, .. }) = self.by_id.remove(&id).required() else { return };
        self.by_source.retain(|_, ids| {
            ids.retain(|other| *other != id);
            !ids.is_empty()
        });
        if let Some(bus) = buses.get_mut(from).required() {
            bus.bridges_out -= 1;
        }
        if let Some(bus) = buses.get_mut(to).required() {
            bus.bridges_in -= 1;
            bus.remove_writer(Writer::Bridge(id), token, cx);
        }
        [from, to].into_iter().for_each(|bus| buses.prune(bus));
    }

    /// Offers valid frames that have never crossed a bridge to each bridge that starts at `source`.
    pub(super) fn forward(
        &mut self,
        source: InterfaceId,
        agent: PeerId,
        frames: &[u8],
        buses: &mut Buses,
        cx: &mut Context,
    ) {
        for &id in self.by_source.get(&source).required().into_iter().flatten() {
            let Some(bridge) = self.by_id.get_mut(&id).required() else { continue };
            let Some(target) = buses.get_mut(bridge.to).required() else { continue };
            let frames = wire::messages(frames).filter_map(|message| FrameView::parse(message).ok());
            for frame in frames.filter(|frame| Filter::any_passes(&bridge.filters, frame.word())) {
                let (writer, age) = (&Writer::Bridge(id), Some(uplink_age(agent, frame, cx)));
                let outcome = target.inject(Injection { frame, writer, token: &mut bridge.token, age }, cx);
                bridge.offered += 1;
                bridge.dropped = bridge.dropped.saturating_add(outcome.is_err().into());
            }
        }
    }
}

/// How long ago a frame was on its bus, as far as the hub can tell.
fn uplink_age(agent: PeerId, frame: FrameView<'_>, cx: &Context) -> Duration {
    match cx.peers.get(agent).filter(|peer| peer.is_extended()).and_then(|peer| peer.agent()) {
        // A datagram that has overtaken the first word of the clock may be of any age.
        Some(agent) => agent.wall_clock.age(frame.timestamp(), cx.clock.hub_time()).unwrap_or(Duration::MAX),
        None => cx.clock.backlog(),
    }
}
