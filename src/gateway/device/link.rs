//! One hub bus, as a server or a simulator sees it: there or not, with frames both ways.

use std::io;
use std::time::{Duration, Instant};

use crate::base::clock::{earliest, until};
use crate::base::{Stop, Throttle};
use crate::can::{ERROR_FLAG, Filter, Frame, Timestamp};
use crate::client::{BusRef, ChannelId, Direction, Error, Event, OpenOptions, Session};
use crate::gateway::{Counters, KeyError, Setup};

/// Keeps a turn short, however busy the bus is.
const EVENTS_PER_TURN: usize = 256;
const REOPEN_DELAY: Duration = Duration::from_secs(1);
/// Clear of the slots of an edge's own connections.
const SESSION_SLOT: usize = 999_998;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Mode {
    Lossy,
    /// Nothing is lost on the way in, and nothing late goes out.
    ReliableInput,
    Reliable,
    ReliableWithEchoes,
}

impl Mode {
    /// The channels to open. The first receives, and the last sends.
    fn channels(self) -> Vec<OpenOptions> {
        let writer = OpenOptions::new().write(true).echo(self == Self::ReliableWithEchoes);
        match self {
            Self::Lossy => vec![writer],
            Self::ReliableInput => {
                // No frame that the hub passes has the error flag.
                let nothing = Filter::new(ERROR_FLAG, ERROR_FLAG);
                vec![OpenOptions::new().reliable(true), writer.filters(&[nothing])]
            }
            Self::Reliable | Self::ReliableWithEchoes => vec![writer.reliable(true)],
        }
    }
}

pub(in crate::gateway) enum LinkEvent {
    Found,
    Lost,
    Frame(Frame, Timestamp),
    /// One of ours, which the bus has carried.
    Echo(Frame, Timestamp),
}

struct Lane {
    options: OpenOptions,
    /// None while it waits to be opened, at first or after a failure.
    channel: Option<ChannelId>,
    is_online: bool,
}

pub(in crate::gateway) struct Link {
    session: Session,
    bus: BusRef,
    lanes: Vec<Lane>,
    open_at: Option<Instant>,
    is_online: bool,
    /// Set while events are left over.
    backlog_since: Option<Instant>,
    /// So that a refusal which goes on is logged once.
    last_failure: Option<Error>,
    lost_incoming: u64,
    lost_outgoing: u64,
    warnings: Throttle,
}

impl Link {
    pub(super) fn new(session: Session, bus: BusRef, mode: Mode, now: Instant) -> Self {
        let lane = |options| Lane { options, channel: None, is_online: false };
        Self {
            session,
            bus,
            lanes: mode.channels().into_iter().map(lane).collect(),
            open_at: Some(now),
            is_online: false,
            backlog_since: None,
            last_failure: None,
            lost_incoming: 0,
            lost_outgoing: 0,
            warnings: Throttle::default(),
        }
    }

    /// A link that earns its edge a turn whenever the hub has sent something.
    pub(in crate::gateway) fn for_edge(
        setup: &Setup,
        label: &str,
        bus: &str,
        mode: Mode,
    ) -> Result<Self, KeyError> {
        let session = setup.session(label)?;
        session
            .register(setup.poller.registry(), setup.poller.token(SESSION_SLOT))
            .map_err(|error| KeyError::new("bus", error))?;
        Ok(Self::new(session, super::parse_bus(bus)?.into(), mode, setup.now))
    }

    /// Sleeps until the hub sends something, `stop` is raised, or `deadline` comes.
    pub(super) fn wait(&mut self, deadline: Option<Instant>) -> io::Result<()> {
        let timeout = until(earliest([deadline, self.next_wake()]));
        self.session.turn(timeout.unwrap_or(Duration::MAX))
    }

    pub(super) fn wake_on(&self, stop: &Stop) -> io::Result<()> {
        self.session.wake_on(stop)
    }

