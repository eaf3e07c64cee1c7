//! Sending recorded frames to a bus, at the pace at which they were recorded.
//!
//! ```no_run
//! use std::convert::Infallible;
//! use std::ops::ControlFlow;
//!
//! use canhub::can::Timestamp;
//! use canhub::client::Options;
//! use canhub::client::play::{PlayOptions, Player};
//!
//! let at = |millis: u64| Some(Timestamp::from_micros(millis * 1000));
//! let frames = [(at(0), "123#01".parse()?), (at(250), "123#02".parse()?)];
//!
//! let mut player = Player::open(Options::new(), "bench/can0".parse()?, PlayOptions::new())?;
//! player.play(frames.map(Ok::<_, Infallible>), |_| ControlFlow::Continue(()))?;
//! player.finish(|_| ControlFlow::Continue(()))?;
//! assert_eq!(player.progress().confirmed, 2);
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod schedule;

use std::ops::ControlFlow;
use std::time::{Duration, Instant};

use crossbeam_channel::RecvTimeoutError;

use super::{BusRef, ChannelId, Error, Event, OpenOptions, Options, Session};
use crate::base::clock;
use crate::can::{Filter, Frame, Kind, Timestamp};
pub use schedule::{ParseSpeedError, Speed};
use schedule::{Schedule, Timing};

/// Frames that may be on their way at once. Enough for a full bus across an ocean, and all that can
/// still follow an interruption.
const WINDOW: u64 = 2048;
/// How long frames may be on their way with no echo of any.
const ECHO_LIMIT: Duration = Duration::from_secs(10);
const OPEN_LIMIT: Duration = Duration::from_secs(15);
const READ_AHEAD_FRAMES: usize = 1024;
/// The longest time between two calls of the observer.
const TICK: Duration = Duration::from_millis(100);

/// What to play, and how fast. By default every frame, at the recorded pace.
#[derive(Debug, Clone, Default)]
pub struct PlayOptions {
    speed: Speed,
    max_gap: Option<Duration>,
    filters: Vec<Filter>,
}

impl PlayOptions {
    /// The defaults.
    pub fn new() -> Self {
        Self::default()
    }

    /// A factor on the recorded pace.
    #[must_use]
    pub fn speed(mut self, speed: Speed) -> Self {
        self.speed = speed;
        self
    }

    /// Cuts any longer wait between two frames to this, whatever the speed.
    #[must_use]
    pub fn max_gap(mut self, max_gap: impl Into<Option<Duration>>) -> Self {
        self.max_gap = max_gap.into();
        self
    }

    /// Plays only the frames that pass one of these, each at its own time. None passes everything.
    #[must_use]
    pub fn filters(mut self, filters: &[Filter]) -> Self {
        self.filters = filters.to_vec();
        self
    }

    /// Whether `frame` would be sent. An error frame never is, since only a controller can make one.
    pub fn plays(&self, frame: &Frame) -> bool {
        frame.kind() != Kind::Error && Filter::any_passes(&self.filters, frame.word())
    }
}

/// How far a player has come.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Progress {
    /// Frames handed to the hub.
    pub sent: u64,
    /// Those of them that the interface has echoed.
    pub confirmed: u64,
    /// Error frames that were left out.
    pub error_frames: u64,
    /// By how much the frames have been put off in all, since the player fell behind and would not send a burst.
    pub delay: Duration,
}

/// Why playing has stopped.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum PlayError {
    /// The hub, the connection or the bus has refused a frame or gone.
    #[error(transparent)]
    Client(#[from] Error),
    /// The frames could not be read. Those before the fault are on their way.
    #[error(transparent)]
    Source(Box<dyn std::error::Error + Send + Sync>),
    /// No frame has been confirmed for 10 s.
    #[error(
        "the bus has stopped taking frames; check its wiring and bitrate, and that another node is there"
    )]
    Stalled,
    /// The observer said so.
    #[error("interrupted")]
    Interrupted,
}

type Observer<'a> = &'a mut dyn FnMut(&Progress) -> ControlFlow<()>;

/// A connection of its own with a reliable channel to one bus. It does not resume after an outage.
///
/// The connection is served only within [`play`](Self::play) and [`finish`](Self::finish), so do not pause for
/// long between them. Both call an observer at least ten times a second, which may end them.
pub struct Player {
    session: Session,
    channel: ChannelId,
    schedule: Schedule,
    options: PlayOptions,
    progress: Progress,
    progressed_at: Instant,
}

impl std::fmt::Debug for Player {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        out.debug_struct("Player").field("progress", &self.progress).finish_non_exhaustive()
    }
}

impl Player {
    /// Connects, and opens `bus` for writing.
    ///
    /// # Errors
    /// As [`Client::connect`](super::Client::connect) and [`Client::open`](super::Client::open).
    pub fn open(connection: Options, bus: BusRef, options: PlayOptions) -> Result<Self, Error> {
        let mut session = Session::new(connection)?;
        let channel = session.request().open(bus, OpenOptions::new().write(true).reliable(true))?;
        session.connect()?;
        session.await_open(channel, OPEN_LIMIT)?;
        let schedule = Schedule::new(options.speed, options.max_gap);
        Ok(Self {
            session,
            channel,
            schedule,
            options,
            progress: Progress::default(),
            progressed_at: clock::now(),
        })
    }

