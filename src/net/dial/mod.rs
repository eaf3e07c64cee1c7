//! Keeping a connection to one of several hubs, for ever and without blocking.

mod connection;
mod contact;
mod plan;

use std::collections::VecDeque;
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::time::{Duration, Instant};

use mio::{Registry, Token};

use self::connection::{Connection, Handshake};
pub(crate) use self::contact::{Contact, DisconnectReason};
pub(crate) use self::plan::DialPlan;
use super::{Address, Arrival, Endpoint, Inbound, LinkError, Sink, Transport, resolver};
use crate::base::{Task, clock};
use crate::wire::{Channel, ReadBuffer};

const FIRST_BACKOFF: Duration = Duration::from_millis(250);
const LONGEST_BACKOFF: Duration = Duration::from_secs(8);
/// A connection that lasts this long was a success, and the search starts afresh after it.
const SETTLED: Duration = Duration::from_secs(6);
const HANDSHAKE_LIMIT: Duration = Duration::from_secs(5);
const LOOKUP_LIMIT: Duration = Duration::from_secs(10);

enum Change {
    Connected,
    /// An attempt failed, or a connection ended after what is in `Inbound`.
    Ended(LinkError),
}

enum State {
    Waiting,
    LookingUp(Task<Vec<SocketAddr>>),
    Handshaking(Connection),
    Connected(Connection),
}

pub(crate) struct Dialer {
    plan: DialPlan,
    registry: Registry,
    token: Token,
    state: State,
    inbound: Inbound,
    /// When a wait is over, an attempt is given up, or a connection has settled.
    deadline: Instant,
    current: usize,
    /// The current endpoint's addresses that are yet to be tried.
    addresses: VecDeque<SocketAddr>,
    backoff: Duration,
    /// Whether the present connection has brought any message.
    has_heard: bool,
    /// Whether the current endpoint is tried because the one before it has failed.
    is_falling_back: bool,
}

impl Dialer {
    pub(crate) fn new(plan: DialPlan, registry: &Registry, token: Token, now: Instant) -> io::Result<Self> {
        Ok(Self {
            plan,
            registry: registry.try_clone()?,
            token,
            state: State::Waiting,
            inbound: Inbound::default(),
            deadline: now,
            current: 0,
            addresses: VecDeque::new(),
            backoff: FIRST_BACKOFF,
            has_heard: false,
            is_falling_back: false,
        })
    }

    pub(crate) fn plan(&self) -> &DialPlan {
        &self.plan
    }

    /// The endpoint that is connected, or being tried.
    pub(crate) fn endpoint(&self) -> &Endpoint {
        &self.plan.endpoints[self.current]
    }

    /// Takes an event for our token.
    pub(crate) fn notice(&mut self, event: &mio::event::Event) {
        if let State::Handshaking(connection) | State::Connected(connection) = &mut self.state {
            connection.notice(event);
        }
    }

    /// When `read_into` has work that the poll will not announce.
    pub(crate) fn next_wake(&self, now: Instant) -> Instant {
        match &self.state {
            State::Waiting => self.deadline,
            State::LookingUp(lookup) => lookup.next_wake(),
            State::Handshaking(connection) => self.deadline.min(now + connection.timeout()),
            State::Connected(connection) => now + connection.timeout(),
        }
    }

    /// Dials or reads, as is due, and tells `core` what came.
    ///
    /// An error is why the connection, or the attempt at one, is over. Answer it with `hang_up`.
    pub(crate) fn read_into<Core>(
        &mut self,
        core: &mut Core,
        handle_connected: fn(&mut Core, Instant),
        handle_arrival: fn(&mut Core, Arrival, &ReadBuffer, Instant) -> Result<(), DisconnectReason>,
    ) -> Result<(), String> {
        let mut inbound = std::mem::take(&mut self.inbound);
        inbound.clear();
        let (change, now) = (self.advance(&mut inbound, clock::now()), clock::now());
        self.inbound = inbound;
        if let Some(Change::Connected) = change {
            handle_connected(core, now);
        }
        let Inbound { buffer, arrivals } = &mut self.inbound;
        let handled = arrivals.drain(..).try_for_each(|arrival| handle_arrival(core, arrival, buffer, now));
        handled.map_err(|reason| reason.to_string())?;
        if let Some(Change::Ended(error)) = change { Err(error.to_string()) } else { Ok(()) }
    }

    /// How much the last `read_into` brought.
    pub(crate) fn last_read_bytes(&self) -> usize {
        self.inbound.buffer.filled()
    }

    fn advance(&mut self, inbound: &mut Inbound, now: Instant) -> Option<Change> {
        if let State::Connected(connection) = &mut self.state {
            let result = connection.read(inbound);
            self.has_heard |= !inbound.arrivals.is_empty();
            return match result {
                Err(LinkError::Closed) if !self.has_heard => Some(Change::Ended(LinkError::ClosedUnheard)),
                result => result.err().map(Change::Ended),
            };
        }
        let mut result = self.dial(inbound, now);
        while result.is_err() {
            // Nothing from a hub that failed its handshake, or its pin, may be believed.
            inbound.clear();
            if self.addresses.is_empty() || matches!(result, Err(LinkError::Trust(_))) {
                break;
            }
            result = self.try_next_address(now).map(|()| None);
        }
        result.unwrap_or_else(|error| Some(Change::Ended(error)))
    }

