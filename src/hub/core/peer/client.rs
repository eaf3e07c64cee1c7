//! A client's side of its channels: their numbers, their counts, and what it has yet to be told of them.

use std::time::{Duration, Instant};

use super::{FrameCounts, Peer};
use crate::net::StallWatch;
use crate::net::outbox::Outbox;
use crate::wire::control::{InterfaceStatus, Pace, capability};
use crate::wire::extension::{Availability, ChannelState, LossReason, LossReport, PendingLosses};
use crate::wire::{
    Channel, ChannelMap, InterfaceId, MAX_CHANNELS, MAX_RELIABLE_CHANNELS, QUIET_CONTROL_BYTES, Revision,
};

pub(in crate::hub::core) struct OpenChannel {
    pub bus: InterfaceId,
    pub frames: FrameCounts,
    pub is_reliable: bool,
    /// As last passed on.
    rate: u32,
    is_leased: bool,
    untold: Untold,
}

/// News waits here while the client is not reading, so a bus that keeps changing cannot fill its outbox.
#[derive(Default)]
struct Untold {
    /// An outage that `state` has overtaken. The client must still learn that it has missed something.
    outage: Option<ChannelState>,
    state: Option<ChannelState>,
    rate: bool,
}

pub(in crate::hub::core) struct Client {
    is_extended: bool,
    hears_paces: bool,
    /// The flags of `ChannelState` that it has not asked for.
    unknown_flags: u8,
    channels: ChannelMap<Box<OpenChannel>>,
    /// Numbers go round, so that a late datagram never meets a new channel under its old number.
    next_channel: u8,
    losses: PendingLosses,
    has_untold: bool,
    /// A connection without lanes is left unread for as long as any writer on it is paused.
    paused_writers: usize,
    paused_at: Instant,
    /// How that ages what is read from it next.
    backlog: StallWatch,
}

impl Client {
    pub(crate) fn new(peer: &Peer, max_frame_age: Duration) -> Self {
        Self {
            is_extended: peer.is_extended(),
            hears_paces: peer.revision == Revision::B,
            unknown_flags: u8::from(!peer.can(capability::HEALTH))
                * (ChannelState::LISTEN_ONLY | ChannelState::ECHOES_EARLY),
            channels: ChannelMap::default(),
            next_channel: 0,
            losses: PendingLosses::default(),
            has_untold: false,
            paused_writers: 0,
            paused_at: peer.connected_at,
            backlog: StallWatch::new(max_frame_age),
        }
    }

    #[inline]
    pub(crate) fn channel(&self, channel: Channel) -> Option<&OpenChannel> {
        self.channels.get(channel).map(Box::as_ref)
    }

    pub(crate) fn channels(&self) -> impl Iterator<Item = (Channel, &OpenChannel)> {
        self.channels.iter().map(|(channel, open)| (channel, open.as_ref()))
    }

    /// The number for another channel, unless the client has as many as it may.
    pub(crate) fn free_channel(&self, is_reliable: bool) -> Option<Channel> {
        let reliable = self.channels().filter(|(_, open)| open.is_reliable).count();
        if self.channels().count() >= MAX_CHANNELS || is_reliable && reliable >= MAX_RELIABLE_CHANNELS {
            return None;
        }
        let mut numbers = (0..=u8::MAX).map(|step| Channel(self.next_channel.wrapping_add(step)));
        numbers.find(|&channel| channel != Channel::NONE && self.channel(channel).is_none())
    }

    pub(crate) fn add_channel(&mut self, channel: Channel, bus: InterfaceId, is_reliable: bool) {
        let open = OpenChannel {
            bus,
            frames: FrameCounts::default(),
            is_reliable,
            rate: 0,
            is_leased: false,
            untold: Untold::default(),
        };
        *self.channels.slot(channel) = Some(Box::new(open));
        self.next_channel = channel.0.wrapping_add(1);
    }

    pub(crate) fn remove_channel(&mut self, channel: Channel, outbox: &mut Outbox) {
        if self.channels.slot(channel).take().is_some_and(|open| open.is_reliable) {
            outbox.finish_lane(channel);
        }
    }

    pub(super) fn note_forwarded(&mut self, channel: Channel, frames: u64) {
        if let Some(open) = self.channels.get_mut(channel) {
            open.frames.forwarded += frames;
        }
    }

