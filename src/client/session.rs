//! The non-blocking client that every tool and adapter drives: the core, a dialler and a poll.

use std::io;
use std::ops::Deref;
use std::os::fd::AsRawFd;
use std::time::{Duration, Instant};

use mio::unix::SourceFd;
use mio::{Events, Interest, Poll, Registry, Token};

use super::core::Core;
use super::search::{self, Search};
use super::{
    BusName, BusRef, ChannelId, Endpoint, Error, Event, FetchId, FetchOptions, Fetched, Interface,
    OpenOptions, Options,
};
use crate::base::{Stop, Throttle, clock};
use crate::can::{Frame, Timestamp};
use crate::net::dial::{DialPlan, Dialer};
use crate::wire::Channel;
use crate::wire::history::{Extent, Query, Selection};

const HUB: Token = Token(0);
const STOP: Token = Token(1);
const OTHER_HUBS: Token = Token(2);
/// The most that `catch_up` reads: over 2,000 frames, in however small packets.
const CATCH_UP_BYTES: usize = 64 << 10;
const CATCH_UP_TURNS: usize = 256;

/// It reconnects for ever and reopens its channels by name.
///
/// The core can be read through it. After a call that queues something, such as `open` or `send`, call `turn` or
/// `flush` before sleeping.
pub(crate) struct Session {
    core: Core,
    poll: Poll,
    events: Events,
    dialer: Dialer,
    paused: Vec<Channel>,
    /// Why each hub tried so far in this round has failed.
    failures: Vec<String>,
    /// Only with several hubs.
    search: Option<Search>,
    /// It has left a hub for another, which has yet to accept it. That is no outage, so waits go on.
    is_moving: bool,
    /// It has moved since its last listing, so a bus's number may be that of another bus now.
    has_stale_numbers: bool,
    /// Whether this connection has been given frames.
    has_sent: bool,
    /// Whether `poll_drained` has asked its question since the last of them.
    has_asked_for_receipt: bool,
    /// How the connection that was given the last frames ended, if it has.
    cut_off: Option<Error>,
    /// Something may have been queued since the last flush.
    is_dirty: bool,
    warnings: Throttle,
    last_outage: Option<Error>,
    /// Ends every wait.
    stop: Option<Stop>,
}

impl Deref for Session {
    type Target = Core;

    fn deref(&self) -> &Core {
        &self.core
    }
}

impl Session {
    /// Loads or makes the identity if one is needed. The first `turn` starts dialling.
    pub(crate) fn new(options: Options) -> Result<Self, Error> {
        let endpoints = options.endpoints()?;
        let plan = DialPlan::new(&endpoints, options.state_dir.as_deref(), "client", options.hub_fingerprint)
            .map_err(|error| Error::Setup(error.to_string()))?;
        Self::with_plan(plan, options.label)
    }

    pub(super) fn with_plan(plan: DialPlan, label: String) -> Result<Self, Error> {
        let (mut core, poll, hubs) =
            (Core::new(label.clone(), plan.fingerprint()), Poll::new()?, plan.hubs());
        let mut search = None;
        if hubs.len() > 1 {
            core.expect_other_hubs();
            search = Some(Search::new(hubs, label, poll.registry().try_clone()?, OTHER_HUBS));
        }
        Ok(Self {
            core,
            dialer: Dialer::new(plan, poll.registry(), HUB, clock::now())?,
            poll,
            events: Events::with_capacity(4),
            paused: Vec::new(),
            failures: Vec::new(),
            search,
            is_moving: false,
            has_stale_numbers: false,
            has_sent: false,
            has_asked_for_receipt: false,
            cut_off: None,
            is_dirty: false,
            warnings: Throttle::default(),
            last_outage: None,
            stop: None,
        })
    }

    /// Makes `token` readable in the caller's own poll whenever `turn` has something to read.
    pub(crate) fn register(&self, registry: &Registry, token: Token) -> io::Result<()> {
        registry.register(&mut SourceFd(&self.poll.as_raw_fd()), token, Interest::READABLE)
    }

    /// Makes a waiting `turn` return when `stop` is raised.
    pub(crate) fn wake_on(&self, stop: &Stop) -> io::Result<()> {
        stop.register(self.poll.registry(), STOP)
    }

    /// Makes `wait_for` fail once `stop` is raised.
    pub(super) fn give_up_on(&mut self, stop: Stop) -> io::Result<()> {
        self.wake_on(&stop).map(|()| self.stop = Some(stop))
    }

