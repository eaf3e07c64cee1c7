//! One channel of the program's, and the changes of state that the program is told of.

use std::collections::VecDeque;

use super::Core;
use super::missing::Presence;
use crate::can::thin::Thinner;
use crate::can::{Filter, Frame, Kind};
use crate::client::{BusRef, ChannelId, Direction, Error, Event, Loss, LossReason, OpenOptions};
use crate::wire::Channel;
use crate::wire::control::Open;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Phase {
    /// Its bus has yet to be asked for. A pass through LIST that has begun already proves nothing about it.
    New,
    /// It has been refused, and asks again after a while.
    Waiting,
    /// It has been refused, and the hub will say when to ask again.
    Watched,
    /// The present pass through LIST looks for its bus.
    Sought,
    Opening,
    Open(Channel),
}

/// How a channel is at this moment.
#[derive(Debug, Clone)]
pub(crate) struct ChannelStatus {
    /// By name once the bus has been found.
    pub bus: BusRef,
    /// Whether it reaches its bus or why not, once anything is known.
    pub reach: Option<Result<(), Error>>,
    /// Whether a hub has ever opened it.
    pub was_opened: bool,
    /// These two hold unless the hub says otherwise, which only ours does.
    pub is_writable: bool,
    pub carries_fd: bool,
    pub is_listen_only: bool,
    pub echoes_early: bool,
    /// The bit/s that the hub holds injections to, which is the bus's bitrate unless the bus is crowded; 0 if unknown.
    pub rate: u32,
    /// Whether another client's transaction has the bus to itself.
    pub is_leased: bool,
    pub lost_incoming: u64,
    pub lost_outgoing: u64,
    pub last_outgoing_loss: Option<LossReason>,
}

pub(super) struct Slot {
    pub options: OpenOptions,
    pub phase: Phase,
    pub presence: Presence,
    pub status: ChannelStatus,
    /// For a hub that does not mark own echoes: what has been sent lately.
    pub sent: VecDeque<Frame>,
    pub awaited: VecDeque<Frame>,
    pub thinner: Thinner,
}

impl Slot {
    pub(super) fn new(bus: BusRef, options: OpenOptions) -> Self {
        let status = ChannelStatus {
            bus,
            reach: None,
            was_opened: false,
            is_writable: true,
            carries_fd: true,
            is_listen_only: false,
            echoes_early: false,
            rate: 0,
            is_leased: false,
            lost_incoming: 0,
            lost_outgoing: 0,
            last_outgoing_loss: None,
        };
        Self {
            options,
            phase: Phase::New,
            presence: Presence::Assumed,
            status,
            sent: VecDeque::new(),
            awaited: VecDeque::new(),
            thinner: Thinner::default(),
        }
    }

    pub(super) fn open_flags(&self) -> u8 {
        let OpenOptions { write, reliable, suppress_echo, error_frames, .. } = self.options;
        let flags = [
            (suppress_echo, Open::SUPPRESS_ECHO),
            // A channel that has lost its grant goes on reading, across connections as within one.
            (write && !self.status.was_opened, Open::WANT_WRITE),
            (reliable, Open::RELIABLE),
            (error_frames, Open::ERROR_FRAMES),
        ];
        flags.into_iter().filter(|(is_set, _)| *is_set).map(|(_, bit)| bit).sum()
    }

    /// The hub filters too, but only from the moment that SUBSCRIBE reaches it.
    pub(super) fn wants(&self, frame: &Frame) -> bool {
        match frame.kind() {
            Kind::Error => self.options.error_frames,
            _ => Filter::any_passes(&self.options.filters, frame.word()),
        }
    }
}

impl Core {
    /// Records whether a channel reaches its bus, and tells the program if that is news.
    pub(super) fn set_reach(&mut self, channel: ChannelId, reach: Result<(), Error>) {
        reach.as_ref().err().into_iter().for_each(|reason| self.end_exchanges(channel, reason));
        if self.note_presence(channel, &reach) {
            return;
        }
        let Some(slot) =
            self.slots.get_mut(&channel).filter(|slot| slot.status.reach.as_ref() != Some(&reach))
        else {
            return;
        };
        slot.status.reach = Some(reach.clone());
        self.inbox.push(
            reach.map_or_else(|reason| Event::Offline { channel, reason }, |()| Event::Online { channel }),
            false,
        );
    }

    /// An open channel no longer reaches its bus. A lossy one waits; a reliable one has missed something.
    pub(super) fn interrupt(&mut self, id: ChannelId, reason: Error) {
        match self.slots.get(&id) {
            Some(slot) if slot.options.reliable => self.break_reliable(id, reason.to_string()),
            _ => self.set_reach(id, Err(reason)),
        }
    }

    pub(super) fn break_reliable(&mut self, id: ChannelId, cause: String) {
        if let Some(slot) = self.slots.get(&id) {
            self.fail(id, Error::ReliableFailed { bus: slot.status.bus.clone(), cause });
        }
    }

    pub(super) fn fail(&mut self, id: ChannelId, error: Error) {
        self.end_exchanges(id, &error);
        if let (Some(Phase::Open(channel)), Some(connection)) =
            (self.slots.get(&id).map(|slot| slot.phase), &mut self.connection)
        {
            for (_, frames) in connection.contact.outbox.discard(|flow| flow.channel == channel) {
                let loss = Loss {
                    direction: Direction::Outgoing,
                    reason: LossReason::Offline,
                    frames: frames as u64,
                };
                self.inbox.push(Event::Lost { channel: id, loss }, false);
            }
        }
        self.close(id);
        self.failures.drain(..self.failures.len().saturating_sub(super::MAX_CHANNELS - 1));
        self.failures.push_back((id, error.clone()));
        self.inbox.push(Event::Failed { channel: id, error }, false);
    }

    pub(super) fn lose(&mut self, channel: ChannelId, loss: Loss) {
        if loss.direction == Direction::Outgoing {
            self.exchanges.handle_loss(channel);
        }
        match (self.slots.get_mut(&channel).map(|slot| &mut slot.status), loss.direction) {
            (None, Direction::Incoming) => return,
            (None, Direction::Outgoing) => {
                self.dropped_while_closing = self.dropped_while_closing.saturating_add(loss.frames)
            }
            (Some(status), Direction::Incoming) => {
                status.lost_incoming = status.lost_incoming.saturating_add(loss.frames)
            }
            (Some(status), Direction::Outgoing) => {
                status.lost_outgoing = status.lost_outgoing.saturating_add(loss.frames);
                status.last_outgoing_loss = Some(loss.reason);
            }
        }
        self.inbox.push(Event::Lost { channel, loss }, false);
    }

    /// A channel's number on the connection, or why it does not reach its bus.
    #[inline]
    pub(super) fn reach(&self, id: ChannelId) -> Result<Channel, Error> {
        let slot = self.slots.get(&id).ok_or_else(|| self.why_closed(id))?;
        match (slot.phase, &slot.status.reach) {
            (Phase::Open(channel), Some(Ok(()))) => Ok(channel),
            (_, Some(Err(reason))) => Err(reason.clone()),
            _ => Err(self.outage.clone()),
        }
    }

    /// Why a channel is no more.
    pub(crate) fn why_closed(&self, id: ChannelId) -> Error {
        self.failures
            .iter()
            .find(|(failed, _)| *failed == id)
            .map_or(Error::ChannelClosed, |(_, error)| error.clone())
    }
}
