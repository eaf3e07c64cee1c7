//! An adapter's end at the hub: one bus, written where that is allowed, and never with an old frame.

use std::fmt;
use std::io;
use std::time::{Duration, Instant};

use mio::{Events, Poll, Registry, Token};

use crate::base::service::{self, Watchdog};
use crate::base::{Stop, Throttle, clock};
use crate::can::Frame;
use crate::client::{BusRef, ChannelId, Error, Event, OpenOptions, Options, Received, Session};
use crate::net::{DEFAULT_MAX_FRAME_AGE, StallWatch};

/// Every source has this token: an adapter has few, and tries them all on each turn.
pub(super) const ANY: Token = Token(0);
const OPEN_LIMIT: Duration = Duration::from_secs(15);
const FINISH_LIMIT: Duration = Duration::from_secs(2);
/// Before a reliable channel that has failed is replaced.
const REOPEN_DELAY: Duration = Duration::from_millis(500);
const STALE: &str = "it waited while this process was not running";

pub(crate) struct Link {
    session: Session,
    bus: BusRef,
    /// As the user gave them.
    options: OpenOptions,
    /// Whether the channel is reliable for a while, whatever `options` say.
    is_made_reliable: bool,
    channel: ChannelId,
    reopen_due: Option<Instant>,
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

impl Link {
    /// The one link of a process, which a signal stops. A mistyped hub or bus fails at once.
    pub(crate) fn connect(hub: Options, bus: BusRef, options: OpenOptions) -> Result<Self, Error> {
        let mut session = Session::new(hub)?;
        session.connect()?;
        Self::open(session, bus, options, Stop::on_signals()?)
    }

    /// Opens `bus` on a connected session, for reading only if writing is denied.
    pub(super) fn open(
        mut session: Session,
        bus: BusRef,
        options: OpenOptions,
        stop: Stop,
    ) -> Result<Self, Error> {
        // Echoes of our own frames are told apart, not suppressed: ISO-TP times its frames by them.
        let options = options.echo(true).write(false);
        let channel = match open_channel(&mut session, &bus, options.clone().write(true)) {
            Err(denied @ Error::WriteDenied { .. }) => {
                log::warn!("read-only: {denied}");
                open_channel(&mut session, &bus, options.clone())?
            }
            opened => opened?,
        };
        let poll = Poll::new()?;
        session.register(poll.registry(), ANY)?;
        stop.register(poll.registry(), ANY)?;
        let mut stalls = StallWatch::new(DEFAULT_MAX_FRAME_AGE);
        stalls.observe(clock::now());
        Ok(Self {
            bus: session.status(channel).map_or(bus, |status| status.bus.clone()),
            session,
            options,
            is_made_reliable: false,
            channel,
            reopen_due: None,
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
        match open_channel(&mut self.session, &self.bus, options) {
            Ok(channel) => {
                self.session.close(std::mem::replace(&mut self.channel, channel));
                (self.is_made_reliable, self.reopen_due) = (on, None);
            }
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
        &self.bus
    }

    pub(super) fn registry(&self) -> &Registry {
        self.poll.registry()
    }

    pub(super) fn is_online(&self) -> bool {
        self.session.status(self.channel).is_some_and(|status| status.reach == Some(Ok(())))
    }

    /// Writes what is queued and sleeps until a source is ready or `deadline` comes. Tells whether to go on.
    pub(super) fn wait(&mut self, deadline: Option<Instant>) -> io::Result<bool> {
        self.session.flush();
        let watchdog = self.watchdog.as_ref().and_then(Watchdog::next_wake);
        let wakes = [deadline, self.reopen_due, watchdog, self.stalls.next_wake(), self.session.next_wake()];
        clock::poll(&mut self.poll, &mut self.events, clock::until(clock::earliest(wakes)))?;
        let now = clock::now();
        self.stalls.observe(now);
        self.watchdog.iter_mut().for_each(|watchdog| watchdog.feed(now));
        self.session.turn(Duration::ZERO)?;
        Ok(!self.stop.is_raised())
    }

    /// The next frame of the bus. Other news goes to the log.
    pub(super) fn receive(&mut self) -> Result<Option<Received>, Error> {
        if self.reopen_due.take_if(|due| clock::now() >= *due).is_some() {
            let options = self.options_if(self.is_made_reliable);
            self.channel = self.session.open(self.bus.clone(), options)?;
        }
        while let Some(event) = self.session.next_event() {
            match &event {
                Event::Frame(received) if received.channel == self.channel => {
                    self.received += u64::from(!received.own);
                    return Ok(Some(*received));
                }
                Event::Failed { channel, .. } | Event::Online { channel } if *channel != self.channel => {
                    continue;
                }
                Event::Failed { .. } => self.reopen_due = Some(clock::now() + REOPEN_DELAY),
                Event::Lost { loss, .. } => self.dropped = self.dropped.saturating_add(loss.frames),
                _ => {}
            }
            match &event {
                Event::Failed { error, .. } => self.warn(format_args!("{error}; opening it again")),
                _ => self.session.log(&event),
            }
        }
        Ok(None)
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
        match self.session.send(self.channel, frame) {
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
        self.warnings.warn(clock::now(), format_args!("{}: {message}", self.bus));
    }

    /// Lets the last frames reach the hub, and sums up.
    pub(super) fn finish(mut self) -> String {
        if let Err(error) = self.session.finish(FINISH_LIMIT) {
            log::warn!("{}: the last frames may not have arrived: {error}", self.bus);
        }
        let Self { bus, sent, received, dropped, .. } = self;
        format!("{bus}: {sent} frames sent, {received} received, {dropped} dropped")
    }
}

fn open_channel(session: &mut Session, bus: &BusRef, options: OpenOptions) -> Result<ChannelId, Error> {
    let channel = session.open(bus.clone(), options)?;
    session.await_open(channel, OPEN_LIMIT).map(|()| channel)
}
