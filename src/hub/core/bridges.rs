//! Rules that copy one bus's frames to another.

use std::sync::Arc;
use std::time::Duration;

use super::Core;
use super::injection::Injection;
use super::origins::Writer;
use crate::can::Filter;
use crate::hub::policy::BridgeEnds;
use crate::net::server::PeerId;
use crate::wire::extension::LossReason;
use crate::wire::{self, FrameView, InterfaceId, Origin};

pub(super) struct Bridge {
    pub from: InterfaceId,
    pub to: InterfaceId,
    pub filters: Vec<Filter>,
    origin: Option<Origin>,
    /// Frames that passed the filters. Those not dropped were forwarded, or are on their way.
    pub offered: u64,
    pub dropped: u64,
}

impl Core {
    /// Adds a bridge, or gives an existing one new filters.
    pub(super) fn build_bridge(&mut self, ends: BridgeEnds, filters: Vec<Filter>) {
        if let Some(bridge) = self.bridges.get_mut(&ends) {
            bridge.filters = filters;
            return;
        }
        let to = self.buses.entry(&ends.to);
        to.bridged_into += 1;
        let to = to.id;
        let from = self.buses.entry(&ends.from);
        from.bridges.push(Arc::new(ends.clone()));
        self.bridges
            .insert(ends, Bridge { from: from.id, to, filters, origin: None, offered: 0, dropped: 0 });
    }

    pub(super) fn demolish_bridge(&mut self, ends: &BridgeEnds) {
        let Some(Bridge { from, to, origin, .. }) = self.bridges.remove(ends) else { return };
        let writer = Writer::Bridge(Arc::new(ends.clone()));
        if let Some(origin) = origin {
            self.recall(to, origin, &writer, LossReason::Offline);
        }
        if let Some(bus) = self.buses.get_mut(from) {
            bus.bridges.retain(|other| **other != *ends);
        }
        if let Some(bus) = self.buses.get_mut(to) {
            bus.bridged_into -= 1;
            if let (Some(attachment), Some(origin)) = (&mut bus.attachment, origin) {
                attachment.origins.release(origin, &writer, self.now);
            }
        }
        [from, to].into_iter().for_each(|bus| self.buses.prune(bus));
    }

    /// Tokens end with the agent's connection.
    pub(super) fn forget_bridge_origins(&mut self, bus: InterfaceId) {
        if self.buses.get(bus).is_some_and(|bus| bus.bridged_into > 0) {
            self.bridges
                .values_mut()
                .filter(|bridge| bridge.to == bus)
                .for_each(|bridge| bridge.origin = None);
        }
    }

    /// Offers valid frames that have never crossed a bridge to each bridge that starts at `bus`.
    #[inline]
    pub(super) fn bridge(&mut self, bus: InterfaceId, agent: PeerId, frames: &[u8]) {
        let mut index = 0;
        while let Some(ends) = self.buses.get(bus).and_then(|bus| bus.bridges.get(index)).cloned() {
            index += 1;
            for frame in wire::messages(frames).filter_map(|message| FrameView::parse(message).ok()) {
                self.cross(&ends, frame, self.uplink_age(agent, frame));
            }
        }
    }

    fn cross(&mut self, ends: &Arc<BridgeEnds>, frame: FrameView<'_>, age: Duration) {
        let Some(bridge) =
            self.bridges.get(ends).filter(|bridge| Filter::any_passes(&bridge.filters, frame.word()))
        else {
            return;
        };
        let (to, mut origin, writer) = (bridge.to, bridge.origin, Writer::Bridge(ends.clone()));
        let outcome =
            self.inject(to, Injection { frame, writer: &writer, origin: &mut origin, age: Some(age) });
        if let Err(reason) = outcome {
            self.count_refused(to, reason);
        }
        if let Some(bridge) = self.bridges.get_mut(ends) {
            bridge.origin = origin;
            bridge.offered += 1;
            bridge.dropped = bridge.dropped.saturating_add(outcome.is_err().into());
        }
    }

    /// How long ago a frame was on its bus, as far as the hub can tell.
    fn uplink_age(&self, agent: PeerId, frame: FrameView<'_>) -> Duration {
        match self.peers.get(agent).filter(|agent| agent.is_extended()) {
            // A datagram that has overtaken the first word of the clock may be of any age.
            Some(agent) => agent.wall_clock.age(frame.timestamp(), self.hub_time()).unwrap_or(Duration::MAX),
            None => self.stall.backlog(self.now),
        }
    }
}
