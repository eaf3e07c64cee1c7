//! Frames from clients and bridges to a bus.

use std::time::Duration;

use super::Core;
use super::bus::ChannelRef;
use super::origins::Writer;
use super::peer::Phase;
use crate::net::Lane;
use crate::net::outbox::Flow;
use crate::net::server::PeerId;
use crate::wire::extension::LossReason;
use crate::wire::{FrameBuffer, FrameView, InterfaceId, Origin, Route, frame_flag};

/// One frame on its way to a bus.
pub(super) struct Injection<'a> {
    pub frame: FrameView<'a>,
    pub writer: &'a Writer,
    /// The writer's token, once it has one.
    pub origin: &'a mut Option<Origin>,
    /// How old it is already; a reliable frame has no age.
    pub age: Option<Duration>,
}

impl Core {
    /// Handles one FRAME from a client, and tells its length.
    pub(super) fn route_injection(&mut self, id: PeerId, lane: Lane, message: &[u8]) -> usize {
        let Ok(frame) = FrameView::parse(message) else {
            if let Some(channel) = FrameView::channel_of(message) {
                self.tell_writer(ChannelRef { peer: id, channel }, LossReason::Invalid, 1);
            }
            return self.ignore(message);
        };
        self.counters.received += 1;
        let (client, hub_time) = (ChannelRef { peer: id, channel: frame.channel() }, self.hub_time());
        let Some(peer) = self.peers.get(id) else { return message.len() };
        let is_on_own_lane = !matches!(lane, Lane::Reliable(channel) if channel != client.channel);
        let Some(open) = peer.channels.get(client.channel).filter(|_| is_on_own_lane) else {
            self.counters.unroutable += 1;
            return message.len();
        };
        let age = if open.reliable && lane != Lane::Datagrams {
            None
        } else if peer.is_extended() && frame.has_flag(frame_flag::STAMPED) {
            Some(Duration::from_micros(hub_time.saturating_sub(frame.timestamp())))
        } else {
            Some(self.stall.backlog(self.now).max(peer.backlog.backlog(self.now)))
        };
        let (bus, known_origin) = (open.bus, open.origin);
        let mut origin = known_origin;
        let outcome = match open.phase {
            _ if !open.access.write => Err(LossReason::Denied),
            Phase::Broken => Err(LossReason::Offline),
            _ => self
                .inject(bus, Injection { frame, writer: &Writer::Client(client), origin: &mut origin, age }),
        };
        if origin != known_origin
            && let Some(open) = self.subscription(client)
        {
            open.origin = origin;
        }
        match outcome {
            Ok(()) if age.is_none() => self.restrain_writer(client),
            Ok(()) => {}
            Err(reason) => {
                self.count_refused(bus, reason);
                self.tell_writer(client, reason, 1);
            }
        }
        message.len()
    }

    pub(super) fn count_refused(&mut self, bus: InterfaceId, reason: LossReason) {
        self.counters.offered += 1;
        self.counters.dropped.add(reason, 1);
        if let Some(bus) = self.buses.get_mut(bus) {
            bus.tx_dropped = bus.tx_dropped.saturating_add(1);
        }
    }

    /// Queues a frame for a bus's agent, under the hub's own route flags whatever the frame came with.
    pub(super) fn inject(&mut self, bus: InterfaceId, injection: Injection<'_>) -> Result<(), LossReason> {
        let Injection { frame, writer, origin, age } = injection;
        let hub_time = self.hub_time();
        let bus = self.buses.get_mut(bus).ok_or(LossReason::Offline)?;
        let attachment =
            bus.attachment.as_mut().filter(|attachment| attachment.is_up).ok_or(LossReason::Offline)?;
        if frame.is_error() {
            return Err(LossReason::Invalid);
        }
        if frame.is_fd() && !attachment.carries_fd {
            return Err(LossReason::NotFd);
        }
        let life = age
            .map(|age| self.settings.max_frame_age.checked_sub(age).ok_or(LossReason::Stale))
            .transpose()?;
        let agent = self.peers.touch(attachment.agent).ok_or(LossReason::Offline)?;

        let channel = attachment.channel;
        let origin = *origin.get_or_insert_with(|| {
            let is_queued = |origin| {
                agent.outbox.queued_bytes(|flow| (flow.channel, flow.origin) == (channel, origin)) > 0
            };
            attachment.origins.lease(writer.clone(), self.now, is_queued)
        });
        let route = Route::new(matches!(writer, Writer::Bridge(_)), false, origin);
        let mut message = FrameBuffer::copy_of(frame).channel(channel).route(route);
        if agent.is_extended() {
            message = match age {
                Some(age) => message
                    .flags(frame_flag::STAMPED)
                    .timestamp(hub_time.saturating_sub(age.as_micros() as u64)),
                None => message.flags(frame_flag::RELIABLE),
            };
        }
        let flow = Flow { channel, origin, reliable: age.is_none() };
        agent.outbox.push(flow, message.bytes(), 1, life.map(|life| self.now + life));
        attachment.origins.note_queued(origin, writer, frame, flow.reliable);
        bus.frames += 1;
        self.counters.offered += 1;
        Ok(())
    }
}