    /// For a caller that knows of FD frames to come, and would rather send nothing than half.
    ///
    /// # Errors
    /// [`Error::NotFd`] if the bus is known to be classic.
    pub fn require_fd(&self) -> Result<(), Error> {
        match self.session.status(self.channel) {
            Some(status) if status.reach == Some(Ok(())) && !status.carries_fd => {
                Err(Error::NotFd(status.bus.clone()))
            }
            _ => Ok(()),
        }
    }

    /// How far it has come, also after an error.
    pub fn progress(&self) -> Progress {
        self.progress
    }

    /// Sends `frames`, each timed from the first, and returns when the last is on its way.
    ///
    /// Frames without a time go 1 ms apart. Those of a further call start 10 ms after the end of these. `frames`
    /// is read on a thread of its own, so it may block.
    ///
    /// # Errors
    /// See [`PlayError`].
    pub fn play<E: Into<Box<dyn std::error::Error + Send + Sync>>>(
        &mut self,
        frames: impl IntoIterator<Item = Result<(Option<Timestamp>, Frame), E>, IntoIter: Send + 'static>,
        mut observe: impl FnMut(&Progress) -> ControlFlow<()>,
    ) -> Result<(), PlayError> {
        let (mut frames, (sender, ahead)) =
            (frames.into_iter(), crossbeam_channel::bounded(READ_AHEAD_FRAMES));
        let read = move || frames.try_for_each(|frame| sender.send(frame.map_err(E::into))).is_ok();
        std::thread::Builder::new().name("canhub player".to_owned()).spawn(read).map_err(Error::from)?;
        self.schedule.start_round();
        let mut serve_by = clock::now();
        loop {
            // Frames that are due or filtered out need no wait, and the connection must be served all the same.
            if ahead.is_empty() || clock::now() >= serve_by {
                self.turn(Duration::ZERO, &mut observe)?;
                serve_by = clock::now() + TICK;
            }
            match ahead.recv_timeout(TICK) {
                Ok(frame) => {
                    let (time, frame) = frame.map_err(PlayError::Source)?;
                    self.schedule.advance(time);
                    self.progress.error_frames += u64::from(frame.kind() == Kind::Error);
                    if self.options.plays(&frame) {
                        self.wait_until_due(&mut observe)?;
                        self.send(&frame, &mut observe)?;
                    }
                }
                Err(RecvTimeoutError::Disconnected) => return Ok(()),
                Err(RecvTimeoutError::Timeout) => {}
            }
        }
    }

    /// Waits until the interface has echoed every frame that was sent, which with most drivers means that it has
    /// been on the bus; see [`Confirmation`](crate::client::Confirmation).
    ///
    /// # Errors
    /// See [`PlayError`].
    pub fn finish(&mut self, mut observe: impl FnMut(&Progress) -> ControlFlow<()>) -> Result<(), PlayError> {
        while self.progress.confirmed < self.progress.sent {
            self.turn(TICK, &mut observe)?;
        }
        Ok(())
    }

    fn wait_until_due(&mut self, observe: Observer<'_>) -> Result<(), PlayError> {
        let due = self.schedule.take_due();
        loop {
            match self.schedule.timing(due, clock::now()) {
                Timing::Early(wait) => self.turn(wait.min(TICK), observe)?,
                Timing::Due => return Ok(()),
                Timing::Late(lag) => self.progress.delay += lag,
            }
        }
    }

    fn send(&mut self, frame: &Frame, observe: Observer<'_>) -> Result<(), PlayError> {
        while self.progress.sent.saturating_sub(self.progress.confirmed) >= WINDOW {
            self.turn(TICK, observe)?;
        }
        while let Err(error) = self.session.send(self.channel, frame) {
            if error != Error::Full {
                return Err(error.into());
            }
            self.turn(Duration::from_millis(1), observe)?;
        }
        if self.progress.confirmed >= self.progress.sent {
            self.progressed_at = clock::now();
        }
        self.progress.sent += 1;
        Ok(())
    }

    fn turn(&mut self, timeout: Duration, observe: Observer<'_>) -> Result<(), PlayError> {
        self.session.turn(timeout).map_err(Error::from)?;
        let now = clock::now();
        while let Some(event) = self.session.next_event() {
            match event {
                Event::Frame(received) if received.own => {
                    self.progress.confirmed += 1;
                    self.progressed_at = now;
                }
                Event::Failed { error, .. } | Event::Offline { reason: error, .. } => {
                    return Err(error.into());
                }
                _ => {}
            }
        }
        if observe(&self.progress).is_break() {
            return Err(PlayError::Interrupted);
        }
        if self.progress.confirmed < self.progress.sent && now.duration_since(self.progressed_at) > ECHO_LIMIT
        {
            return Err(PlayError::Stalled);
        }
        Ok(())
    }
}
