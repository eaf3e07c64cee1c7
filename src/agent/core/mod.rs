//! The agent without I/O: what the hub says and what the buses do go in, frames for each come out.
//!
//! `Core` only dispatches. Each part owns its state, and is lent the `Connection` when it has something to say.

mod advice;
mod batch;
mod configure;
mod connection;
mod credit;
mod demand;
mod downlink;
mod health;
mod injection;
mod reports;
mod transmit;
mod unconfirmed;
mod uplink;

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use self::advice::Advice;
use self::configure::Configurations;
pub(crate) use self::configure::{Configured, Operation};
use self::connection::Connection;
use self::demand::Demands;
use self::downlink::Downlink;
use self::health::Health;
use self::injection::{Delivery, Injection};
use self::uplink::Uplink;
use super::port::{BusIndex, BusStatus, Written};
use super::recorder::Recorder;
use super::transactions::Transactions;
use crate::base::clock::earliest;
use crate::can::interface::{FdRates, InterfaceInfo};
use crate::can::{Frame, Timestamp};
use crate::net::dial::DisconnectReason;
use crate::net::trust::Fingerprint;
use crate::net::{Arrival, Lane, Sink, StallWatch};
use crate::wire::block::Receipt;
use crate::wire::control::{Ifconfig, InterfaceStatus, RegisterAck, capability};
use crate::wire::demand::DemandHead;
use crate::wire::extension::{Clock, LossCounts, LossReason, ReliableUplink};
use crate::wire::{
    self, Channel, FrameBuffer, FrameView, Malformed, Message, Origin, ReadBuffer, Route, frame_flag,
};

#[derive(Debug, Clone)]
pub(crate) struct Settings {
    pub name: String,
    pub interfaces: Vec<String>,
    pub max_frame_age: Duration,
    /// In bit/s, instead of each bus's own bitrate; 0 turns pacing off.
    pub pace_rate: Option<u32>,
    /// With `--metered`, how long frames wait for a batch.
    pub batch_time: Option<Duration>,
    /// Ours, for telling the user how to admit us.
    pub fingerprint: Option<Fingerprint>,
}

/// What the driver must do besides moving frames.
#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Action {
    /// The hub has accepted us.
    Registered,
    /// Answer with `handle_configured`.
    Configure(BusIndex, Operation),
    /// Stop or resume reading a reliable stream, for a hub that keeps to no window.
    Pause(Channel, bool),
}

#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct Counters {
    /// Frames from the buses that were handed to a connection.
    pub uplinked: u64,
    pub uplink_dropped: LossCounts,
    /// Frames from a hub that a bus took.
    pub written: u64,
    pub injections_dropped: LossCounts,
}

impl std::fmt::Display for Counters {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let Self { uplinked, uplink_dropped, written, injections_dropped } = self;
        write!(
            out,
            "frames to the hub {uplinked}, dropped {uplink_dropped}; to the buses {written}, dropped {injections_dropped}"
        )
    }
}

pub(crate) struct Core {
    settings: Settings,
    connection: Option<Connection>,
    advice: Advice,
    demands: Demands,
    uplink: Uplink,
    /// One for each bus.
    downlinks: Vec<Downlink>,
    configurations: Configurations,
    health: Health,
    /// The driver joins it to its threads.
    pub recorder: Recorder,
    stall: StallWatch,
    /// Frames from the hub that no bus could carry, or that were for none of ours.
    invalid_injections: u64,
    actions: VecDeque<Action>,
}

impl Core {
    /// Every bus is absent until `handle_bus_status` says otherwise.
    pub(crate) fn new(settings: Settings) -> Self {
        let names = settings.interfaces.iter().enumerate();
        Self {
            connection: None,
            advice: Advice::new(&settings),
            demands: Demands::new(settings.interfaces.len()),
            uplink: Uplink::new(settings.interfaces.len(), settings.max_frame_age),
            downlinks: names.map(|(index, name)| Downlink::new(BusIndex(index), name)).collect(),
            configurations: Configurations::default(),
            health: Health::new(settings.interfaces.len()),
            recorder: Recorder::default(),
            stall: StallWatch::new(settings.max_frame_age),
            invalid_injections: 0,
            actions: VecDeque::new(),
            settings,
        }
    }

