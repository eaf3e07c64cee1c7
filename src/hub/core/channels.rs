//! Clients' requests about channels, and what a change of the rules or a kick does to them.

use super::bus::{Bus, Buses, ChannelOptions, Readiness, Writer};
use super::context::{Context, Event};
use super::invariant::Required;
use super::peer::{ChannelRef, Peer, Progress};
use super::watches::Watches;
use crate::can::Filter;
use crate::hub::policy::{Access, Change, WILDCARD};
use crate::net::server::PeerId;
use crate::wire::control::{ErrorCode, ErrorReport, Open, OpenAck, OpenStatus, capability};
use crate::wire::extension::LossReason;
use crate::wire::lookup::OpenNamed;
use crate::wire::{self, BusName, Channel, InterfaceId, Malformed, Message};

/// OPEN, or our own form of it that names the bus.
pub(super) struct OpenRequest {
    id: InterfaceId,
    name: Option<BusName>,
    options: ChannelOptions,
}

impl OpenRequest {
    pub(super) fn decode(message: &[u8]) -> Result<Self, Malformed> {
        if wire::kind(message) == Open::KIND {
            let Open { interface, flags, .. } = Open::decode(message)?;
            let options = ChannelOptions { flags, filters: Vec::new(), every_millis: 0 };
            return Ok(Self { id: InterfaceId(interface.get()), name: None, options });
        }
        let (OpenNamed { flags, every_millis, agent, interface, .. }, filters) =
            OpenNamed::decode_with(message)?;
        let options = ChannelOptions { flags, filters, every_millis: every_millis.get() };
        // No bus has the id 0.
        Ok(Self { id: InterfaceId(0), name: BusName::from_fields(&agent, &interface), options })
    }

    fn is_reliable(&self) -> bool {
        self.options.flags & Open::RELIABLE != 0
    }

    fn find<'a>(&self, buses: &'a mut Buses) -> Option<&'a mut Bus> {
        match &self.name {
            Some(name) => buses.find(name),
            None => buses.get_mut(self.id),
        }
    }

    /// The client's access, or why the bus or the rules refuse it.
    fn judge(&self, client: PeerId, bus: &Bus, cx: &Context) -> Result<Access, OpenStatus> {
        let agent = bus.attachment().and_then(|attachment| cx.peers.get(attachment.agent.peer).required());
        let client = cx.peers.get(client).filter(|_| bus.is_served()).ok_or(OpenStatus::Rejected)?;
        match cx.rules.access(client.info.fingerprint, &bus.name) {
            access if !access.read => Err(OpenStatus::ReadDenied),
            access if !access.write && self.options.flags & Open::WANT_WRITE != 0 => {
                Err(OpenStatus::WriteDenied)
            }
            _ if self.is_reliable()
                && !(client.can(capability::RELIABLE)
                    && agent.is_some_and(|agent| agent.can(capability::RELIABLE))) =>
            {
                Err(OpenStatus::NotReliable)
            }
            access => Ok(access),
        }
    }

    /// Asks the agent for the frames that the channel wants, and if it is reliable, to drop none.
    fn ask_agent(&self, client: PeerId, bus: &mut Bus, cx: &mut Context) -> Readiness {
        let interest = cx.peers.get(client).map(|client| self.options.interest(client));
        let demanded = bus.demand().zip(interest).map_or(Readiness::Ready, |(demand, interest)| {
            demand.change(|demand| demand.add(interest), cx);
            demand.await_confirmation(client, cx.clock.now())
        });
        demanded.max(if self.is_reliable() { bus.make_reliable(client, cx) } else { Readiness::Ready })
    }

    /// Lets the agent get ready while the request waits behind others.
    pub(super) fn prepare(&self, client: PeerId, buses: &mut Buses, cx: &mut Context) {
        if let Some(bus) = self.find(buses).filter(|bus| self.judge(client, bus, cx).is_ok()) {
            self.ask_agent(client, bus, cx);
        }
    }

    /// An OPEN is blocked until the agent is ready, so that no frame after its answer is withheld or wrongly dropped.
    pub(super) fn handle(
        self,
        client: PeerId,
        watches: &mut Watches,
        buses: &mut Buses,
        cx: &mut Context,
    ) -> Progress {
        let asked_id = self.id.0.into();
        let ack =
            |status: OpenStatus| OpenAck { status: status.into(), interface: asked_id, ..OpenAck::default() };
        let found = self.find(buses).ok_or(OpenStatus::Rejected);
        let (access, bus) = match found.and_then(|bus| Ok((self.judge(client, bus, cx)?, bus))) {
            Ok(granted) => granted,
            Err(status) => {
                let flags = if self.name.is_some() { OpenAck::WATCHED } else { 0 };
                self.name.iter().for_each(|name| watches.add(client, name, cx));
                cx.peers.send(client, &OpenAck { flags, ..ack(status) });
                return Progress::Done;
            }
        };
        // What has happened so far is no news to the new channel.
        bus.announce(cx);
        let free = cx
            .peers
            .get(client)
            .and_then(Peer::client)
            .and_then(|client| client.free_channel(self.is_reliable()));
        let readiness = if free.is_some() { self.ask_agent(client, bus, cx) } else { Readiness::Ready };
        match (readiness, free, cx.peers.touch_client(client)) {
            (Readiness::Pending, ..) => return Progress::Blocked,
            (Readiness::Ready, Some(channel), Some((state, outbox))) => {
                state.add_channel(channel, bus.id, self.is_reliable());
                outbox.send(&OpenAck { channel, interface: bus.id.0.into(), ..ack(OpenStatus::Ok) });
                bus.open(ChannelRef { peer: client, channel }, self.options, access, cx);
            }
            _ => cx.peers.send(client, &ack(OpenStatus::Rejected)),
        }
        Progress::Done
    }
}

