//! Clients' channels: opening, filtering, closing, and keeping them true to their bus and the ACL.

use super::Core;
use super::bus::ChannelRef;
use super::origins::Writer;
use super::peer::{ErrorFrames, Peer, Phase, Subscription, Wait};
use crate::can::Filter;
use crate::hub::policy::Access;
use crate::net::server::PeerId;
use crate::wire::control::{ErrorCode, ErrorReport, InterfaceStatus, Open, OpenAck, Pace, capability};
use crate::wire::extension::{ChannelState, LossReason};
use crate::wire::{BusName, Channel, InterfaceId, MAX_CHANNELS, MAX_RELIABLE_CHANNELS, Revision};

/// News that would only be repeated is not queued behind more than this.
pub(super) const QUIET_CONTROL_BYTES: usize = 4096;

impl Core {
    pub(super) fn handle_open(&mut self, id: PeerId, request: Open) {
        let verdict = self.judge_open(id, request);
        if verdict.is_ok() && request.flags & Open::RELIABLE != 0 {
            return self.begin_reliable_open(id, request);
        }
        self.answer_open(id, request, verdict);
    }

    /// The client's access and a free channel number, or the status of the refusal.
    pub(super) fn judge_open(&self, id: PeerId, request: Open) -> Result<(Access, Channel), u8> {
        let peer = self.peers.get(id).ok_or(OpenAck::REJECTED)?;
        let bus = self.buses.get(InterfaceId(request.interface.get())).ok_or(OpenAck::REJECTED)?;
        let agent = bus.attachment.as_ref().and_then(|attachment| self.peers.get(attachment.agent));
        let agent = agent.ok_or(OpenAck::REJECTED)?;
        let (access, reliable) = (self.access(peer, &bus.name), request.flags & Open::RELIABLE != 0);
        let count = |only_reliable: bool| {
            peer.channels.iter().filter(|(_, open)| open.reliable || !only_reliable).count()
        };
        if !access.read {
            return Err(OpenAck::READ_DENIED);
        }
        if !access.write && request.flags & Open::WANT_WRITE != 0 {
            return Err(OpenAck::WRITE_DENIED);
        }
        if reliable && !(peer.can(capability::RELIABLE) && agent.can(capability::RELIABLE)) {
            return Err(OpenAck::NOT_RELIABLE);
        }
        if count(false) >= MAX_CHANNELS || reliable && count(true) >= MAX_RELIABLE_CHANNELS {
            return Err(OpenAck::REJECTED);
        }
        let mut numbers = (0..=u8::MAX).map(|step| Channel(peer.next_channel.wrapping_add(step)));
        let free = numbers.find(|&channel| channel != Channel::NONE && peer.channels.get(channel).is_none());
        Ok((access, free.ok_or(OpenAck::REJECTED)?))
    }

    fn access(&self, peer: &Peer, bus: &BusName) -> Access {
        if peer.info.transport.is_encrypted() {
            self.policy.access(&peer.fingerprint(), bus)
        } else {
            Access::FULL
        }
    }

    pub(super) fn answer_open(&mut self, id: PeerId, request: Open, verdict: Result<(Access, Channel), u8>) {
        let Some(peer) = self.peers.touch(id) else { return };
        let ack = OpenAck { interface: request.interface, ..OpenAck::default() };
        let bus = self.buses.get_mut(InterfaceId(request.interface.get()));
        let (Ok((access, channel)), Some(bus)) = (verdict, bus) else {
            return peer.outbox.send(&OpenAck { status: verdict.err().unwrap_or(OpenAck::REJECTED), ..ack });
        };
        let reliable = request.flags & Open::RELIABLE != 0;
        let error_frames = match peer.revision {
            Revision::A => ErrorFrames::Filtered,
            Revision::B if request.flags & Open::ERROR_FRAMES != 0 => ErrorFrames::Always,
            Revision::B => ErrorFrames::Never,
        };
        *peer.channels.slot(channel) = Some(Box::new(Subscription {
            bus: bus.id,
            phase: Phase::Open,
            access,
            filters: Vec::new(),
            error_frames,
            suppress_echo: request.flags & Open::SUPPRESS_ECHO != 0,
            reliable,
            lane_is_open: reliable && peer.has_lanes(),
            is_paused: false,
            origin: None,
            told_rate: 0,
            forwarded: 0,
            dropped: 0,
        }));
        peer.next_channel = channel.0.wrapping_add(1);
        peer.outbox.send(&OpenAck { channel, ..ack });
        let subscriber = ChannelRef { peer: id, channel };
        bus.subscribers.push(subscriber);
        self.review_channel(subscriber);
        self.tell_pace(subscriber);
    }

