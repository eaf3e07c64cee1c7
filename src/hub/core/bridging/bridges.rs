//! Rules that copy one bus's frames to another.

use std::collections::BTreeMap;

use foldhash::HashMap;

use super::{Outlet, add_source, remove_source, uplink_age};
use crate::can::Filter;
use crate::hub::core::bus::Buses;
use crate::hub::core::context::{BridgeId, Context, Event};
use crate::hub::core::invariant::Required;
use crate::hub::policy::{BridgeEnds, Change};
use crate::net::server::PeerId;
use crate::wire::demand::Interest;
use crate::wire::{self, FrameView, InterfaceId};

pub(in crate::hub::core) struct Bridge {
    pub from: InterfaceId,
    pub filters: Vec<Filter>,
    /// Frames that passed the filters. Those not dropped were forwarded, or are on their way.
    pub offered: u64,
    pub dropped: u64,
    outlet: Outlet,
}

impl Bridge {
    pub(crate) fn to(&self) -> InterfaceId {
        self.outlet.bus
    }
}

#[derive(Default)]
pub(in crate::hub::core) struct Bridges {
    by_id: HashMap<BridgeId, Bridge>,
    ids: BTreeMap<BridgeEnds, BridgeId>,
    by_source: HashMap<InterfaceId, Vec<BridgeId>>,
}

impl Bridges {
    pub(super) fn new(buses: &mut Buses, cx: &mut Context) -> Self {
        let mut bridges = Self::default();
        cx.rules
            .policy()
            .bridges
            .clone()
            .iter()
            .for_each(|(ends, filters)| bridges.add(ends, filters, buses, cx));
        bridges
    }

    /// In the order of their ends.
    pub(crate) fn iter(&self) -> impl Iterator<Item = (&BridgeEnds, &Bridge)> {
        self.ids.iter().filter_map(|(ends, id)| Some((ends, self.by_id.get(id).required()?)))
    }

    fn starting_at(&self, source: InterfaceId) -> impl Iterator<Item = &Bridge> {
        self.by_source.get(&source).into_iter().flatten().filter_map(|id| self.by_id.get(id).required())
    }

    pub(super) fn interests(&self, source: InterfaceId) -> impl Iterator<Item = Interest<'_>> {
        self.starting_at(source).map(|bridge| Interest {
            filters: &bridge.filters,
            every_millis: 0,
            error_frames: false,
        })
    }

    /// Whether a frame with this identifier word goes from one bus to the other.
    pub(super) fn carries(&self, source: InterfaceId, target: InterfaceId, word: u32) -> bool {
        self.starting_at(source)
            .any(|bridge| bridge.to() == target && Filter::any_passes(&bridge.filters, word))
    }

    pub(super) fn handle_event(&mut self, event: &Event, buses: &mut Buses, cx: &mut Context) {
        match event {
            Event::RulesChanged(Change::AddBridge(ends, filters)) => self.add(ends, filters, buses, cx),
            Event::RulesChanged(Change::DeleteBridge(ends)) => self.remove(ends, buses, cx),
            Event::BridgeLost(id, _, frames) => {
                if let Some(bridge) = self.by_id.get_mut(id) {
                    bridge.dropped = bridge.dropped.saturating_add(*frames);
                }
            }
            _ => {}
        }
    }

    /// Adds a bridge, or gives an existing one new filters.
    fn add(&mut self, ends: &BridgeEnds, filters: &[Filter], buses: &mut Buses, cx: &mut Context) {
        if let Some(bridge) = self.ids.get(ends).and_then(|id| self.by_id.get_mut(id).required()) {
            bridge.filters = filters.to_vec();
            return cx.events.push_back(Event::BridgingChanged(bridge.from));
        }
        let (outlet, from) = (Outlet::open(&ends.to, buses, cx), add_source(&ends.from, &ends.to, buses, cx));
        self.by_source.entry(from).or_default().push(outlet.id);
        self.ids.insert(ends.clone(), outlet.id);
        self.by_id
            .insert(outlet.id, Bridge { from, filters: filters.to_vec(), offered: 0, dropped: 0, outlet });
    }

    fn remove(&mut self, ends: &BridgeEnds, buses: &mut Buses, cx: &mut Context) {
        let Some(id) = self.ids.remove(ends) else { return };
        let Some(Bridge { from, outlet, .. }) = self.by_id.remove(&id).required() else { return };
        self.by_source.retain(|_, ids| {
            ids.retain(|other| *other != id);
            !ids.is_empty()
        });
        remove_source(from, buses, cx);
        outlet.close(buses, cx);
    }

    pub(super) fn forward(
        &mut self,
        source: InterfaceId,
        agent: PeerId,
        frames: &[u8],
        buses: &mut Buses,
        cx: &mut Context,
    ) {
        for id in self.by_source.get(&source).into_iter().flatten() {
            let Some(bridge) = self.by_id.get_mut(id).required() else { continue };
            let frames = wire::messages(frames).filter_map(|message| FrameView::parse(message).ok());
            for frame in frames.filter(|frame| Filter::any_passes(&bridge.filters, frame.word())) {
                let outcome = bridge.outlet.inject(frame, uplink_age(agent, frame, cx), buses, cx);
                bridge.offered += 1;
                bridge.dropped = bridge.dropped.saturating_add(outcome.is_err().into());
            }
        }
    }
}
