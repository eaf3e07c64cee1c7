//! What holds of a bus only while one connection of an agent serves it.

use super::demand::Demanded;
use super::origins::{Stage, Writer};
use super::readers::{Readers, Subscription};
use super::uplink::Uplink;
use super::writers::{Injection, Writers};
use crate::can::interface::{Confirmation, FdRates, InterfaceInfo};
use crate::hub::core::context::Context;
use crate::hub::core::peer::ChannelRef;
use crate::net::outbox::Flow;
use crate::net::server::PeerId;
use crate::wire::control::{Pace, capability};
use crate::wire::demand::Demand;
use crate::wire::extension::{ChannelState, LossReason};
use crate::wire::frame_flag;

pub(in crate::hub::core) struct Attachment {
    pub agent: ChannelRef,
    /// Taken to be so until the agent says otherwise, which only ours do.
    pub is_up: bool,
    pub carries_fd: bool,
    /// Whether the agent said so in its REGISTER.
    pub reports_fd: bool,
    /// The agent's last report, which only ours make.
    pub info: Option<Box<InterfaceInfo>>,
    /// What writers must know of that report, as flags of `ChannelState`.
    pub(super) limits: u8,
    /// In bit/s; 0 is unpaced.
    pub rate: u32,
    /// The client whose transaction has the bus to itself.
    pub(super) lease_holder: Option<PeerId>,
    /// Injections that the agent has dropped.
    pub(super) tx_dropped: u64,
    pub(super) uplink: Uplink,
    pub(super) writers: Writers,
    /// None for an agent that always sends everything.
    pub(super) demand: Option<Demanded>,
}

impl Attachment {
    pub(super) fn new(agent: ChannelRef, carries_fd: Option<bool>, cx: &Context) -> Self {
        let follows_demand = cx.peers.get(agent.peer).is_some_and(|peer| peer.can(capability::DEMAND));
        let demand = follows_demand.then(|| Demanded::new(agent, cx.clock.now()));
        Self {
            agent,
            is_up: true,
            carries_fd: carries_fd.unwrap_or(true),
            reports_fd: carries_fd.is_some(),
            info: None,
            limits: 0,
            rate: 0,
            lease_holder: None,
            tx_dropped: 0,
            uplink: Uplink::new(agent),
            writers: Writers::new(agent),
            demand,
        }
    }

    /// The agent has left `cx.peers`, so nobody need wait for it.
    pub(super) fn end(mut self, cx: &mut Context) {
        self.uplink.wake_waiting(cx);
        self.demand.iter_mut().for_each(|demand| demand.wake_waiting(cx));
        self.writers.resume_caught_up(cx);
    }

    pub(super) fn handle_flushed(&mut self, readers: &Readers, bridge_demand: &Demand, cx: &mut Context) {
        self.writers.resume_caught_up(cx);
        self.uplink.handle_timeouts(cx);
        if let Some(demand) = &mut self.demand {
            demand.update(readers, bridge_demand, self.uplink.is_switching(), cx);
        }
    }

    pub(super) fn remove_channel(&mut self, reader: &Subscription, cx: &mut Context) {
        let channel = reader.id.channel;
        self.writers.release(reader.token, cx);
        if cx.peers.get(channel.peer).is_none_or(|peer| peer.has_lanes()) {
            self.writers.resume(channel, cx);
        }
        if reader.is_intact() {
            self.uplink.remove_user(cx);
        }
    }

    /// Tells whether the bus is paced, or was until now.
    pub(super) fn set_pace(&mut self, pace: &Pace, cx: &mut Context) -> bool {
        let was_paced = self.rate != 0;
        (self.rate, self.tx_dropped) = (pace.effective_rate(), pace.tx_dropped.get());
        if let Some(agent) = cx.peers.touch(self.agent.peer) {
            agent.outbox.set_rate(self.agent.channel, self.rate, cx.clock.now());
        }
        was_paced || self.rate != 0
    }

    /// Tells whether that is news to the bus's channels.
    pub(super) fn set_info(&mut self, info: InterfaceInfo, cx: &mut Context) -> bool {
        if let Some(agent) = cx.peers.touch(self.agent.peer) {
            agent.outbox.set_fd_rates(self.agent.channel, FdRates::of(&info.settings));
        }
        let limits = u8::from(info.settings.is_listen_only()) * ChannelState::LISTEN_ONLY
            + u8::from(info.confirmation.is_some_and(Confirmation::is_early)) * ChannelState::ECHOES_EARLY;
        self.info = Some(Box::new(info));
        std::mem::replace(&mut self.limits, limits) != limits
    }

    #[inline]
    pub(super) fn is_leased_against(&self, client: PeerId) -> bool {
        self.lease_holder.is_some_and(|holder| holder != client)
    }

    /// Queues a frame for the agent, unless the bus cannot take it now.
    #[inline]
    pub(super) fn inject(&mut self, injection: Injection<'_>, cx: &mut Context) -> Result<(), LossReason> {
        match injection.frame {
            _ if !self.is_up => Err(LossReason::Offline),
            frame if frame.is_error() || self.limits & ChannelState::LISTEN_ONLY != 0 => {
                Err(LossReason::Invalid)
            }
            frame if frame.is_fd() && !self.carries_fd => Err(LossReason::NotFd),
            _ => {
                let is_ahead = self.demand.as_ref().is_some_and(Demanded::is_widening);
                self.writers.push(injection, u8::from(is_ahead) * frame_flag::AHEAD_OF_DEMAND, cx)
            }
        }
    }

    /// Takes flows out of the agent's outbox, and tells how many frames each had.
    pub(super) fn discard(&self, which: impl Fn(Flow) -> bool, cx: &mut Context) -> Vec<(Flow, usize)> {
        let discarded =
            cx.peers.get_mut(self.agent.peer).map(|agent| agent.outbox.discard(which)).unwrap_or_default();
        if !discarded.is_empty() {
            // Paused writers may be read again after its next flush.
            cx.peers.touch(self.agent.peer);
        }
        discarded
    }

    /// Counts lost injections, and tells how many of them were whose.
    pub(super) fn lose(
        &mut self,
        flow: Flow,
        stage: Stage,
        reason: LossReason,
        frames: u64,
        cx: &mut Context,
    ) -> Vec<(Writer, u64)> {
        if stage == Stage::Queued {
            cx.counters.dropped.add(reason, frames);
            if let Some(agent) = cx.peers.get_mut(self.agent.peer) {
                agent.frames.dropped += frames;
            }
        } else {
            cx.counters.reported.add(reason, frames);
        }
        self.writers.origins.claim_loss(flow.origin, flow.reliable, stage, frames)
    }

    /// The flows in the agent's outbox that may hold frames of the chosen writers.
    pub(super) fn flows_of(&self, is_chosen: impl FnMut(&Writer) -> bool) -> Vec<Flow> {
        self.writers.origins.flows_of(self.agent.channel, is_chosen)
    }
}
