//! One client's thread: its socket, its conversation and its link to the hub.

use std::io::{self, Read, Write};
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use mio::{Events, Poll};

use super::Settings;
use super::connection::{Connection, Request};
use crate::adapter::hub_side::{ANY, Offer};
use crate::adapter::socket::{self, ready};
use crate::adapter::{Error, HubSide};
use crate::base::{Printable, Stop, clock};
use crate::can::Frame;
use crate::client::{BusRef, Session};
use crate::net::Stream;

/// For the client to name a bus. A person may be typing.
const OPEN_LIMIT: Duration = Duration::from_secs(60);
const LIST_LIMIT: Duration = Duration::from_secs(15);
/// A client that acknowledges nothing for this long has gone, and its cyclic frames must stop.
const CYCLIC_SILENCE_LIMIT: Duration = Duration::from_secs(7);
const FULL_RETRY_DELAY: Duration = Duration::from_millis(1);
const FRAMES_PER_TURN: usize = 512;

pub(super) fn serve(stream: Stream, peer: SocketAddr, settings: Settings) {
    let connection = Connection::new(peer.to_string());
    let mut client = Client { stream, connection, held: None, has_ended: false, had_cyclic_jobs: false };
    let mut hub = match client.open(peer, settings) {
        Ok(Some(hub)) => hub,
        Ok(None) => return,
        Err(error) => {
            log::warn!("{peer}: {error}");
            client.connection.refuse();
            return client.write();
        }
    };
    log::info!("{peer} has opened {}", hub.bus());
    if let Err(error) = client.relay(&mut hub) {
        log::warn!("{peer}: {error}");
    }
    let (unread, failures) = (client.connection.dropped(), client.connection.failures());
    drop(client);
    log::info!(
        "{peer} has left {}, {unread} not read in time, {failures} commands or messages failed",
        hub.finish()
    );
}

struct Client {
    stream: Stream,
    connection: Connection,
    /// A frame for which a reliable channel had no room. No further command is carried out until it has gone.
    held: Option<Frame>,
    /// Whether the client has said all that it will.
    has_ended: bool,
    had_cyclic_jobs: bool,
}

impl Client {
    /// The link to the bus that the client names, unless it leaves without naming one.
    fn open(&mut self, peer: SocketAddr, settings: Settings) -> Result<Option<HubSide>, Error> {
        let Some(name) = self.await_name(&settings.stop)? else { return Ok(None) };
        let mut session = Session::new(settings.options.label(format!("socketcand for {peer}")))?;
        session.connect()?;
        let bus = find_bus(&mut session, &name)?;
        let hub = HubSide::open(session, bus, settings.open_options, settings.stop)?;
        socket::adopt(&self.stream, hub.registry())?;
        self.connection.grant(clock::now());
        Ok(Some(hub))
    }

    fn await_name(&mut self, stop: &Stop) -> io::Result<Option<String>> {
        let (mut poll, mut events) = (Poll::new()?, Events::with_capacity(2));
        socket::adopt(&self.stream, poll.registry())?;
        stop.register(poll.registry(), ANY)?;
        let deadline = clock::now() + OPEN_LIMIT;
        loop {
            let has_more = self.read();
            self.connection.poll_frame(clock::now());
            self.write();
            if let Some(Request::Open(name)) = self.connection.poll_request() {
                return Ok(Some(name));
            }
            if self.has_ended || self.connection.is_closed() || stop.is_raised() || clock::now() >= deadline {
                return Ok(None);
            }
            clock::poll(
                &mut poll,
                &mut events,
                clock::until(Some(if has_more { clock::now() } else { deadline })),
            )?;
        }
    }

    fn relay(&mut self, hub: &mut HubSide) -> Result<(), Error> {
        let mut wake = Some(clock::now());
        while hub.wait(wake)? {
            let now = clock::now();
            while let Some(received) = hub.receive() {
                self.connection.handle_frame(&received.frame, received.time, received.own, now);
            }
            if !hub.is_online() {
                self.connection.handle_loss(now);
            }
            let has_input = self.read();
            let sending = self.send(hub, now);
            let is_switching = self.switch_channel(hub);
            self.write();
            let is_idle = sending.is_none() && !is_switching && !self.connection.is_busy();
            if self.connection.is_closed() || self.has_ended && is_idle {
                break;
            }
            self.watch_over_cyclic_jobs()?;
            let has_more = has_input && self.connection.room() > 0 || is_switching;
            // While a frame is held, timers that are due must not make the loop spin.
            let timers = self.connection.next_wake().filter(|_| self.held.is_none());
            wake = clock::earliest([has_more.then_some(now), sending, timers]);
        }
        Ok(())
    }

    /// Gives a new mode the kind of channel that it needs, and tells whether there was one.
    fn switch_channel(&mut self, hub: &mut HubSide) -> bool {
        let Some(Request::Reliable(on)) = self.connection.poll_request() else { return false };
        match hub.set_reliable(on) {
            Ok(()) => self.connection.grant(clock::now()),
            Err(error) => {
                hub.warn(format_args!("{error}"));
                self.connection.refuse();
            }
        }
        true
    }

    /// Reads once, and tells whether there may be more.
    fn read(&mut self) -> bool {
        let mut buffer = [0; 8 << 10];
        let room = self.connection.room().min(buffer.len());
        if self.has_ended || room == 0 {
            return !self.has_ended;
        }
        match ready(|| self.stream.read(&mut buffer[..room])) {
            Ok(None) => return false,
            Ok(Some(0)) | Err(_) => {
                self.has_ended = true;
                self.connection.handle_end();
            }
            Ok(Some(length)) => self.connection.handle_input(&buffer[..length]),
        }
        !self.has_ended
    }

    /// Passes a batch of frames to the bus, and tells when to go on if there are more.
    fn send(&mut self, hub: &mut HubSide, now: Instant) -> Option<Instant> {
        for _ in 0..FRAMES_PER_TURN {
            let frame = self.held.take().or_else(|| self.connection.poll_frame(now))?;
            match hub.offer(&frame) {
                Offer::Taken => {}
                Offer::Dropped => self.connection.handle_loss(now),
                Offer::Full => {
                    self.held = Some(frame);
                    return Some(now + FULL_RETRY_DELAY);
                }
            }
        }
        Some(now)
    }

    /// A client that cannot be written to may still have commands waiting, so only reading ends it.
    fn write(&mut self) {
        while let output @ [_, ..] = self.connection.output(clock::now()) {
            let Some(length) = ready(|| self.stream.write(output)).unwrap_or(Some(output.len())) else {
                return;
            };
            self.connection.consume_output(length);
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
}

/// A bus by its full name or number, or by its interface alone if no other bus has the same.
fn find_bus(session: &mut Session, name: &str) -> Result<BusRef, Error> {
    if let Ok(bus) = name.parse() {
        return Ok(bus);
    }
    session.request_list();
    let listing = session.wait_for(LIST_LIMIT, |session| session.take_listing().map(Ok))?;
    let mut matches =
        listing.into_iter().map(|interface| interface.name).filter(|bus| bus.interface() == name);
    let name = Printable(name);
    match (matches.next(), matches.next()) {
        (Some(bus), None) => Ok(bus.into()),
        (Some(one), Some(other)) => {
            Err(Error::Setup(format!("{name} may be {one} or {other}; open it by its full name")))
        }
        (None, _) => {
            Err(Error::Setup(format!("the hub has no bus {name}; `canhub client list` shows the names")))
        }
    }
}