    pub(super) fn handle_subscribe(&mut self, id: PeerId, (channel, filters): (Channel, Vec<Filter>)) {
        let Some(peer) = self.peers.get_mut(id) else { return };
        match peer.channels.get_mut(channel).filter(|open| open.phase != Phase::Closing) {
            Some(subscription) => subscription.filters = filters,
            None => peer
                .outbox
                .send(&ErrorReport::new(ErrorCode::Malformed, "SUBSCRIBE on a channel that is not open")),
        }
    }

    pub(super) fn handle_close(&mut self, id: PeerId, channel: Channel) {
        let subscriber = ChannelRef { peer: id, channel };
        self.discard_deliveries(subscriber, LossReason::Offline);
        let Some(peer) = self.peers.get_mut(id) else { return };
        let Some(subscription) = peer.channels.get_mut(channel) else { return };
        if subscription.lane_is_open && subscription.phase != Phase::Broken {
            subscription.phase = Phase::Closing;
        } else {
            self.finish_closing(subscriber);
        }
    }

    /// Frees a channel that will bring no more frames. Those that it has queued for the bus still go.
    pub(super) fn finish_closing(&mut self, subscriber: ChannelRef) {
        self.resume_writer(subscriber);
        let Some(peer) = self.peers.touch(subscriber.peer) else { return };
        let Some(subscription) = peer.channels.slot(subscriber.channel).take() else { return };
        if subscription.reliable {
            peer.outbox.finish_lane(subscriber.channel);
        }
        self.leave_bus(subscriber, &subscription);
    }

    /// Undoes the channels of a peer that has been removed.
    pub(super) fn close_all_channels(&mut self, peer: &mut Peer) {
        let unsent: usize = peer.outbox.discard(|_| true).iter().map(|(_, frames)| frames).sum();
        self.counters.dropped.add(LossReason::Offline, unsent as u64);
        for (channel, subscription) in peer.channels.iter() {
            self.leave_bus(ChannelRef { peer: peer.id, channel }, subscription);
        }
        if let Some(Wait::ReliableOpen { request, .. }) = peer.wait {
            self.withdraw_reliable_open(peer.id, InterfaceId(request.interface.get()));
        }
    }

    fn leave_bus(&mut self, subscriber: ChannelRef, subscription: &Subscription) {
        let Some(bus) = self.buses.get_mut(subscription.bus) else { return };
        bus.subscribers.retain(|other| *other != subscriber);
        if let Some(attachment) = &mut bus.attachment {
            attachment.paused_writers.retain(|other| *other != subscriber);
            if let Some(origin) = subscription.origin {
                attachment.origins.release(origin, &Writer::Client(subscriber), self.now);
            }
        }
        if subscription.reliable && subscription.phase != Phase::Broken {
            self.release_reliable(subscription.bus);
        }
        self.buses.prune(subscription.bus);
    }

    pub(super) fn subscription(&mut self, subscriber: ChannelRef) -> Option<&mut Subscription> {
        self.peers.get_mut(subscriber.peer)?.channels.get_mut(subscriber.channel).map(Box::as_mut)
    }

    /// `visit` may close channels and peers.
    pub(super) fn for_each_subscriber(
        &mut self,
        bus: InterfaceId,
        mut visit: impl FnMut(&mut Self, ChannelRef),
    ) {
        // Backwards, because a visit removes only its own peer's entries, and so nobody is passed over.
        let mut remaining = usize::MAX;
        while let Some(subscribers) = self.buses.get(bus).map(|bus| &bus.subscribers)
            && let Some(index) = remaining.min(subscribers.len()).checked_sub(1)
        {
            remaining = index;
            visit(self, subscribers[index]);
        }
    }

