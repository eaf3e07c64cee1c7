//! A bus's frames in its agent's outbox: whose they are, and which writers are too far ahead to be read.

use std::time::Duration;

use foldhash::fast::RandomState;
use indexmap::IndexMap;

use super::origins::{ClientWriter, Origins, Writer};
use crate::hub::core::context::{Action, Context};
use crate::hub::core::peer::ChannelRef;
use crate::net::outbox::{Flow, Outbox};
use crate::net::server::PeerId;
use crate::wire::extension::LossReason;
use crate::wire::{FrameBuffer, FrameView, Origin, Route, frame_flag};

/// With this much queued for the bus, a reliable writer is no longer read; with half, it is again.
const PAUSE_BYTES: usize = 32 << 10;
/// A writer that gets this far has found a way round the pause.
const MAX_WRITER_BYTES: usize = 16 << 20;
/// Of all the reliable writers through one agent.
const MAX_AGENT_BYTES: usize = 64 << 20;

/// A writer's origin token. It lasts as long as the agent's connection.
#[derive(Debug, Clone, Copy, Default)]
pub(in crate::hub::core) struct Token(Option<(PeerId, Origin)>);

/// One frame on its way to a bus.
pub(in crate::hub::core) struct Injection<'a> {
    pub frame: FrameView<'a>,
    pub writer: &'a Writer,
    pub token: &'a mut Token,
    /// How old it is already; a reliable frame has no age.
    pub age: Option<Duration>,
}

pub(super) struct Writers {
    agent: ChannelRef,
    pub origins: Origins,
    /// On a stream a pause outlasts its channel, or closing and opening would get round it.
    paused: IndexMap<ChannelRef, (ClientWriter, Token), RandomState>,
}

impl Writers {
    pub(super) fn new(agent: ChannelRef) -> Self {
        Self { agent, origins: Origins::default(), paused: IndexMap::default() }
    }

    fn origin(&self, token: Token) -> Option<Origin> {
        token.0.filter(|(agent, _)| *agent == self.agent.peer).map(|(_, origin)| origin)
    }

    /// Queues a frame for the agent, under the hub's own route flags whatever the frame came with.
    ///
    /// `flags` are further bits of `frame_flag`.
    #[inline]
    pub(super) fn push(
        &mut self,
        injection: Injection<'_>,
        flags: u8,
        cx: &mut Context,
    ) -> Result<(), LossReason> {
        let Injection { frame, writer, token, age } = injection;
        let (now, channel) = (cx.clock.now(), self.agent.channel);
        let life =
            age.map(|age| cx.settings.max_frame_age.checked_sub(age).ok_or(LossReason::Stale)).transpose()?;
        let agent = cx.peers.touch(self.agent.peer).ok_or(LossReason::Offline)?;
        if age.is_none() && agent.outbox.reliable_exceeds(MAX_AGENT_BYTES) {
            return Err(LossReason::HubBacklog);
        }
        let origin = self.origin(*token).unwrap_or_else(|| {
            let is_queued = |origin| {
                agent.outbox.queued_bytes(|flow| (flow.channel, flow.origin) == (channel, origin)) > 0
            };
            self.origins.lease(*writer, now, is_queued)
        });
        *token = Token(Some((agent.id, origin)));

        let route = Route::new(matches!(writer, Writer::Bridge(_)), false, origin);
        let message = FrameBuffer::copy_of(frame).channel(channel).route(route);
        let message = match age {
            _ if !agent.is_extended() => message,
            Some(age) => message
                .flags(flags | frame_flag::STAMPED)
                .timestamp(cx.clock.hub_time().saturating_sub(age.as_micros() as u64)),
            None => message.flags(flags | frame_flag::RELIABLE),
        };
        let flow = Flow { channel, origin, reliable: age.is_none() };
        agent.outbox.push(flow, message.bytes(), 1, life.map(|life| now + life));
        self.origins.note_queued(origin, writer, frame, flow.reliable);
        Ok(())
    }

    /// A writer has gone. What it has queued still goes, and counts against its owner until then.
    pub(super) fn release(&mut self, token: Token, cx: &Context) {
        if let Some(origin) = self.origin(token) {
            self.origins.release(origin, cx.clock.now());
        }
    }

    /// The reliable bytes that wait from a channel, and from the closed channels of its owner.
    fn backlog(&self, writer: &ClientWriter, token: Token, outbox: &Outbox) -> usize {
        let own = self.origin(token);
        outbox.queued_bytes(|flow| {
            flow.reliable
                && flow.channel == self.agent.channel
                && (Some(flow.origin) == own || self.origins.was_left_by_owner_of(flow.origin, writer))
        })
    }

    /// Stops reading a reliable writer that is too far ahead of the bus. An error means that pausing has not helped.
    pub(super) fn limit(
        &mut self,
        writer: ClientWriter,
        token: Token,
        cx: &mut Context,
    ) -> Result<(), LossReason> {
        let backlog =
            cx.peers.get(self.agent.peer).map_or(0, |agent| self.backlog(&writer, token, &agent.outbox));
        if backlog > MAX_WRITER_BYTES {
            return Err(LossReason::HubBacklog);
        }
        if backlog > PAUSE_BYTES && self.paused.insert(writer.channel, (writer, token)).is_none() {
            set_paused(writer.channel, true, cx);
        }
        Ok(())
    }

    pub(super) fn resume(&mut self, channel: ChannelRef, cx: &mut Context) {
        if self.paused.swap_remove(&channel).is_some() {
            set_paused(channel, false, cx);
        }
    }

    /// Reads those writers again whose frames have mostly gone. With the agent gone, that is all of them.
    pub(super) fn resume_caught_up(&mut self, cx: &mut Context) {
        for index in (0..self.paused.len()).rev() {
            let (writer, token) = self.paused[index];
            let agent = cx.peers.get(self.agent.peer);
            if agent.is_none_or(|agent| self.backlog(&writer, token, &agent.outbox) <= PAUSE_BYTES / 2) {
                self.resume(writer.channel, cx);
            }
        }
    }
}

fn set_paused(ChannelRef { peer: id, channel }: ChannelRef, paused: bool, cx: &mut Context) {
    let Some(peer) = cx.peers.get_mut(id) else { return };
    if peer.has_lanes()
        || peer.client_mut().is_some_and(|(client, _)| client.pause_stream(paused, cx.clock.now()))
    {
        cx.actions.push_back(Action::Pause { peer: id, channel, paused });
    }
}
