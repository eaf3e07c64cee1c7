//! One client: its socket, its conversation and its bus.

use std::io::{self, Read, Write};
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use mio::Token;

use super::bus::{Bus, Offer};
use super::connection::{Connection, Request};
use super::isotp::IsoTpSide;
use crate::adapter::Error;
use crate::adapter::socket::ready;
use crate::base::{Printable, clock};
use crate::can::Frame;
use crate::client::{
    BusName, BusRef, ChannelId, Configuring, Event, Interface, InterfaceSettings, OpenOptions, Session,
};
use crate::net::{StallWatch, Stream};

/// For the client to name a bus. A person may be typing.
const OPEN_LIMIT: Duration = Duration::from_secs(60);
const FIND_LIMIT: Duration = Duration::from_secs(15);
/// A client that acknowledges nothing for this long has gone, and its cyclic frames must stop.
const CYCLIC_SILENCE_LIMIT: Duration = Duration::from_secs(7);
const FULL_RETRY_DELAY: Duration = Duration::from_millis(1);
const FRAMES_PER_TURN: usize = 512;

enum Stage {
    /// It has yet to name a bus.
    Greeted,
    Named(String),
    /// The name is of an interface alone, so the hub's listing is needed.
    Unlisted(String),
    Listing(String),
    Configuring(Configuring),
    /// The bus to configure is not on this hub, so the others are asked.
    Searching(BusName),
    Opening(Box<Bus>),
    Open(Box<Bus>),
}

pub(super) struct Client {
    stream: Stream,
    peer: SocketAddr,
    token: Token,
    connection: Connection,
    options: OpenOptions,
    stage: Stage,
    /// What it wants done to the bus that it has named, instead of opening it.
    change: Option<InterfaceSettings>,
    /// For naming a bus, and then for finding it.
    deadline: Instant,
    /// A frame for which a reliable channel had no room. No further command is carried out until it has gone.
    held: Option<Frame>,
    isotp: IsoTpSide,
    is_readable: bool,
    is_writable: bool,
    /// Whether the client has said all that it will.
    has_ended: bool,
    is_done: bool,
    had_cyclic_jobs: bool,
}

impl Client {
    pub(super) fn new(
        stream: Stream,
        peer: SocketAddr,
        token: Token,
        options: OpenOptions,
        now: Instant,
    ) -> Self {
        Self {
            stream,
            peer,
            token,
            connection: Connection::new(peer.to_string()),
            options,
            stage: Stage::Greeted,
            change: None,
            deadline: now + OPEN_LIMIT,
            held: None,
            isotp: IsoTpSide::default(),
            is_readable: true,
            is_writable: true,
            has_ended: false,
            is_done: false,
            had_cyclic_jobs: false,
        }
    }

    pub(super) fn notice(&mut self, event: &mio::event::Event) {
        if event.token() == self.token {
            (self.is_readable, self.is_writable) = (true, true);
        }
    }

    pub(super) fn is_done(&self) -> bool {
        self.is_done
    }

    pub(super) fn has_channel(&self, channel: ChannelId) -> bool {
        matches!(&self.stage, Stage::Open(bus) if bus.kept.has_channel(channel))
    }

    pub(super) fn handle_event(&mut self, event: Event, session: &mut Session, now: Instant) {
        if let Stage::Open(bus) = &mut self.stage
            && let Some(received) = bus.handle_event(event, session)
        {
            self.connection.handle_frame(&received.frame, received.time, received.own, now);
        }
    }

    /// Whether it needs a listing, which it then waits for.
    pub(super) fn take_listing_request(&mut self) -> bool {
        let Stage::Unlisted(name) = &mut self.stage else { return false };
        self.stage = Stage::Listing(std::mem::take(name));
        true
    }

    pub(super) fn handle_listing(&mut self, listing: &[Interface], session: &mut Session) {
        if let Stage::Listing(name) = &self.stage {
            let result = find_bus(listing, name).and_then(|bus| self.open(bus, session));
            result.unwrap_or_else(|error| self.refuse(&error));
        }
    }

    fn open(&mut self, bus: BusRef, session: &mut Session) -> Result<(), Error> {
        self.stage = match (&self.change, bus) {
            (Some(change), BusRef::Name(name)) => {
                Stage::Configuring(Configuring::start(session, name, Some(change))?)
            }
            (Some(_), BusRef::Id(id)) => Stage::Unlisted(id.to_string()),
            (None, bus) => Stage::Opening(Box::new(Bus::open(bus, self.options.clone(), session)?)),
        };
        Ok(())
    }

