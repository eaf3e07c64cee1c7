//! An adapter's end at the hub: one bus, written where that is allowed, and never with an old frame.

use std::fmt;
use std::io;
use std::time::{Duration, Instant};

use mio::{Events, Poll, Registry, Token};

use crate::base::service::{self, Watchdog};
use crate::base::{Stop, Throttle, clock};
use crate::can::Frame;
use crate::client::{BusEvent, BusRef, Error, OpenOptions, Options, Received, RemoteBus, Session};
use crate::net::{DEFAULT_MAX_FRAME_AGE, StallWatch};

/// Every source has this token: an adapter has few, and tries them all on each turn.
pub(super) const ANY: Token = Token(0);
const FINISH_LIMIT: Duration = Duration::from_secs(2);
const STALE: &str = "it waited while this process was not running";

pub(crate) struct HubSide {
    bus: RemoteBus,
    /// As the user gave them.
    options: OpenOptions,
    /// Whether the channel is reliable for a while, whatever `options` say.
    is_made_reliable: bool,
    poll: Poll,
    events: Events,
    stop: Stop,
    stalls: StallWatch,
    watchdog: Option<Watchdog>,
    warnings: Throttle,
    sent: u64,
    received: u64,
    dropped: u64,
}

/// What became of a frame for the bus.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Offer {
    Taken,
    /// A reliable channel has no room. The caller may offer it again shortly.
    Full,
    Dropped,
}

impl HubSide {
    /// For a process with one bus, which a signal stops. A mistyped hub or bus fails at once.
    pub(crate) fn connect(hub: Options, bus: BusRef, options: OpenOptions) -> Result<Self, Error> {
        let mut session = Session::new(hub)?;
        session.connect()?;
        Self::open(session, bus, options, Stop::on_signals()?)
    }

    /// Opens `bus` on a connected session, for reading only if writing is denied.
    pub(super) fn open(
        session: Session,
        bus: BusRef,
        options: OpenOptions,
        stop: Stop,
    ) -> Result<Self, Error> {
        // Echoes of our own frames are told apart, not suppressed: ISO-TP times its frames by them.
        let options = options.echo(true).write(false);
        let mut bus = RemoteBus::new(session, bus, options.clone());
        match bus.open_now(options.clone().write(true)) {
            Err(denied @ Error::WriteDenied { .. }) => {
                log::warn!("read-only: {denied}");
                bus.open_now(options.clone())?
            }
            opened => opened?,
        }
        let poll = Poll::new()?;
        bus.session.register(poll.registry(), ANY)?;
        stop.register(poll.registry(), ANY)?;
        let mut stalls = StallWatch::new(DEFAULT_MAX_FRAME_AGE);
        stalls.observe(clock::now());
        Ok(Self {
            bus,
            options,
            is_made_reliable: false,
            poll,
            events: Events::with_capacity(8),
            stop,
            stalls,
            watchdog: None,
            warnings: Throttle::default(),
            sent: 0,
            received: 0,
            dropped: 0,
        })
    }

    /// Moves to a reliable channel, if the hub and the agent have them, or back to the user's kind.
    pub(super) fn set_reliable(&mut self, on: bool) -> Result<(), Error> {
        let options = self.options_if(on);
        if options == self.options_if(self.is_made_reliable) {
            return Ok(());
        }
        match self.bus.open_now(options) {
            Ok(()) => self.is_made_reliable = on,
            Err(error @ Error::NotReliable(_)) => log::warn!("{error}; a lost frame will cost its message"),
            Err(error) => return Err(error),
        }
        self.stalls.rest();
        self.stalls.observe(clock::now());
        Ok(())
    }

    fn options_if(&self, is_made_reliable: bool) -> OpenOptions {
        if is_made_reliable { self.options.clone().reliable(true) } else { self.options.clone() }
    }

    fn is_reliable(&self) -> bool {
        self.options_if(self.is_made_reliable) == self.options_if(true)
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

    pub(super) fn is_online(&self) -> bool {
        self.bus.is_online()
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
                self.received += u64::from(!received.own);
                return Some(received);
            }
        }
    }

    /// Whether a frame that is read now, from either side, is recent. If not, it is counted as dropped.
    pub(super) fn admits(&mut self) -> bool {
        let now = clock::now();
        self.stalls.observe(now);
        let is_recent = self.stalls.backlog(now) <= DEFAULT_MAX_FRAME_AGE;
        if !is_recent {
            self.count_drop(STALE);
        }
        is_recent
    }

    /// Sends a frame now or never.
    pub(super) fn send(&mut self, frame: &Frame) {
        if self.offer(frame) == Offer::Full {
            self.count_drop(Error::Full);
        }
    }

    pub(super) fn offer(&mut self, frame: &Frame) -> Offer {
        if !self.admits() {
            return Offer::Dropped;
        }
        match self.bus.send(frame) {
            Ok(()) => {
                self.sent += 1;
                Offer::Taken
            }
            // Otherwise the frames behind this one would grow old, unseen, in the sender's socket.
            Err(Error::Full) if self.is_reliable() => Offer::Full,
            Err(error) => {
                self.count_drop(error);
                Offer::Dropped
            }
        }
    }

    /// Counts a frame of the bus that nobody is there to take, which is no cause for a warning.
    pub(super) fn count_unheard(&mut self) {
        self.dropped = self.dropped.saturating_add(1);
    }

    pub(super) fn count_drop(&mut self, reason: impl fmt::Display) {
        self.count_drops(1, reason);
    }

    pub(super) fn count_drops(&mut self, frames: u64, reason: impl fmt::Display) {
        if frames > 0 {
            self.dropped = self.dropped.saturating_add(frames);
            let plural = if frames == 1 { "" } else { "s" };
            self.warn(format_args!("dropped {frames} frame{plural}: {reason}"));
        }
    }

    pub(super) fn warn(&mut self, message: fmt::Arguments<'_>) {
        self.warnings.warn(clock::now(), format_args!("{}: {message}", self.bus.name()));
    }

    /// Lets the last frames reach the hub, and sums up.
    pub(super) fn finish(mut self) -> String {
        if let Err(error) = self.bus.session.finish(FINISH_LIMIT) {
            log::warn!("{}: the last frames may not have arrived: {error}", self.bus());
        }
        let Self { bus, sent, received, dropped, .. } = self;
        let dropped = dropped.saturating_add(bus.lost_incoming).saturating_add(bus.lost_outgoing);
        format!("{}: {sent} frames sent, {received} received, {dropped} dropped", bus.name())
    }
}