    /// Applies a change of the ACL to every open channel.
    pub(super) fn review_access(&mut self) {
        let mut changed = Vec::new();
        for peer in self.peers.iter() {
            for (channel, open) in peer.channels.iter() {
                if self.buses.get(open.bus).is_some_and(|bus| self.access(peer, &bus.name) != open.access) {
                    changed.push(ChannelRef { peer: peer.id, channel });
                }
            }
        }
        changed.into_iter().for_each(|subscriber| self.review_channel(subscriber));
    }

    /// Decides a channel's access anew, acts on the state of its bus, and tells the client.
    pub(super) fn review_channel(&mut self, subscriber: ChannelRef) {
        let Some(peer) = self.peers.get(subscriber.peer) else { return };
        let Some(bus) = peer.channels.get(subscriber.channel).and_then(|open| self.buses.get(open.bus))
        else {
            return;
        };
        let (access, is_up) =
            (self.access(peer, &bus.name), bus.attachment.as_ref().map(|attachment| attachment.is_up));
        let Some(subscription) = self.subscription(subscriber) else { return };
        subscription.access = access;
        subscription.origin.take_if(|_| is_up.is_none());
        if !access.write {
            self.recall_injections(subscriber, LossReason::Denied);
        }
        if !access.read {
            self.discard_deliveries(subscriber, LossReason::Denied);
            self.break_if_reliable(subscriber, LossReason::Denied);
        } else if is_up != Some(true) {
            self.break_if_reliable(subscriber, LossReason::Offline);
        }
        self.tell_state(subscriber);
    }

    /// Drops what a channel has queued for its bus.
    pub(super) fn recall_injections(&mut self, subscriber: ChannelRef, reason: LossReason) {
        if let Some(&mut Subscription { bus, origin: Some(origin), .. }) = self.subscription(subscriber) {
            self.recall(bus, origin, &Writer::Client(subscriber), reason);
        }
    }

    pub(super) fn tell_state(&mut self, ChannelRef { peer, channel }: ChannelRef) {
        let Some(peer) = self.peers.touch(peer).filter(|peer| peer.is_extended()) else { return };
        let Some(subscription) = peer.channels.get(channel) else { return };
        let attachment = self.buses.get(subscription.bus).and_then(|bus| bus.attachment.as_ref());
        let state = match attachment {
            _ if !subscription.access.read => ChannelState::READ_DENIED,
            None => ChannelState::AGENT_GONE,
            Some(attachment) if !attachment.is_up => ChannelState::BUS_DOWN,
            Some(_) => ChannelState::ONLINE,
        };
        let flags = u8::from(attachment.is_some_and(|attachment| attachment.carries_fd))
            * ChannelState::CARRIES_FD
            + u8::from(subscription.access.write) * ChannelState::WRITABLE
            + u8::from(subscription.phase == Phase::Broken) * ChannelState::BROKEN;
        // The losses that explain the new state come before it.
        peer.losses.encode_all(peer.outbox.control());
        peer.outbox.send(&ChannelState { channel, state, flags, reserved: 0 });
    }

    /// Passes a bus's pace on: to our own clients when it changes, to others whenever the agent reports.
    pub(super) fn tell_pace(&mut self, ChannelRef { peer: id, channel }: ChannelRef) {
        let Some(peer) = self.peers.get_mut(id).filter(|peer| peer.revision == Revision::B) else { return };
        let repeats = !peer.is_extended();
        let Some(subscription) = peer.channels.get_mut(channel) else { return };
        let Some(rate) = self.buses.attachment(subscription.bus).map(|attachment| attachment.rate) else {
            return;
        };
        if (rate != subscription.told_rate || repeats && rate != 0)
            && peer.outbox.control().len() < QUIET_CONTROL_BYTES
        {
            subscription.told_rate = rate;
            let pace = Pace { channel, rate: rate.into(), credit: rate.into(), ..Pace::default() };
            peer.outbox.send(&InterfaceStatus::new([pace]));
            self.peers.touch(id);
        }
    }
}