    pub(super) fn note_dropped(&mut self, channel: Channel, reason: LossReason, frames: u64) {
        if let Some(open) = self.channels.get_mut(channel) {
            open.frames.dropped += frames;
        }
        self.tell_loss(channel, reason, 0, frames);
    }

    /// `flags` are those of `LossReport`.
    pub(crate) fn tell_loss(&mut self, channel: Channel, reason: LossReason, flags: u8, frames: u64) {
        if self.is_extended && frames > 0 && self.channel(channel).is_some() {
            self.losses.add(LossReport {
                channel,
                reason: reason as u8,
                flags,
                origin: 0,
                frames: frames.into(),
            });
        }
    }

    pub(crate) fn tell_state(&mut self, state: ChannelState, outbox: &mut Outbox) {
        if let Some(open) = self.channels.get_mut(state.channel).filter(|_| self.is_extended) {
            let overtaken =
                open.untold.state.replace(ChannelState { flags: state.flags & !self.unknown_flags, ..state });
            let is_outage = |old: &ChannelState| old.state != u8::from(Availability::Online);
            open.untold.outage = overtaken.filter(is_outage).or(open.untold.outage);
            self.tell(state.channel, outbox);
        }
    }

    /// Passes a bus's pace and lease on: to our own clients when they change, to others whenever the agent reports.
    pub(crate) fn tell_pace(&mut self, channel: Channel, rate: u32, is_leased: bool, outbox: &mut Outbox) {
        if let Some(open) = self.channels.get_mut(channel).filter(|_| self.hears_paces) {
            open.untold.rate |= std::mem::replace(&mut open.is_leased, is_leased) != is_leased;
            open.untold.rate |=
                std::mem::replace(&mut open.rate, rate) != rate || !self.is_extended && rate != 0;
            self.tell(channel, outbox);
        }
    }

    fn tell(&mut self, channel: Channel, outbox: &mut Outbox) {
        if outbox.control().len() >= QUIET_CONTROL_BYTES {
            self.has_untold = true;
        } else if let Some(open) = self.channels.get_mut(channel) {
            let Untold { outage, state, rate } = std::mem::take(&mut open.untold);
            for state in outage.into_iter().chain(state) {
                // The losses that explain a state come before it.
                self.losses.encode_all(outbox.control());
                outbox.send(&state);
            }
            if rate {
                let (rate, flags) = (open.rate.into(), u8::from(open.is_leased) * Pace::LEASED);
                outbox.send(&InterfaceStatus::new([Pace {
                    channel,
                    flags,
                    rate,
                    credit: rate,
                    ..Pace::default()
                }]));
            }
        }
    }

    /// Queues the news and the loss reports that are due. Call it before each flush.
    pub(crate) fn tell_due(&mut self, outbox: &mut Outbox, now: Instant) {
        if self.can_tell_more(outbox) {
            self.has_untold = false;
            (0..=u8::MAX).for_each(|channel| self.tell(Channel(channel), outbox));
        }
        self.losses.encode_due(outbox.control(), now);
    }

    /// Whether news waits that there is room for now.
    pub(crate) fn can_tell_more(&self, outbox: &mut Outbox) -> bool {
        self.has_untold && outbox.control().len() < QUIET_CONTROL_BYTES
    }

    pub(crate) fn next_wake(&self, now: Instant) -> Option<Instant> {
        self.losses.next_wake(now)
    }

    pub(crate) fn is_paused(&self) -> bool {
        self.paused_writers > 0
    }

    /// Notes that a writer on a connection without lanes is paused or resumed. Tells whether the connection is.
    pub(crate) fn pause_stream(&mut self, paused: bool, now: Instant) -> bool {
        let was_paused = self.is_paused();
        self.paused_writers = self.paused_writers.saturating_add_signed(if paused { 1 } else { -1 });
        match (was_paused, self.is_paused()) {
            (false, true) => self.paused_at = now,
            (true, false) => self.backlog.record(now.saturating_duration_since(self.paused_at), now),
            _ => return false,
        }
        true
    }

    /// How long what is read now may have waited, because the connection was paused.
    pub(crate) fn backlog(&self, now: Instant) -> Duration {
        self.backlog.backlog(now)
    }
}
