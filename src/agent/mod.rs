//! The agent: one loop that moves frames between its buses and its hub.

mod bus;
pub(crate) mod core;
pub(crate) mod failback;
pub(crate) mod port;
pub(crate) mod recorder;
pub(crate) mod transactions;

use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

#[cfg(test)]
pub(crate) use bus::Ecu;
pub(crate) use bus::{BusError, BusSpec, VEHICLE_DBC};
use mio::{Events, Poll, Token, Waker};

use self::bus::netlink::{Netlink, Report};
use self::bus::{Bus, BusEvent};
use self::core::{Action, Core, Operation, Settings};
use self::failback::Failback;
use self::port::BusIndex;
use self::recorder::Recorder;
use crate::base::clock::Alarm;
use crate::base::service::Watchdog;
use crate::base::{Stop, ThreadGroup, Throttle, clock};
use crate::can::Timestamp;
use crate::can::interface::{Confirmation, InterfaceInfo, InterfaceSettings};
use crate::net::dial::{DialPlan, Dialer, DisconnectReason};
use crate::wire::extension::LossReason;

/// The buses have the tokens from 0 on.
const HUB: Token = Token(100);
/// The netlink thread or the recorder's has news.
const WAKER: Token = Token(101);
const STOP: Token = Token(102);
const PROBE: Token = Token(103);
const ALARM: Token = Token(110);
/// Rounds of reading and writing that one bus gets in a turn.
const ROUNDS_PER_TURN: usize = 64;

