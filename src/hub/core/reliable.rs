//! Reliable channels: opening without a gap, back-pressure, and failing loudly.

use std::time::Duration;

use super::bus::ChannelRef;
use super::peer::{Phase, Wait};
use super::{Action, Core};
use crate::net::server::PeerId;
use crate::wire::control::{ErrorCode, Open, OpenAck, Ping};
use crate::wire::extension::{LossReason, ReliableUplink};
use crate::wire::{Channel, InterfaceId};

/// How long an OPEN waits for the agent. One of ours is dropped as silent before that.
const CONFIRM_LIMIT: Duration = Duration::from_secs(10);
/// Another agent can only be asked for a PONG, which it need not send.
const FOREIGN_CONFIRM_LIMIT: Duration = Duration::from_secs(1);
/// With this much queued for the bus, a writer is no longer read; with half, it is again.
const PAUSE_BYTES: usize = 32 << 10;
/// A writer that gets this far has found a way round the pause.
const MAX_WRITER_BYTES: usize = 16 << 20;
/// Of all the writers through one agent, including those that have closed since.
const MAX_AGENT_BYTES: usize = 64 << 20;

impl Core {
    /// Holds OPEN_ACK back until the agent has stopped dropping, so that nothing sent after it is lost.
    pub(super) fn begin_reliable_open(&mut self, id: PeerId, request: Open) {
        let Some(attachment) = self.buses.attachment(InterfaceId(request.interface.get())) else { return };
        let Some(agent) = self.peers.touch(attachment.agent) else { return };
        attachment.reliable_users += 1;
        if attachment.reliable_users == 1 {
            agent.outbox.open_lane(attachment.channel);
            if agent.is_extended() {
                agent.outbox.send(&ReliableUplink { channel: attachment.channel, on: 1, reserved: [0; 2] });
                attachment.unconfirmed += 1;
            } else if agent.has_lanes() {
                agent.outbox.send(&Ping {});
                attachment.unconfirmed = 1;
            }
        }
        if attachment.unconfirmed == 0 {
            return self.complete_reliable_open(id, request);
        }
        attachment.opening.push(id);
        let deadline = self.now + if agent.is_extended() { CONFIRM_LIMIT } else { FOREIGN_CONFIRM_LIMIT };
        self.begin_wait(id, Wait::ReliableOpen { request, deadline });
    }

    fn complete_reliable_open(&mut self, id: PeerId, request: Open) {
        let verdict = self.judge_open(id, request);
        if verdict.is_err() {
            self.release_reliable(InterfaceId(request.interface.get()));
        }
        self.answer_open(id, request, verdict);
    }

    pub(super) fn handle_uplink_confirmed(&mut self, agent: PeerId, channel: Channel) {
        let Some(bus) = self.peers.get(agent).and_then(|peer| peer.bus(channel)) else { return };
        let Some(attachment) = self.buses.attachment(bus) else { return };
        attachment.unconfirmed = attachment.unconfirmed.saturating_sub(1);
        // One at a time, since answering one client may remove another from the list.
        while let Some(attachment) =
            self.buses.attachment(bus).filter(|attachment| attachment.unconfirmed == 0)
            && let Some(client) = attachment.opening.pop()
        {
            if let Some(Wait::ReliableOpen { request, .. }) = self.take_wait(client, |_| true) {
                self.complete_reliable_open(client, request);
                self.resume_requests(client);
            }
        }
    }

    pub(super) fn handle_pong(&mut self, id: PeerId) {
        let buses = self.peers.get(id).filter(|peer| !peer.is_extended()).map_or(0, |peer| peer.buses.len());
        (0..buses as u8).for_each(|channel| self.handle_uplink_confirmed(id, Channel(channel)));
    }

    pub(super) fn handle_open_overdue(&mut self, client: PeerId, bus: InterfaceId) {
        let Some(attachment) = self.buses.attachment(bus) else { return };
        let (agent, channel) = (attachment.agent, attachment.channel);
        if self.peers.get(agent).is_some_and(|agent| !agent.is_extended()) {
            return self.handle_uplink_confirmed(agent, channel);
        }
        self.withdraw_reliable_open(client, bus);
        self.abandon_reliable_open(client);
    }

    /// Refuses a waiting OPEN that its bus no longer counts.
    pub(super) fn abandon_reliable_open(&mut self, client: PeerId) {
        if let Some(Wait::ReliableOpen { request, .. }) = self.take_wait(client, |_| true) {
            self.answer_open(client, request, Err(OpenAck::REJECTED));
            self.resume_requests(client);
        }
    }

    pub(super) fn withdraw_reliable_open(&mut self, client: PeerId, bus: InterfaceId) {
        if let Some(attachment) = self.buses.attachment(bus) {
            attachment.opening.retain(|other| *other != client);
        }
        self.release_reliable(bus);
    }

    /// One reliable channel fewer. After the last, the agent goes back to dropping.
    pub(super) fn release_reliable(&mut self, bus: InterfaceId) {
        let Some(attachment) = self.buses.attachment(bus) else { return };
        attachment.reliable_users -= 1;
        if attachment.reliable_users == 0
            && let Some(agent) = self.peers.touch(attachment.agent)
        {
            agent.outbox.finish_lane(attachment.channel);
            if agent.is_extended() {
                agent.outbox.send(&ReliableUplink { channel: attachment.channel, on: 0, reserved: [0; 2] });
            }
        }
    }

