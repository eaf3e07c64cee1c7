//! Flushing a peer's outbox, and keeping the books on what became of its frames.

use std::time::Duration;

use super::Core;
use super::bus::ChannelRef;
use super::channels::QUIET_CONTROL_BYTES;
use super::origins::Stage;
use crate::net::Sink;
use crate::net::outbox::{Fate, Flow};
use crate::net::server::PeerId;
use crate::wire::control::ErrorCode;
use crate::wire::extension::LossReason;

/// How far behind a reliable reader may fall. The bus is never held back for it.
const MAX_READER_BYTES: usize = 4 << 20;
/// The least time between two loss reports to one peer.
const REPORT_PERIOD: Duration = Duration::from_millis(50);

impl Core {
    /// Gives a peer's connection all that it takes of what waits.
    pub(crate) fn flush(&mut self, id: PeerId, sink: &mut dyn Sink) {
        let Some(peer) = self.peers.get_mut(id) else { return };
        peer.is_touched = false;
        if !peer.losses.is_empty()
            && self.now >= peer.report_due
            && peer.outbox.control().len() < QUIET_CONTROL_BYTES
        {
            peer.losses.encode_all(peer.outbox.control());
            peer.report_due = self.now + REPORT_PERIOD;
        }
        let mut fates = std::mem::take(&mut self.fates);
        let record = |flow, fate, frames| fates.push((flow, fate, frames));
        let paced_until = peer.outbox.flush(sink, &mut self.scratch, self.now, record);
        let report_due = Some(peer.report_due).filter(|due| !peer.losses.is_empty() && *due > self.now);
        let (is_behind, buses) = (!peer.outbox.is_empty(), peer.buses.len());

        fates.drain(..).for_each(|(flow, fate, frames)| self.book(id, flow, fate, frames));
        self.fates = fates;
        paced_until.into_iter().chain(report_due).for_each(|due| self.wake_peer_at(id, due));
        for index in 0..buses {
            if let Some(&bus) = self.peers.get(id).and_then(|agent| agent.buses.get(index)) {
                self.relieve_writers(bus);
            }
        }
        if is_behind {
            self.limit_control(id);
            self.limit_reader(id);
        }
    }

    fn limit_reader(&mut self, id: PeerId) {
        let Some(client) = self.peers.get_mut(id).filter(|peer| peer.buses.is_empty()) else { return };
        if client.outbox.queued_bytes(|flow| flow.reliable) > MAX_READER_BYTES {
            for (flow, frames) in client.outbox.discard(|flow| flow.reliable) {
                self.lose_deliveries(
                    ChannelRef { peer: id, channel: flow.channel },
                    LossReason::HubBacklog,
                    frames as u64,
                );
            }
            self.expel(id, ErrorCode::ReliableFailed, "a reliable channel was read too slowly");
        }
    }

    fn book(&mut self, id: PeerId, flow: Flow, fate: Fate, frames: usize) {
        let peer = self.peers.get_mut(id);
        let bus = peer.as_ref().and_then(|peer| peer.bus(flow.channel));
        let reason = match fate {
            Fate::Stale => LossReason::Stale,
            Fate::OverBudget => LossReason::HubBacklog,
            Fate::Sent => {
                self.counters.forwarded += frames as u64;
                let Some(peer) = peer else { return };
                peer.forwarded += frames as u64;
                if let Some(subscription) = peer.channels.get_mut(flow.channel) {
                    subscription.forwarded += frames as u64;
                } else if let Some(attachment) = bus.and_then(|bus| self.buses.attachment(bus)) {
                    attachment.origins.note_sent(flow.origin, flow.reliable, frames, self.now);
                }
                return;
            }
        };
        match bus {
            Some(bus) => self.lose_injections(bus, flow, Stage::Queued, reason, frames as u64),
            None => {
                self.lose_deliveries(ChannelRef { peer: id, channel: flow.channel }, reason, frames as u64)
            }
        }
    }
}
