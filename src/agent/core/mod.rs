//! The agent without I/O: what the hub says and what the buses do go in, frames for each come out.

mod credit;
mod from_bus;
mod from_hub;
mod transmit;

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use self::credit::Credit;
use self::transmit::Transmitter;
pub(crate) use self::transmit::Written;
use crate::base::Throttle;
use crate::base::clock::earliest;
use crate::can::Timestamp;
use crate::net::dial::{Contact, Parting};
use crate::net::outbox::{Fate, Scratch};
use crate::net::trust::Fingerprint;
use crate::net::{Sink, StallWatch};
use crate::wire::control::{IfconfigReply, InterfaceStatus, Pace, Register, role};
use crate::wire::extension::{LossCounts, LossReason, PendingLosses, Window};
use crate::wire::{Channel, FrameBuffer, Text};

const STATUS_PERIOD: Duration = Duration::from_secs(1);
/// The least time between two loss reports, unless a reliable channel must hear at once.
const REPORT_PERIOD: Duration = Duration::from_millis(50);
/// News that will be repeated or merged is not queued behind more than this.
const QUIET_CONTROL_BYTES: usize = 4096;
/// A wall clock that has moved this far from the monotonic one has stepped.
const CLOCK_STEP_MICROS: u64 = 50_000;
const REGISTER_LIMIT: Duration = Duration::from_secs(10);

/// A bus's place on the command line.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct BusIndex(pub usize);

