//! What must always hold of the core's tables, for the simulation and the fuzzer to check.

use super::Core;
use super::bus::ChannelRef;
use super::peer::{Phase, Wait};

impl Core {
    /// Peers and buses agree about each other.
    pub(crate) fn assert_consistent(&self) {
        assert_eq!(self.peers.by_id.len(), self.peers.in_order.len());
        for bus in self.buses.all() {
            let subscription = |&ChannelRef { peer, channel }: &ChannelRef| {
                let open = self.peers.get(peer).and_then(|peer| peer.channels.get(channel));
                open.filter(|open| open.bus == bus.id).expect("a bus lists a channel that is not its own")
            };
            let subscriptions = bus.subscribers.iter().map(subscription);
            let reliable = subscriptions.filter(|open| open.reliable && open.phase != Phase::Broken).count();
            let Some(attachment) = &bus.attachment else {
                assert_eq!(reliable, 0, "a reliable channel has outlived its agent");
                continue;
            };
            assert_eq!(
                self.peers.get(attachment.agent).and_then(|agent| agent.bus(attachment.channel)),
                Some(bus.id)
            );
            assert_eq!(attachment.reliable_users, reliable + attachment.opening.len());
            assert!(attachment.paused_writers.iter().all(|writer| subscription(writer).is_paused));
            for &client in &attachment.opening {
                let wait = self.peers.get(client).and_then(|client| client.wait.as_ref());
                assert!(matches!(wait, Some(Wait::ReliableOpen { .. })));
            }
        }
        let channels: usize = self.peers.iter().map(|peer| peer.channels.iter().count()).sum();
        assert_eq!(channels, self.buses.all().map(|bus| bus.subscribers.len()).sum::<usize>());
    }

    /// With every peer gone, nothing is left but the bridges and their ends, and every frame has met its fate.
    pub(crate) fn assert_deserted(&self) {
        assert!(self.peers.by_id.is_empty() && self.peers.in_order.is_empty() && self.agents.is_empty());
        assert_eq!(self.buses.listed_count(), 0);
        for bus in self.buses.all() {
            let is_bridged = self.bridges.values().any(|bridge| [bridge.from, bridge.to].contains(&bus.id));
            assert!(is_bridged && bus.subscribers.is_empty(), "{} is left behind", bus.name);
        }
        let counters = &self.counters;
        assert_eq!(counters.offered, counters.forwarded + counters.dropped.total(), "{counters:?}");
    }
}