    /// When `turn` has work that no poll will announce.
    pub(crate) fn next_wake(&self) -> Option<Instant> {
        let now = clock::now();
        clock::earliest([
            self.is_dirty.then_some(now),
            Some(self.dialer.next_wake(now)),
            self.core.next_wake(),
            self.search.as_ref().and_then(Search::next_wake),
        ])
    }

    /// The URL that is connected, or being tried.
    pub(super) fn endpoint(&self) -> &Endpoint {
        self.dialer.endpoint()
    }

    /// Dials the URL that `other` is connected to, if any, and spares the wait for those that it has found dead.
    pub(crate) fn start_beside(&mut self, other: &Self) {
        if other.core.connection_state().is_ok() {
            self.dialer.switch_to(other.endpoint(), clock::now());
        }
    }

    pub(super) fn hubs(&self) -> Vec<DialPlan> {
        self.dialer.plan().hubs()
    }

    pub(super) fn place_of(&self, endpoint: &Endpoint) -> Option<usize> {
        self.dialer.plan().place_of(endpoint)
    }

    /// All of them, for a message.
    pub(crate) fn urls(&self) -> String {
        self.dialer.plan().endpoints().iter().map(Endpoint::to_string).collect::<Vec<_>>().join(", ")
    }

    pub(crate) fn has_several_hubs(&self) -> bool {
        self.search.is_some()
    }

    /// Whether a hub has accepted us or is about to, or else why there is no connection.
    pub(crate) fn connection_state(&self) -> Result<(), &Error> {
        if self.is_moving { Ok(()) } else { self.core.connection_state() }
    }

    /// Lends the core for a request, and makes the next turn due at once to send it.
    pub(crate) fn request(&mut self) -> &mut Core {
        self.is_dirty = true;
        &mut self.core
    }

    /// Refuses a number that was given out by a hub which the client has left.
    pub(super) fn check_number(&self, bus: &BusRef) -> Result<(), Error> {
        match bus {
            BusRef::Id(_) if self.has_stale_numbers => {
                Err(search::stale_number(self.endpoint(), bus.clone()))
            }
            _ => Ok(()),
        }
    }

    pub(crate) fn open(&mut self, bus: BusRef, options: OpenOptions) -> Result<ChannelId, Error> {
        self.check_number(&bus)?;
        self.request().open(bus, options)
    }

    pub(crate) fn close(&mut self, channel: ChannelId) {
        self.request().close(channel);
    }

    pub(crate) fn fetch(&mut self, bus: BusRef, options: FetchOptions) -> Result<FetchId, Error> {
        self.check_number(&bus)?;
        self.request().fetches.start(bus, options.into())
    }

    /// A fetch that gives only `Fetched::Recording`.
    pub(crate) fn ask_recording(&mut self, bus: BusRef) -> Result<FetchId, Error> {
        self.check_number(&bus)?;
        self.request().fetches.start(bus, Query { extent: Extent::Nothing, selection: Selection::default() })
    }

    /// What a fetch has next, if it is here. The agent sends more only as this takes it.
    pub(crate) fn next_fetched(&mut self, fetch: FetchId) -> Result<Option<Fetched>, Error> {
        let next = self.core.fetches.next(fetch);
        self.is_dirty |= self.core.fetches.has_news() && self.core.connection_state().is_ok();
        next
    }

    pub(crate) fn cancel_fetch(&mut self, fetch: FetchId) {
        self.request().fetches.cancel(fetch);
    }

    pub(crate) fn request_list(&mut self) {
        self.request().request_list();
    }

    pub(crate) fn next_event(&mut self) -> Option<Event> {
        // Taking events may end a pause.
        self.is_dirty |= !self.paused.is_empty();
        self.core.next_event()
    }

    pub(crate) fn take_listing(&mut self) -> Option<Vec<Interface>> {
        self.core.take_listing()
    }

    /// Queues a frame, or says why not. `Error::Full` passes after some turns.
    pub(crate) fn send(&mut self, channel: ChannelId, frame: &Frame) -> Result<(), Error> {
        self.request().send(channel, frame, clock::now(), Timestamp::now)?;
        self.note_sent();
        Ok(())
    }

