//! What the hub says.

use std::time::Instant;

use super::SettingsReply;
use super::channel::Phase;
use super::exchanges::Exchanges;
use super::lookup::{self, Opening};
use super::missing::Presence;
use super::{Connection, Core, Fetches};
use crate::can::{Filter, Timestamp, take_echoed};
use crate::client::{ChannelId, Direction, Error, Event, Loss, LossReason, Received};
use crate::net::dial::DisconnectReason;
use crate::net::{Arrival, Lane};
use crate::wire::control::{InterfaceStatus, ListEntry, OpenAck, OpenStatus, Pace, Ping, capability};
use crate::wire::demand::AgentPath;
use crate::wire::extension::{Availability, ChannelState, LossReport, Welcome};
use crate::wire::lookup::Retry;
use crate::wire::overview::OverviewEntry;
use crate::wire::settings::{ConfigureReply, ShowReply};
use crate::wire::transaction::Head;
use crate::wire::{self, Channel, Entry, FrameView, Message, ReadBuffer, decode_page, frame_flag};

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
                        (FrameView::KIND, _) => self.handle_frame(message, is_extended, now),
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
            Arrival::Block(_) | Arrival::LaneOpened(_) => {}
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

    fn handle_frame(&mut self, message: &[u8], is_extended: bool, now: Instant) {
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
        let take_from = |frames| take_echoed(frames, &frame, |sent| sent).is_some();
        let own = route.is_echo()
            && if is_extended { view.has_flag(frame_flag::OWN) } else { take_from(&mut slot.sent) };
        if own {
            take_from(&mut slot.awaited);
        }
        let time = Timestamp::from_micros(view.timestamp());
        if !self.exchanges.handle_frame(channel, &frame, time, own, now)
            && slot.wants(&frame)
            && (own || slot.thinner.passes(frame.word(), time, slot.options.every))
        {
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
            OverviewEntry::REPLY_KIND => {
                connection.overview.handle_page(decode_page(message)?, &mut connection.contact.outbox)
            }
            OpenAck::KIND => self.handle_open_ack(OpenAck::decode(message)?, now),
            ChannelState::KIND => self.handle_state(ChannelState::decode(message)?),
            ConfigureReply::KIND => {
                self.settings.handle_reply(SettingsReply::Configure(ConfigureReply::decode(message)?))
            }
            ShowReply::KIND => self.settings.handle_reply(SettingsReply::Show(ShowReply::decode(message)?)),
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
                        slot.status.is_leased = pace.flags & Pace::LEASED != 0;
                    }
                }
            }
            kind if Exchanges::handles(kind) => {
                if let Some(&id) = connection.open.get(Head::decode(message)?.channel)
                    && let Some(slot) = self.slots.get(&id)
                {
                    self.exchanges.handle_message(message, (id, slot), self.fingerprint)?;
                }
            }
            AgentPath::KIND => {
                let path = AgentPath::decode(message)?;
                if let Some(slot) = connection.open.get(path.channel).and_then(|id| self.slots.get(id)) {
                    self.path_warning.check(slot, path, &connection.contact);
                }
            }
            Ping::KIND if Ping::is_reply(message) && connection.filters.are_unconfirmed() => {
                connection.filters.confirm()
            }
            kind if Fetches::handles(kind) => self.fetches.handle_message(message, now)?,
            Retry::KIND => {
                lookup::handle_retry(&Retry::decode(message)?, &mut self.slots);
                self.seek();
            }
            kind => {
                connection.contact.handle(message, now)?;
                if kind == Welcome::KIND {
                    self.seek();
                }
            }
        }
        Ok(())
    }

    fn handle_page(&mut self, entries: &[ListEntry], has_more: bool, now: Instant) {
        let Some(Connection { lookup, contact, is_accepted, .. }) = &mut self.connection else { return };
        if !std::mem::replace(is_accepted, true) {
            self.inbox.push(Event::Connected, false);
        }
        let outcome = lookup.handle_page(entries, has_more, &mut self.slots, contact, now);
        if outcome.listed.is_some() {
            (self.wanted, self.listed) = (None, outcome.listed);
        }
        outcome.missing.into_iter().for_each(|(id, bus)| self.set_reach(id, Err(Error::NoSuchBus(bus))));
        self.seek();
    }

    fn handle_open_ack(&mut self, ack: OpenAck, now: Instant) {
        let Some(connection) = &mut self.connection else { return };
        let Some(Opening { id, is_reliable, filters }) = connection.lookup.take_opening() else { return };
        let status = OpenStatus::from_code(ack.status);
        let is_granted = status == Some(OpenStatus::Ok) && connection.open.get(ack.channel).is_none();
        let Some(slot) = self.slots.get_mut(&id) else {
            // It was closed meanwhile. The hub frees a reliable channel only when its stream has ended.
            if is_granted && is_reliable {
                connection.contact.outbox.open_lane(ack.channel);
            }
            connection.closing.extend(is_granted.then_some((ack.channel, is_reliable)));
            return;
        };
        let (bus, client) = (slot.status.bus.clone(), self.fingerprint);
        let refusal = match status {
            _ if is_granted => return self.establish(id, ack.channel, &filters),
            Some(OpenStatus::WriteDenied) => Error::WriteDenied { bus, client },
            Some(OpenStatus::ReadDenied) => Error::ReadDenied { bus, client },
            Some(OpenStatus::NotReliable) => Error::NotReliable(bus),
            _ => Error::NoSuchBus(bus),
        };
        // A channel that has worked waits for things to be as they were; a new one says at once that it cannot.
        if !slot.status.was_opened && !matches!(refusal, Error::NoSuchBus(_)) {
            return self.fail(id, refusal);
        }
        connection.lookup.handle_refusal(slot, &ack, &connection.contact, now);
        self.set_reach(id, Err(refusal));
    }

    /// `filters` are those that the hub has already.
    fn establish(&mut self, id: ChannelId, channel: Channel, filters: &[Filter]) {
        let (Some(connection), Some(slot)) = (&mut self.connection, self.slots.get_mut(&id)) else { return };
        *connection.open.slot(channel) = Some(id);
        (slot.phase, slot.presence) = (Phase::Open(channel), Presence::Assumed);
        slot.sent.clear();
        let (status, outbox) = (&mut slot.status, &mut connection.contact.outbox);
        (status.was_opened, status.is_writable, status.carries_fd, status.rate) = (true, true, true, 0);
        (status.is_listen_only, status.echoes_early) = (false, false);
        status.is_leased = false;
        if slot.options.reliable {
            outbox.open_lane(channel);
        }
        if slot.options.filters != filters {
            connection.filters.change(channel, filters, &slot.options.filters, &mut connection.contact);
        }
        if !connection.contact.has(capability::DEMAND) {
            self.path_warning.check(slot, AgentPath::default(), &connection.contact);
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
        slot.status.is_listen_only = state.flags & ChannelState::LISTEN_ONLY != 0;
        slot.status.echoes_early = state.flags & ChannelState::ECHOES_EARLY != 0;
        let bus = slot.status.bus.clone();
        match Availability::from_code(state.state) {
            Some(Availability::Online) if state.flags & ChannelState::BROKEN != 0 => {
                let reason =
                    slot.status.last_outgoing_loss.map(|reason| format!(": {reason}")).unwrap_or_default();
                self.break_reliable(id, format!("frames were lost{reason}"));
            }
            Some(Availability::Online) => self.set_reach(id, Ok(())),
            Some(Availability::AgentGone) => self.interrupt(id, Error::AgentGone(bus)),
            Some(Availability::ReadDenied) => {
                self.interrupt(id, Error::ReadDenied { bus, client: self.fingerprint })
            }
            _ => self.interrupt(id, Error::BusDown(bus)),
        }
    }
}
