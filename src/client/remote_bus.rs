//! One bus that is kept open, for a program that has nobody to ask when a channel fails.

use std::io;
use std::time::{Duration, Instant};

use super::{BusRef, ChannelId, Direction, Error, Event, OpenOptions, Received, Session};
use crate::base::{Throttle, clock};
use crate::can::{ERROR_FLAG, Filter, Frame};

const OPEN_LIMIT: Duration = Duration::from_secs(15);
/// Before a channel that was refused is asked for again, in case the hub's ACL has changed.
const RETRY_DELAY: Duration = Duration::from_secs(1);

pub(crate) enum BusEvent {
    Online,
    Offline(Error),
    /// The bus was out of reach already, and the reason is new.
    StillOffline(Error),
    Frame(Received),
    /// Frames of the bus are missing here.
    Gap,
}

/// A session with one bus. It replaces channels that fail, counts losses, and logs each outage once.
pub(crate) struct RemoteBus {
    /// For polling, flushing and finishing. Its channels and events belong to the bus.
    pub session: Session,
    /// Frames that will not arrive, as the hub tells or `send_all` finds.
    pub lost_incoming: u64,
    pub lost_outgoing: u64,
    name: BusRef,
    /// The first receives, and the last sends.
    channels: Vec<Channel>,
    open_due: Option<Instant>,
    is_online: bool,
    /// Since the bus was last online.
    last_failure: Option<Error>,
    /// `events` has left the connection unread, and no poll will mention it again.
    is_behind: bool,
    warnings: Throttle,
}

struct Channel {
    options: OpenOptions,
    /// None while it waits to be opened.
    id: Option<ChannelId>,
    is_online: bool,
}

impl Channel {
    fn new(options: OpenOptions) -> Self {
        Self { options, id: None, is_online: false }
    }
}

impl RemoteBus {
    /// The bus is opened in the background, and need not exist yet.
    pub(crate) fn new(session: Session, name: BusRef, options: OpenOptions) -> Self {
        Self {
            session,
            lost_incoming: 0,
            lost_outgoing: 0,
            name,
            channels: vec![Channel::new(options)],
            open_due: Some(clock::now()),
            is_online: false,
            last_failure: None,
            is_behind: false,
            warnings: Throttle::default(),
        }
    }

    /// Sends on a second, lossy channel, so that nothing late goes out even if reading is reliable.
    pub(crate) fn with_lossy_writer(mut self) -> Self {
        // No frame that the hub passes has the error flag.
        let nothing = Filter::new(ERROR_FLAG, ERROR_FLAG);
        self.channels.push(Channel::new(OpenOptions::new().write(true).echo(false).filters(&[nothing])));
        self
    }

    /// Waits for a channel with `options` to take the place of the one that receives. An error changes nothing.
    pub(crate) fn open_now(&mut self, options: OpenOptions) -> Result<(), Error> {
        let id = self.session.open(self.name.clone(), options.clone())?;
        self.session.await_open(id, OPEN_LIMIT)?;
        if let Some(status) = self.session.status(id) {
            self.name = status.bus.clone();
        }
        // Having been granted writing once, a channel goes on reading without it.
        self.channels[0].options = options.write(false);
        if let Some(old) = self.channels[0].id.replace(id) {
            self.session.close(old);
        }
        Ok(())
    }

    pub(crate) fn name(&self) -> &BusRef {
        &self.name
    }

    /// As of the events taken so far.
    pub(crate) fn is_online(&self) -> bool {
        self.is_online
    }

