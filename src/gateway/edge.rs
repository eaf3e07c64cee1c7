//! What the gateway asks of an edge, and what it lends one.
//!
//! Each kind of edge has a `Config`, which is one section of the file and offers:
//!
//! - `check(&self, folder: &Path) -> Result<(), KeyError>`: finds what serde cannot, and changes nothing.
//! - `start(&self, setup: &Setup) -> Result<impl Edge, KeyError>`: binds its sockets and joins the bus.

use std::ops::RangeInclusive;
use std::path::{Path, PathBuf};
use std::rc::Rc;
use std::time::Instant;

use mio::{Registry, Token};

use super::Counters;
use super::bus::TopicBus;
use crate::client::{BusName, OpenOptions, Options, RemoteBus, Session};
use crate::net::places;

/// The low bits of a token are the edge's own, and the rest say which edge.
const SLOT_BITS: u32 = 20;
/// Clear of the slots of an edge's own connections.
const HUB_SLOT: usize = 999_998;

/// One protocol's side of the bus. All edges share one thread.
pub(crate) trait Edge {
    /// Does a bounded amount of work, a millisecond or so, and never blocks.
    ///
    /// It is called once at the start, and then when a socket is in `ready`, something has arrived at one
    /// of the edge's ports, or `next_wake` has come. None of these is repeated, so an edge that leaves work
    /// undone asks for another turn through `next_wake`.
    fn turn(&mut self, now: Instant, ready: &[Ready]);

    /// When to have a turn even if nothing happens, by `base::clock`. A time that has passed means at once.
    fn next_wake(&self) -> Option<Instant>;

    /// Gives every counter, always the same ones in the same order.
    fn report(&self, counters: &mut Counters);

    /// Says goodbye to peers, as far as that takes no waiting. No turn follows.
    fn stop(&mut self, _now: Instant) {}
}

/// A socket that has become ready. As always with mio, it is not named again until it would have blocked.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Ready {
    /// The edge's own number for the socket.
    pub(crate) slot: usize,
    /// Also set when the socket has closed or failed, which a read will reveal.
    pub(crate) readable: bool,
    pub(crate) writable: bool,
}

impl Ready {
    /// Which edge an event is for, and what it says.
    pub(super) fn from_event(event: &mio::event::Event) -> (usize, Self) {
        let (Token(token), failed) = (event.token(), event.is_error() || event.is_read_closed());
        let ready = Self {
            slot: token & ((1 << SLOT_BITS) - 1),
            readable: event.is_readable() || failed,
            writable: event.is_writable() || failed,
        };
        (token >> SLOT_BITS, ready)
    }
}

/// An edge's share of the gateway's poll. The edge numbers its sockets as it likes, below a million.
#[derive(Clone)]
pub(crate) struct Poller {
    registry: Rc<Registry>,
    edge: usize,
}

impl Poller {
    pub(super) fn new(registry: Rc<Registry>, edge: usize) -> Self {
        Self { registry, edge }
    }

    pub(crate) fn registry(&self) -> &Registry {
        &self.registry
    }

    pub(crate) fn token(&self, slot: usize) -> Token {
        Token(self.edge << SLOT_BITS | slot)
    }
}

/// What an edge starts from. It keeps clones of what it needs.
pub(crate) struct Setup<'a> {
    /// Gives the edge its ports.
    pub(crate) bus: TopicBus,
    pub(crate) poller: Poller,
    /// What the configuration's paths are relative to.
    pub(crate) folder: &'a Path,
    pub(crate) now: Instant,
    pub(super) hub: &'a Options,
    /// As configured.
    pub(super) state_dir: Option<&'a Path>,
}

impl Setup<'_> {
    /// A bus of the configured hub, which shows the connection as `label`. Its news earns the edge a turn.
    pub(crate) fn remote_bus(
        &self,
        label: &str,
        bus: BusName,
        options: OpenOptions,
    ) -> Result<RemoteBus, KeyError> {
        let session =
            Session::new(self.hub.clone().label(label)).map_err(|error| KeyError::new("connect", error))?;
        session
            .register(self.poller.registry(), self.poller.token(HUB_SLOT))
            .map_err(|error| KeyError::new("bus", error))?;
        Ok(RemoteBus::new(session, bus.into(), options))
    }

    /// The folder for lasting state, created if need be.
    pub(crate) fn state_dir(&self) -> Result<PathBuf, KeyError> {
        places::state_dir(self.state_dir).map_err(|error| KeyError::new("state_dir", error))
    }
}

/// What is wrong with a key of an edge's section. The gateway adds the file and the line.
#[derive(Debug)]
pub(crate) struct KeyError {
    pub(crate) key: &'static str,
    /// The cause and the remedy, and never a secret.
    pub(crate) problem: String,
}

impl KeyError {
    pub(crate) fn new(key: &'static str, problem: impl std::fmt::Display) -> Self {
        Self { key, problem: problem.to_string() }
    }

    /// Passes `value` on if it is in `range`.
    pub(crate) fn unless_within(
        key: &'static str,
        value: u32,
        range: RangeInclusive<u32>,
    ) -> Result<u32, Self> {
        let complain = || Self::new(key, format_args!("must be from {} to {}", range.start(), range.end()));
        range.contains(&value).then_some(value).ok_or_else(complain)
    }
}
