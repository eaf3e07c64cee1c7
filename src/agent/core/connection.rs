//! One connection to the hub: registering, the channel of each bus, and what is due every second.

use std::time::{Duration, Instant};

use super::Settings;
use super::reports::Reports;
use crate::agent::port::{BusIndex, BusStatus};
use crate::agent::transactions::Transactions;
use crate::base::clock::earliest;
use crate::base::shell_word;
use crate::can::Timestamp;
use crate::net::dial::{Contact, DisconnectReason};
use crate::wire::control::{
    InterfaceStatus, NamedHello, Register, RegisterAck, RegisterStatus, Role, capability,
};
use crate::wire::extension::{LossReport, PendingLosses};
use crate::wire::{Channel, Malformed, Message, QUIET_CONTROL_BYTES, Text};

const STATUS_PERIOD: Duration = Duration::from_secs(1);
/// A wall clock that has moved this far from the monotonic one has stepped.
const CLOCK_STEP_MICROS: u64 = 50_000;
const REGISTER_LIMIT: Duration = Duration::from_secs(10);

/// Both clocks at one moment.
#[derive(Debug, Clone, Copy)]
struct Clocks {
    monotonic: Instant,
    wall: Timestamp,
}

impl Clocks {
    fn has_stepped_since(self, earlier: Self) -> bool {
        let elapsed = self.monotonic.saturating_duration_since(earlier.monotonic).as_micros() as u64;
        earlier.wall.as_micros().saturating_add(elapsed).abs_diff(self.wall.as_micros()) > CLOCK_STEP_MICROS
    }
}

/// The reports whose time has come.
pub(super) struct Due {
    pub status: bool,
    pub traffic: bool,
}

pub(super) struct Connection {
    pub contact: Contact,
    /// They end with the connection.
    pub transactions: Transactions,
    /// One for each bus, once the hub has accepted us.
    channels: Vec<Channel>,
    losses: PendingLosses,
    reports: Reports,
    register_by: Instant,
    status_due: Instant,
    /// When the hub was last told how they relate.
    told_clocks: Clocks,
}

impl Connection {
    /// Queues HELLO and REGISTER.
    pub(super) fn new(settings: &Settings, buses: impl Iterator<Item = BusStatus>, now: Instant) -> Self {
        let mut hello = NamedHello::ours(Role::Agent, "");
        if settings.batch_time.is_some() {
            hello.hello.capabilities |= capability::METERED;
        }
        let mut contact = Contact::opening_with(&hello, now);
        let mut request = Register { agent: Text::new(&settings.name), ..Register::default() };
        for (field, name) in request.interfaces.iter_mut().zip(&settings.interfaces) {
            *field = Text::new(name);
            request.count += 1;
        }
        // Another program's hub is told only now, so a bus that is not up may yet turn out to carry FD.
        request.report_fd(buses.map(|bus| bus.carries_fd || !bus.is_up));
        contact.outbox.send(&request);
        Self {
            contact,
            transactions: Transactions::default(),
            channels: Vec::new(),
            losses: PendingLosses::default(),
            reports: Reports::default(),
            register_by: now + REGISTER_LIMIT,
            status_due: now + STATUS_PERIOD,
            told_clocks: Clocks { monotonic: now, wall: Timestamp::default() },
        }
    }

    pub(super) fn handle_register_ack(
        &mut self,
        ack: &RegisterAck,
        settings: &Settings,
    ) -> Result<(), DisconnectReason> {
        let status = RegisterStatus::from_code(ack.status);
        if status != Some(RegisterStatus::Ok) {
            return Err(DisconnectReason::Other(explain_refusal(status, settings)));
        }
        let channels = &ack.channels[..settings.interfaces.len()];
        let has_twins =
            channels.iter().enumerate().any(|(index, channel)| channels[..index].contains(channel));
        if usize::from(ack.count) != channels.len() || has_twins {
            return Err(Malformed { kind: RegisterAck::KIND, reason: "wrong channels" }.into());
        }
        self.channels = channels.to_vec();
        self.reports.is_metered = settings.batch_time.is_some() && self.contact.has(capability::METERED);
        Ok(())
    }

    /// `statuses` are those of the buses, which have just been registered.
    pub(super) fn accept_transactions(&mut self, statuses: impl Iterator<Item = BusStatus>) {
        self.transactions = Transactions::new(self.channels.iter().copied().zip(statuses));
    }

    pub(super) fn is_registered(&self) -> bool {
        !self.channels.is_empty()
    }

