//! An adapter's end at the hub: one bus, written where that is allowed, and never with an old frame.

use std::fmt;
use std::io;
use std::time::{Duration, Instant};

use mio::{Events, Poll, Registry, Token};

use super::tally::Tally;
use crate::base::service::{self, Watchdog};
use crate::base::{Stop, clock};
use crate::can::{Frame, isotp};
use crate::client::core::Socket;
use crate::client::{BusEvent, BusRef, Error, OpenOptions, Options, Received, RemoteBus, Session, SocketId};
use crate::net::{DEFAULT_MAX_FRAME_AGE, StallWatch};

/// Every source has this token: an adapter has few, and tries them all on each turn.
pub(super) const ANY: Token = Token(0);
const FINISH_LIMIT: Duration = Duration::from_secs(2);

pub(crate) struct HubSide {
    bus: RemoteBus,
    poll: Poll,
    events: Events,
    stop: Stop,
    stalls: StallWatch,
    watchdog: Option<Watchdog>,
    tally: Tally,
}

impl HubSide {
    /// Opens `bus`, for reading only if writing is denied. A mistyped hub or bus fails at once. A signal stops it.
    pub(crate) fn connect(hub: Options, bus: BusRef, options: OpenOptions) -> Result<Self, Error> {
        let mut session = Session::new(hub)?;
        session.connect()?;
        let stop = Stop::on_signals()?;
        // Echoes of our own frames are told apart, not suppressed.
        let options = options.echo(true).write(false);
        let mut bus = RemoteBus::new(session, bus, options.clone());
        bus.open_now(options.write(true))?;
        let poll = Poll::new()?;
        bus.session.register(poll.registry(), ANY)?;
        stop.register(poll.registry(), ANY)?;
        let mut stalls = StallWatch::new(DEFAULT_MAX_FRAME_AGE);
        stalls.observe(clock::now());
        let (events, tally) = (Events::with_capacity(8), Tally::default());
        Ok(Self { bus, poll, events, stop, stalls, watchdog: None, tally })
    }

    /// Tells the service manager that the process is ready, and from now on that it is alive.
    pub(super) fn serve(&mut self) {
        service::ready();
        self.watchdog = Some(Watchdog::new(clock::now()));
    }

    pub(super) fn bus(&self) -> &BusRef {
        self.bus.name()
    }

    pub(super) fn registry(&self) -> &Registry {
        self.poll.registry()
    }

    /// Writes what is queued and sleeps until a source is ready or `deadline` comes. Tells whether to go on.
    pub(super) fn wait(&mut self, deadline: Option<Instant>) -> io::Result<bool> {
        self.bus.session.flush();
        let watchdog = self.watchdog.as_ref().and_then(Watchdog::next_wake);
        let wakes = [deadline, watchdog, self.stalls.next_wake(), self.bus.next_wake()];
        clock::poll(&mut self.poll, &mut self.events, clock::until(clock::earliest(wakes)))?;
        let now = clock::now();
        self.stalls.observe(now);
        self.watchdog.iter_mut().for_each(|watchdog| watchdog.feed(now));
        self.bus.session.turn(Duration::ZERO)?;
        Ok(!self.stop.is_raised())
    }

    /// The next frame of the bus. Other news goes to the log.
    pub(super) fn receive(&mut self) -> Option<Received> {
        loop {
            if let BusEvent::Frame(received) = self.bus.next_event()? {
                self.tally.received += u64::from(!received.own);
                return Some(received);
            }
        }
    }

    /// Whether a frame that is read now, from either side, is recent. If not, it is counted as dropped.
    pub(super) fn admits(&mut self) -> bool {
        self.tally.admits(&self.bus, &mut self.stalls, clock::now())
    }

    /// Sends a frame now or never.
    pub(super) fn send(&mut self, frame: &Frame) {
        if self.admits() {
            match self.bus.send(frame) {
                Ok(()) => self.tally.sent += 1,
                Err(error) => self.count_drop(error),
            }
        }
    }

    pub(super) fn open_socket(&mut self, config: isotp::Config) -> Result<SocketId, Error> {
        self.bus.open_socket(config)
    }

    pub(super) fn socket(&mut self, id: SocketId) -> Result<&mut Socket, Error> {
        self.bus.session.request().socket(id)
    }

    pub(super) fn close_socket(&mut self, id: SocketId) {
        self.bus.session.request().close_socket(id);
    }

    /// Counts a frame of the bus that nobody is there to take, which is no cause for a warning.
    pub(super) fn count_unheard(&mut self) {
        self.tally.dropped = self.tally.dropped.saturating_add(1);
    }

    pub(super) fn count_drop(&mut self, reason: impl fmt::Display) {
        self.count_drops(1, reason);
    }

    pub(super) fn count_drops(&mut self, frames: u64, reason: impl fmt::Display) {
        self.tally.count_drops(&self.bus, frames, reason);
    }

    pub(super) fn warn(&mut self, message: fmt::Arguments<'_>) {
        self.tally.warn(&self.bus, message);
    }

    /// Lets the last frames reach the hub, and sums up.
    pub(super) fn finish(mut self) -> String {
        if let Err(error) = self.bus.session.finish(FINISH_LIMIT) {
            log::warn!("{}: the last frames may not have arrived: {error}", self.bus());
        }
        self.tally.summary(&self.bus)
    }
}
