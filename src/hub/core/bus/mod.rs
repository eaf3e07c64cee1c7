//! One bus. It owns its readers and writers, and keeps them true to its agent and to the access rules.

mod access;
mod attachment;
mod catalogue;
mod demand;
mod group;
mod lease;
mod news;
mod origins;
mod readers;
mod run;
mod traffic;
mod uplink;
mod writers;

use std::time::Duration;

use self::access::{AccessReview, Changed};
pub(super) use self::attachment::Attachment;
pub(super) use self::catalogue::Buses;
use self::demand::Demanded;
use self::news::{News, state_of};
pub(super) use self::origins::{ClientWriter, Stage, Writer};
pub(super) use self::readers::{ChannelOptions, Phase, Readers};
pub(super) use self::run::{Run, Source};
use self::traffic::Traffic;
pub(super) use self::uplink::Readiness;
pub(super) use self::writers::{Injection, Token};
use super::context::{Context, Event};
use super::invariant::Required;
use super::peer::ChannelRef;
use crate::can::Filter;
use crate::can::interface::InterfaceInfo;
use crate::hub::policy::Access;
use crate::net::outbox::Flow;
use crate::net::server::PeerId;
use crate::net::trust::Fingerprint;
use crate::wire::control::{ErrorCode, Open, Pace};
use crate::wire::demand::Demand;
use crate::wire::extension::{LossReason, LossReport};
use crate::wire::{BusName, FrameView, InterfaceId};

/// A name that an agent serves, or that channels or bridges are waiting for.
pub(super) struct Bus {
    pub id: InterfaceId,
    pub name: BusName,
    /// How many bridges start here, and how many end here.
    pub bridges_out: usize,
    pub bridges_in: usize,
    /// What those bridges need of it.
    bridge_demand: Demand,
    pub traffic: Traffic,
    attachment: Option<Attachment>,
    /// A group serves it instead of an agent.
    is_group: bool,
    readers: Readers,
    /// While there is some, the bus is in `Context::unannounced`.
    news: Option<Box<News>>,
}

impl Bus {
    fn new(id: InterfaceId, name: BusName) -> Self {
        Self {
            id,
            name,
            bridges_out: 0,
            bridges_in: 0,
            bridge_demand: Demand::default(),
            traffic: Traffic::default(),
            attachment: None,
            is_group: false,
            readers: Readers::default(),
            news: None,
        }
    }

    fn is_unused(&self) -> bool {
        !self.is_served() && self.readers.is_empty() && self.bridges_out + self.bridges_in == 0
    }

    pub(super) fn attachment(&self) -> Option<&Attachment> {
        self.attachment.as_ref()
    }

    pub(super) fn readers(&self) -> &Readers {
        &self.readers
    }

    pub(super) fn is_group(&self) -> bool {
        self.is_group
    }

    pub(super) fn is_served(&self) -> bool {
        self.is_group || self.attachment.is_some()
    }

    pub(super) fn is_up(&self) -> bool {
        self.is_group || self.attachment().is_some_and(|attachment| attachment.is_up)
    }

    /// Injections that never reached the wire, wherever they were dropped.
    pub(super) fn tx_dropped(&self) -> u64 {
        self.traffic
            .tx_dropped()
            .saturating_add(self.attachment().map_or(0, |attachment| attachment.tx_dropped))
    }

    // The agent

    fn attach(&mut self, agent: ChannelRef, carries_fd: Option<bool>, cx: &mut Context) {
        self.attachment = Some(Attachment::new(agent, carries_fd, cx));
        self.news(cx).has_state = true;
        self.announce(cx);
    }

    /// The agent has left `cx.peers`.
    fn detach(&mut self, cx: &mut Context) {
        if let Some(attachment) = self.attachment.take().required() {
            self.traffic.count_dropped(attachment.tx_dropped);
            attachment.end(cx);
        }
        self.news(cx).has_state = true;
        self.announce(cx);
    }

    fn set_group(&mut self, is_group: bool, cx: &mut Context) {
        self.is_group = is_group;
        self.news(cx).has_state = true;
        self.announce(cx);
    }

