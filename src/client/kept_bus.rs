//! The channels of one bus, replaced when they fail. Any number of buses can share a session.

use std::time::{Duration, Instant};

use super::{BusRef, ChannelId, Direction, Error, Event, OpenOptions, Received, Session, SocketId};
use crate::base::{Throttle, clock};
use crate::can::{Filter, Frame, isotp};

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

/// It counts losses, and logs each outage once.
pub(crate) struct KeptBus {
    /// Frames that will not arrive, as the hub tells or `send_all` finds.
    pub lost_incoming: u64,
    pub lost_outgoing: u64,
    name: BusRef,
    /// The first receives, and the last sends.
    channels: Vec<Channel>,
    replacement: Option<Replacement>,
    open_due: Option<Instant>,
    is_online: bool,
    /// Since the bus was last online.
    last_failure: Option<Error>,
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

/// A channel that is being opened to take the place of the one that receives.
struct Replacement {
    id: ChannelId,
    options: OpenOptions,
    deadline: Instant,
}

impl KeptBus {
    /// The bus is opened by `reopen`, and need not exist yet.
    pub(crate) fn new(name: BusRef, options: OpenOptions) -> Self {
        Self {
            lost_incoming: 0,
            lost_outgoing: 0,
            name,
            channels: vec![Channel::new(options)],
            replacement: None,
            open_due: Some(clock::now()),
            is_online: false,
            last_failure: None,
            warnings: Throttle::default(),
        }
    }

    pub(super) fn add_lossy_writer(&mut self) {
        self.channels
            .push(Channel::new(OpenOptions::new().write(true).echo(false).filters(&[Filter::NOTHING])));
    }

    /// Begins to open a channel with `options`, to take the place of the one that receives.
    pub(crate) fn replace(&mut self, options: OpenOptions, session: &mut Session) -> Result<(), Error> {
        let id = session.open(self.name.clone(), options.clone())?;
        let abandoned =
            self.replacement.replace(Replacement { id, options, deadline: clock::now() + OPEN_LIMIT });
        abandoned.into_iter().for_each(|abandoned| session.close(abandoned.id));
        Ok(())
    }

    /// How `replace` has ended, once it has. An error changes nothing. Ask before taking the session's events.
    ///
    /// If writing is denied, the channel is opened for reading only.
    pub(crate) fn poll_replaced(&mut self, session: &mut Session) -> Option<Result<(), Error>> {
        let Replacement { id, deadline, .. } = *self.replacement.as_ref()?;
        let outcome = session
            .open_outcome(id)
            .or_else(|| (clock::now() >= deadline).then_some(Err(Error::TimedOut)))?;
        // Having been granted writing once, a channel goes on reading without it.
        let options = self.replacement.take()?.options.write(false);
        if let Err(error) = outcome {
            session.close(id);
            if !matches!(error, Error::WriteDenied { .. }) {
                return Some(Err(error));
            }
            log::warn!("read-only: {error}");
            return self.replace(options, session).err().map(Err);
        }
        if let Some(status) = session.status(id) {
            self.name = status.bus.clone();
        }
        self.channels[0].options = options;
        self.channels[0].id.replace(id).into_iter().for_each(|old| session.close(old));
        Some(Ok(()))
    }

    pub(crate) fn name(&self) -> &BusRef {
        &self.name
    }

    /// As of the events handled so far.
    pub(crate) fn is_online(&self) -> bool {
        self.is_online
    }

    pub(crate) fn has_channel(&self, id: ChannelId) -> bool {
        self.channels.iter().any(|channel| channel.id == Some(id))
    }

    /// When `poll_replaced` or `reopen` has work that no event will announce.
    pub(crate) fn next_wake(&self) -> Option<Instant> {
        self.replacement.as_ref().map(|replacement| replacement.deadline).or(self.open_due)
    }

    /// Opens the channels that are missing, if it is time.
    pub(crate) fn reopen(&mut self, session: &mut Session) -> Option<BusEvent> {
        self.open_due.take_if(|due| self.replacement.is_none() && clock::now() >= *due)?;
        let mut closed = self.channels.iter_mut().filter(|channel| channel.id.is_none());
        let opened = closed.try_for_each(|channel| {
            session.open(self.name.clone(), channel.options.clone()).map(|id| channel.id = Some(id))
        });
        opened.err().and_then(|error| self.handle_failure(error))
    }

    /// Closes its channels after the frames that they have queued.
    pub(crate) fn close(&mut self, session: &mut Session) {
        let open = self.channels.iter_mut().filter_map(|channel| channel.id.take());
        open.chain(self.replacement.take().map(|replacement| replacement.id))
            .for_each(|id| session.close(id));
    }

    pub(crate) fn handle_event(&mut self, event: Event, session: &mut Session) -> Option<BusEvent> {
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
                return self.go_offline(reason.clone()).inspect(|_| session.log(&event));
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
        session.log(&event);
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

    /// The socket ends with the present channel.
    pub(crate) fn open_socket(
        &self,
        config: isotp::Config,
        session: &mut Session,
    ) -> Result<SocketId, Error> {
        let channel =
            self.channels[0].id.ok_or_else(|| self.last_failure.clone().unwrap_or(Error::ChannelClosed))?;
        session.request().open_socket(channel, config, clock::now())
    }

    /// Queues a frame, or says why not. Flush the session before sleeping.
    pub(crate) fn send(&mut self, frame: &Frame, session: &mut Session) -> Result<(), Error> {
        let channel = self.channels.last().and_then(|channel| channel.id);
        session.send(channel.ok_or(Error::ChannelClosed)?, frame)
    }
}