    pub(crate) fn next_wake(&self) -> Option<Instant> {
        let has_work = self.is_behind || self.session.has_events();
        clock::earliest([has_work.then(clock::now), self.open_due, self.session.next_wake()])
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
            self.warnings.warn(clock::now(), format_args!("{}: cannot poll the hub: {error}", self.name));
        }
        std::iter::from_fn(|| self.next_event())
    }

    /// Like `events`, for an owner that turns the session itself.
    pub(crate) fn next_event(&mut self) -> Option<BusEvent> {
        while let Some(event) = self.session.next_event() {
            if let Some(event) = self.translate(event) {
                return Some(event);
            }
        }
        self.open_due.take_if(|due| clock::now() >= *due)?;
        let mut closed = self.channels.iter_mut().filter(|channel| channel.id.is_none());
        let opened = closed.try_for_each(|channel| {
            self.session.open(self.name.clone(), channel.options.clone()).map(|id| channel.id = Some(id))
        });
        opened.err().and_then(|error| self.handle_failure(error))
    }

    fn translate(&mut self, event: Event) -> Option<BusEvent> {
        match &event {
            Event::Frame(received) => {
                return (Some(received.channel) == self.channels[0].id).then_some(BusEvent::Frame(*received));
            }
            Event::Online { channel } => {
                self.channel(*channel)?.is_online = true;
                return self.go_online();
            }
            Event::Offline { channel, reason } => {
                self.channel(*channel)?.is_online = false;
                return self.go_offline(reason.clone()).inspect(|_| self.session.log(&event));
            }
            Event::Failed { channel, error } => {
                let channel = self.channel(*channel)?;
                (channel.id, channel.is_online) = (None, false);
                return self.handle_failure(error.clone());
            }
            Event::Lost { channel, loss } => match loss.direction {
                // The receiving channel is told of the same loss.
                Direction::Incoming if self.channels[1..].iter().any(|other| other.id == Some(*channel)) => {
                    return None;
                }
                Direction::Incoming => self.lost_incoming = self.lost_incoming.saturating_add(loss.frames),
                Direction::Outgoing => self.lost_outgoing = self.lost_outgoing.saturating_add(loss.frames),
            },
            Event::Connected | Event::Disconnected { .. } => {}
        }
        self.session.log(&event);
        match event {
            Event::Disconnected { reason } => self.go_offline(reason),
            Event::Lost { loss, .. } if loss.direction == Direction::Incoming => Some(BusEvent::Gap),
            _ => None,
        }
    }

    fn channel(&mut self, id: ChannelId) -> Option<&mut Channel> {
        self.channels.iter_mut().find(|channel| channel.id == Some(id))
    }

    fn handle_failure(&mut self, error: Error) -> Option<BusEvent> {
        // A new channel waits for its bus by itself, but a refusal would come again at once.
        let (now, was_refused) = (clock::now(), !matches!(error, Error::ReliableFailed { .. }));
        self.open_due = Some(if was_refused { now + RETRY_DELAY } else { now });
        self.go_offline(error.clone())
            .inspect(|_| self.warnings.warn(now, format_args!("{error}; opening it again")))
    }

    fn go_online(&mut self) -> Option<BusEvent> {
        if self.is_online || !self.channels.iter().all(|channel| channel.is_online) {
            return None;
        }
        log::info!("{} is online", self.name);
        (self.is_online, self.last_failure) = (true, None);
        Some(BusEvent::Online)
    }

    /// Nothing, if this is no news.
    fn go_offline(&mut self, reason: Error) -> Option<BusEvent> {
        if self.last_failure.replace(reason.clone()).as_ref() == Some(&reason) {
            return None;
        }
        let was_online = std::mem::take(&mut self.is_online);
        Some(if was_online { BusEvent::Offline(reason) } else { BusEvent::StillOffline(reason) })
    }

    /// Queues a frame, or says why not. Flush the session before sleeping.
    pub(crate) fn send(&mut self, frame: &Frame) -> Result<(), Error> {
        let channel = self.channels.last().and_then(|channel| channel.id);
        self.session.send(channel.ok_or(Error::ChannelClosed)?, frame)
    }

    /// Sends `frames` now or never. Those that cannot go are counted.
    pub(crate) fn send_all(&mut self, frames: impl IntoIterator<Item = Frame>) {
        for frame in frames {
            let outcome = self.is_online.then(|| self.send(&frame));
            self.lost_outgoing += u64::from(outcome != Some(Ok(())));
            if let Some(Err(error)) = outcome {
                self.warnings.warn(clock::now(), format_args!("cannot send on {}: {error}", self.name));
            }
        }
        self.session.flush();
    }
}
