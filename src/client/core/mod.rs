//! The client without I/O: channels that outlive connections, and the events that they give.

mod channel;
mod exchanges;
mod fetches;
mod filters;
mod from_hub;
mod inbox;
mod listing;
mod lookup;
mod missing;
mod overview;
mod path;
mod settings;

use std::collections::{BTreeMap, VecDeque};
use std::time::{Duration, Instant};

use self::channel::{ChannelStatus, Phase, Slot};
use self::exchanges::Exchanges;
pub(crate) use self::exchanges::{OpenTransaction, Socket, SocketEvent, SocketId};
pub(crate) use self::fetches::Fetches;
use self::filters::FilterChanges;
use self::inbox::Inbox;
use self::listing::Wanted;
use self::lookup::Lookup;
use self::missing::Presence;
pub(crate) use self::missing::{MissingBus, Ties};
use self::overview::OverviewPass;
use self::path::PathWarning;
use self::settings::SettingsRequests;
pub(super) use self::settings::{SettingsReply, SettingsTicket};
use super::{
    BusRef, ChannelId, Direction, Error, Event, Fingerprint, Interface, Loss, LossReason, OpenOptions,
};
use crate::base::clock::earliest;
use crate::can::{Filter, Frame, Kind, Timestamp};
use crate::net::Sink;
use crate::net::dial::{Contact, DisconnectReason};
use crate::net::outbox::{Fate, Flow, Scratch};
use crate::wire::control::{Close, Role, capability};
use crate::wire::{
    Channel, ChannelMap, FrameBuffer, MAX_CHANNELS, MAX_FILTERS, MAX_RELIABLE_CHANNELS, Message, frame_flag,
};

const ASK_PERIOD: Duration = Duration::from_secs(1);
/// Of one channel, before `send` refuses.
const MAX_QUEUED_BYTES: usize = 128 << 10;
/// Frames remembered to know their echoes by, for a hub that does not mark them.
const MAX_REMEMBERED_FRAMES: usize = 4096;

struct Connection {
    contact: Contact,
    /// Whether the hub has answered the first LIST.
    is_accepted: bool,
    lookup: Lookup,
    overview: OverviewPass,
    open: ChannelMap<ChannelId>,
    /// Closed channels whose last frames must go before their CLOSE, with whether they are reliable.
    closing: Vec<(Channel, bool)>,
    ask_due: Instant,
    filters: FilterChanges,
}

pub(crate) struct Core {
    label: String,
    fingerprint: Option<Fingerprint>,
    has_other_hubs: bool,
    slots: BTreeMap<ChannelId, Slot>,
    last_id: u64,
    connection: Option<Connection>,
    /// Why there is no connection.
    outage: Error,
    wanted: Option<Wanted>,
    listed: Option<Vec<Interface>>,
    /// The last few channels that failed, to tell a later caller why.
    failures: VecDeque<(ChannelId, Error)>,
    /// Frames that were dropped on their way out after their channel had been closed.
    pub(super) dropped_while_closing: u64,
    settings: SettingsRequests,
    exchanges: Exchanges,
    pub fetches: Fetches,
    inbox: Inbox,
    path_warning: PathWarning,
    scratch: Scratch,
}

impl Core {
    /// `fingerprint` is ours, for telling the user what to grant.
    pub(crate) fn new(label: String, fingerprint: Option<Fingerprint>) -> Self {
        Self {
            label,
            fingerprint,
            has_other_hubs: false,
            slots: BTreeMap::new(),
            last_id: 0,
            connection: None,
            outage: Error::NotConnected("not connected to the hub yet".to_owned()),
            wanted: None,
            listed: None,
            failures: VecDeque::new(),
            dropped_while_closing: 0,
            settings: SettingsRequests::default(),
            exchanges: Exchanges::default(),
            fetches: Fetches::new(fingerprint),
            inbox: Inbox::default(),
            path_warning: PathWarning::default(),
            scratch: Scratch::default(),
        }
    }