    pub(crate) fn counters(&self) -> Counters {
        let mut counters = Counters {
            uplinked: self.uplink.sent,
            uplink_dropped: self.uplink.dropped,
            ..Counters::default()
        };
        counters.injections_dropped.add(LossReason::Invalid, self.invalid_injections);
        for downlink in &self.downlinks {
            counters.written += downlink.written;
            for reason in LossReason::ALL {
                counters.injections_dropped.add(reason, downlink.dropped.get(reason));
            }
        }
        counters
    }

    /// How many frames from a hub the buses have taken.
    pub(crate) fn written(&self) -> u64 {
        self.downlinks.iter().map(|downlink| downlink.written).sum()
    }

    /// Whether ending the connection might cut somebody off. With a hub that sends no demand, it always might.
    pub(crate) fn is_in_use(&self, now: Instant) -> bool {
        let is_busy = |(index, downlink): (usize, &Downlink)| {
            self.runs_transactions(BusIndex(index)) || downlink.next_wake(now).is_some()
        };
        self.connection.as_ref().is_some_and(Connection::is_in_use)
            || self.downlinks.iter().enumerate().any(is_busy)
            || self.recorder.is_fetched_from()
            || self.configurations.is_busy()
    }

    pub(crate) fn poll_action(&mut self) -> Option<Action> {
        self.actions.pop_front().or_else(|| {
            let connection = self.connection.as_ref().filter(|connection| !connection.is_extended())?;
            self.downlinks.iter_mut().enumerate().find_map(|(index, downlink)| {
                Some(Action::Pause(connection.channel(BusIndex(index))?, downlink.poll_pause()?))
            })
        })
    }

    pub(crate) fn handle_connected(&mut self, now: Instant) {
        self.connection =
            Some(Connection::new(&self.settings, self.downlinks.iter().map(Downlink::status), now));
        self.demands = Demands::new(self.settings.interfaces.len());
    }

    /// Nothing that was queued for one connection, in either direction, is replayed on the next.
    pub(crate) fn handle_disconnected(&mut self, now: Instant) {
        let Some(connection) = self.connection.take() else { return };
        self.uplink.handle_disconnected(connection, now);
        self.downlinks.iter_mut().for_each(|downlink| downlink.handle_disconnected(now));
        self.configurations.handle_disconnected();
        self.health.handle_disconnected();
        self.recorder.handle_disconnected();
        self.actions.retain(|action| matches!(action, Action::Configure(..)));
    }

    /// Handles something that the connection has read into `buffer`. An error ends the connection.
    pub(crate) fn handle_arrival(
        &mut self,
        arrival: Arrival,
        buffer: &ReadBuffer,
        now: Instant,
    ) -> Result<(), DisconnectReason> {
        self.watch_for_stalls(now);
        let Some(connection) = &mut self.connection else { return Ok(()) };
        connection.contact.reset_timeout();
        match arrival {
            Arrival::Messages(lane, range) => {
                for message in wire::messages(buffer.get(range)) {
                    match (wire::kind(message), lane) {
                        (FrameView::KIND, _) => self.handle_injection(lane, message, now)?,
                        (kind, Lane::Main | Lane::Reliable(_)) if Transactions::handles(kind) => {
                            self.handle_transaction(message, now)?
                        }
                        (_, Lane::Main) => self.handle_control(message, now)?,
                        _ => {}
                    }
                }
            }
            // Our own hub says when the uplink is reliable; with another, the stream's existence does.
            Arrival::LaneOpened(channel) | Arrival::LaneFinished(channel) => {
                if let Some(bus) = connection.bus_on(channel).filter(|_| !connection.is_extended()) {
                    self.uplink.set_reliable(bus, matches!(arrival, Arrival::LaneOpened(_)), connection, now);
                }
            }
            Arrival::Block(_) => {}
            Arrival::Gap(channel, frames) => match connection.bus_on(channel) {
                Some(bus) => self.downlinks[bus.0].handle_gap(frames.into(), connection),
                None => self.invalid_injections += u64::from(frames),
            },
        }
        Ok(())
    }

