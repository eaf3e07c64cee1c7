//! What an agent has reported of a bus since its channels were last told.
//!
//! A report only leaves a note here. Every channel is visited once before the next flush, however many came.

use super::Bus;
use super::attachment::Attachment;
use super::readers::{Phase, Subscription};
use crate::hub::core::context::Context;
use crate::wire::extension::{Availability, ChannelState, LossCounts, LossReason};

#[derive(Default)]
pub(super) struct News {
    pub has_state: bool,
    /// It may be up again by now.
    pub went_down: bool,
    pub has_pace: bool,
    /// Frames lost before they reached the hub, so every lossy reader may have missed them.
    pub lost: LossCounts,
    /// Those of them that reliable readers have missed too. The others came before any such reader's OPEN_ACK.
    pub lost_reliably: LossCounts,
}

impl News {
    /// Tells one channel's client. The result is why the channel must fail, if it is reliable.
    pub(super) fn tell(&self, reader: &Subscription, bus: &Bus, cx: &mut Context) -> Option<LossReason> {
        let (channel, lost) =
            (reader.id.channel, if reader.is_reliable { &self.lost_reliably } else { &self.lost });
        let losses =
            || LossReason::ALL.into_iter().filter(|&reason| reader.is_reading() && lost.get(reason) > 0);
        let is_offline = self.went_down || !bus.is_up();
        let failure =
            losses().next().or(is_offline.then_some(LossReason::Offline)).filter(|_| reader.is_intact());
        let Some((client, outbox)) = cx.peers.touch_client(channel.peer) else { return failure };
        losses().for_each(|reason| client.tell_loss(channel.channel, reason, 0, lost.get(reason)));
        // A channel that fails is told its state then.
        if self.has_state && failure.is_none() {
            let state = state_of(reader, bus);
            if self.went_down && state.state == u8::from(Availability::Online) {
                client.tell_state(ChannelState { state: Availability::BusDown.into(), ..state }, outbox);
            }
            client.tell_state(state, outbox);
        }
        if let Some(attachment) = bus.attachment().filter(|_| self.has_pace) {
            client.tell_pace(
                channel.channel,
                attachment.rate,
                attachment.is_leased_against(channel.peer),
                outbox,
            );
        }
        failure
    }
}

pub(super) fn state_of(reader: &Subscription, bus: &Bus) -> ChannelState {
    let attachment = bus.attachment();
    let state = match attachment {
        _ if !reader.access.read => Availability::ReadDenied,
        None if bus.is_group => Availability::Online,
        None => Availability::AgentGone,
        Some(Attachment { demand: Some(demand), .. }) if demand.is_restoring(reader.id.channel) => {
            Availability::ReadDenied
        }
        Some(attachment) if !attachment.is_up => Availability::BusDown,
        Some(_) => Availability::Online,
    };
    let flags = u8::from(bus.is_group || attachment.is_some_and(|attachment| attachment.carries_fd))
        * ChannelState::CARRIES_FD
        + u8::from(reader.access.write) * ChannelState::WRITABLE
        + u8::from(reader.phase == Phase::Broken) * ChannelState::BROKEN
        + attachment.map_or(0, |attachment| attachment.limits);
    ChannelState { channel: reader.id.channel.channel, state: state.into(), flags, reserved: 0 }
}