#[derive(Debug, thiserror::Error)]
pub(crate) enum StartError {
    #[error(transparent)]
    Bus(#[from] BusError),
    #[error("cannot start the agent: {0}")]
    Io(#[from] io::Error),
}

struct Served {
    bus: Box<dyn Bus>,
    is_socketcan: bool,
    is_readable: bool,
}

pub(crate) struct Agent {
    core: Core,
    title: String,
    buses: Vec<Served>,
    poll: Poll,
    /// For the gaps between a transaction's frames, with when it was last set to ring.
    alarm: (Alarm, Option<Instant>),
    dialer: Dialer,
    failback: Option<Failback>,
    /// Only if some bus is SocketCAN.
    netlink: Option<Netlink>,
    recorder: Option<recorder::Threads>,
    waker: Arc<Waker>,
    warnings: Throttle,
}

impl Agent {
    /// `specs` are the buses that `settings` names.
    pub(crate) fn new(
        settings: Settings,
        specs: &[BusSpec],
        mut plan: DialPlan,
        threads: &ThreadGroup,
    ) -> Result<Self, StartError> {
        let (poll, now) = (Poll::new()?, clock::now());
        if settings.batch_time.is_some() {
            plan.allow_quiet();
        }
        let (mut buses, mut interfaces) = (Vec::new(), Vec::new());
        let title = format!("{} ({})", settings.name, settings.interfaces.join(", "));
        let mut core = Core::new(settings);
        for (index, spec) in specs.iter().enumerate() {
            let bus = spec.open(now)?;
            core.handle_bus_status(BusIndex(index), bus.status(), now);
            if spec.is_socketcan() {
                interfaces.push((BusIndex(index), spec.name.clone()));
            } else {
                core.handle_bus_info(BusIndex(index), emulated_info(), now);
            }
            buses.push(Served { bus, is_socketcan: spec.is_socketcan(), is_readable: true });
        }
        let waker = Arc::new(Waker::new(poll.registry(), WAKER)?);
        Ok(Self {
            title,
            core,
            buses,
            dialer: Dialer::new(plan, poll.registry(), HUB, now)?,
            failback: None,
            alarm: (Alarm::new(poll.registry(), ALARM)?, None),
            poll,
            netlink: (!interfaces.is_empty())
                .then(|| Netlink::start(interfaces, waker.clone(), threads))
                .transpose()?,
            recorder: None,
            waker,
            warnings: Throttle::default(),
        })
    }

    /// Records every bus from now on.
    pub(crate) fn record(
        &mut self,
        options: &recorder::Options,
        threads: &ThreadGroup,
    ) -> Result<(), recorder::StartError> {
        self.core.recorder = Recorder::new(&options.buses, clock::now(), Timestamp::now());
        self.recorder = Some(recorder::Threads::start(options, self.waker.clone(), threads)?);
        Ok(())
    }

    /// Has the agent go back from a fallback URL to an earlier one that has answered for `healthy_time`.
    pub(crate) fn fail_back(&mut self, healthy_time: Duration, is_metered: bool) -> io::Result<()> {
        self.failback = Some(Failback::new(healthy_time, is_metered, self.poll.registry(), PROBE)?);
        Ok(())
    }

    /// Serves, and reconnects whenever it must, until `stop`.
    pub(crate) fn run(mut self, stop: &Stop) -> io::Result<()> {
        stop.register(self.poll.registry(), STOP)?;
        let (mut events, mut watchdog) = (Events::with_capacity(32), Watchdog::new(clock::now()));
        while !stop.is_raised() {
            if let Err(reason) = self.turn() {
                self.hang_up(&reason);
            }
            self.go_back_if_due();
            self.recorder.iter().for_each(|threads| threads.send(&mut self.core.recorder));
            let now = clock::now();
            watchdog.feed(now);
            let timeout = self.timeout(now, &watchdog);
            self.set_alarm(now)?;
            clock::poll(&mut self.poll, &mut events, timeout)?;
            for event in &events {
                match (event.token(), self.buses.get_mut(event.token().0)) {
                    (_, Some(served)) => served.is_readable = true,
                    (HUB, _) => self.dialer.notice(event),
                    (PROBE, _) => self.failback.iter_mut().for_each(|failback| failback.notice(event)),
                    _ => {}
                }
            }
        }
        self.core.handle_disconnected(clock::now());
        self.recorder.into_iter().for_each(|threads| threads.finish(&mut self.core.recorder));
        log::info!("stopping: {}", self.core.counters());
        Ok(())
    }

    fn set_alarm(&mut self, now: Instant) -> io::Result<()> {
        let ((alarm, set_for), due) = (&mut self.alarm, self.core.next_exact_wake());
        match due.filter(|_| std::mem::replace(set_for, due) != due) {
            Some(due) if due > now => alarm.set(due - now),
            _ => Ok(()),
        }
    }

    fn timeout(&self, now: Instant, watchdog: &Watchdog) -> Option<Duration> {
        let buses = self
            .buses
            .iter()
            .map(|served| if served.is_readable { Some(now) } else { served.bus.next_wake() });
        let others = [self.core.next_wake(now), Some(self.dialer.next_wake(now)), watchdog.next_wake()];
        let probe = self.failback.as_ref().map(|failback| failback.next_wake(now));
        clock::earliest(buses.chain(others).chain(probe)).map(|wake| wake.saturating_duration_since(now))
    }

    /// An error is why the connection, or the attempt at one, is over.
    fn turn(&mut self) -> Result<(), String> {
        if let Err(reason) = self.follow_interfaces() {
            self.hang_up(&reason.to_string());
        }
        self.recorder.iter().for_each(|threads| threads.receive(&mut self.core.recorder));
        // The buses are served whatever becomes of the connection, and never with frames from one that has ended.
        if let Err(reason) =
            self.dialer.read_into(&mut self.core, Core::handle_connected, Core::handle_arrival)
        {
            self.hang_up(&reason);
        }
        let mut result = self.core.handle_timeouts(clock::now(), Timestamp::now());
        for index in 0..self.buses.len() {
            result = result.and(self.serve_bus(BusIndex(index)));
        }
        while let Some(action) = self.core.poll_action() {
            self.perform(action);
        }
        let now = clock::now();
        self.dialer.write(|sink| self.core.flush(sink, now));
        result.and(self.core.limit_uplinks(now)).map_err(|reason| reason.to_string())
    }

    fn hang_up(&mut self, reason: &str) {
        let now = clock::now();
        self.warnings.warn(now, format_args!("no connection to {}: {reason}", self.dialer.endpoint()));
        self.core.handle_disconnected(now);
        self.dialer.hang_up(now);
        self.failback.iter_mut().for_each(Failback::handle_disconnected);
    }

    fn go_back_if_due(&mut self) {
        if let Some(endpoint) = self.failback.as_mut().and_then(|failback| failback.turn(&self.core)) {
            log::info!("going back to {endpoint}: it is healthy again, and nobody is using the buses");
            let now = clock::now();
            self.core.handle_disconnected(now);
            self.dialer.switch_to(&endpoint, now + failback::SWITCH_PAUSE);
        }
    }

    fn follow_interfaces(&mut self) -> Result<(), DisconnectReason> {
        while let Some(report) = self.netlink.as_ref().and_then(Netlink::next_report) {
            match report {
                Report::Probed(index, link) => {
                    // What the socket holds came first, such as the error of a link that has been down meanwhile.
                    self.buses[index.0].is_readable = true;
                    let result = self.read_bus(index, clock::now());
                    let (bus, now) = (&mut self.buses[index.0].bus, clock::now());
                    bus.follow(link.as_deref(), self.poll.registry(), Token(index.0));
                    self.core.handle_bus_info(index, link.map(|link| link.info).unwrap_or_default(), now);
                    self.core.handle_bus_status(index, bus.status(), now);
                    result?;
                }
                Report::Configured(index, result) => self.core.handle_configured(index, result),
            }
        }
        Ok(())
    }

    fn serve_bus(&mut self, index: BusIndex) -> Result<(), DisconnectReason> {
        let mut result = Ok(());
        for _ in 0..ROUNDS_PER_TURN {
            // Read anew for each round, since it decides whether a frame is still fresh.
            let now = clock::now();
            result = result.and(self.read_bus(index, now));
            let Served { bus, is_readable, .. } = &mut self.buses[index.0];
            if !self.core.transmit(index, now, |frame| bus.write(frame)) {
                break;
            }
            // An echo may be there at once.
            *is_readable = true;
        }
        result
    }

    /// Reads one batch, if there may be one.
    fn read_bus(&mut self, index: BusIndex, now: Instant) -> Result<(), DisconnectReason> {
        let (core, Served { bus, is_readable, .. }) = (&mut self.core, &mut self.buses[index.0]);
        let (mut result, is_timed) = (Ok(()), core.runs_transactions(index));
        // Neither a step nor an echo may time out while its answer is unread.
        if *is_readable
            || is_timed
            || bus.next_wake().is_some_and(|due| due <= now)
            || core.is_echo_overdue(index, now)
        {
            *is_readable = bus.read(now, &mut |event| {
                let (reason, frames) = match event {
                    BusEvent::Frame { frame, time, is_echo } => {
                        let now = if is_timed { clock::now() } else { now };
                        return core.handle_bus_frame(index, frame, time, is_echo, now);
                    }
                    BusEvent::StateChanged => return self.netlink.iter().for_each(Netlink::probe_now),
                    BusEvent::Overrun(frames) => (LossReason::BusOverrun, frames),
                    BusEvent::Unreadable => (LossReason::Invalid, 1),
                };
                result = core.handle_bus_loss(index, reason, frames, now).and(result.clone());
            });
        }
        core.handle_bus_status(index, bus.status(), now);
        if !*is_readable {
            core.handle_bus_drained(index, now);
        }
        result
    }

    fn perform(&mut self, action: Action) {
        match action {
            Action::Registered => {
                log::info!("registered with {} as {}", self.dialer.endpoint(), self.title);
                self.failback
                    .iter_mut()
                    .for_each(|failback| failback.handle_registered(&self.dialer, clock::now()));
            }
            Action::Pause(channel, paused) => self.dialer.pause(channel, paused),
            Action::Configure(index, operation) => {
                let result =
                    match (self.netlink.as_ref().filter(|_| self.buses[index.0].is_socketcan), operation) {
                        (Some(netlink), _) if netlink.request(index, operation) => return,
                        (Some(_), _) => Err("the kernel is still busy with earlier requests"),
                        (None, Operation::Query) => Ok(emulated_info().settings),
                        (None, Operation::Apply(_)) => Err("only a SocketCAN interface can be configured"),
                    };
                if let Err(cause) = result {
                    self.warnings.warn(clock::now(), format_args!("the hub asked for a change, but {cause}"));
                }
                self.core.handle_configured(index, result.map_err(str::to_owned));
            }
        }
    }
}

fn emulated_info() -> InterfaceInfo {
    let settings = InterfaceSettings { up: Some(true), ..InterfaceSettings::default() };
    InterfaceInfo { confirmation: Some(Confirmation::Virtual), ..settings.into() }
}
