//! What holds of a bus only while one connection of an agent serves it.

use super::origins::Writer;
use super::uplink::Uplink;
use super::writers::{Injection, Writers};
use crate::hub::core::context::Context;
use crate::hub::core::peer::ChannelRef;
use crate::net::outbox::Flow;
use crate::wire::extension::LossReason;

pub(in crate::hub::core) struct Attachment {
    pub agent: ChannelRef,
    /// Taken to be so until the agent says otherwise, which only ours do.
    pub is_up: bool,
    pub carries_fd: bool,
    /// In bit/s; 0 is unpaced.
    pub rate: u32,
    /// Injections that the agent has dropped.
    pub(super) tx_dropped: u64,
    pub(super) uplink: Uplink,
    pub(super) writers: Writers,
}

impl Attachment {
    pub(super) fn new(agent: ChannelRef) -> Self {
        let (uplink, writers) = (Uplink::new(agent), Writers::new(agent));
        Self { agent, is_up: true, carries_fd: true, rate: 0, tx_dropped: 0, uplink, writers }
    }

    /// Queues a frame for the agent, unless the bus cannot take it now.
    #[inline]
    pub(super) fn inject(&mut self, injection: Injection<'_>, cx: &mut Context) -> Result<(), LossReason> {
        match injection.frame {
            _ if !self.is_up => Err(LossReason::Offline),
            frame if frame.is_error() => Err(LossReason::Invalid),
            frame if frame.is_fd() && !self.carries_fd => Err(LossReason::NotFd),
            _ => self.writers.push(injection, cx),
        }
    }

    /// The flows in the agent's outbox that may hold frames of the chosen writers.
    pub(super) fn flows_of(&self, is_chosen: impl FnMut(&Writer) -> bool) -> Vec<Flow> {
        self.writers.origins.flows_of(self.agent.channel, is_chosen)
    }
}