    /// Makes a channel, which opens as soon as its bus is there. `Online`, `Offline` or `Failed` follows.
    pub(crate) fn open(&mut self, bus: BusRef, options: OpenOptions) -> Result<ChannelId, Error> {
        let reliable = self.slots.values().filter(|slot| slot.options.reliable).count();
        if self.slots.len() >= MAX_CHANNELS || options.reliable && reliable >= MAX_RELIABLE_CHANNELS {
            return Err(Error::TooManyChannels);
        }
        if options.filters.len() > MAX_FILTERS {
            return Err(Error::TooManyFilters);
        }
        self.last_id += 1;
        self.slots.insert(ChannelId(self.last_id), Slot::new(bus, options));
        self.seek();
        Ok(ChannelId(self.last_id))
    }

    /// Closes a channel after the frames that it has queued.
    pub(crate) fn close(&mut self, id: ChannelId) {
        self.end_exchanges(id, &Error::ChannelClosed);
        let Some(slot) = self.slots.remove(&id) else { return };
        if let (Phase::Open(channel), Some(connection)) = (slot.phase, &mut self.connection) {
            connection.closing.push((channel, slot.options.reliable));
        }
    }

    pub(crate) fn close_all(&mut self) {
        while let Some(&id) = self.slots.keys().next() {
            self.close(id);
        }
    }

    pub(crate) fn set_filters(&mut self, id: ChannelId, filters: &[Filter]) -> Result<(), Error> {
        let Some(slot) = self.slots.get_mut(&id) else { return Err(self.why_closed(id)) };
        if filters.len() > MAX_FILTERS {
            return Err(Error::TooManyFilters);
        }
        let old = std::mem::replace(&mut slot.options.filters, filters.to_vec());
        if let (Phase::Open(channel), Some(connection)) = (slot.phase, &mut self.connection) {
            connection.filters.change(channel, &old, filters, &mut connection.contact);
        }
        Ok(())
    }

    /// Queues a frame for this connection, or says why not. Nothing is kept for a later one.
    pub(crate) fn send(
        &mut self,
        id: ChannelId,
        frame: &Frame,
        now: Instant,
        wall_time: impl FnOnce() -> Timestamp,
    ) -> Result<(), Error> {
        let channel = self.reach(id)?;
        let (Some(slot), Some(connection)) = (self.slots.get_mut(&id), &mut self.connection) else {
            return Err(self.outage.clone());
        };
        let (contact, flow) = (&mut connection.contact, Flow::of(channel, slot.options.reliable));
        match frame.kind() {
            Kind::Error => return Err(Error::ErrorFrame),
            Kind::Fd if !slot.status.carries_fd => return Err(Error::NotFd(slot.status.bus.clone())),
            _ if !slot.status.is_writable => {
                return Err(Error::WriteDenied { bus: slot.status.bus.clone(), client: self.fingerprint });
            }
            _ if slot.status.is_listen_only => return Err(Error::ListenOnly(slot.status.bus.clone())),
            _ if slot.status.is_leased => return Err(Error::Leased(slot.status.bus.clone())),
            _ if contact.outbox.queued_bytes(|other| other == flow) >= MAX_QUEUED_BYTES => {
                return Err(Error::Full);
            }
            _ => {}
        }
        let message = FrameBuffer::new(frame).channel(channel);
        let message = match contact.clock.stamp(now) {
            Some(hub_time) if contact.is_extended() => message.flags(frame_flag::STAMPED).timestamp(hub_time),
            _ => message.timestamp(wall_time().as_micros()),
        };
        contact.outbox.push(
            flow,
            message.bytes(),
            1,
            (!flow.reliable).then_some(now + contact.max_frame_age),
        );
        if !contact.is_extended() && !slot.options.suppress_echo {
            slot.sent.drain(..slot.sent.len().saturating_sub(MAX_REMEMBERED_FRAMES - 1));
            slot.sent.push_back(*frame);
        }
        Ok(())
    }

    /// How a channel is, unless it has been closed or has failed.
    pub(crate) fn status(&self, id: ChannelId) -> Option<&ChannelStatus> {
        self.slots.get(&id).map(|slot| &slot.status)
    }