    fn handle_control(&mut self, message: &[u8], now: Instant) -> Result<(), DisconnectReason> {
        let Some(connection) = &mut self.connection else { return Ok(()) };
        match wire::kind(message) {
            RegisterAck::KIND if !connection.is_registered() => {
                connection.handle_register_ack(&RegisterAck::decode(message)?, &self.settings)?;
                connection.accept_transactions(self.downlinks.iter().map(Downlink::status));
                if let Some(batch_time) = self.settings.batch_time.filter(|_| connection.is_metered()) {
                    self.uplink.start_batching(batch_time, now);
                }
                self.uplink.release_early(Some(connection), now);
                self.downlinks.iter().for_each(|downlink| downlink.report_state(connection));
                self.health.report(connection, now);
                self.report_paces();
                self.actions.push_back(Action::Registered);
            }
            Ifconfig::KIND => {
                let work =
                    self.configurations.handle_request(message, &self.settings.interfaces, connection)?;
                self.actions.extend(work.map(|(bus, operation)| Action::Configure(bus, operation)));
            }
            ReliableUplink::KIND => {
                let request = ReliableUplink::decode(message)?;
                if request.on != 0 {
                    connection.send(&request);
                }
                if let Some(bus) = connection.bus_on(request.channel) {
                    self.uplink.set_reliable(bus, request.on != 0, connection, now);
                }
            }
            kind if Recorder::handles(kind) => {
                self.recorder.handle_message(message, connection.contact.outbox.control(), now)?
            }
            DemandHead::KIND => self.demands.handle_demand(message, connection)?,
            Receipt::KIND => self.uplink.handle_receipt(Receipt::decode(message)?),
            Clock::KIND => {
                connection.contact.handle(message, now)?;
                let asked_at = connection.contact.clock.asked_at(&Clock::decode(message)?);
                asked_at.into_iter().for_each(|asked_at| self.demands.handle_answer(asked_at));
            }
            _ => connection.contact.handle(message, now)?,
        }
        Ok(())
    }

    fn handle_transaction(&mut self, message: &[u8], now: Instant) -> Result<(), Malformed> {
        let Some(Connection { transactions, contact, .. }) = &mut self.connection else { return Ok(()) };
        let is_stale = |hub_time| contact.clock.age(hub_time, now) > Some(self.settings.max_frame_age);
        transactions.handle_message(message, is_stale, now, contact.outbox.control())
    }

    /// Whether a transaction or an ISO-TP socket is on the bus. Its frames then need the time at which each is read.
    pub(crate) fn runs_transactions(&self, bus: BusIndex) -> bool {
        self.connection.as_ref().is_some_and(|connection| connection.transactions.is_active(bus))
    }

    /// The part of `next_wake` that must be kept to the microsecond.
    pub(crate) fn next_exact_wake(&self) -> Option<Instant> {
        self.connection.as_ref()?.transactions.next_wake()
    }