    pub(super) fn handle_lane_opened(&mut self, id: PeerId, channel: Channel) {
        let Some(peer) = self.peers.touch(id) else { return };
        if !peer.channels.get(channel).is_some_and(|open| open.reliable) {
            peer.outbox.finish_lane(channel);
        }
    }

    pub(super) fn handle_lane_finished(&mut self, id: PeerId, channel: Channel) {
        let subscriber = ChannelRef { peer: id, channel };
        let Some(subscription) = self.subscription(subscriber) else { return };
        subscription.lane_is_open = false;
        if subscription.phase == Phase::Closing {
            self.finish_closing(subscriber);
        }
    }

    /// Ends a reliable channel that has lost something. Our clients lose the channel, others the connection.
    pub(super) fn break_if_reliable(&mut self, subscriber: ChannelRef, reason: LossReason) {
        let is_intact = |phase: Phase| phase != Phase::Broken;
        let Some(subscription) =
            self.subscription(subscriber).filter(|open| open.reliable && is_intact(open.phase))
        else {
            return;
        };
        let (bus, phase) = (subscription.bus, std::mem::replace(&mut subscription.phase, Phase::Broken));
        self.release_reliable(bus);
        // What follows a gap must not reach the bus as if nothing had happened.
        self.recall_injections(subscriber, reason);
        self.discard_deliveries(subscriber, reason);
        self.resume_writer(subscriber);
        if !self.peers.get(subscriber.peer).is_some_and(|peer| peer.is_extended()) {
            let detail = format!("the reliable channel lost frames: {}", reason.name());
            return self.expel(subscriber.peer, ErrorCode::ReliableFailed, &detail);
        }
        self.tell_state(subscriber);
        if phase == Phase::Closing {
            self.finish_closing(subscriber);
        }
    }

    /// Stops reading a reliable writer that is too far ahead of its bus.
    pub(super) fn restrain_writer(&mut self, writer: ChannelRef) {
        let Some((own, all)) =
            self.queued_for_bus(writer).filter(|(own, all)| *own > PAUSE_BYTES || *all > MAX_AGENT_BYTES)
        else {
            return;
        };
        if own > MAX_WRITER_BYTES || all > MAX_AGENT_BYTES {
            return self.break_if_reliable(writer, LossReason::HubBacklog);
        }
        let Some(peer) = self.peers.get_mut(writer.peer) else { return };
        let Some(subscription) = peer.channels.get_mut(writer.channel).filter(|open| !open.is_paused) else {
            return;
        };
        let Some(attachment) = self.buses.attachment(subscription.bus) else { return };
        subscription.is_paused = true;
        attachment.paused_writers.push(writer);
        if !peer.has_lanes() {
            peer.paused_since.get_or_insert(self.now);
        }
        self.actions.push_back(Action::Pause { peer: writer.peer, channel: writer.channel, paused: true });
    }

    /// The reliable bytes that wait in the agent's outbox: the writer's, and everybody's.
    fn queued_for_bus(&self, writer: ChannelRef) -> Option<(usize, usize)> {
        let subscription = self.peers.get(writer.peer)?.channels.get(writer.channel)?;
        let attachment = self.buses.get(subscription.bus)?.attachment.as_ref()?;
        let (outbox, own) =
            (&self.peers.get(attachment.agent)?.outbox, (attachment.channel, subscription.origin?));
        Some((
            outbox.queued_bytes(|flow| flow.reliable && (flow.channel, flow.origin) == own),
            outbox.queued_bytes(|flow| flow.reliable),
        ))
    }

    /// Reads those writers of a bus again whose frames have mostly gone.
    pub(super) fn relieve_writers(&mut self, bus: InterfaceId) {
        let count = self.buses.attachment(bus).map_or(0, |attachment| attachment.paused_writers.len());
        for index in (0..count).rev() {
            let Some(&writer) = self.buses.attachment(bus).and_then(|held| held.paused_writers.get(index))
            else {
                continue;
            };
            if self.queued_for_bus(writer).is_none_or(|(own, _)| own <= PAUSE_BYTES / 2) {
                self.resume_writer(writer);
            }
        }
    }

    pub(super) fn resume_writer(&mut self, writer: ChannelRef) {
        let Some(peer) = self.peers.get_mut(writer.peer) else { return };
        let Some(subscription) = peer.channels.get_mut(writer.channel).filter(|open| open.is_paused) else {
            return;
        };
        subscription.is_paused = false;
        if let Some(attachment) = self.buses.attachment(subscription.bus) {
            attachment.paused_writers.retain(|other| *other != writer);
        }
        // A stream is paused as a whole, for as long as any of its channels needs it.
        if peer.has_lanes() || peer.channels.iter().all(|(_, open)| !open.is_paused) {
            if let Some(since) = peer.paused_since.take() {
                peer.backlog.record(self.now.saturating_duration_since(since), self.now);
            }
            self.actions.push_back(Action::Pause {
                peer: writer.peer,
                channel: writer.channel,
                paused: false,
            });
        }
    }
}
