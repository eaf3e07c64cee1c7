//! What the hub says.

use std::time::{Duration, Instant};

use super::Core;
use super::channel::{Phase, strike};
use crate::can::Timestamp;
use crate::client::{
    BusName, BusRef, ChannelId, Direction, Error, Event, Interface, InterfaceId, Loss, LossReason, Received,
};
use crate::net::dial::DisconnectReason;
use crate::net::{Arrival, Lane};
use crate::wire::control::{InterfaceStatus, List, ListEntry, Open, OpenAck, Subscribe};
use crate::wire::extension::{ChannelState, LossReport};
use crate::wire::{self, Channel, Entry, FrameView, Message, ReadBuffer, decode_page, frame_flag};

/// Between two looks for a missing bus, and what each row adds, so that a large hub is asked less often.
const RELIST_PERIOD: Duration = Duration::from_millis(250);
const RELIST_PERIOD_PER_ROW: Duration = Duration::from_millis(2);

impl Core {
    /// Handles something that the connection has read into `buffer`. An error ends the connection.
    pub(crate) fn handle_arrival(
        &mut self,
        arrival: Arrival,
        buffer: &ReadBuffer,
        now: Instant,
    ) -> Result<(), DisconnectReason> {
        let Some(connection) = &mut self.connection else { return Ok(()) };
        connection.contact.reset_timeout();
        let is_extended = connection.contact.is_extended();
        match arrival {
            Arrival::Messages(lane, range) => {
                for message in wire::messages(buffer.get(range)) {
                    match (wire::kind(message), lane) {
                        (FrameView::KIND, _) => self.handle_frame(message, is_extended),
                        (_, Lane::Main) => self.handle_control(message, now)?,
                        _ => {}
                    }
                }
            }
            Arrival::Gap(channel, frames) => self.lose_incoming(channel, LossReason::Network, frames.into()),
            Arrival::LaneFinished(channel) => {
                if let Some(id) = self.id_of(channel) {
                    self.break_reliable(id, "the hub has ended its stream".to_owned());
                }
            }
            Arrival::LaneOpened(_) => {}
        }
        self.make_room();
        Ok(())
    }

    fn id_of(&self, channel: Channel) -> Option<ChannelId> {
        self.connection.as_ref()?.open.get(channel).copied()
    }

    fn lose_incoming(&mut self, channel: Channel, reason: LossReason, frames: u64) {
        if let Some(id) = self.id_of(channel) {
            self.lose(id, Loss { direction: Direction::Incoming, reason, frames });
        }
    }

    fn handle_frame(&mut self, message: &[u8], is_extended: bool) {
        let Ok(view) = FrameView::parse(message) else {
            return FrameView::channel_of(message)
                .into_iter()
                .for_each(|channel| self.lose_incoming(channel, LossReason::Invalid, 1));
        };
        // A frame for no channel has overtaken its OPEN_ACK or outlived its CLOSE.
        let Some((channel, slot)) =
            self.id_of(view.channel()).and_then(|id| Some((id, self.slots.get_mut(&id)?)))
        else {
            return;
        };
        let (frame, route) = (view.to_frame(), view.route());
        let own = route.is_echo()
            && if is_extended { view.has_flag(frame_flag::OWN) } else { strike(&mut slot.sent, &frame) };
        if own {
            strike(&mut slot.awaited, &frame);
        }
        if slot.wants(&frame) {
            let time = Timestamp::from_micros(view.timestamp());
            let received =
                Received { channel, frame, time, echo: route.is_echo(), own, bridged: route.is_bridged() };
            self.inbox.push(Event::Frame(received), slot.options.reliable);
        }
    }

    fn handle_control(&mut self, message: &[u8], now: Instant) -> Result<(), DisconnectReason> {
        let Some(connection) = &mut self.connection else { return Ok(()) };
        match wire::kind(message) {
            ListEntry::REPLY_KIND => {
                let (entries, more) = decode_page(message)?;
                self.handle_page(entries, more, now);
            }
            OpenAck::KIND => self.handle_open_ack(OpenAck::decode(message)?, now),
            ChannelState::KIND => self.handle_state(ChannelState::decode(message)?),
            LossReport::KIND => {
                let report = LossReport::decode(message)?;
                let is_injected = report.flags & LossReport::INJECTED != 0;
                let direction = if is_injected { Direction::Outgoing } else { Direction::Incoming };
                // A reason that a later hub has added is still a loss.
                let reason = LossReason::from_code(report.reason).unwrap_or(LossReason::HubBacklog);
                if let Some(id) = self.id_of(report.channel) {
                    self.lose(id, Loss { direction, reason, frames: report.frames.get() });
                }
            }
            InterfaceStatus::KIND => {
                for pace in InterfaceStatus::decode(message)?.paces() {
                    if let Some(slot) =
                        connection.open.get(pace.channel).and_then(|id| self.slots.get_mut(id))
                    {
                        slot.status.rate = pace.effective_rate();
                    }
                }
            }
            _ => connection.contact.handle(message, now)?,
        }
        Ok(())
    }