    fn handle_injection(&mut self, lane: Lane, message: &[u8], now: Instant) -> Result<(), DisconnectReason> {
        let Some(connection) = &mut self.connection else { return Ok(()) };
        let frame = FrameView::parse(message).ok().filter(|frame| !frame.is_error());
        let Some((frame, bus)) = frame.and_then(|frame| Some((frame, connection.bus_on(frame.channel())?)))
        else {
            self.invalid_injections += 1;
            return Ok(());
        };
        if frame.has_flag(frame_flag::AHEAD_OF_DEMAND) && connection.contact.has(capability::DEMAND) {
            self.demands.handle_overtaking(connection, now);
        }
        let has_flag = |flag| connection.is_extended() && frame.has_flag(flag);
        let age = if has_flag(frame_flag::STAMPED) {
            connection.contact.clock.age(frame.timestamp(), now)
        } else if has_flag(frame_flag::RELIABLE) || matches!(lane, Lane::Reliable(_)) {
            None
        } else {
            Some(self.stall.backlog(now))
        };
        let life = age.map(|age| self.settings.max_frame_age.checked_sub(age));
        let delivery = life
            .map_or(Delivery::Reliable, |life| Delivery::Lossy { expires: now + life.unwrap_or_default() });
        let injection = Injection { frame: frame.to_frame(), route: frame.route(), delivery };
        let downlink = &mut self.downlinks[bus.0];
        if life.is_some_and(|life| life.is_none()) {
            downlink.refuse(&injection, LossReason::Stale, connection, now);
            return Ok(());
        }
        downlink.push(injection, connection, now)
    }

    /// A frame was on a bus. An echo is the kernel's confirmation of one that we wrote.
    pub(crate) fn handle_bus_frame(
        &mut self,
        bus: BusIndex,
        frame: &Frame,
        time: Timestamp,
        is_echo: bool,
        now: Instant,
    ) {
        self.recorder.record(bus, frame, time, now);
        let is_step = self.connection.as_mut().is_some_and(|Connection { transactions, contact, .. }| {
            transactions.is_active(bus)
                && transactions.handle_frame(bus, (frame, time), is_echo, now, contact.outbox.control())
        });
        let route = if is_echo && !is_step {
            self.downlinks[bus.0].confirm(frame, now)
        } else {
            Route::new(false, is_echo, Origin::NONE)
        };
        // Without a connection, what was wanted last decides which frames count as lost.
        let Some(every) = self.demands.admit(bus, frame, time, route) else { return };
        let message = FrameBuffer::new(frame).timestamp(time.as_micros()).route(route);
        self.uplink.push(bus, message, every, now, self.connection.as_mut());
    }

    /// Frames were on a bus and cannot be passed on.
    pub(crate) fn handle_bus_loss(
        &mut self,
        bus: BusIndex,
        reason: LossReason,
        frames: u64,
        now: Instant,
    ) -> Result<(), DisconnectReason> {
        if reason == LossReason::BusOverrun {
            self.recorder.record_overrun(bus, frames, now);
        }
        self.uplink.lose(bus, reason, frames, self.connection.as_mut(), now)
    }

    /// Whether `handle_bus_drained` would count a frame as lost. The driver reads the bus once more first.
    pub(crate) fn is_echo_overdue(&self, bus: BusIndex, now: Instant) -> bool {
        self.downlinks[bus.0].echo_deadline().is_some_and(|deadline| now >= deadline)
    }

    /// All that the bus did before `now` has been read, so an echo that is missing is not just unread.
    pub(crate) fn handle_bus_drained(&mut self, bus: BusIndex, now: Instant) {
        self.downlinks[bus.0].expire_unconfirmed(self.connection.as_mut(), now);
    }

    pub(crate) fn handle_bus_status(&mut self, bus: BusIndex, status: BusStatus, now: Instant) {
        self.recorder.set_down(bus, !status.is_up);
        let old = self.downlinks[bus.0].status();
        if old != status {
            self.downlinks[bus.0].set_status(status, self.connection.as_mut(), now);
            if let Some(Connection { transactions, contact, .. }) = &mut self.connection {
                transactions.handle_bus_status(bus, status, contact.outbox.control());
            }
        }
        if old.bitrate != status.bitrate {
            self.report_paces();
        }
    }

    /// Offers `write` a bus's waiting frames, in order and only while they are fresh. Tells whether it took any.
    pub(crate) fn transmit(
        &mut self,
        bus: BusIndex,
        now: Instant,
        mut write: impl FnMut(&[Frame]) -> Written,
    ) -> bool {
        let (downlink, mut steps) = (&mut self.downlinks[bus.0], 0);
        if let Some(Connection { transactions, contact, .. }) = &mut self.connection {
            let mut write = |frame: &Frame| {
                let written = write(std::slice::from_ref(frame));
                steps += u64::from(written == Written::Taken);
                written
            };
            transactions.poll(bus, now, &mut write, contact.outbox.control());
        }
        downlink.written += steps;
        downlink.transmit(self.connection.as_mut(), now, write) || steps > 0
    }