    /// Has `finish` wait for frames that have been queued.
    pub(super) fn note_sent(&mut self) {
        (self.has_sent, self.has_asked_for_receipt, self.cut_off) = (true, false, None);
    }

    /// Writes what is queued, waits up to `timeout` for something to do, and does it.
    pub(crate) fn turn(&mut self, timeout: Duration) -> io::Result<()> {
        if self.is_dirty {
            self.flush();
        }
        let timeout = clock::until(self.next_wake()).map_or(timeout, |wake| wake.min(timeout));
        clock::poll(&mut self.poll, &mut self.events, Some(timeout))?;
        self.events.iter().filter(|event| event.token() == HUB).for_each(|event| self.dialer.notice(event));
        if let Err(reason) = self.read() {
            self.hang_up(&reason);
        }
        self.flush();
        self.follow_buses();
        Ok(())
    }

    /// Moves to another hub, if that has a bus which this one lacks and nothing would be cut off.
    fn follow_buses(&mut self) {
        let Some(search) = &mut self.search else { return };
        self.is_moving &= self.core.connection_state().is_err();
        let now = clock::now();
        let found = search.turn(&mut self.core, self.dialer.endpoint(), now);
        let Some((bus, endpoint)) = found.filter(|_| self.poll_drained()) else { return };
        log::info!("{bus} is on {endpoint}; moving there");
        self.search.iter_mut().for_each(|search| search.handle_moving(now));
        self.dialer.switch_to(&endpoint, now);
        self.core.handle_moving();
        self.paused.clear();
        (self.is_moving, self.has_stale_numbers, self.has_sent) = (true, true, false);
        if let frames @ 1.. = std::mem::take(&mut self.core.dropped_while_closing) {
            self.cut_off = Some(Error::Unsent(frames));
        }
    }

    /// Like `finish` without waiting: whether the hub has taken all that closed channels sent. Ask after each turn.
    pub(crate) fn poll_drained(&mut self) -> bool {
        if !self.has_sent {
            return true;
        }
        if !self.core.is_settled() || !self.dialer.lanes_are_finished() {
            return false;
        }
        let has_asked = std::mem::replace(&mut self.has_asked_for_receipt, true);
        if !has_asked {
            self.request().request_receipt();
        }
        has_asked
    }

    /// Begins to look on the other hubs for a bus that has no channel. `poll_found` tells how it ends.
    pub(crate) fn look_for(&mut self, bus: BusName) {
        self.is_dirty = true;
        if let Some(search) = &mut self.search {
            search.request(bus);
        }
    }

    /// Whether the client is now on the hub that has the bus, or why not.
    pub(crate) fn poll_found(&mut self) -> Option<Result<(), Error>> {
        let search = self.search.as_mut().filter(|_| !self.is_moving)?;
        let outage = self.core.connection_state().err().inspect(|_| search.cancel_request());
        outage.cloned().map(Err).or_else(|| search.take_outcome())
    }

    /// Waits until the client is on the other hub that has `bus`.
    pub(crate) fn move_to(&mut self, bus: BusName, timeout: Duration) -> Result<(), Error> {
        self.look_for(bus);
        let outcome = self.wait_for(timeout, Self::poll_found);
        self.search.iter_mut().for_each(Search::cancel_request);
        outcome
    }

    /// Makes a request that needs no channel. If the hub lacks its bus, makes it again on the hub that has it.
    pub(crate) fn on_any_hub<T>(
        &mut self,
        timeout: Duration,
        mut request: impl FnMut(&mut Self) -> Result<T, Error>,
    ) -> Result<T, Error> {
        self.wait_for(timeout, |session| (!session.is_moving).then_some(Ok(())))?;
        match request(self) {
            Err(Error::NoSuchBus(BusRef::Name(bus))) if self.has_several_hubs() => {
                self.move_to(bus.clone(), timeout)?;
                request(self).map_err(|error| match error {
                    Error::NoSuchBus(other) if other != bus.into() => search::tied_to(self.endpoint(), other),
                    error => error,
                })
            }
            result => result,
        }
    }

    /// Reads what has gathered since the last turn, for an owner that turns seldom.
    ///
    /// One turn takes only a few QUIC packets, and acknowledgements that wait behind the rest stop all sending.
    pub(crate) fn catch_up(&mut self) -> io::Result<()> {
        let mut bytes = 0;
        for _ in 0..CATCH_UP_TURNS {
            self.turn(Duration::ZERO)?;
            bytes += self.dialer.last_read_bytes();
            if bytes >= CATCH_UP_BYTES || clock::until(self.next_wake()) != Some(Duration::ZERO) {
                break;
            }
        }
        Ok(())
    }

