//! The public, blocking face of the client.

use std::os::fd::AsFd;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::JoinHandle;
use std::time::Duration;

use nix::poll::{PollFd, PollFlags, PollTimeout};
use parking_lot::{Mutex, MutexGuard};

use super::{
    BusRef, ChannelId, Direction, Error, Event, FetchId, FetchOptions, Fetched, Interface, InterfaceInfo,
    InterfaceSettings, LossReason, OpenOptions, Options, Received, Recording, Session, settings,
};
use crate::base::{Stop, clock};
use crate::can::{Filter, Frame};

/// How long the hub may take over a request.
pub(super) const REQUEST_LIMIT: Duration = Duration::from_secs(15);
/// How long dropping a client waits for the hub to take what was sent.
const DROP_LIMIT: Duration = Duration::from_secs(2);
/// How long the program may be away before the keeper takes over.
const KEEPER_PERIOD_MS: u8 = 50;
/// How many frames `send_confirmed` has under way at once.
const CONFIRM_WINDOW: usize = 16;

/// A connection to a hub, with any number of channels up to 128.
///
/// While the program is not in one of its methods, a background thread keeps the connection alive and
/// gathers what arrives. Of lossy frames it keeps the newest 32,768 or more.
pub struct Client {
    handle: Handle,
    keeper: JoinHandle<()>,
}

/// The way to a client's session, for the client and for what it has opened.
#[derive(Clone)]
pub(super) struct Handle(Arc<Shared>);

impl Handle {
    pub(super) fn session(&self) -> MutexGuard<'_, Session> {
        self.0.was_used.store(true, Ordering::Relaxed);
        self.0.session.lock()
    }
}

impl std::fmt::Debug for Handle {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        out.debug_struct("Client").finish_non_exhaustive()
    }
}

struct Shared {
    session: Mutex<Session>,
    was_used: AtomicBool,
    is_dropped: AtomicBool,
}

impl std::fmt::Debug for Client {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.handle.fmt(out)
    }
}

impl Client {
    /// Connects to the first hub of `options` that accepts.
    ///
    /// # Errors
    /// [`Error::NotConnected`] with the reason for each hub, or [`Error::Setup`].
    pub fn connect(options: Options) -> Result<Self, Error> {
        let mut session = Session::new(options)?;
        session.connect()?;
        let descriptor = session.descriptor()?;
        let shared = Arc::new(Shared {
            session: Mutex::new(session),
            was_used: true.into(),
            is_dropped: false.into(),
        });
        let kept = shared.clone();
        let keeper = std::thread::Builder::new()
            .name("canhub client".to_owned())
            .spawn(move || kept.keep(&descriptor))?;
        Ok(Self { handle: Handle(shared), keeper })
    }