    /// Answers the command that waits for the hub, once that has. Call it before taking the session's events.
    pub(super) fn settle_channel(&mut self, session: &mut Session, now: Instant) {
        if let Stage::Searching(name) = &self.stage
            && let Some(found) = session.poll_found()
        {
            let bus = name.clone().into();
            found
                .map_err(Error::from)
                .and_then(|()| self.open(bus, session))
                .unwrap_or_else(|error| self.refuse(&error));
        }
        if let Stage::Configuring(request) = &self.stage {
            match request.poll(session, now) {
                None => {}
                Some(Err(crate::client::Error::NoSuchBus(BusRef::Name(name))))
                    if session.has_several_hubs() =>
                {
                    session.look_for(name.clone());
                    self.stage = Stage::Searching(name);
                }
                Some(Err(error)) => self.refuse(&error.into()),
                Some(Ok(_)) => {
                    (self.stage, self.change, self.deadline) = (Stage::Greeted, None, now + OPEN_LIMIT);
                    self.connection.grant(now);
                }
            }
        }
        let (Stage::Opening(bus) | Stage::Open(bus)) = &mut self.stage else { return };
        match bus.poll_opened(session) {
            None => {}
            Some(Err(error)) => self.refuse(&error.into()),
            Some(Ok(())) => {
                self.stage = match std::mem::replace(&mut self.stage, Stage::Greeted) {
                    Stage::Opening(bus) => {
                        log::info!("{} has opened {}", self.peer, bus.kept.name());
                        Stage::Open(bus)
                    }
                    open => open,
                };
                self.connection.grant(now);
            }
        }
    }

    fn refuse(&mut self, error: &Error) {
        log::warn!("{}: {error}", self.peer);
        match self.change {
            Some(_) => self.connection.refuse_change(&explain(error)),
            None => self.connection.refuse(),
        }
    }

    /// Does what is due, and tells when to come back. There is no `session` while it is first being dialled.
    pub(super) fn turn(
        &mut self,
        mut session: Option<&mut Session>,
        stalls: &mut StallWatch,
        now: Instant,
    ) -> Option<Instant> {
        self.read();
        let sending = match (&self.stage, session.as_deref_mut()) {
            (Stage::Open(_), Some(session)) => self.send(session, stalls, now),
            _ => self.connection.poll_frame(now).and(None),
        };
        let was_asked = self.handle_request(session, now).unwrap_or_else(|error| {
            self.refuse(&error);
            true
        });
        self.write();
        let is_overdue = matches!(self.stage, Stage::Greeted) && now >= self.deadline;
        let is_idle = sending.is_none() && !was_asked && !self.connection.is_busy();
        self.is_done = self.connection.is_closed() || self.has_ended && is_idle || is_overdue;
        if let Err(error) = self.watch_over_cyclic_jobs() {
            log::warn!("{}: {error}", self.peer);
            self.is_done = true;
        }
        let has_more = self.is_readable && self.connection.room() > 0 || was_asked;
        // While a frame is held, timers that are due must not make the loop spin.
        let timers = self.connection.next_wake().filter(|_| self.held.is_none());
        let deadline = match &self.stage {
            Stage::Opening(bus) | Stage::Open(bus) => bus.next_wake(),
            Stage::Configuring(request) => Some(request.deadline),
            _ => Some(self.deadline),
        };
        clock::earliest([has_more.then_some(now), sending, timers, deadline, self.isotp.next_wake()])
    }

    /// Opens the bus, or gives a new mode the kind of channel that it needs. Tells whether there was a request.
    fn handle_request(&mut self, session: Option<&mut Session>, now: Instant) -> Result<bool, Error> {
        let request = self.connection.poll_request();
        if let Some(Request::Configure(_, change)) = request {
            self.change = Some(change);
        }
        if let Some(Request::Open(name) | Request::Configure(name, _)) = &request {
            (self.stage, self.deadline) = (Stage::Named(name.clone()), now + FIND_LIMIT);
        }
        match (&mut self.stage, &request, session) {
            (Stage::Named(_) | Stage::Unlisted(_) | Stage::Listing(_) | Stage::Searching(_), ..)
                if now >= self.deadline =>
            {
                return Err(crate::client::Error::TimedOut.into());
            }
            (Stage::Named(name), _, Some(session)) => {
                session.connection_state().map_err(Clone::clone)?;
                match name.parse() {
                    Ok(bus) => self.open(bus, session)?,
                    Err(_) => self.stage = Stage::Unlisted(std::mem::take(name)),
                }
            }
            (Stage::Open(bus), &Some(Request::Reliable(on)), Some(session)) => {
                let must_wait = bus.set_reliable(on, session)?;
                if !must_wait {
                    self.connection.grant(now);
                }
            }
            _ => {}
        }
        Ok(request.is_some())
    }

