//! One bus that is kept open, for a program that has nobody to ask when a channel fails.

use std::io;
use std::ops::Deref;
use std::time::{Duration, Instant};

use super::{BusEvent, BusRef, Error, KeptBus, OpenOptions, Session, SocketId};
use crate::base::{Throttle, clock};
use crate::can::{Frame, isotp};

/// A [`KeptBus`] with a session of its own. The bus can be read through it.
pub(crate) struct RemoteBus {
    /// For polling, flushing and finishing. Its channels and events belong to the bus.
    pub session: Session,
    bus: KeptBus,
    /// `events` has left the connection unread, and no poll will mention it again.
    is_behind: bool,
    warnings: Throttle,
}

impl Deref for RemoteBus {
    type Target = KeptBus;

    fn deref(&self) -> &KeptBus {
        &self.bus
    }
}

impl RemoteBus {
    /// The bus is opened in the background, and need not exist yet.
    pub(crate) fn new(session: Session, name: BusRef, options: OpenOptions) -> Self {
        Self { session, bus: KeptBus::new(name, options), is_behind: false, warnings: Throttle::default() }
    }

    /// Sends on a second, lossy channel, so that nothing late goes out even if reading is reliable.
    pub(crate) fn with_lossy_writer(mut self) -> Self {
        self.bus.add_lossy_writer();
        self
    }

    /// Waits until the bus is open with `options`, or for reading only if writing is denied.
    pub(crate) fn open_now(&mut self, options: OpenOptions) -> Result<(), Error> {
        self.bus.replace(options, &mut self.session)?;
        self.session.wait_for(Duration::MAX, |session| self.bus.poll_replaced(session))
    }

    pub(crate) fn next_wake(&self) -> Option<Instant> {
        let has_work = self.is_behind || self.session.has_events();
        clock::earliest([has_work.then(clock::now), self.bus.next_wake(), self.session.next_wake()])
    }

    /// Sleeps until the bus has work, the session is woken, or `deadline` comes.
    pub(crate) fn wait(&mut self, deadline: Option<Instant>) -> io::Result<()> {
        let timeout = clock::until(clock::earliest([deadline, self.next_wake()]));
        self.session.turn(timeout.unwrap_or(Duration::MAX))
    }

    /// Does the I/O without waiting, and gives what has happened. What is not taken stays for the next call.
    pub(crate) fn events(&mut self) -> impl Iterator<Item = BusEvent> {
        // Reading on while behind would only move the queue from the hub, which keeps it fresh, to here.
        self.is_behind = self.session.has_events();
        if !self.is_behind
            && let Err(error) = self.session.turn(Duration::ZERO)
        {
            self.warnings
                .warn(clock::now(), format_args!("{}: cannot poll the hub: {error}", self.bus.name()));
        }
        std::iter::from_fn(|| self.next_event())
    }

    /// Like `events`, for an owner that turns the session itself.
    pub(crate) fn next_event(&mut self) -> Option<BusEvent> {
        while let Some(event) = self.session.next_event() {
            if let Some(event) = self.bus.handle_event(event, &mut self.session) {
                return Some(event);
            }
        }
        self.bus.reopen(&mut self.session)
    }

    /// The socket ends with the present channel.
    pub(crate) fn open_socket(&mut self, config: isotp::Config) -> Result<SocketId, Error> {
        self.bus.open_socket(config, &mut self.session)
    }

    /// Queues a frame, or says why not. Flush the session before sleeping.
    pub(crate) fn send(&mut self, frame: &Frame) -> Result<(), Error> {
        self.bus.send(frame, &mut self.session)
    }

    /// Sends `frames` now or never. Those that cannot go are counted.
    pub(crate) fn send_all(&mut self, frames: impl IntoIterator<Item = Frame>) {
        for frame in frames {
            let outcome = self.is_online().then(|| self.send(&frame));
            self.bus.lost_outgoing += u64::from(outcome != Some(Ok(())));
            if let Some(Err(error)) = outcome {
                self.warnings.warn(clock::now(), format_args!("cannot send on {}: {error}", self.bus.name()));
            }
        }
        self.session.flush();
    }
}