    /// Writes what is queued, without reading.
    pub(crate) fn flush(&mut self) {
        self.is_dirty = false;
        let wanted = self.core.channels_to_pause();
        if wanted != self.paused {
            self.paused.drain(..).for_each(|channel| self.dialer.pause(channel, false));
            wanted.iter().for_each(|&channel| self.dialer.pause(channel, true));
            self.paused = wanted;
        }
        self.dialer.write(|sink| self.core.flush(sink, clock::now()));
    }

    /// An error is why the connection, or the attempt at one, is over.
    fn read(&mut self) -> Result<(), String> {
        self.dialer.read_into(&mut self.core, Core::handle_connected, Core::handle_arrival)?;
        self.core.handle_timeouts(clock::now()).map_err(|reason| reason.to_string())
    }

    fn hang_up(&mut self, reason: &str) {
        let was_accepted = self.core.connection_state().is_ok();
        if was_accepted {
            self.failures = vec![format!("lost the connection to {}: {reason}", self.dialer.endpoint())];
        } else {
            self.failures.push(format!("cannot connect to {}: {reason}", self.dialer.endpoint()));
        }
        self.paused.clear();
        let is_exhausted = self.dialer.hang_up(clock::now());
        let outage = (was_accepted || is_exhausted).then(|| {
            let advice = (self.dialer.plan().is_local() && !was_accepted)
                .then(|| "for a hub elsewhere, give --connect URL".to_owned());
            self.failures.drain(..).chain(advice).collect::<Vec<_>>().join("\n  ")
        });
        self.is_moving &= outage.is_none();
        self.core.handle_disconnected(outage);
        if std::mem::take(&mut self.has_sent) {
            self.cut_off = self.core.connection_state().err().cloned();
        }
    }

    /// Turns until `outcome` has one, or `timeout` has passed. Events are left for `next_event`.
    pub(crate) fn wait_for<T>(
        &mut self,
        timeout: Duration,
        mut outcome: impl FnMut(&mut Self) -> Option<Result<T, Error>>,
    ) -> Result<T, Error> {
        let start = clock::now();
        let mut is_last_look = false;
        loop {
            if let Some(outcome) = outcome(self) {
                return outcome;
            }
            if self.stop.as_ref().is_some_and(Stop::is_raised) {
                return Err(Error::Setup("stopped by a signal".to_owned()));
            }
            if is_last_look {
                return Err(Error::TimedOut);
            }
            let left = timeout.saturating_sub(clock::now().saturating_duration_since(start));
            is_last_look = left.is_zero();
            self.turn(left)?;
        }
    }

    /// Waits until a hub has accepted us, or every hub has been tried once.
    pub(crate) fn connect(&mut self) -> Result<(), Error> {
        self.wait_for(Duration::MAX, |session| match session.next_event()? {
            Event::Connected => Some(Ok(())),
            Event::Disconnected { reason } => Some(Err(reason)),
            _ => None,
        })
    }

    /// Waits for the present hub's buses.
    pub(crate) fn list(&mut self, timeout: Duration) -> Result<Vec<Interface>, Error> {
        self.request_list();
        self.wait_for(timeout, |session| {
            session.take_listing().map(Ok).or_else(|| session.connection_state().err().cloned().map(Err))
        })
        .inspect(|_| self.has_stale_numbers = false)
    }

    /// Waits until a new channel is open on the hub, whether or not its bus is up. If not, it is closed.
    pub(crate) fn await_open(&mut self, channel: ChannelId, timeout: Duration) -> Result<(), Error> {
        self.wait_for(timeout, |session| session.open_outcome(channel)).inspect_err(|_| self.close(channel))
    }

    /// What `await_open` waits for.
    pub(crate) fn open_outcome(&self, channel: ChannelId) -> Option<Result<(), Error>> {
        match (self.status(channel), self.connection_state()) {
            (None, _) => Some(Err(self.why_closed(channel))),
            (_, Err(outage)) => Some(Err(outage.clone())),
            (Some(status), Ok(())) => {
                status.reach.clone().map(|reach| if status.was_opened { Ok(()) } else { reach })
            }
        }
    }

