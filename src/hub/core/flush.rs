//! Flushing a peer's outbox, and counting what became of its frames.

use super::bus::{Buses, Stage};
use super::context::Context;
use super::invariant::Required;
use super::peer::{ChannelRef, RoleState};
use crate::base::clock::earliest;
use crate::net::Sink;
use crate::net::outbox::{Fate, Flow, Scratch};
use crate::net::server::PeerId;
use crate::wire::Channel;
use crate::wire::extension::LossReason;

/// Working memory, kept so that a flush allocates nothing.
#[derive(Default)]
pub(super) struct Flusher {
    scratch: Scratch,
    fates: Vec<(Flow, Fate, usize)>,
}

impl Flusher {
    /// Gives a peer's connection all that it takes of what waits.
    pub(super) fn flush(&mut self, id: PeerId, sink: &mut dyn Sink, buses: &mut Buses, cx: &mut Context) {
        let (now, Some(peer)) = (cx.clock.now(), cx.peers.untouch(id)) else { return };
        if let Some((client, outbox)) = peer.client_mut() {
            client.tell_due(outbox, now);
        }
        let record = |flow, fate, frames| self.fates.push((flow, fate, frames));
        let paced_until = peer.outbox.flush(sink, &mut self.scratch, now, record);
        let (is_behind, mut has_more) = (!peer.outbox.is_empty(), false);
        let report_due = peer.client().and_then(|client| client.next_wake(now));
        if let RoleState::Agent(agent) = &peer.state {
            let served = agent.buses.len() as u8;
            let mut is_in_use = served == 0;
            self.count_injections(id, buses, cx);
            for channel in (0..served).map(|channel| ChannelRef { peer: id, channel: Channel(channel) }) {
                if let Some(bus) = buses.on(channel, &cx.peers) {
                    bus.handle_flushed(cx);
                    is_in_use |= bus.demand().is_none_or(|demand| demand.is_in_use());
                }
            }
            if let Some(RoleState::Agent(agent)) = cx.peers.get_mut(id).map(|peer| &mut peer.state) {
                agent.link.handle_flushed(is_in_use, sink, now);
            }
        } else {
            for (flow, fate, frames) in self.fates.drain(..) {
                match loss_reason(fate) {
                    Some(reason) => {
                        peer.lose_deliveries(flow.channel, reason, frames as u64, &mut cx.counters)
                    }
                    None => peer.note_forwarded(flow.channel, frames as u64, &mut cx.counters),
                }
                has_more |= fate != Fate::Sent;
            }
            has_more |= peer.client_mut().is_some_and(|(client, outbox)| client.can_tell_more(outbox));
        }
        if has_more {
            cx.peers.touch(id);
        }
        earliest([paced_until, report_due]).into_iter().for_each(|due| cx.peers.wake_at(id, due));
        if is_behind {
            cx.peers.limit_control(id);
        }
    }

    fn count_injections(&mut self, agent: PeerId, buses: &mut Buses, cx: &mut Context) {
        for (flow, fate, frames) in self.fates.drain(..) {
            let Some(peer) = cx.peers.get_mut(agent).required() else { continue };
            let Some(bus) = peer.bus(flow.channel).and_then(|bus| buses.get_mut(bus)).required() else {
                continue;
            };
            match loss_reason(fate) {
                Some(reason) => bus.lose_injections(flow, Stage::Queued, reason, frames as u64, cx),
                None => {
                    peer.note_forwarded(flow.channel, frames as u64, &mut cx.counters);
                    bus.note_sent(flow, frames, cx);
                }
            }
        }
    }
}

fn loss_reason(fate: Fate) -> Option<LossReason> {
    match fate {
        Fate::Sent => None,
        Fate::Stale => Some(LossReason::Stale),
        Fate::OverBudget => Some(LossReason::HubBacklog),
    }
}