    pub(super) fn set_state(&mut self, is_up: bool, carries_fd: bool, cx: &mut Context) {
        let Some(attachment) = self.attachment.as_mut().required() else { return };
        if (is_up, carries_fd) != (attachment.is_up, attachment.carries_fd) {
            let (channel, went_down) = (attachment.agent.channel, attachment.is_up && !is_up);
            (attachment.is_up, attachment.carries_fd) = (is_up, carries_fd);
            let news = self.news(cx);
            (news.has_state, news.went_down) = (true, news.went_down || went_down);
            if went_down {
                self.discard_injections(LossReason::Offline, cx, |flow| flow.channel == channel);
            }
        }
    }

    pub(super) fn set_info(&mut self, info: InterfaceInfo, cx: &mut Context) {
        if self.attachment.as_mut().required().is_some_and(|attachment| attachment.set_info(info, cx)) {
            self.news(cx).has_state = true;
        }
    }

    pub(super) fn set_pace(&mut self, pace: &Pace, cx: &mut Context) {
        let Some(attachment) = self.attachment.as_mut().required() else { return };
        if attachment.set_pace(pace, cx) && !self.readers.is_empty() {
            self.news(cx).has_pace = true;
        }
    }

    /// Frames of the bus were lost before they reached the hub.
    pub(super) fn lose_uplink(
        &mut self,
        reason: LossReason,
        was_reliable: bool,
        frames: u64,
        cx: &mut Context,
    ) {
        cx.counters.reported.add(reason, frames);
        let news = self.news(cx);
        news.lost.add(reason, frames);
        news.lost_reliably.add(reason, if was_reliable { frames } else { 0 });
    }

    pub(super) fn make_reliable(&mut self, client: PeerId, cx: &mut Context) -> Readiness {
        self.attachment
            .as_mut()
            .map_or(Readiness::Overdue, |attachment| attachment.uplink.make_reliable(client, cx))
    }

    pub(super) fn confirm_reliable(&mut self, cx: &mut Context) {
        if let Some(attachment) = self.attachment.as_mut().required() {
            attachment.uplink.confirm(cx);
        }
    }

    pub(super) fn demand(&mut self) -> Option<&mut Demanded> {
        self.attachment.as_mut()?.demand.as_mut()
    }

    pub(super) fn confirm_demand(&mut self, cx: &mut Context) {
        if self.demand().is_some_and(|demand| demand.handle_ack(cx)) {
            self.news(cx).has_state = true;
        }
    }

    pub(super) fn set_bridge_demand(&mut self, wanted: Demand, cx: &mut Context) {
        self.demand().into_iter().for_each(|demand| demand.change(|demand| demand.add_all(&wanted), cx));
        self.bridge_demand = wanted;
    }

    fn follow_reader(&mut self, channel: ChannelRef, cx: &mut Context) {
        if let Some(Attachment { demand: Some(demand), .. }) = &mut self.attachment {
            demand.follow(self.readers.get(channel), cx);
        }
    }

    /// The agent's outbox has been flushed.
    pub(super) fn handle_flushed(&mut self, cx: &mut Context) {
        if let Some(attachment) = self.attachment.as_mut().required() {
            attachment.handle_flushed(&self.readers, &self.bridge_demand, cx);
        }
    }

    fn news(&mut self, cx: &mut Context) -> &mut News {
        self.news.get_or_insert_with(|| {
            cx.unannounced.push_back(self.id);
            Box::default()
        })
    }

    /// Tells every channel what has happened, and fails the reliable ones that have missed something.
    pub(super) fn announce(&mut self, cx: &mut Context) {
        let Some(news) = self.news.take() else { return };
        if self.bridges_out > 0 && news.lost.total() > 0 {
            cx.events.push_back(Event::UplinkLost(self.id, Box::new(news.lost)));
        }
        let tell = |reader| Some((reader, news.tell(reader, self, cx)?));
        let failed: Vec<_> =
            self.readers.iter().filter_map(tell).map(|(reader, why)| (reader.id.channel, why)).collect();
        failed.into_iter().for_each(|(channel, reason)| self.fail_if_reliable(channel, reason, cx));
    }