    /// Waits for the agent's first answer to a new fetch. If none comes, the fetch is closed.
    pub(crate) fn await_fetch(&mut self, fetch: FetchId, timeout: Duration) -> Result<(), Error> {
        let result = self.wait_for(timeout, |session| {
            let answer = session.core.fetches.first_answer(fetch).transpose();
            answer.or_else(|| session.connection_state().err().cloned().map(Err))
        });
        result.inspect_err(|_| self.cancel_fetch(fetch))
    }

    /// Closes every channel, and waits until the hub has taken all that was sent.
    pub(crate) fn finish(&mut self, timeout: Duration) -> Result<(), Error> {
        self.request().close_all();
        if !std::mem::take(&mut self.has_sent) {
            return self.cut_off.take().map_or(Ok(()), Err);
        }
        // Or the first look would find the CLOSEs unsent, and the next come only with the hub's next word.
        self.flush();
        let mut has_asked = false;
        self.wait_for(timeout, |session| {
            if let Err(outage) = session.connection_state() {
                return Some(Err(outage.clone()));
            }
            // On a stream, an answer proves that the hub has read what came before the question.
            if session.is_flushed()
                && session.dialer.lanes_are_finished()
                && !std::mem::replace(&mut has_asked, true)
            {
                session.request().request_answer();
            }
            session.take_listing().filter(|_| has_asked).map(|_| Ok(()))
        })?;
        match std::mem::take(&mut self.core.dropped_while_closing) {
            0 => Ok(()),
            frames => Err(Error::Unsent(frames)),
        }
    }

    /// Ends the connection now, as dropping the session would.
    pub(super) fn disconnect(&mut self) {
        self.dialer.stop();
        (self.search, self.is_moving) = (None, false);
        self.core.handle_disconnected(Some("the client has been dropped".to_owned()));
    }

    /// Tells the user of an event other than a frame, in the log and without repeating itself.
    pub(crate) fn log(&mut self, event: &Event) {
        let name = |channel: &ChannelId| {
            self.core
                .status(*channel)
                .map_or_else(|| "a closed channel".to_owned(), |status| status.bus.to_string())
        };
        match event {
            Event::Lost { channel, loss } => {
                self.warnings.warn(clock::now(), format_args!("{}: {loss}", name(channel)))
            }
            Event::Online { channel } => log::info!("{} is online", name(channel)),
            // `Disconnected` has said it.
            Event::Frame(_) | Event::Offline { reason: Error::NotConnected(_), .. } => {}
            Event::Offline { reason, .. } => log::warn!("{reason}; waiting for it"),
            Event::Failed { error, .. } => log::warn!("{error}"),
            Event::Connected if self.last_outage.take().is_some() => {
                log::info!("connected to {}", self.dialer.endpoint())
            }
            Event::Disconnected { reason }
                if self.last_outage.replace(reason.clone()).as_ref() != Some(reason) =>
            {
                log::warn!("{reason}; trying again");
            }
            Event::Connected | Event::Disconnected { .. } => {}
        }
    }

    /// Readable when `turn` has something to read.
    pub(super) fn descriptor(&self) -> io::Result<Registry> {
        self.poll.registry().try_clone()
    }
}

#[cfg(test)]
mod tests {
    use std::io::Write;

    use super::*;
    use crate::wire::Message;
    use crate::wire::control::{ErrorCode, ErrorReport};

    #[test]
    fn catching_up_reads_further_than_a_turn_and_no_further_than_its_bound() {
        for (filler_bytes, is_reached) in [(CATCH_UP_BYTES * 3 / 4, true), (CATCH_UP_BYTES * 3 / 2, false)] {
            let folder = tempfile::tempdir().unwrap();
            let path = folder.path().join("hub.sock");
            let listener = std::os::unix::net::UnixListener::bind(&path).unwrap();
            let mut session = Session::new(Options::new().url(Endpoint::unix(path))).unwrap();
            session.catch_up().unwrap();
            let (mut hub, _) = listener.accept().unwrap();
            let mut backlog = [0xEE, 0, 0, 0].repeat(filler_bytes / 4);
            ErrorReport::new(ErrorCode::Kicked, "the end").encode(&mut backlog);
            hub.write_all(&backlog).unwrap();
            session.catch_up().unwrap();
            assert_eq!(matches!(session.next_event(), Some(Event::Disconnected { .. })), is_reached);
        }
    }
}
