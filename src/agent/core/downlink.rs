//! Frames on their way from the hub to one bus: which are admitted, and what the hub hears of their fate.

use std::time::Instant;

use super::connection::Connection;
use super::credit::Credit;
use super::injection::{Delivery, Injection};
use super::transmit::{Outcome, Transmitter};
use crate::agent::port::{BusIndex, BusStatus, Written};
use crate::base::Throttle;
use crate::can::interface::FdRates;
use crate::can::{Frame, Kind};
use crate::net::dial::DisconnectReason;
use crate::wire::control::{Pace, capability};
use crate::wire::extension::{Availability, ChannelState, LossCounts, LossReason, LossReport, Window};
use crate::wire::{Channel, FrameBuffer, Origin, Route};

/// Reliable frames beyond both the window and a paused stream's worth: the hub ignores every limit.
const MAX_RELIABLE_WAITING: usize = 64 * Window::FRAMES as usize;

/// What the present connection's hub has been told, or is owed.
#[derive(Debug, Default)]
struct HubView {
    tx_dropped: u64,
    /// Reliable frames that have left the queue since the last WINDOW.
    room_owed: u32,
    /// Whether its reliable stream is not being read, for a hub that keeps to no window.
    is_paused: bool,
}

pub(super) struct Downlink {
    bus: BusIndex,
    name: String,
    status: BusStatus,
    fd_rates: Option<FdRates>,
    transmitter: Transmitter,
    credit: Credit,
    hub: HubView,
    /// Frames that the bus took.
    pub written: u64,
    pub dropped: LossCounts,
    warnings: Throttle,
}

impl Downlink {
    pub(super) fn new(bus: BusIndex, name: &str) -> Self {
        Self {
            bus,
            name: name.to_owned(),
            status: BusStatus::ABSENT,
            fd_rates: None,
            transmitter: Transmitter::default(),
            credit: Credit::default(),
            hub: HubView::default(),
            written: 0,
            dropped: LossCounts::default(),
            warnings: Throttle::default(),
        }
    }

    pub(super) fn status(&self) -> BusStatus {
        self.status
    }

    pub(super) fn set_fd_rates(&mut self, rates: Option<FdRates>) {
        self.fd_rates = rates;
    }

    pub(super) fn set_status(
        &mut self,
        status: BusStatus,
        mut connection: Option<&mut Connection>,
        now: Instant,
    ) {
        let old = std::mem::replace(&mut self.status, status);
        match (old.is_up, status.is_up) {
            (true, false) => self.transmitter.handle_bus_down(now),
            (false, true) => self.transmitter.handle_bus_up(now),
            _ => {}
        }
        self.settle(connection.as_deref_mut(), now);
        if let Some(connection) = connection
            && (old.is_up, old.carries_fd) != (status.is_up, status.carries_fd)
        {
            self.report_state(connection);
        }
    }

    pub(super) fn report_state(&self, connection: &mut Connection) {
        let Some(channel) = connection.channel(self.bus).filter(|_| connection.is_extended()) else { return };
        let state = if self.status.is_up { Availability::Online } else { Availability::BusDown }.into();
        let flags = if self.status.carries_fd { ChannelState::CARRIES_FD } else { 0 };
        connection.send(&ChannelState { channel, state, flags, reserved: 0 });
    }

    /// Queues a frame from the hub, or drops it if it cannot go.
    pub(super) fn push(
        &mut self,
        injection: Injection,
        connection: &mut Connection,
        now: Instant,
    ) -> Result<(), DisconnectReason> {
        if !self.status.is_up {
            self.refuse(&injection, LossReason::Offline, connection, now);
        } else if injection.frame.kind() == Kind::Fd && !self.status.carries_fd {
            self.refuse(&injection, LossReason::NotFd, connection, now);
        } else if self.transmitter.reliable_waiting() >= MAX_RELIABLE_WAITING {
            return Err(DisconnectReason::Other(
                "the hub sends reliable frames beyond every limit".to_owned(),
            ));
        } else {
            self.transmitter.push(injection);
            self.settle(Some(connection), now);
        }
        Ok(())
    }

    pub(super) fn refuse(
        &mut self,
        injection: &Injection,
        reason: LossReason,
        connection: &mut Connection,
        now: Instant,
    ) {
        self.record(injection, Outcome::Dropped(reason), Some(connection), now);
    }

    /// Datagrams from the hub were lost. Whose frames they held is not known here.
    pub(super) fn handle_gap(&mut self, frames: u64, connection: &mut Connection) {
        self.count_loss(LossReason::Network, frames, Origin::NONE, 0, Some(connection));
    }