    fn session(&self) -> MutexGuard<'_, Session> {
        self.handle.session()
    }

    pub(super) fn handle(&self) -> &Handle {
        &self.handle
    }

    /// Makes every call that waits fail once `stop` is raised.
    pub(crate) fn give_up_on(&mut self, stop: Stop) -> Result<(), Error> {
        Ok(self.session().give_up_on(stop)?)
    }

    /// The buses that the hub's agents offer now. Of several hubs, it is the one that the client is on.
    ///
    /// # Errors
    /// [`Error::NotConnected`] or [`Error::TimedOut`].
    pub fn list(&mut self) -> Result<Vec<Interface>, Error> {
        self.session().list(REQUEST_LIMIT)
    }

    /// Opens a channel to a bus. It receives all that is on the bus from now on.
    ///
    /// With several hubs, the client moves to the one that has the bus, unless it has other buses open.
    ///
    /// # Errors
    /// [`Error::NoSuchBus`], [`Error::ReadDenied`], [`Error::WriteDenied`], [`Error::NotReliable`], a limit, or
    /// no connection; with several hubs, [`Error::BusNotFound`]. A bus that is only down can be opened.
    pub fn open(&mut self, bus: BusRef, options: OpenOptions) -> Result<ChannelId, Error> {
        let mut session = self.session();
        let channel = session.open(bus, options)?;
        session.await_open(channel, REQUEST_LIMIT).map(|()| channel)
    }

    /// Replaces a channel's filters. No filters pass everything.
    ///
    /// # Errors
    /// [`Error::TooManyFilters`], or the channel is closed.
    pub fn set_filters(&mut self, channel: ChannelId, filters: &[Filter]) -> Result<(), Error> {
        let mut session = self.session();
        session.request().set_filters(channel, filters).inspect(|()| session.flush())
    }

    /// Closes a channel, after the frames that it has queued.
    pub fn close(&mut self, channel: ChannelId) {
        let mut session = self.session();
        session.close(channel);
        session.flush();
    }

    /// Sends frames in order, waiting only while the link or a reliable channel's bus is behind.
    ///
    /// Success means that they are on their way. A frame that is dropped later shows as [`Event::Lost`].
    ///
    /// # Errors
    /// Why the channel is offline or has failed, [`Error::WriteDenied`], or a frame that the bus cannot carry.
    /// The frames before that one have been sent.
    pub fn send(&mut self, channel: ChannelId, frames: &[Frame]) -> Result<(), Error> {
        let mut session = self.session();
        let result = frames
            .iter()
            .try_for_each(|frame| send_when_there_is_room(&mut session, channel, frame, Duration::MAX));
        session.flush();
        // What is left may only wait for acknowledgements that nobody has read.
        if !session.is_flushed() {
            session.catch_up()?;
        }
        result
    }

    /// Sends frames in order, and returns once the interface has echoed each. `timeout` is for each frame.
    ///
    /// With most drivers an echo proves that the frame has been on the bus; see [`echoes_early`](Self::echoes_early).
    /// The echoes are also given to [`receive`](Self::receive), like any frame.
    ///
    /// # Errors
    /// As [`send`](Self::send), and [`Error::Dropped`], [`Error::NoEcho`] or [`Error::EchoHidden`]. Up to 15
    /// frames after the one named may have been sent too.
    pub fn send_confirmed(
        &mut self,
        channel: ChannelId,
        frames: &[Frame],
        timeout: Duration,
    ) -> Result<(), Error> {
        let mut session = self.session();
        if let Some(hidden) = frames.iter().find(|frame| !session.echoes(channel, frame)) {
            return Err(Error::EchoHidden(*hidden));
        }
        let result = confirm(&mut session, channel, frames, timeout);
        session.request().awaited(channel).into_iter().for_each(|awaited| awaited.clear());
        session.flush();
        result
    }

    /// Whether the channel's interface is known to echo a frame before it is on the bus, as slcan and some USB
    /// adapters do. Only another node's answer proves delivery then.
    pub fn echoes_early(&self, channel: ChannelId) -> bool {
        self.session().status(channel).is_some_and(|status| status.echoes_early)
    }

    /// An interface's settings and health, as its agent last reported them. Error counters may be 10 s old.
    ///
    /// With another program as hub or agent this is [`interface_settings`](Self::interface_settings).
    ///
    /// # Errors
    /// [`Error::NoSuchBus`], [`Error::ReadDenied`], or no connection.
    pub fn show(&mut self, bus: BusRef) -> Result<InterfaceInfo, Error> {
        self.session().on_any_hub(REQUEST_LIMIT, |session| settings::show(session, bus.clone()))
    }

    /// Asks the agent for an interface's settings as they are now.
    ///
    /// # Errors
    /// As [`configure`](Self::configure).
    pub fn interface_settings(&mut self, bus: BusRef) -> Result<InterfaceSettings, Error> {
        self.session().on_any_hub(REQUEST_LIMIT, |session| settings::configure(session, bus.clone(), None))
    }

    /// Applies all of `change` or none of it, and gives the settings that the interface has then.
    ///
    /// Most changes take the link down for a moment, which fails the reliable channels on it.
    ///
    /// # Errors
    /// [`Error::NoSuchBus`], [`Error::ConfigureDenied`], [`Error::ApplyFailed`], [`Error::AgentUnreachable`],
    /// [`Error::NoSettings`], or no connection.
    pub fn configure(&mut self, bus: BusRef, change: &InterfaceSettings) -> Result<InterfaceSettings, Error> {
        self.session()
            .on_any_hub(REQUEST_LIMIT, |session| settings::configure(session, bus.clone(), Some(change)))
    }

    /// The next frame of any channel, or `None` after `timeout`.
    ///
    /// Losses and outages are passed over, and logged through the `log` crate. [`lost`](Self::lost) counts
    /// the former, and [`next_event`](Self::next_event) shows both.
    ///
    /// # Errors
    /// A reliable channel has failed. The other channels go on.
    pub fn receive(&mut self, timeout: Duration) -> Result<Option<Received>, Error> {
        none_if_timed_out(self.session().wait_for(timeout, |session| {
            loop {
                match session.next_event()? {
                    Event::Frame(received) => return Some(Ok(received)),
                    Event::Failed { error: error @ Error::ReliableFailed { .. }, .. } => {
                        return Some(Err(error));
                    }
                    // `open` has returned any other failure.
                    Event::Failed { .. } => {}
                    event => session.log(&event),
                }
            }
        }))
    }

    /// The next thing that happened, or `None` after `timeout`.
    ///
    /// # Errors
    /// Only [`Error::Setup`], if the operating system refuses to poll.
    pub fn next_event(&mut self, timeout: Duration) -> Result<Option<Event>, Error> {
        none_if_timed_out(self.session().wait_for(timeout, |session| session.next_event().map(Ok)))
    }

    /// Starts fetching what a bus's agent has recorded, and returns once the start is fixed.
    ///
    /// It needs the read grant and no channel. The agent sends only as fast as the program takes it.
    ///
    /// ```no_run
    /// # use std::time::Duration;
    /// # use canhub::client::{Client, FetchOptions, Fetched, Options, When};
    /// # let mut client = Client::connect(Options::new())?;
    /// let last_minute = FetchOptions::new("1m".parse()?).until(When::NOW);
    /// let fetch = client.fetch("truck42/can0".parse()?, last_minute)?;
    /// loop {
    ///     match client.next_fetched(fetch, Duration::from_secs(60))?.ok_or("no answer")? {
    ///         Fetched::Frame { time, frame } => println!("{time} {frame}"),
    ///         Fetched::Gap(gap) => eprintln!("{gap}"),
    ///         Fetched::Finished => break,
    ///         _ => {}
    ///     }
    /// }
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    ///
    /// # Errors
    /// [`Error::NoRecorder`], [`Error::AgentCannotFetch`], [`Error::HubCannotFetch`], [`Error::NoSuchBus`],
    /// [`Error::ReadDenied`], a limit, or no connection.
    pub fn fetch(&mut self, bus: BusRef, options: FetchOptions) -> Result<FetchId, Error> {
        self.session().on_any_hub(REQUEST_LIMIT, |session| {
            let fetch = session.fetch(bus.clone(), options.clone())?;
            session.await_fetch(fetch, REQUEST_LIMIT).map(|()| fetch)
        })
    }

    /// What a fetch gives next, or `None` after `timeout`. Outages are ridden out.
    ///
    /// # Errors
    /// The grant or the recorder has gone, which closes the fetch, or [`Error::FetchClosed`].
    pub fn next_fetched(&mut self, fetch: FetchId, timeout: Duration) -> Result<Option<Fetched>, Error> {
        none_if_timed_out(self.session().wait_for(timeout, |session| session.next_fetched(fetch).transpose()))
    }

    /// Closes a fetch before its end.
    pub fn cancel_fetch(&mut self, fetch: FetchId) {
        let mut session = self.session();
        session.cancel_fetch(fetch);
        session.flush();
    }

    /// Asks a bus's agent what its recorder holds.
    ///
    /// # Errors
    /// As [`fetch`](Self::fetch).
    pub fn recording(&mut self, bus: BusRef) -> Result<Recording, Error> {
        let mut session = self.session();
        let fetch = session.on_any_hub(REQUEST_LIMIT, |session| {
            let fetch = session.ask_recording(bus.clone())?;
            session.await_fetch(fetch, REQUEST_LIMIT).map(|()| fetch)
        })?;
        let first = session.next_fetched(fetch);
        session.cancel_fetch(fetch);
        session.flush();
        if let Some(Fetched::Recording(recording)) = first? { Ok(recording) } else { Err(Error::FetchClosed) }
    }

    /// How many of an open channel's frames are known to have been lost in one direction.
    pub fn lost(&self, channel: ChannelId, direction: Direction) -> Option<u64> {
        self.session().status(channel).map(|status| match direction {
            Direction::Incoming => status.lost_incoming,
            Direction::Outgoing => status.lost_outgoing,
        })
    }

    /// Disconnects, once the hub has taken all that was sent. Dropping does the same for up to two seconds.
    ///
    /// # Errors
    /// [`Error::Unsent`]; or [`Error::TimedOut`] or [`Error::NotConnected`]: the last frames may not have reached the hub.
    pub fn finish(self, timeout: Duration) -> Result<(), Error> {
        self.session().finish(timeout)
    }
}