    /// Does the I/O without waiting, and hands over a bounded batch of what has happened.
    pub(in crate::gateway) fn receive(&mut self, now: Instant, mut handle: impl FnMut(LinkEvent)) {
        if self.open_at.take_if(|due| now >= *due).is_some() {
            for lane in self.lanes.iter_mut().filter(|lane| lane.channel.is_none()) {
                lane.channel = self.session.open(self.bus.clone(), lane.options.clone()).ok();
            }
        }
        if let Err(error) = self.session.turn(Duration::ZERO) {
            self.warnings.warn(now, format_args!("{}: cannot poll the hub: {error}", self.bus));
        }
        for _ in 0..EVENTS_PER_TURN {
            let Some(event) = self.session.next_event() else { break };
            self.translate(event, now).into_iter().for_each(&mut handle);
        }
        self.backlog_since = self.session.has_events().then_some(now);
    }

    fn translate(&mut self, event: Event, now: Instant) -> Option<LinkEvent> {
        match &event {
            Event::Frame(received) => {
                let kind = if received.own { LinkEvent::Echo } else { LinkEvent::Frame };
                return (Some(received.channel) == self.lanes[0].channel)
                    .then(|| kind(received.frame, received.time));
            }
            Event::Lost { channel, loss } => match loss.direction {
                Direction::Incoming if Some(*channel) != self.lanes[0].channel => return None,
                Direction::Incoming => self.lost_incoming = self.lost_incoming.saturating_add(loss.frames),
                Direction::Outgoing => self.lost_outgoing = self.lost_outgoing.saturating_add(loss.frames),
            },
            Event::Online { channel } => self.lane(*channel)?.is_online = true,
            Event::Offline { channel, .. } => self.lane(*channel)?.is_online = false,
            Event::Failed { channel, error } => {
                let lane = self.lane(*channel)?;
                (lane.channel, lane.is_online) = (None, false);
                // A new channel waits for its bus by itself, but a refusal would come again at once.
                let was_refused = !matches!(error, Error::ReliableFailed { .. });
                self.open_at = Some(if was_refused { now + REOPEN_DELAY } else { now });
            }
            Event::Connected | Event::Disconnected { .. } => {}
        }
        self.log(&event);
        let was_online = std::mem::replace(&mut self.is_online, self.lanes.iter().all(|lane| lane.is_online));
        match (was_online, self.is_online) {
            (false, true) => {
                log::info!("{} is online", self.bus);
                self.last_failure = None;
                Some(LinkEvent::Found)
            }
            (true, false) => Some(LinkEvent::Lost),
            _ => None,
        }
    }

    fn lane(&mut self, channel: ChannelId) -> Option<&mut Lane> {
        self.lanes.iter_mut().find(|lane| lane.channel == Some(channel))
    }

    fn log(&mut self, event: &Event) {
        match event {
            Event::Online { .. } => {}
            Event::Failed { error, .. } | Event::Offline { reason: error, .. }
                if self.last_failure.replace(error.clone()).as_ref() == Some(error) => {}
            _ => self.session.log(event),
        }
    }

    /// Sends `frames` now or never. Those that cannot go are counted.
    pub(in crate::gateway) fn send(&mut self, now: Instant, frames: impl Iterator<Item = Frame>) {
        let channel = self.lanes.last().and_then(|lane| lane.channel).filter(|_| self.is_online);
        for frame in frames {
            let outcome = channel.map(|channel| self.session.send(channel, &frame));
            self.lost_outgoing += u64::from(outcome != Some(Ok(())));
            if let Some(Err(error)) = outcome {
                self.warnings.warn(now, format_args!("cannot send on {}: {error}", self.bus));
            }
        }
        self.session.flush();
    }

    pub(in crate::gateway) fn next_wake(&self) -> Option<Instant> {
        earliest([self.backlog_since, self.open_at, self.session.next_wake()])
    }

    pub(in crate::gateway) fn report(&self, counters: &mut Counters) {
        counters.gauge("bus_online", self.is_online.into());
        counters.dropped("lost_from_bus", self.lost_incoming);
        counters.dropped("lost_to_bus", self.lost_outgoing);
    }
}
