//! What holds of a bus only while one connection of an agent serves it.

use super::demand::Demanded;
use super::origins::Writer;
use super::uplink::Uplink;
use super::writers::{Injection, Writers};
use crate::can::interface::{Confirmation, FdRates, InterfaceInfo};
use crate::hub::core::context::Context;
use crate::hub::core::peer::ChannelRef;
use crate::net::outbox::Flow;
use crate::net::server::PeerId;
use crate::wire::control::capability;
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

    /// The flows in the agent's outbox that may hold frames of the chosen writers.
    pub(super) fn flows_of(&self, is_chosen: impl FnMut(&Writer) -> bool) -> Vec<Flow> {
        self.writers.origins.flows_of(self.agent.channel, is_chosen)
    }
}