    /// Reads once.
    fn read(&mut self) {
        let room = self.connection.room().min(8 << 10);
        if !self.is_readable || room == 0 {
            return;
        }
        let mut buffer = [0; 8 << 10];
        match ready(|| self.stream.read(&mut buffer[..room])) {
            Ok(None) => self.is_readable = false,
            Ok(Some(0)) | Err(_) => {
                (self.has_ended, self.is_readable) = (true, false);
                self.connection.handle_end();
            }
            Ok(Some(length)) => self.connection.handle_input(&buffer[..length]),
        }
    }

    /// Passes a batch of frames to the bus, and tells when to go on if there are more.
    fn send(&mut self, session: &mut Session, stalls: &mut StallWatch, now: Instant) -> Option<Instant> {
        let Stage::Open(bus) = &mut self.stage else { return None };
        bus.kept.reopen(session);
        for _ in 0..FRAMES_PER_TURN {
            let Some(frame) = self.held.take().or_else(|| self.connection.poll_frame(now)) else {
                return self.isotp.turn(&mut self.connection, bus, session, stalls, now).then_some(now);
            };
            if bus.offer(&frame, session, stalls) == Offer::Full {
                self.held = Some(frame);
                return Some(now + FULL_RETRY_DELAY);
            }
        }
        Some(now)
    }

    /// A client that cannot be written to may still have commands waiting, so only reading ends it.
    fn write(&mut self) {
        while let output @ [_, ..] = self.connection.output(clock::now())
            && self.is_writable
        {
            match ready(|| self.stream.write(output)).unwrap_or(Some(output.len())) {
                Some(length) => self.connection.consume_output(length),
                None => self.is_writable = false,
            }
        }
    }

    /// The limit would also end a client that only sends and never reads, so it is not always on.
    fn watch_over_cyclic_jobs(&mut self) -> io::Result<()> {
        let has_jobs = self.connection.has_cyclic_jobs();
        if std::mem::replace(&mut self.had_cyclic_jobs, has_jobs) == has_jobs {
            return Ok(());
        }
        self.stream.socket().set_tcp_user_timeout(has_jobs.then_some(CYCLIC_SILENCE_LIMIT))
    }

    /// Its channel closes after the frames that it has queued.
    pub(super) fn finish(mut self, session: &mut Session) {
        self.isotp.close(session);
        if let Stage::Opening(bus) | Stage::Open(bus) = &mut self.stage {
            bus.kept.close(session);
        }
        if let Stage::Open(bus) = &self.stage {
            log::info!(
                "{} has left {}, {} not read in time, {} commands or messages failed",
                self.peer,
                bus.tally.summary(&bus.kept),
                self.connection.dropped(),
                self.connection.failures()
            );
        }
    }
}

/// Why a change has failed, as `REASON: DETAIL`.
fn explain(error: &Error) -> String {
    use crate::client::Error::{AgentUnreachable, ApplyFailed, BusNotFound, ConfigureDenied, NoSuchBus};
    match error {
        Error::Client(ApplyFailed { reason, .. }) => format!("apply failed: {reason}"),
        Error::Client(AgentUnreachable(_)) => error.to_string(),
        Error::Client(ConfigureDenied { .. }) => format!("not allowed: {error}"),
        Error::Client(NoSuchBus(_)) | Error::Setup(_) => format!("unknown interface: {error}"),
        Error::Client(BusNotFound { bus, .. }) => format!("unknown interface: no hub has the bus {bus}"),
        _ => format!("apply failed: {error}"),
    }
}

/// The bus with this number, or with this interface if no other has the same.
fn find_bus(listing: &[Interface], name: &str) -> Result<BusRef, Error> {
    let is_meant = |bus: &&Interface| bus.name.interface() == name || bus.id.to_string() == name;
    let mut matches = listing.iter().filter(is_meant).map(|interface| &interface.name);
    let name = Printable(name);
    match (matches.next(), matches.next()) {
        (Some(bus), None) => Ok(bus.clone().into()),
        (Some(one), Some(other)) => {
            Err(Error::Setup(format!("{name} may be {one} or {other}; open it by its full name")))
        }
        (None, _) => {
            Err(Error::Setup(format!("the hub has no bus {name}; `canhub client list` shows the names")))
        }
    }
}