#[derive(Debug, Clone)]
pub(crate) struct Settings {
    pub name: String,
    pub interfaces: Vec<String>,
    pub max_frame_age: Duration,
    /// In bit/s, instead of each bus's own bitrate; 0 turns pacing off.
    pub pace_rate: Option<u32>,
    /// Ours, for telling the user how to admit us.
    pub fingerprint: Option<Fingerprint>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct BusStatus {
    pub is_up: bool,
    pub carries_fd: bool,
    /// In bit/s; 0 if the bus has none.
    pub bitrate: u32,
}

impl BusStatus {
    pub(crate) const ABSENT: Self = Self { is_up: false, carries_fd: false, bitrate: 0 };
    pub(crate) const VIRTUAL: Self = Self { is_up: true, carries_fd: true, bitrate: 0 };
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Operation {
    SetBitrate(u32),
    Up,
    Down,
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

struct Bus {
    status: BusStatus,
    transmitter: Transmitter,
    credit: Credit,
    tx_dropped: u64,
    /// IFCONFIGs being carried out, and how many of those an earlier connection asked for.
    configuring: (usize, usize),
}

/// A bus as one connection sees it.
#[derive(Debug, Clone, Copy, Default)]
struct Binding {
    channel: Channel,
    /// Whether some reliable channel depends on the uplink.
    is_reliable: bool,
    /// Reliable frames that have left the queue since the hub was last told.
    room_owed: u32,
    is_paused: bool,
}

struct Session {
    contact: Contact,
    /// One for each bus, once registered.
    bindings: Vec<Binding>,
    /// Until then, what the buses do. The hub tells readers that they are online before it tells us.
    early_frames: Vec<(BusIndex, FrameBuffer, Instant)>,
    early_losses: Vec<LossCounts>,
    losses: PendingLosses,
    report_due: Instant,
    status_due: Instant,
    register_by: Instant,
    /// Both clocks when the hub was last told how they relate.
    told_clocks: (Instant, Timestamp),
}

pub(crate) struct Core {
    settings: Settings,
    buses: Vec<Bus>,
    session: Option<Session>,
    stall: StallWatch,
    counters: Counters,
    actions: VecDeque<Action>,
    warnings: Throttle,
    scratch: Scratch,
}

impl Core {
    /// Every bus is absent until `handle_bus_status` says otherwise.
    pub(crate) fn new(settings: Settings) -> Self {
        let bus = |_| Bus {
            status: BusStatus::ABSENT,
            transmitter: Transmitter::default(),
            credit: Credit::default(),
            tx_dropped: 0,
            configuring: (0, 0),
        };
        Self {
            buses: settings.interfaces.iter().map(bus).collect(),
            session: None,
            stall: StallWatch::new(settings.max_frame_age),
            counters: Counters::default(),
            actions: VecDeque::new(),
            warnings: Throttle::default(),
            scratch: Scratch::default(),
            settings,
        }
    }

    pub(crate) fn counters(&self) -> &Counters {
        &self.counters
    }

    pub(crate) fn poll_action(&mut self) -> Option<Action> {
        self.actions.pop_front()
    }

    pub(crate) fn handle_connected(&mut self, now: Instant) {
        let mut contact = Contact::new(role::AGENT, "", now);
        let mut request = Register { agent: Text::new(&self.settings.name), ..Register::default() };
        for (field, name) in request.interfaces.iter_mut().zip(&self.settings.interfaces) {
            *field = Text::new(name);
            request.count += 1;
        }
        contact.outbox.send(&request);
        self.session = Some(Session {
            contact,
            bindings: Vec::new(),
            early_frames: Vec::new(),
            early_losses: vec![LossCounts::default(); self.buses.len()],
            losses: PendingLosses::default(),
            report_due: now,
            status_due: now + STATUS_PERIOD,
            register_by: now + REGISTER_LIMIT,
            told_clocks: (now, Timestamp::default()),
        });
    }

    /// Nothing that was queued for one connection, in either direction, is replayed on the next.
    pub(crate) fn handle_disconnected(&mut self, now: Instant) {
        let Some(mut session) = self.session.take() else { return };
        let unsent: usize = session.contact.outbox.discard(|_| true).iter().map(|(_, frames)| frames).sum();
        self.counters.uplink_dropped.add(LossReason::Offline, unsent as u64);
        self.settle_early(session.early_frames, session.early_losses, now);
        self.actions.retain(|action| matches!(action, Action::Configure(..)));
        for index in 0..self.buses.len() {
            let bus = &mut self.buses[index];
            bus.transmitter.clear(LossReason::Offline);
            bus.transmitter.forget_origins();
            bus.configuring.1 = bus.configuring.0;
            self.settle_injections(BusIndex(index), now);
            self.buses[index].tx_dropped = 0;
        }
    }

    /// The oldest `Action::Configure` of a bus is done.
    pub(crate) fn handle_configured(&mut self, BusIndex(index): BusIndex, succeeded: bool) {
        let (running, orphaned) = &mut self.buses[index].configuring;
        *running = running.saturating_sub(1);
        if *orphaned > 0 {
            *orphaned -= 1;
        } else if let Some(session) = &mut self.session {
            let status = if succeeded { IfconfigReply::OK } else { IfconfigReply::FAILED };
            let interface = Text::new(&self.settings.interfaces[index]);
            session.contact.outbox.send(&IfconfigReply { interface, status, reserved: [0; 3] });
        }
    }

    /// When `handle_timeouts`, `transmit` or `flush` next has work.
    pub(crate) fn next_wake(&self, now: Instant) -> Option<Instant> {
        let session = self.session.as_ref()?;
        // A report that is overdue was made after the last flush, or waits for room.
        let report = Some(session.report_due)
            .filter(|_| !session.losses.is_empty())
            .map(|due| if due > now { due } else { now + REPORT_PERIOD });
        let buses = self.buses.iter().map(|bus| bus.transmitter.next_wake(now));
        earliest(buses.chain([Some(session.status_due), report, self.stall.next_wake()]))
    }

    /// Call on every turn, after reading.
    pub(crate) fn handle_timeouts(&mut self, now: Instant, wall_time: Timestamp) -> Result<(), Parting> {
        self.watch_for_stalls(now);
        let Some(session) = &mut self.session else { return Ok(()) };
        let (told_at, told_wall_time) = session.told_clocks;
        let expected = told_wall_time
            .as_micros()
            .saturating_add(now.saturating_duration_since(told_at).as_micros() as u64);
        let has_stepped =
            session.contact.is_extended() && expected.abs_diff(wall_time.as_micros()) > CLOCK_STEP_MICROS;
        let is_due = now >= session.status_due;
        if is_due || has_stepped {
            session.told_clocks = (now, wall_time);
            session.contact.ask(Some(wall_time.as_micros()), now);
        }
        if !is_due {
            return Ok(());
        }
        if session.bindings.is_empty() && now >= session.register_by {
            return Err(Parting::Silent);
        }
        session.contact.check(now)?;
        session.status_due = now + STATUS_PERIOD;
        self.report_paces();
        Ok(())
    }

    /// Our own hub stamps its injections, so only with another must our own stalls be noticed.
    fn watch_for_stalls(&mut self, now: Instant) {
        match &self.session {
            Some(session) if !session.contact.is_extended() => self.stall.observe(now),
            _ => self.stall.rest(),
        }
    }

    fn report_paces(&mut self) {
        let Some(session) = self.session.as_mut().filter(|session| !session.bindings.is_empty()) else {
            return;
        };
        let paces = self.buses.iter_mut().zip(&session.bindings).map(|(bus, binding)| {
            let rate = self.settings.pace_rate.unwrap_or(bus.status.bitrate);
            let (credit, tx_dropped) = (bus.credit.settle(rate).into(), bus.tx_dropped.into());
            Pace { channel: binding.channel, rate: rate.into(), credit, tx_dropped, ..Pace::default() }
        });
        let status = InterfaceStatus::new(paces);
        if session.contact.outbox.control().len() < QUIET_CONTROL_BYTES {
            session.contact.outbox.send(&status);
        }
    }

    /// Gives the connection all that it takes of what waits.
    pub(crate) fn flush(&mut self, sink: &mut dyn Sink, now: Instant) {
        let Some(session) = &mut self.session else { return };
        let outbox = &mut session.contact.outbox;
        if !session.losses.is_empty()
            && now >= session.report_due
            && outbox.control().len() < QUIET_CONTROL_BYTES
        {
            session.losses.encode_all(outbox.control());
            session.report_due = now + REPORT_PERIOD;
        }
        for binding in session.bindings.iter_mut().filter(|binding| binding.room_owed >= Window::FRAMES / 4) {
            let frames = std::mem::take(&mut binding.room_owed).into();
            outbox.send(&Window { channel: binding.channel, reserved: [0; 3], frames });
        }
        let mut lost = Vec::new();
        outbox.flush(sink, &mut self.scratch, now, |flow, fate, frames| match fate {
            Fate::Sent => self.counters.uplinked += frames as u64,
            Fate::Stale => lost.push((flow, LossReason::Stale, frames)),
            Fate::OverBudget => lost.push((flow, LossReason::AgentBacklog, frames)),
        });
        for (flow, reason, frames) in lost {
            self.lose_uplink(flow, reason, frames as u64, now);
        }
    }
}