    /// The frames whose echoes a caller waits for. Each is removed when its echo comes.
    pub(super) fn awaited(&mut self, id: ChannelId) -> Option<&mut VecDeque<Frame>> {
        self.slots.get_mut(&id).map(|slot| &mut slot.awaited)
    }

    /// Whether the echo of `frame` would come back on this channel.
    pub(super) fn echoes(&self, id: ChannelId, frame: &Frame) -> bool {
        self.slots.get(&id).is_none_or(|slot| !slot.options.suppress_echo && slot.wants(frame))
    }

    /// Asks for the hub's buses as they are from now on. `take_listing` will have them.
    pub(crate) fn request_list(&mut self) {
        self.request(Wanted::Everything);
    }

    /// Asks for any answer of the hub's, after all that has been sent. `take_listing` will have some buses then.
    pub(crate) fn request_answer(&mut self) {
        self.request(Wanted::Answer);
    }

    fn request(&mut self, wanted: Wanted) {
        (self.wanted, self.listed) = (Some(wanted), None);
        self.connection.iter_mut().for_each(|connection| connection.lookup.disown_listing());
        self.seek();
    }

    pub(crate) fn take_listing(&mut self) -> Option<Vec<Interface>> {
        self.listed.take()
    }

    fn seek(&mut self) {
        if let Some(Connection { lookup, contact, .. }) = &mut self.connection {
            lookup.seek(&mut self.slots, self.wanted, contact);
        }
    }

    /// Sends a CONFIGURE or a SHOW.
    pub(super) fn ask_about_settings(&mut self, request: &impl Message) -> Result<SettingsTicket, Error> {
        let connection = self.connection.as_mut().filter(|connection| connection.is_accepted);
        connection.ok_or_else(|| self.outage.clone())?.contact.outbox.send(request);
        Ok(self.settings.note_asked())
    }

    pub(super) fn settings_reply(&self, ticket: SettingsTicket) -> Option<SettingsReply> {
        self.settings.reply(ticket)
    }

    /// Whether the present hub announced a bit of `wire::control::capability`.
    pub(super) fn hub_has(&self, capability: u32) -> bool {
        self.connection.as_ref().is_some_and(|connection| connection.contact.has(capability))
    }

    pub(super) fn label(&self) -> &str {
        &self.label
    }

    /// Ours, if the connection has one.
    pub(super) fn fingerprint(&self) -> Option<Fingerprint> {
        self.fingerprint
    }

    pub(crate) fn next_event(&mut self) -> Option<Event> {
        self.inbox.pop()
    }

    pub(crate) fn has_events(&self) -> bool {
        !self.inbox.is_empty()
    }

    /// Whether the hub has accepted us, or else why there is no connection.
    pub(crate) fn connection_state(&self) -> Result<(), &Error> {
        if self.connection.as_ref().is_some_and(|connection| connection.is_accepted) {
            Ok(())
        } else {
            Err(&self.outage)
        }
    }

    /// Whether all that was sent or closed has been handed to the connection.
    pub(crate) fn is_flushed(&self) -> bool {
        self.connection
            .as_ref()
            .is_none_or(|connection| connection.contact.outbox.is_empty() && connection.closing.is_empty())
    }

    /// The channels that must not be read until the program has caught up.
    pub(crate) fn channels_to_pause(&self) -> Vec<Channel> {
        let reliable = self.slots.values().filter(|slot| slot.options.reliable && self.inbox.wants_pause());
        reliable
            .filter_map(|slot| if let Phase::Open(channel) = slot.phase { Some(channel) } else { None })
            .collect()
    }

    pub(crate) fn handle_connected(&mut self, now: Instant) {
        self.connection = Some(Connection {
            contact: Contact::new(Role::Client, &self.label, now),
            is_accepted: false,
            lookup: Lookup::default(),
            overview: OverviewPass::default(),
            open: ChannelMap::default(),
            closing: Vec::new(),
            ask_due: now + ASK_PERIOD,
            filters: FilterChanges::default(),
        });
        self.seek();
    }