    /// Whether the hub is one of ours.
    pub(super) fn is_extended(&self) -> bool {
        self.contact.is_extended()
    }

    /// Whether we are metered, and the hub that has accepted us can deal with that.
    pub(super) fn is_metered(&self) -> bool {
        self.reports.is_metered
    }

    pub(super) fn is_quiet(&self) -> bool {
        self.reports.is_quiet()
    }

    /// Whether some bus has a channel, a bridge or a group, or the hub has not said.
    pub(super) fn is_in_use(&self) -> bool {
        !self.reports.is_unused
    }

    pub(super) fn set_in_use(&mut self, is_in_use: bool) {
        self.reports.is_unused = !is_in_use;
    }

    /// None until the hub has accepted us.
    pub(super) fn channel(&self, bus: BusIndex) -> Option<Channel> {
        self.channels.get(bus.0).copied()
    }

    pub(super) fn bus_on(&self, channel: Channel) -> Option<BusIndex> {
        self.channels.iter().position(|&other| other == channel).map(BusIndex)
    }

    pub(super) fn send(&mut self, message: &impl Message) {
        self.contact.outbox.send(message);
    }

    /// Whether so few control messages wait that news which will be repeated anyway is worth queueing.
    pub(super) fn has_room(&mut self) -> bool {
        self.contact.outbox.control().len() < QUIET_CONTROL_BYTES
    }

    /// Whether the hub relays fetches, and neither a frame nor a reply waits to go before them.
    pub(super) fn takes_history(&self) -> bool {
        self.is_registered() && self.contact.has(capability::FETCH) && self.contact.outbox.is_empty()
    }

    pub(super) fn report_status(&mut self, status: &InterfaceStatus) {
        if self.has_room() && self.reports.is_worth_sending(status) {
            self.send(status);
        }
    }

    /// Lets the hub warn the writers for whom the path is too long.
    pub(super) fn report_path(&mut self, max_frame_age: Duration) {
        let round_trip = self.contact.clock.round_trip().filter(|_| self.contact.has(capability::DEMAND));
        if let Some(path) =
            round_trip.and_then(|round_trip| self.reports.take_path(round_trip, max_frame_age))
        {
            self.send(&path);
        }
    }

    /// Only our own hub can be told.
    pub(super) fn report_loss(&mut self, report: LossReport) {
        if self.is_extended() {
            self.losses.add(report);
        }
    }

    pub(super) fn queue_loss_reports(&mut self, now: Instant) {
        self.losses.encode_due(self.contact.outbox.control(), now);
    }

    /// Keeps the hub's idea of our clocks true, and checks that it answers.
    pub(super) fn handle_timeouts(
        &mut self,
        now: Instant,
        wall_time: Timestamp,
    ) -> Result<Due, DisconnectReason> {
        let (clocks, is_due) = (Clocks { monotonic: now, wall: wall_time }, now >= self.status_due);
        let keeps_alive = is_due && self.reports.take_keep_alive(now);
        if keeps_alive || self.is_extended() && clocks.has_stepped_since(self.told_clocks) {
            self.told_clocks = clocks;
            self.contact.ask(Some(wall_time.as_micros()), now);
        }
        if is_due {
            if !self.is_registered() && now >= self.register_by {
                return Err(DisconnectReason::Silent);
            }
            self.contact.check(now)?;
            self.status_due = now + STATUS_PERIOD;
        }
        Ok(Due {
            status: is_due,
            traffic: keeps_alive && self.contact.has(capability::DEMAND) && self.has_room(),
        })
    }

    pub(super) fn next_wake(&self, now: Instant) -> Option<Instant> {
        earliest([Some(self.status_due), self.transactions.next_wake(), self.losses.next_wake(now)])
    }
}

fn explain_refusal(status: Option<RegisterStatus>, settings: &Settings) -> String {
    let name = &settings.name;
    let fingerprint = settings.fingerprint.map(|fingerprint| fingerprint.to_string()).unwrap_or_default();
    let command = format!("run on the hub: canhub admin pins add {} {fingerprint}", shell_word(name));
    match status {
        Some(RegisterStatus::IdentityMismatch) => {
            format!(
                "the name {name} is pinned to another key; choose another --name, or to take it over, {command}"
            )
        }
        Some(RegisterStatus::UnknownAgent) => {
            format!("the hub admits only known agents; to admit this one, {command}")
        }
        _ => format!(
            "the hub refuses the name {name}; if another agent has it, choose another --name, else see the hub's log"
        ),
    }
}
