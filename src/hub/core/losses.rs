//! Counting every dropped frame, and telling whoever depended on it.

use super::Core;
use super::bus::ChannelRef;
use super::origins::{Origins, Stage, Writer};
use crate::net::outbox::Flow;
use crate::net::server::PeerId;
use crate::wire::extension::{LossReason, LossReport};
use crate::wire::{Channel, InterfaceId, Origin};

impl Core {
    /// The hub has dropped frames on their way to a client.
    pub(super) fn lose_deliveries(&mut self, reader: ChannelRef, reason: LossReason, frames: u64) {
        self.counters.dropped.add(reason, frames);
        let Some(peer) = self.peers.get_mut(reader.peer) else { return };
        peer.dropped += frames;
        if let Some(subscription) = peer.channels.get_mut(reader.channel) {
            subscription.dropped += frames;
        }
        self.report(reader, reason, 0, frames);
    }

    pub(super) fn discard_deliveries(&mut self, reader: ChannelRef, reason: LossReason) {
        let Some(peer) = self.peers.get_mut(reader.peer) else { return };
        for (_, frames) in peer.outbox.discard(|flow| flow.channel == reader.channel) {
            self.lose_deliveries(reader, reason, frames as u64);
        }
    }

    /// Frames on their way to a bus were dropped: by the hub if they were still queued, else beyond it.
    pub(super) fn lose_injections(
        &mut self,
        bus: InterfaceId,
        flow: Flow,
        stage: Stage,
        reason: LossReason,
        frames: u64,
    ) {
        let counts =
            if stage == Stage::Queued { &mut self.counters.dropped } else { &mut self.counters.reported };
        counts.add(reason, frames);
        let Some(bus) = self.buses.get_mut(bus) else { return };
        let Some(attachment) = &mut bus.attachment else { return };
        if stage == Stage::Queued {
            bus.tx_dropped = bus.tx_dropped.saturating_add(frames);
            if let Some(agent) = self.peers.get_mut(attachment.agent) {
                agent.dropped += frames;
            }
        }
        for (writer, frames) in attachment.origins.claim_loss(flow.origin, flow.reliable, stage, frames) {
            match writer {
                Writer::Client(client) => self.tell_writer(client, reason, frames),
                Writer::Bridge(ends) => {
                    if let Some(bridge) = self.bridges.get_mut(&ends) {
                        bridge.dropped = bridge.dropped.saturating_add(frames);
                    }
                }
                Writer::FormerClient => {}
            }
        }
    }

    pub(super) fn discard_injections(
        &mut self,
        bus: InterfaceId,
        reason: LossReason,
        which: impl Fn(Flow) -> bool,
    ) {
        let Some(attachment) = self.buses.attachment(bus) else { return };
        let Some(agent) = self.peers.touch(attachment.agent) else { return };
        for (flow, frames) in agent.outbox.discard(|flow| flow.channel == attachment.channel && which(flow)) {
            self.lose_injections(bus, flow, Stage::Queued, reason, frames as u64);
        }
    }

    /// Drops what one writer has queued. Guests share their queues, so the others' frames go with it, and they
    /// are told: that is better than a forbidden frame on a bus.
    pub(super) fn recall(&mut self, bus: InterfaceId, origin: Origin, writer: &Writer, reason: LossReason) {
        for reliable in [false, true] {
            let Some(attachment) = self.buses.attachment(bus) else { return };
            if Origins::is_exclusive(origin) || attachment.origins.has_queued(writer, reliable) {
                self.discard_injections(bus, reason, |flow| {
                    (flow.origin, flow.reliable) == (origin, reliable)
                });
            }
        }
    }

    /// Tells a client that frames it sent will not reach the bus.
    pub(super) fn tell_writer(&mut self, writer: ChannelRef, reason: LossReason, frames: u64) {
        if frames > 0 {
            self.report(writer, reason, LossReport::INJECTED, frames);
        }
        self.break_if_reliable(writer, reason);
    }

    fn report(
        &mut self,
        ChannelRef { peer, channel }: ChannelRef,
        reason: LossReason,
        flags: u8,
        frames: u64,
    ) {
        if let Some(peer) =
            self.peers.touch(peer).filter(|peer| peer.is_extended() && peer.channels.get(channel).is_some())
        {
            peer.losses.add(LossReport {
                channel,
                reason: reason as u8,
                flags,
                origin: 0,
                frames: frames.into(),
            });
        }
    }

    pub(super) fn handle_loss_report(&mut self, agent: PeerId, report: LossReport) {
        let bus = self.peers.get(agent).and_then(|agent| agent.bus(report.channel));
        let (Some(bus), Some(reason)) = (bus, LossReason::from_code(report.reason)) else {
            self.counters.ignored += 1;
            return;
        };
        let reliable = report.flags & LossReport::RELIABLE != 0;
        if report.flags & LossReport::INJECTED == 0 {
            return self.lose_uplink(bus, reason, reliable, report.frames.get());
        }
        let flow = Flow { channel: report.channel, origin: Origin(report.origin), reliable };
        self.lose_injections(bus, flow, Stage::Sent, reason, report.frames.get());
    }

    /// The sequence marks of a peer's datagrams show that some did not arrive.
    pub(super) fn handle_gap(&mut self, id: PeerId, channel: Channel, frames: u64) {
        if let Some(bus) = self.peers.get(id).and_then(|peer| peer.bus(channel)) {
            return self.lose_uplink(bus, LossReason::Network, false, frames);
        }
        self.counters.reported.add(LossReason::Network, frames);
        self.tell_writer(ChannelRef { peer: id, channel }, LossReason::Network, frames);
    }

    /// Frames of a bus were lost before they reached the hub, so every reader may have missed them.
    pub(super) fn lose_uplink(
        &mut self,
        bus: InterfaceId,
        reason: LossReason,
        was_reliable: bool,
        frames: u64,
    ) {
        self.counters.reported.add(reason, frames);
        self.for_each_subscriber(bus, |core, reader| {
            // What was lost before the uplink turned reliable came before any reliable channel's OPEN_ACK.
            if core
                .subscription(reader)
                .is_some_and(|open| open.is_reading() && (was_reliable || !open.reliable))
            {
                core.report(reader, reason, 0, frames);
                core.break_if_reliable(reader, reason);
            }
        });
    }
}