fn none_if_timed_out<T>(result: Result<T, Error>) -> Result<Option<T>, Error> {
    match result {
        Err(Error::TimedOut) => Ok(None),
        result => result.map(Some),
    }
}

fn send_when_there_is_room(
    session: &mut Session,
    channel: ChannelId,
    frame: &Frame,
    timeout: Duration,
) -> Result<(), Error> {
    let sent = session.wait_for(timeout, |session| {
        Some(session.send(channel, frame)).filter(|sent| *sent != Err(Error::Full))
    });
    none_if_timed_out(sent)?.ok_or(Error::Full)
}

fn confirm(
    session: &mut Session,
    channel: ChannelId,
    mut unsent: &[Frame],
    timeout: Duration,
) -> Result<(), Error> {
    let lost_before = session.status(channel).map(|status| status.lost_outgoing);
    let awaited = |session: &mut Session| {
        session.request().awaited(channel).map(|frames| (frames.len(), frames.front().copied()))
    };
    loop {
        while let [frame, rest @ ..] = unsent
            && awaited(session).is_none_or(|(count, _)| count < CONFIRM_WINDOW)
        {
            send_when_there_is_room(session, channel, frame, timeout)?;
            session.request().awaited(channel).into_iter().for_each(|frames| frames.push_back(*frame));
            unsent = rest;
        }
        let Some((count, Some(frame))) = awaited(session) else { return Ok(()) };
        let progress = session.wait_for(timeout, |session| {
            let Some(status) = session.status(channel) else { return Some(Err(session.why_closed(channel))) };
            let loss = status.last_outgoing_loss.filter(|_| Some(status.lost_outgoing) != lost_before);
            let outage = status.reach.clone().and_then(Result::err);
            if awaited(session).is_some_and(|(left, _)| left < count) {
                return Some(Ok(()));
            }
            // An unconfirmed frame may have been sent all the same.
            let error = |reason| match reason {
                LossReason::Unconfirmed => Error::NoEcho(frame),
                reason => Error::Dropped { frame, reason },
            };
            loss.map(error).or(outage).map(Err)
        });
        progress.map_err(|error| if error == Error::TimedOut { Error::NoEcho(frame) } else { error })?;
    }
}