    // Channels

    /// Adds a channel that its client has been told of.
    pub(super) fn open(
        &mut self,
        channel: ChannelRef,
        options: ChannelOptions,
        access: Access,
        cx: &mut Context,
    ) {
        let (flags, Some(peer)) = (options.flags, cx.peers.get(channel.peer).required()) else { return };
        let writer = self.readers.add(peer, channel.channel, options, access);
        let Some(attachment) = &mut self.attachment else { return self.tell_state(channel, cx) };
        let (agent, rate) = (attachment.agent.peer, attachment.rate);
        if flags & Open::RELIABLE != 0 {
            attachment.uplink.users += 1;
            // A lane is read to its end at once, so one whose owner is too far ahead must start paused.
            if peer.has_lanes() && attachment.writers.limit(writer, Token::default(), cx).is_err() {
                self.fail_if_reliable(channel, LossReason::HubBacklog, cx);
            }
        }
        self.review(channel, cx);
        self.readers.get(channel).into_iter().for_each(|reader| reader.tell_path(agent, cx));
        if let Some((client, outbox)) = cx.peers.touch_client(channel.peer) {
            client.tell_pace(channel.channel, rate, self.is_leased_against(channel.peer), outbox);
        }
    }

    /// Tells whether the channel takes filters, which one that is closing does not.
    pub(super) fn set_filters(
        &mut self,
        channel: ChannelRef,
        filters: Vec<Filter>,
        cx: &mut Context,
    ) -> bool {
        let reader = self.readers.get_mut(channel).required().filter(|reader| reader.phase != Phase::Closing);
        let is_open = reader.map(|reader| reader.filters = filters).is_some();
        self.follow_reader(channel, cx);
        is_open
    }

    pub(super) fn handle_close(&mut self, channel: ChannelRef, cx: &mut Context) {
        if let Some(peer) = cx.peers.touch(channel.peer) {
            peer.discard_deliveries(channel.channel, LossReason::Offline, &mut cx.counters);
        }
        match self.readers.get_mut(channel).required() {
            Some(reader) if reader.lane_is_open && reader.phase != Phase::Broken => {
                reader.phase = Phase::Closing
            }
            _ => self.remove(channel, cx),
        }
    }

    pub(super) fn handle_lane_finished(&mut self, channel: ChannelRef, cx: &mut Context) {
        match self.readers.get_mut(channel).required() {
            Some(reader) if reader.phase != Phase::Closing => reader.lane_is_open = false,
            _ => self.remove(channel, cx),
        }
    }

    /// Frees a channel that will bring no more frames. Those that it has queued for the bus still go.
    pub(super) fn remove(&mut self, channel: ChannelRef, cx: &mut Context) {
        let Some(reader) = self.readers.remove(channel).required() else { return };
        self.follow_reader(channel, cx);
        if let Some(attachment) = &mut self.attachment {
            attachment.remove_channel(&reader, cx);
        }
        if let Some((client, outbox)) = cx.peers.get_mut(channel.peer).and_then(|peer| peer.client_mut()) {
            client.remove_channel(channel.channel, outbox);
            cx.peers.touch(channel.peer);
        }
        cx.events.push_back(Event::ChannelEnded(channel, self.id));
    }

    /// Applies the rules anew to one key's channels and queued frames, or to those of every key.
    pub(super) fn review_access(&mut self, only: Option<Fingerprint>, cx: &mut Context) {
        let mut review = AccessReview::new(&cx.rules, &self.name, only);
        let changed = review.apply(&mut self.readers);
        let denied = self
            .attachment()
            .map(|attachment| attachment.flows_of(|writer| review.denies(writer)))
            .unwrap_or_default();
        self.discard_injections(LossReason::Denied, cx, |flow| denied.contains(&flow));
        for Changed { channel, could_read } in changed {
            if let (Some(Attachment { demand: Some(demand), .. }), Some(reader)) =
                (&mut self.attachment, self.readers.get(channel))
            {
                if could_read { demand.follow(Some(reader), cx) } else { demand.restore(reader, cx) }
            }
            self.review(channel, cx);
        }
    }