    /// A connection or an attempt has ended. `outage` is given unless there is another hub to try at once.
    pub(crate) fn handle_disconnected(&mut self, outage: Option<String>) {
        self.settings.handle_disconnected();
        if let Some(mut connection) = self.connection.take() {
            for (flow, frames) in connection.contact.outbox.discard(|_| true) {
                if let Some(&id) = connection.open.get(flow.channel) {
                    self.lose(
                        id,
                        Loss {
                            direction: Direction::Outgoing,
                            reason: LossReason::Offline,
                            frames: frames as u64,
                        },
                    );
                }
            }
        }
        if let Some(text) = outage {
            self.outage = Error::NotConnected(text);
            self.inbox.push(Event::Disconnected { reason: self.outage.clone() }, false);
        }
        self.fetches.handle_disconnected(&self.outage);
        self.slots.values_mut().for_each(|slot| slot.presence = Presence::Assumed);
        for id in self.slots.keys().copied().collect::<Vec<_>>() {
            let phase = self.slots.get_mut(&id).map(|slot| std::mem::replace(&mut slot.phase, Phase::New));
            if matches!(phase, Some(Phase::Open(_))) {
                self.interrupt(id, self.outage.clone());
            }
        }
        self.make_room();
    }

    /// When `handle_timeouts` next has work.
    pub(crate) fn next_wake(&self) -> Option<Instant> {
        self.connection.as_ref().and_then(|connection| {
            earliest([
                Some(connection.ask_due),
                self.exchanges.next_wake(),
                connection.lookup.next_wake(),
                self.fetches.next_wake().filter(|_| connection.is_accepted),
            ])
        })
    }

    /// Call on every turn, after reading. An error ends the connection.
    pub(crate) fn handle_timeouts(&mut self, now: Instant) -> Result<(), DisconnectReason> {
        self.run_sockets(now);
        if let Some(connection) = &mut self.connection
            && connection.lookup.handle_timeouts(&mut self.slots, now)
        {
            self.seek();
        }
        let Some(connection) = self.connection.as_mut().filter(|connection| now >= connection.ask_due) else {
            return Ok(());
        };
        let contact = &mut connection.contact;
        if self.inbox.wants_pause() {
            contact.reset_timeout();
        }
        connection.ask_due = now + ASK_PERIOD;
        // Another hub may have stopped reading us for a reliable channel, and would not say so.
        if contact.is_extended() && contact.outbox.control().is_empty() {
            contact.ask(None, now);
        }
        contact.check(now)
    }

    /// Gives the connection all that it takes of what waits.
    pub(crate) fn flush(&mut self, sink: &mut dyn Sink, now: Instant) {
        let Some(connection) = &mut self.connection else { return };
        if connection.is_accepted {
            let hub_can_fetch = connection.contact.has(capability::FETCH);
            self.fetches.send(hub_can_fetch, connection.contact.outbox.control(), now);
        }
        let (outbox, mut lost) = (&mut connection.contact.outbox, Vec::new());
        outbox.hold_frames(connection.filters.are_unconfirmed() && sink.has_lanes());
        self.exchanges.flush(&self.slots, sink, outbox.control());
        loop {
            outbox.flush(sink, &mut self.scratch, now, |flow, fate, frames| {
                let reason = if fate == Fate::Stale { LossReason::Stale } else { LossReason::ClientBacklog };
                let id = connection.open.get(flow.channel).filter(|_| fate != Fate::Sent);
                lost.extend(
                    id.map(|&id| {
                        (id, Loss { direction: Direction::Outgoing, reason, frames: frames as u64 })
                    }),
                );
            });
            let is_drained =
                |&(channel, _): &(Channel, bool)| outbox.queued_bytes(|flow| flow.channel == channel) == 0;
            let Some(place) = connection.closing.iter().position(is_drained) else { break };
            let (channel, is_reliable) = connection.closing.swap_remove(place);
            *connection.open.slot(channel) = None;
            outbox.send(&Close { channel, reserved: [0; 3] });
            if is_reliable {
                outbox.finish_lane(channel);
            }
        }
        lost.into_iter().for_each(|(id, loss)| self.lose(id, loss));
    }

    fn make_room(&mut self) {
        self.inbox.make_room(|id| {
            if let Some(slot) = self.slots.get_mut(&id) {
                slot.status.lost_incoming += 1;
            }
        });
    }
}