    /// The route that goes on `echo`.
    pub(super) fn confirm(&mut self, echo: &Frame, now: Instant) -> Route {
        let sent = self.transmitter.confirm(echo, now).map(|sent| sent.route).unwrap_or_default();
        Route::new(sent.is_bridged(), true, sent.origin())
    }

    pub(super) fn transmit(
        &mut self,
        connection: Option<&mut Connection>,
        now: Instant,
        write: impl FnMut(&[Frame]) -> Written,
    ) -> bool {
        let wrote = self.transmitter.transmit(now, write);
        self.settle(connection, now);
        wrote
    }

    pub(super) fn echo_deadline(&self) -> Option<Instant> {
        self.transmitter.echo_deadline()
    }

    pub(super) fn expire_unconfirmed(&mut self, connection: Option<&mut Connection>, now: Instant) {
        self.transmitter.expire_unconfirmed(now);
        self.settle(connection, now);
    }

    /// Records all that has left the transmitter.
    fn settle(&mut self, mut connection: Option<&mut Connection>, now: Instant) {
        while let Some((injection, outcome)) = self.transmitter.poll_outcome() {
            if matches!(outcome, Outcome::Dropped(LossReason::Stale | LossReason::AgentBacklog)) {
                self.credit.note_dropped();
            }
            self.record(&injection, outcome, connection.as_deref_mut(), now);
        }
    }

    fn record(
        &mut self,
        injection: &Injection,
        outcome: Outcome,
        connection: Option<&mut Connection>,
        now: Instant,
    ) {
        // An unconfirmed frame gave its room back when it was written.
        if injection.is_reliable() && outcome != Outcome::Unconfirmed {
            self.hub.room_owed = self.hub.room_owed.saturating_add(1);
        }
        let reason = match outcome {
            Outcome::Written => {
                self.written += 1;
                // The credit is in the hub's measure, and only ours knows of the data bitrate.
                let rates = connection.filter(|hub| hub.contact.has(capability::HEALTH)).and(self.fd_rates);
                return self
                    .credit
                    .note_written(Pace::bits(FrameBuffer::new(&injection.frame).bytes(), rates));
            }
            Outcome::Dropped(reason) => reason,
            Outcome::Unconfirmed => LossReason::Unconfirmed,
        };
        self.warnings.warn(now, format_args!("frames for {} were dropped: {reason}", self.name));
        let flags = if injection.is_reliable() { LossReport::RELIABLE } else { 0 };
        // The hub would put a loss without a token down to its only writer, who is not this frame's.
        let connection = connection.filter(|_| injection.delivery != Delivery::Disowned);
        self.count_loss(reason, 1, injection.route.origin(), flags, connection);
    }

    fn count_loss(
        &mut self,
        reason: LossReason,
        frames: u64,
        Origin(origin): Origin,
        flags: u8,
        connection: Option<&mut Connection>,
    ) {
        self.dropped.add(reason, frames);
        self.hub.tx_dropped += frames;
        if let Some(connection) = connection
            && let Some(channel) = connection.channel(self.bus)
        {
            let (reason, flags) = (reason as u8, flags | LossReport::INJECTED);
            connection.report_loss(LossReport { channel, reason, flags, origin, frames: frames.into() });
        }
    }

    /// Ends a period of the credit, and gives the bus's entry for INTERFACE_STATUS.
    pub(super) fn pace(&mut self, channel: Channel, fixed_rate: Option<u32>) -> Pace {
        let rate = fixed_rate.unwrap_or(self.status.bitrate);
        let (credit, tx_dropped) = (self.credit.settle(rate).into(), self.hub.tx_dropped.into());
        Pace { channel, rate: rate.into(), credit, tx_dropped, ..Pace::default() }
    }

    /// Tells our own hub of room for reliable frames, once there is enough to be worth a message.
    pub(super) fn grant_window(&mut self, connection: &mut Connection) {
        if self.hub.room_owed >= Window::FRAMES / 4
            && let Some(channel) = connection.channel(self.bus).filter(|_| connection.is_extended())
        {
            let frames = std::mem::take(&mut self.hub.room_owed).into();
            connection.send(&Window { channel, reserved: [0; 3], frames });
        }
    }

    /// Whether another program's hub must be held back, each time that changes.
    pub(super) fn poll_pause(&mut self) -> Option<bool> {
        let is_full = self.transmitter.reliable_waiting() >= Window::FRAMES as usize;
        (std::mem::replace(&mut self.hub.is_paused, is_full) != is_full).then_some(is_full)
    }

    pub(super) fn handle_disconnected(&mut self, now: Instant) {
        self.transmitter.handle_disconnected();
        self.settle(None, now);
        self.hub = HubView::default();
    }

    pub(super) fn next_wake(&self, now: Instant) -> Option<Instant> {
        self.transmitter.next_wake(now)
    }
}