pub(super) fn handle_subscribe(
    client: PeerId,
    (channel, filters): (Channel, Vec<Filter>),
    buses: &mut Buses,
    cx: &mut Context,
) {
    let channel = ChannelRef { peer: client, channel };
    if !buses.on(channel, &cx.peers).is_some_and(|bus| bus.set_filters(channel, filters, cx)) {
        cx.peers
            .send(client, &ErrorReport::new(ErrorCode::Malformed, "SUBSCRIBE on a channel that is not open"));
    }
}

pub(super) fn handle_close(channel: ChannelRef, buses: &mut Buses, cx: &mut Context) {
    if let Some(bus) = buses.on(channel, &cx.peers) {
        bus.handle_close(channel, cx);
    }
}

/// A stream for anything but a reliable channel is ended at once.
pub(super) fn handle_lane_opened(ChannelRef { peer, channel }: ChannelRef, cx: &mut Context) {
    let Some(peer) = cx.peers.touch(peer) else { return };
    if !peer.client().and_then(|client| client.channel(channel)).is_some_and(|open| open.is_reliable) {
        peer.outbox.finish_lane(channel);
    }
}

pub(super) fn handle_lane_finished(channel: ChannelRef, buses: &mut Buses, cx: &mut Context) {
    if let Some(bus) = buses.on(channel, &cx.peers).filter(|bus| bus.readers().get(channel).is_some()) {
        bus.handle_lane_finished(channel, cx);
    }
}

/// Undoes the channels of a client that has left `cx.peers`.
pub(super) fn close_all(client: &mut Peer, buses: &mut Buses, cx: &mut Context) {
    let unsent: usize = client.outbox.discard(|_| true).iter().map(|(_, frames)| frames).sum();
    cx.counters.dropped.add(LossReason::Offline, unsent as u64);
    for (channel, bus) in client.buses() {
        if let Some(bus) = buses.get_mut(bus).required() {
            bus.remove(ChannelRef { peer: client.id, channel }, cx);
        }
    }
}

pub(super) fn handle_event(event: &Event, buses: &mut Buses, cx: &mut Context) {
    match event {
        Event::RulesChanged(Change::Grant(scope, _) | Change::Revoke(scope)) => {
            let only = scope.client.parse().ok();
            if only.is_some() || scope.client == WILDCARD {
                buses
                    .iter_mut()
                    .filter(|bus| scope.covers(&bus.name))
                    .for_each(|bus| bus.review_access(only, cx));
            }
        }
        // A kick also takes what the same key has left queued on connections that have ended.
        Event::Kicked(peer, key) => {
            let is_kicked = |writer: &Writer, cx: &Context| matches!(writer, Writer::Client(client) if client.belongs_to(*peer, *key) && cx.peers.get(client.channel.peer).is_none());
            buses.iter_mut().for_each(|bus| bus.recall(LossReason::Denied, cx, is_kicked));
        }
        _ => {}
    }
}
