//! Frames from a bus to its readers: the hub's fast path.

use std::time::Instant;

use super::Core;
use super::bus::ChannelRef;
use super::origins::Writer;
use crate::net::Lane;
use crate::net::outbox::{Flow, Outbox};
use crate::net::server::PeerId;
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
}

impl Core {
    /// Routes some frames from the start of `messages`, and tells how many bytes that was.
    pub(super) fn route_uplink(&mut self, id: PeerId, lane: Lane, messages: &[u8]) -> usize {
        let message = wire::messages(messages).next().unwrap_or(messages);
        let (Ok(first), Some(agent)) = (FrameView::parse(message), self.peers.get(id)) else {
            return self.ignore(message);
        };
        let (channel, is_straggler) = (first.channel(), lane == Lane::Datagrams && agent.is_extended());
        let Some(bus) = agent.bus(channel) else {
            self.counters.received += 1;
            self.counters.unroutable += 1;
            return message.len();
        };
        let (length, count) = FrameView::plain_run(messages, channel);
        if count > 0 {
            self.deliver(
                bus,
                &Run { bytes: &messages[..length], count, channel, writer: None, is_straggler },
            );
            self.bridge(bus, id, &messages[..length]);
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
        self.deliver(bus, &Run { bytes: clean.bytes(), count: 1, channel, writer: client, is_straggler });
        // An echo whose writer is unknown may be a bridge's.
        let is_native = writer.is_some() || !route.is_echo() && route.origin() == Origin::NONE;
        if is_native && !is_bridged && !first.is_error() {
            self.bridge(bus, id, clean.bytes());
        }
        message.len()
    }

    fn deliver(&mut self, bus: InterfaceId, run: &Run<'_>) {
        let Some(bus) = self.buses.get_mut(bus) else { return };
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
            if is_own && open.suppress_echo || run.is_straggler && open.reliable {
                continue;
            }
            let target =
                (Flow::of(subscriber.channel, open.reliable), (!open.reliable).then_some(lossy_expiry));
            if run.count > 1 && open.filters.is_empty() {
                push(&mut peer.outbox, target, run.bytes, run.count, run.channel);
                continue;
            }
            for message in wire::messages(run.bytes) {
                if FrameView::parse(message).is_ok_and(|frame| open.wants(frame.word(), frame.is_error())) {
                    let copy = push(&mut peer.outbox, target, message, 1, run.channel);
                    if is_own && marks_own {
                        FrameView::set_flags(copy, frame_flag::OWN);
                    }
                }
            }
        }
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