    fn dial(&mut self, inbound: &mut Inbound, now: Instant) -> Result<Option<Change>, LinkError> {
        let (overdue, transport) = (now >= self.deadline, self.endpoint().transport);
        match &mut self.state {
            State::Waiting if overdue => self.start(now)?,
            State::LookingUp(lookup) => match lookup.finished(now) {
                None if !overdue => {}
                answer => {
                    let addresses = answer.unwrap_or_else(|| Err(io::ErrorKind::TimedOut.into()));
                    self.addresses = addresses.map_err(LinkError::Lookup)?.into();
                    self.try_next_address(now)?;
                }
            },
            State::Handshaking(connection) => match connection
                .handshake(inbound, (&self.registry, self.token))?
            {
                Handshake::Finished(fingerprint) => {
                    self.plan.check_hub(self.endpoint(), fingerprint)?;
                    if self.is_falling_back {
                        self.plan.warn_of_other_keys();
                    }
                    if let State::Handshaking(connection) = std::mem::replace(&mut self.state, State::Waiting)
                    {
                        (self.state, self.deadline) = (State::Connected(connection), now + SETTLED);
                    }
                    return Ok(Some(Change::Connected));
                }
                Handshake::Unfinished if overdue && transport == Transport::Quic => {
                    return Err(LinkError::NoUdpAnswer);
                }
                Handshake::Unfinished if overdue => return Err(LinkError::NoAnswer),
                Handshake::Unfinished => {}
            },
            State::Waiting | State::Connected(_) => {}
        }
        Ok(None)
    }

    fn host(&self) -> &str {
        match &self.endpoint().address {
            Address::Network { host: Some(host), .. } => host,
            _ => "localhost",
        }
    }

    fn start(&mut self, now: Instant) -> Result<(), LinkError> {
        let port = match &self.endpoint().address {
            Address::Path(path) => {
                let connection = Connection::unix(path, (&self.registry, self.token))?;
                (self.state, self.deadline) = (State::Handshaking(connection), now + HANDSHAKE_LIMIT);
                return Ok(());
            }
            Address::Network { port, .. } => *port,
        };
        if let Ok(address) = self.host().parse::<IpAddr>() {
            self.addresses.push_back((address, port).into());
            return self.try_next_address(now);
        }
        // The name is looked up anew for each attempt.
        let name = (self.host().to_owned(), port);
        let lookup = Task::start(now, move || resolver::resolve(name));
        (self.state, self.deadline) = (State::LookingUp(lookup), now + LOOKUP_LIMIT);
        Ok(())
    }

    fn try_next_address(&mut self, now: Instant) -> Result<(), LinkError> {
        let address = self.addresses.pop_front().ok_or(LinkError::Lookup(io::ErrorKind::NotFound.into()))?;
        let (transport, host) = (self.endpoint().transport, self.host().to_owned());
        let poll = (&self.registry, self.token);
        let connection = match (transport, &self.plan.security) {
            (Transport::Quic, Some(security)) => Connection::quic(address, &mut security.quic.lock(), poll),
            (Transport::Tls, Some(security)) => {
                Connection::tcp(address, Some((security.tls.clone(), &host)), poll)
            }
            _ => Connection::tcp(address, None, poll),
        };
        (self.state, self.deadline) = (State::Handshaking(connection?), now + HANDSHAKE_LIMIT);
        Ok(())
    }

    /// Ends the connection or the attempt, and plans the next. Tells whether every endpoint has now failed.
    pub(crate) fn hang_up(&mut self, now: Instant) -> bool {
        // The kernel of a hung hub still accepts connections, which last until we give up on an answer.
        let was_settled = matches!(self.state, State::Connected(_)) && self.has_heard && now >= self.deadline;
        self.drop_connection();
        if was_settled {
            self.backoff = FIRST_BACKOFF;
        } else if self.current + 1 < self.plan.endpoints.len() {
            (self.current, self.deadline, self.is_falling_back) = (self.current + 1, now, true);
            return false;
        }
        // The jitter keeps a fleet from returning to a restarted hub all at once.
        (self.current, self.deadline) = (0, now + self.backoff.mul_f64(0.5 + fastrand::f64() / 2.0));
        self.backoff = (self.backoff * 2).min(LONGEST_BACKOFF);
        true
    }

    /// Ends the connection, and at the time `from` dials `endpoint`. If that fails, those after it follow.
    pub(crate) fn switch_to(&mut self, endpoint: &Endpoint, from: Instant) {
        self.drop_connection();
        self.current = self.plan.place_of(endpoint).unwrap_or(0);
        self.deadline = from;
    }

    fn drop_connection(&mut self) {
        self.state = State::Waiting;
        self.addresses.clear();
        (self.has_heard, self.is_falling_back) = (false, false);
    }

    /// Ends the connection, and makes no other for a long time.
    pub(crate) fn stop(&mut self) {
        self.state = State::Waiting;
        self.deadline += Duration::from_secs(u32::MAX.into());
    }

    /// Lends the connection, if there is one. Call it on every turn, since QUIC acknowledges here too.
    pub(crate) fn write<T>(&mut self, write: impl FnOnce(&mut dyn Sink) -> T) -> Option<T> {
        let State::Connected(connection) = &mut self.state else { return None };
        Some(connection.write((&self.registry, self.token), write))
    }

    /// Stops or resumes reading a reliable channel, which on a stream transport is the whole connection.
    pub(crate) fn pause(&mut self, channel: Channel, paused: bool) {
        if let State::Connected(connection) = &mut self.state {
            connection.pause(channel, paused);
        }
    }

    /// Whether the hub has finished every reliable stream, and so has read all that we sent on them.
    pub(crate) fn lanes_are_finished(&self) -> bool {
        !matches!(&self.state, State::Connected(connection) if !connection.lanes_are_finished())
    }
}