    /// The oldest `Action::Configure` of a bus is done.
    pub(crate) fn handle_configured(&mut self, bus: BusIndex, result: Configured) {
        self.configurations.handle_done(bus, result, self.connection.as_mut());
    }

    /// How an interface is set up and how its controller fares, whether or not that has changed.
    pub(crate) fn handle_bus_info(&mut self, bus: BusIndex, info: InterfaceInfo, now: Instant) {
        self.downlinks[bus.0].set_fd_rates(FdRates::of(&info.settings));
        self.health.set(bus, info);
        self.connection.iter_mut().for_each(|connection| self.health.report(connection, now));
    }

    /// When `handle_timeouts`, `handle_bus_drained`, `transmit` or `flush` next has work.
    pub(crate) fn next_wake(&self, now: Instant) -> Option<Instant> {
        let connection = self.connection.as_ref().and_then(|connection| connection.next_wake(now));
        let downlinks = self.downlinks.iter().map(|downlink| downlink.next_wake(now));
        let recorder =
            self.recorder.next_wake(self.connection.as_ref().is_some_and(Connection::takes_history), now);
        earliest(downlinks.chain([
            connection,
            self.uplink.next_wake(now),
            connection.and(self.stall.next_wake()),
            recorder,
            self.health.next_wake(now),
        ]))
    }

    /// Call on every turn, after reading.
    pub(crate) fn handle_timeouts(
        &mut self,
        now: Instant,
        wall_time: Timestamp,
    ) -> Result<(), DisconnectReason> {
        self.watch_for_stalls(now);
        self.recorder.handle_timeouts(now, wall_time);
        let Some(connection) = &mut self.connection else { return Ok(()) };
        let due = connection.handle_timeouts(now, wall_time)?;
        if due.traffic {
            self.demands.report_traffic(connection);
        }
        if due.status {
            self.report_paces();
        }
        Ok(())
    }

    /// Our own hub stamps its injections, so only with another must our own stalls be noticed.
    fn watch_for_stalls(&mut self, now: Instant) {
        match &self.connection {
            Some(connection) if !connection.is_extended() => self.stall.observe(now),
            _ => self.stall.rest(),
        }
    }

    fn report_paces(&mut self) {
        let Some(connection) = self.connection.as_mut().filter(|connection| connection.is_registered())
        else {
            return;
        };
        let paces = self.downlinks.iter_mut().enumerate().filter_map(|(index, downlink)| {
            Some(downlink.pace(connection.channel(BusIndex(index))?, self.settings.pace_rate))
        });
        let status = InterfaceStatus::new(paces);
        connection.report_status(&status);
        connection.report_path(self.settings.max_frame_age);
        self.advice.give(connection);
    }

    /// Gives the connection all that it takes of what waits.
    pub(crate) fn flush(&mut self, sink: &mut dyn Sink, now: Instant) {
        let Some(connection) = &mut self.connection else { return };
        sink.set_quiet(connection.is_quiet());
        connection.queue_loss_reports(now);
        self.health.report(connection, now);
        self.downlinks.iter_mut().for_each(|downlink| downlink.grant_window(connection));
        self.uplink.flush(connection, sink, now);
        let is_metered = self.settings.batch_time.is_some();
        while connection.takes_history()
            && self.recorder.send(connection.contact.outbox.control(), is_metered, now)
        {
            self.uplink.flush(connection, sink, now);
        }
    }

    /// Empties reliable uplinks that have outgrown their bound. Call after each flush.
    pub(crate) fn limit_uplinks(&mut self, now: Instant) -> Result<(), DisconnectReason> {
        self.connection.as_mut().map_or(Ok(()), |connection| self.uplink.limit(connection, now))
    }
}
