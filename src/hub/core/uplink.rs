//! Frames from a bus to its readers: the hub's fast path.

use std::time::Instant;

use super::Core;
use super::bus::ChannelRef;
use super::origins::Writer;
use crate::net::Lane;
use crate::net::outbox::{Flow, Outbox};
use crate::net::server::PeerId;
use crate::wire::extension::LossReason;
use crate::wire::{self, Channel, FrameBuffer, FrameView, InterfaceId, Origin, Route, frame_flag};

/// Frames of one bus that are ready for readers but for their channel byte.
struct Run<'a> {
    bytes: &'a [u8],
    count: usize,
    /// The channel byte that they have now.
    channel: Channel,
    /// Of an echo, which is a run by itself.
    writer: Option<ChannelRef>,
    /// They came by datagram from an agent that has since been asked for a reliable uplink.
    is_straggler: bool,
    is_by_datagram: bool,
    /// Of the first and the last.
    timestamps: [u64; 2],
}

impl Core {
    /// Routes some frames from the start of `messages`, and tells how many bytes that was.
    pub(super) fn route_uplink(&mut self, id: PeerId, lane: Lane, messages: &[u8]) -> usize {
        let message = wire::messages(messages).next().unwrap_or(messages);
        let (Ok(first), Some(agent)) = (FrameView::parse(message), self.peers.get(id)) else {
            return self.ignore(message);
        };
        let (channel, is_by_datagram) = (first.channel(), lane == Lane::Datagrams);
        let is_straggler = is_by_datagram && agent.is_extended();
        let Some(bus) = agent.bus(channel) else {
            self.counters.received += 1;
            self.counters.unroutable += 1;
            return message.len();
        };
        let (length, count) = FrameView::plain_run(messages, channel);
        // Only lanes overtake each other, so a plain stream is spared the search.
        let last = wire::messages(&messages[..if lane == Lane::Main { 0 } else { length }]).last();
        let last = last.and_then(|message| FrameView::parse(message).ok()).unwrap_or(first);
        let run = Run {
            bytes: &messages[..length],
            count,
            channel,
            writer: None,
            is_straggler,
            is_by_datagram,
            timestamps: [first.timestamp(), last.timestamp()],
        };
        if count > 0 {
            if self.deliver(bus, &run) {
                self.bridge(bus, id, run.bytes);
            }
            return length;
        }

        let route = first.route();
        let attachment = self.buses.attachment(bus).filter(|_| route.is_echo());
        let writer = attachment.and_then(|attachment| attachment.origins.claim_echo(first));
        // An agent need not keep the bridged flag, so the token is what tells.
        let is_bridged = route.is_bridged() || matches!(writer, Some(Writer::Bridge(_)));
        let clean = FrameBuffer::copy_of(first).channel(channel).route(Route::new(
            is_bridged,
            route.is_echo(),
            Origin::NONE,
        ));
        let client = if let Some(Writer::Client(client)) = writer { Some(client) } else { None };
        let is_in_order = self.deliver(bus, &Run { bytes: clean.bytes(), count: 1, writer: client, ..run });
        // An echo whose writer is unknown may be a bridge's.
        let is_native = writer.is_some() || !route.is_echo() && route.origin() == Origin::NONE;
        if is_in_order && is_native && !is_bridged && !first.is_error() {
            self.bridge(bus, id, clean.bytes());
        }
        message.len()
    }

    /// Tells whether the frames came in order. If not, lossy readers have later ones, and are told of a loss.
    fn deliver(&mut self, id: InterfaceId, run: &Run<'_>) -> bool {
        let Some(bus) = self.buses.get_mut(id) else { return false };
        let is_late = bus
            .attachment
            .as_mut()
            .is_some_and(|attachment| attachment.handover.is_overtaken(run.is_by_datagram, run.timestamps));
        bus.frames += run.count as u64;
        self.counters.received += run.count as u64;
        if bus.subscribers.is_empty() && bus.bridges.is_empty() {
            self.counters.unroutable += run.count as u64;
        }
        let lossy_expiry = self.now + self.settings.max_frame_age;
        for &subscriber in &bus.subscribers {
            let Some(peer) = self.peers.touch(subscriber.peer) else { continue };
            let marks_own = peer.is_extended();
            let Some(open) = peer.channels.get(subscriber.channel).filter(|open| open.is_reading()) else {
                continue;
            };
            let is_own = run.writer == Some(subscriber);
            let is_out_of_turn =
                if open.reliable { run.is_straggler || is_late && run.is_by_datagram } else { is_late };
            if is_own && open.suppress_echo || is_out_of_turn {
                continue;
            }
            let target =
                (Flow::of(subscriber.channel, open.reliable), (!open.reliable).then_some(lossy_expiry));
            if run.count > 1 && open.filters.is_empty() {
                push(&mut peer.outbox, target, run.bytes, run.count, run.channel);
                self.counters.offered += run.count as u64;
                continue;
            }
            for message in wire::messages(run.bytes) {
                if FrameView::parse(message).is_ok_and(|frame| open.wants(frame.word(), frame.is_error())) {
                    let copy = push(&mut peer.outbox, target, message, 1, run.channel);
                    self.counters.offered += 1;
                    if is_own && marks_own {
                        FrameView::set_flags(copy, frame_flag::OWN);
                    }
                }
            }
        }
        if is_late {
            self.lose_uplink(id, LossReason::Network, false, run.count as u64);
        }
        !is_late
    }
}

#[inline]
fn push<'a>(
    outbox: &'a mut Outbox,
    (flow, expires): (Flow, Option<Instant>),
    frames: &[u8],
    count: usize,
    channel: Channel,
) -> &'a mut [u8] {
    let copy = outbox.push(flow, frames, count, expires);
    if channel != flow.channel {
        FrameView::set_channel(copy, flow.channel);
    }
    copy
}