impl Shared {
    /// Drives the session whenever the program does not: a QUIC connection that nobody answers for dies.
    fn keep(&self, descriptor: &mio::Registry) {
        let period = Duration::from_millis(KEEPER_PERIOD_MS.into());
        while !self.is_dropped.load(Ordering::Acquire) {
            let was_used = self.was_used.swap(false, Ordering::Relaxed);
            let wake = self.session.try_lock().map(|mut session| {
                // The program's next call meets any lasting error itself.
                let _ = session.catch_up();
                clock::until(session.next_wake()).map_or(period, |wake| wake.min(period))
            });
            match wake.filter(|_| !was_used) {
                Some(wake) => {
                    let timeout = PollTimeout::from(wake.as_micros().div_ceil(1000) as u8);
                    let _ =
                        nix::poll::poll(&mut [PollFd::new(descriptor.as_fd(), PollFlags::POLLIN)], timeout);
                }
                None => std::thread::park_timeout(period),
            }
        }
    }
}

impl Drop for Client {
    fn drop(&mut self) {
        self.handle.0.is_dropped.store(true, Ordering::Release);
        self.keeper.thread().unpark();
        let mut session = self.session();
        if let Err(error) = session.finish(DROP_LIMIT) {
            log::warn!("the last frames may not have reached the hub: {error}");
        }
        // The keeper may hold the session a moment longer than the process lives.
        session.disconnect();
    }
}