    /// Acts on a channel's access and on the state of the bus, and tells the client.
    fn review(&mut self, channel: ChannelRef, cx: &mut Context) {
        let Some(reader) = self.readers.get(channel) else { return };
        let may_read = reader.access.read;
        if !may_read && let Some(peer) = cx.peers.touch(channel.peer) {
            peer.discard_deliveries(channel.channel, LossReason::Denied, &mut cx.counters);
        }
        match (reader.is_intact(), may_read) {
            (true, false) => self.fail_if_reliable(channel, LossReason::Denied, cx),
            (true, true) if !self.is_up() => self.fail_if_reliable(channel, LossReason::Offline, cx),
            _ => self.tell_state(channel, cx),
        }
    }

    fn tell_state(&self, channel: ChannelRef, cx: &mut Context) {
        if let (Some(reader), Some((client, outbox))) =
            (self.readers.get(channel), cx.peers.touch_client(channel.peer))
        {
            client.tell_state(state_of(reader, self), outbox);
        }
    }

    /// Ends a reliable channel that has lost something. Our clients lose the channel, others the connection.
    fn fail_if_reliable(&mut self, channel: ChannelRef, reason: LossReason, cx: &mut Context) {
        let Some(reader) = self.readers.get_mut(channel).filter(|reader| reader.is_intact()) else { return };
        let (id, phase) = (reader.id, std::mem::replace(&mut reader.phase, Phase::Broken));
        if let Some(attachment) = &mut self.attachment {
            attachment.uplink.remove_user(cx);
        }
        self.follow_reader(channel, cx);
        // What follows a gap must not reach the bus as if nothing had happened.
        self.recall(reason, cx, |writer, _| *writer == Writer::Client(id));
        cx.events.push_back(Event::ChannelEnded(channel, self.id));
        if let Some(peer) = cx.peers.touch(channel.peer) {
            peer.discard_deliveries(channel.channel, reason, &mut cx.counters);
            if !peer.is_extended() {
                let detail = format!("the reliable channel lost frames: {}", reason.name());
                cx.peers.expel(channel.peer, ErrorCode::ReliableFailed, &detail);
            }
        }
        self.tell_state(channel, cx);
        if phase == Phase::Closing {
            self.remove(channel, cx);
        }
    }

    // Frames from the bus

    /// Gives frames to the readers. Tells where they come from.
    #[inline]
    pub(super) fn deliver(&mut self, run: &Run<'_>, cx: &mut Context) -> Source {
        let Some(attachment) = self.attachment.as_mut().required() else { return Source::Other };
        let count = run.count as u64;
        self.traffic.count_carried(count);
        cx.counters.received += count;
        if self.readers.is_empty() && self.bridges_out == 0 {
            cx.counters.unroutable += count;
        }
        let outcome = run.deliver(attachment, &self.readers, cx);
        if outcome.is_overtaken {
            self.lose_uplink(LossReason::Network, false, count, cx);
        }
        if outcome.is_overtaken && outcome.source == Source::Bus { Source::Other } else { outcome.source }
    }

    // Frames for the bus

    /// Handles a frame from a client. `age` counts unless it is reliable, which no datagram is.
    #[inline]
    pub(super) fn handle_injection(
        &mut self,
        channel: ChannelRef,
        frame: FrameView<'_>,
        age: Duration,
        is_by_datagram: bool,
        cx: &mut Context,
    ) {
        let Some(reader) = self.readers.get_mut(channel).required() else { return };
        let (id, is_reliable) = (reader.id, reader.is_reliable && !is_by_datagram);
        let injection = Injection {
            frame,
            writer: &Writer::Client(id),
            token: &mut reader.token,
            age: (!is_reliable).then_some(age),
        };
        let outcome = match &mut self.attachment {
            _ if !reader.access.write => Err(LossReason::Denied),
            Some(attachment) if attachment.is_leased_against(channel.peer) => Err(LossReason::Leased),
            Some(attachment) if reader.phase != Phase::Broken => attachment.inject(injection, cx),
            _ => Err(LossReason::Offline),
        };
        let token = reader.token;
        if let Err(reason) = self.traffic.count_injection(outcome, &mut cx.counters) {
            self.tell_writer(channel, reason, 1, cx);
        } else if let Some(attachment) = self.attachment.as_mut().filter(|_| is_reliable)
            && let Err(reason) = attachment.writers.limit(id, token, cx)
        {
            self.fail_if_reliable(channel, reason, cx);
        }
    }