    fn handle_page(&mut self, entries: &[ListEntry], more: bool, now: Instant) {
        let Some(connection) = &mut self.connection else { return };
        let Some(listing) = &mut connection.listing else { return };
        if !std::mem::replace(&mut connection.is_accepted, true) {
            self.inbox.push(Event::Connected, false);
        }
        listing.rows += entries.len();
        // A name that we could not print or parse, which only another hub would list, cannot be opened.
        listing.interfaces.extend(entries.iter().filter_map(|entry| {
            Some(Interface {
                id: InterfaceId(entry.id.get()),
                name: BusName::from_fields(&entry.agent, &entry.interface)?,
            })
        }));
        if let Some(offset) = u16::try_from(listing.rows).ok().filter(|_| more && !entries.is_empty()) {
            return connection.contact.outbox.send(&List { offset: offset.into(), reserved: [0; 2] });
        }
        let Some(listing) = connection.listing.take() else { return };
        let mut missing = Vec::new();
        for (&id, slot) in self.slots.iter_mut().filter(|(_, slot)| slot.phase == Phase::Sought) {
            let is_wanted = |interface: &&Interface| match &slot.status.bus {
                BusRef::Name(name) => *name == interface.name,
                BusRef::Id(id) => *id == interface.id,
            };
            let Some(interface) = listing.interfaces.iter().find(is_wanted) else {
                slot.phase = Phase::Waiting;
                missing.push((id, Error::NoSuchBus(slot.status.bus.clone())));
                continue;
            };
            (slot.phase, slot.status.bus) = (Phase::Opening, interface.name.clone().into());
            connection.opening.push_back((id, slot.options.reliable));
            connection.contact.outbox.send(&Open {
                interface: interface.id.0.into(),
                flags: slot.open_flags(),
                reserved: [0; 3],
            });
        }
        if self.slots.values().any(|slot| slot.phase == Phase::Waiting) {
            connection.relist_due = Some(now + RELIST_PERIOD + RELIST_PERIOD_PER_ROW * listing.rows as u32);
        }
        missing.into_iter().for_each(|(id, reason)| self.set_reach(id, Err(reason)));
        if listing.is_requested {
            (self.wants_listing, self.listed) = (false, Some(listing.interfaces));
        }
        if self.wants_listing || self.slots.values().any(|slot| slot.phase == Phase::New) {
            self.start_listing();
        }
    }

    fn handle_open_ack(&mut self, ack: OpenAck, now: Instant) {
        let Some(connection) = &mut self.connection else { return };
        let Some((id, is_reliable)) = connection.opening.pop_front() else { return };
        let is_granted = ack.status == OpenAck::OK && connection.open.get(ack.channel).is_none();
        let Some(slot) = self.slots.get_mut(&id) else {
            // It was closed meanwhile. The hub frees a reliable channel only when its stream has ended.
            if is_granted && is_reliable {
                connection.contact.outbox.open_lane(ack.channel);
            }
            connection.closing.extend(is_granted.then_some((ack.channel, is_reliable)));
            return;
        };
        let (bus, client) = (slot.status.bus.clone(), self.fingerprint);
        let refusal = match ack.status {
            _ if is_granted => return self.establish(id, ack.channel),
            OpenAck::WRITE_DENIED => Error::WriteDenied { bus, client },
            OpenAck::READ_DENIED => Error::ReadDenied { bus, client },
            OpenAck::NOT_RELIABLE => Error::NotReliable(bus),
            _ => Error::NoSuchBus(bus),
        };
        // A channel that has worked waits for things to be as they were; a new one says at once that it cannot.
        if !slot.status.was_opened && !matches!(refusal, Error::NoSuchBus(_)) {
            return self.fail(id, refusal);
        }
        slot.phase = Phase::Waiting;
        connection.relist_due.get_or_insert(now + 4 * RELIST_PERIOD);
        self.set_reach(id, Err(refusal));
    }

    fn establish(&mut self, id: ChannelId, channel: Channel) {
        let (Some(connection), Some(slot)) = (&mut self.connection, self.slots.get_mut(&id)) else { return };
        *connection.open.slot(channel) = Some(id);
        slot.phase = Phase::Open(channel);
        slot.sent.clear();
        let (status, outbox) = (&mut slot.status, &mut connection.contact.outbox);
        (status.was_opened, status.is_writable, status.carries_fd, status.rate) = (true, true, true, 0);
        if !slot.options.filters.is_empty() {
            Subscribe::encode_with(channel, &slot.options.filters, outbox.control());
        }
        if slot.options.reliable {
            outbox.open_lane(channel);
        }
        // Our own hub says next how the channel is.
        if !connection.contact.is_extended() {
            self.set_reach(id, Ok(()));
        }
    }

    fn handle_state(&mut self, state: ChannelState) {
        let Some((id, slot)) = self.id_of(state.channel).and_then(|id| Some((id, self.slots.get_mut(&id)?)))
        else {
            return;
        };
        slot.status.is_writable = state.flags & ChannelState::WRITABLE != 0;
        slot.status.carries_fd = state.flags & ChannelState::CARRIES_FD != 0;
        let bus = slot.status.bus.clone();
        match state.state {
            ChannelState::ONLINE if state.flags & ChannelState::BROKEN != 0 => {
                let reason =
                    slot.status.last_outgoing_loss.map(|reason| format!(": {reason}")).unwrap_or_default();
                self.break_reliable(id, format!("frames were lost{reason}"));
            }
            ChannelState::ONLINE => self.set_reach(id, Ok(())),
            ChannelState::AGENT_GONE => self.interrupt(id, Error::AgentGone(bus)),
            ChannelState::READ_DENIED => {
                self.interrupt(id, Error::ReadDenied { bus, client: self.fingerprint })
            }
            _ => self.interrupt(id, Error::BusDown(bus)),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_hub_that_promises_more_rows_and_gives_none_is_not_asked_for_ever() {
        let (mut core, now) = (Core::new(String::new(), None), Instant::now());
        core.request_list();
        core.handle_connected(now);
        core.handle_page(&[], true, now);
        assert_eq!(core.take_listing(), Some(Vec::new()));
    }
}
