//! A hub's CAN bus on the topic bus: its frames, its signals, and a call that sends.

mod signals;
mod topics;

use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use topics::Topics;

use super::bus::CallError;
use super::{Counters, Edge, KeyError, Ready, Setup};
use crate::base::{Throttle, clock};
use crate::can::dbc::Decoder;
use crate::client::{BusName, ChannelId, Direction, Error, Event, OpenOptions, Session};

const MESSAGES_PER_TURN: usize = 2048;
/// The wait before a refused channel is asked for again, in case the hub's ACL has changed.
const REOPEN_AFTER: Duration = Duration::from_secs(2);

/// A `[[can]]` section.
#[derive(serde::Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Config {
    bus: String,
    dbc: Option<Files>,
    dbc_encoding: Option<String>,
    #[serde(default)]
    j1939: bool,
    #[serde(default)]
    writable: bool,
    #[serde(default)]
    reliable: bool,
}

#[derive(serde::Deserialize)]
#[serde(untagged, expecting = "give a file's path in quotes, or a list of them")]
enum Files {
    One(PathBuf),
    Several(Vec<PathBuf>),
}

impl Config {
    pub(super) fn name(&self) -> &str {
        &self.bus
    }

    pub(super) fn check(&self, folder: &Path) -> Result<(), KeyError> {
        if self.reliable && self.writable {
            let problem =
                "cannot go with `writable`, since a frame could be sent after its call has timed out";
            return Err(KeyError::new("reliable", problem));
        }
        self.bus()?;
        self.decoder(folder).map(drop)
    }

    pub(super) fn start(&self, setup: &Setup) -> Result<CanEdge, KeyError> {
        let (bus, session) = (self.bus()?, setup.session(&format!("gateway can {}", self.bus))?);
        session
            .register(setup.poller.registry(), setup.poller.token(0))
            .map_err(|error| KeyError::new("bus", error))?;
        Ok(CanEdge {
            topics: Topics::new(setup.bus.port(), &bus, self.decoder(setup.folder)?, self.writable),
            bus,
            session,
            // Writing is not demanded, so that a client with only the right to read still reads.
            options: OpenOptions::new().reliable(self.reliable).error_frames(true),
            channel: Channel::ClosedUntil(setup.now),
            is_behind: false,
            work_due: None,
            lost_from_bus: 0,
            lost_to_bus: 0,
            warnings: Throttle::default(),
        })
    }

    fn bus(&self) -> Result<BusName, KeyError> {
        self.bus.parse().map_err(|error| KeyError::new("bus", error))
    }

    fn decoder(&self, folder: &Path) -> Result<Option<Decoder>, KeyError> {
        let files: Vec<PathBuf> = match &self.dbc {
            None => Vec::new(),
            Some(Files::One(file)) => vec![folder.join(file)],
            Some(Files::Several(files)) => files.iter().map(|file| folder.join(file)).collect(),
        };
        let encoding = self.dbc_encoding.as_deref().map(str::parse).transpose();
        let encoding = encoding.map_err(|error| KeyError::new("dbc_encoding", error))?;
        Decoder::for_files(&files, encoding, self.j1939).map_err(|error| KeyError::new("dbc", error))
    }
}

#[derive(Clone, Copy)]
enum Channel {
    Open(ChannelId),
    ClosedUntil(Instant),
}

pub(super) struct CanEdge {
    bus: BusName,
    session: Session,
    options: OpenOptions,
    channel: Channel,
    topics: Topics,
    /// The session holds events that the last turn had no time for.
    is_behind: bool,
    /// Set when a turn left events untaken or the socket unread.
    work_due: Option<Instant>,
    lost_from_bus: u64,
    lost_to_bus: u64,
    warnings: Throttle,
}

impl CanEdge {
    /// Tells whether there may be more.
    fn take_events(&mut self, now: Instant) -> bool {
        let mut messages = 0;
        while messages < MESSAGES_PER_TURN {
            match self.session.next_event() {
                Some(Event::Frame(got)) => {
                    messages += self.topics.handle_frame(&got.frame, got.time, got.own)
                }
                Some(event) => self.handle(&event, now),
                None => return false,
            }
        }
        true
    }

    fn handle(&mut self, event: &Event, now: Instant) {
        let mut is_news = true;
        match event {
            Event::Online { .. } => self.topics.handle_online(),
            Event::Offline { reason, .. } => is_news = self.topics.handle_offline(&reason.to_string()),
            Event::Failed { error, .. } => is_news = self.lose_channel(error, now),
            Event::Lost { loss, .. } => {
                let total = match loss.direction {
                    Direction::Incoming => &mut self.lost_from_bus,
                    Direction::Outgoing => &mut self.lost_to_bus,
                };
                *total = total.saturating_add(loss.frames);
                if loss.direction == Direction::Incoming {
                    self.topics.handle_gap();
                }
            }
            Event::Disconnected { reason } => drop(self.topics.handle_offline(&reason.to_string())),
            Event::Frame(_) | Event::Connected => {}
        }
        if is_news {
            self.session.log(event);
        }
    }

    /// Tells whether the reason is news.
    fn lose_channel(&mut self, reason: &Error, now: Instant) -> bool {
        self.channel = Channel::ClosedUntil(now + REOPEN_AFTER);
        self.topics.handle_offline(&reason.to_string())
    }

    fn send(&mut self, now: Instant) {
        self.topics.serve(now, |frame| {
            let sent = match self.channel {
                Channel::Open(channel) => self.session.send(channel, frame),
                Channel::ClosedUntil(_) => Err(Error::ChannelClosed),
            };
            sent.map_err(|error| CallError::failed(format_args!("not_sent: {error}")))
        });
        self.session.flush();
    }
}

impl Edge for CanEdge {
    fn turn(&mut self, now: Instant, _: &[Ready]) {
        if matches!(self.channel, Channel::ClosedUntil(due) if due <= now) {
            match self.session.open(self.bus.clone().into(), self.options.clone()) {
                Ok(channel) => self.channel = Channel::Open(channel),
                Err(error) => drop(self.lose_channel(&error, now)),
            }
        }
        // Reading on while behind would only move the queue from the hub, which keeps it fresh, to here.
        let was_behind = self.is_behind;
        if !was_behind && let Err(error) = self.session.turn(Duration::ZERO) {
            self.warnings.warn(now, format_args!("can {}: {error}", self.bus));
        }
        self.is_behind = self.take_events(now);
        self.work_due = (was_behind || self.is_behind).then_some(now);
        self.send(now);
    }

    fn next_wake(&self) -> Option<Instant> {
        let reopen = if let Channel::ClosedUntil(due) = self.channel { Some(due) } else { None };
        clock::earliest([self.work_due, reopen, self.session.next_wake(), self.topics.next_wake()])
    }

    fn report(&self, counters: &mut Counters) {
        self.topics.report(counters);
        counters.dropped("lost_from_bus", self.lost_from_bus);
        counters.dropped("lost_to_bus", self.lost_to_bus);
    }
}