    /// Queues a frame of the hub's own, such as a bridge's.
    pub(super) fn inject(&mut self, injection: Injection<'_>, cx: &mut Context) -> Result<(), LossReason> {
        let outcome = self
            .attachment
            .as_mut()
            .map_or(Err(LossReason::Offline), |attachment| attachment.inject(injection, cx));
        self.traffic.count_injection(outcome, &mut cx.counters)
    }

    /// A writer of the hub's own has gone, and takes its queued frames with it.
    pub(super) fn remove_writer(&mut self, gone: Writer, token: Token, cx: &mut Context) {
        self.recall(LossReason::Offline, cx, |writer, _| *writer == gone);
        if let Some(attachment) = &mut self.attachment {
            attachment.writers.release(token, cx);
        }
    }

    /// Drops what the chosen writers have queued. Guests share their queues, so the others' frames go with it, and
    /// they are told: that is better than a forbidden frame on a bus.
    pub(super) fn recall(
        &mut self,
        reason: LossReason,
        cx: &mut Context,
        is_chosen: impl Fn(&Writer, &Context) -> bool,
    ) {
        let flows = self.attachment().map(|attachment| attachment.flows_of(|writer| is_chosen(writer, cx)));
        if let Some(flows) = flows.filter(|flows| !flows.is_empty()) {
            self.discard_injections(reason, cx, |flow| flows.contains(&flow));
        }
    }

    fn discard_injections(&mut self, reason: LossReason, cx: &mut Context, which: impl Fn(Flow) -> bool) {
        let discarded = self.attachment().map(|attachment| attachment.discard(which, cx));
        for (flow, frames) in discarded.unwrap_or_default() {
            self.lose_injections(flow, Stage::Queued, reason, frames as u64, cx);
        }
    }

    pub(super) fn note_sent(&mut self, flow: Flow, frames: usize, cx: &Context) {
        if let Some(attachment) = self.attachment.as_mut().required() {
            attachment.writers.origins.note_sent(flow.origin, flow.reliable, frames, cx.clock.now());
        }
    }

    /// Frames on their way to the bus were dropped: by the hub if they were still queued, else beyond it.
    pub(super) fn lose_injections(
        &mut self,
        flow: Flow,
        stage: Stage,
        reason: LossReason,
        frames: u64,
        cx: &mut Context,
    ) {
        let Some(attachment) = self.attachment.as_mut().required() else { return };
        if stage == Stage::Queued {
            self.traffic.count_dropped(frames);
        }
        for (writer, frames) in attachment.lose(flow, stage, reason, frames, cx) {
            match writer {
                Writer::Client(id) if self.readers.get(id.channel).is_some_and(|reader| reader.id == id) => {
                    self.tell_writer(id.channel, reason, frames, cx);
                }
                Writer::Client(_) => {}
                Writer::Bridge(bridge) => cx.events.push_back(Event::BridgeLost(bridge, reason, frames)),
            }
        }
    }

    /// Tells a client that frames it sent will not reach the bus.
    pub(super) fn tell_writer(
        &mut self,
        channel: ChannelRef,
        reason: LossReason,
        frames: u64,
        cx: &mut Context,
    ) {
        if let Some((client, _)) = cx.peers.touch_client(channel.peer) {
            client.tell_loss(channel.channel, reason, LossReport::INJECTED, frames);
        }
        // Other programs expect to keep their connection through a lease, of which they have been told.
        if reason != LossReason::Leased || cx.peers.get(channel.peer).is_some_and(|peer| peer.is_extended()) {
            self.fail_if_reliable(channel, reason, cx);
        }
    }
}
