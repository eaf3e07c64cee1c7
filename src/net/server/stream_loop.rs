//! The I/O loop of unix, TCP and TLS: a thread that reads a listener's connections, or just one.

use std::collections::VecDeque;
use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use mio::{Events, Poll, Registry, Token};
use slab::Slab;

use super::batch::{Entry, Intake};
use super::handshake_turns::HandshakeTurns;
use super::stream_port::{StreamPort, StreamState};
use super::sweep::Sweep;
use super::{HANDSHAKE_LIMIT, MAX_HANDSHAKES, PeerId, PeerInfo, Port, Server, count};
use crate::base::{Throttle, clock};
use crate::net::blocks::Expander;
use crate::net::framed::FramedStream;
use crate::net::{LinkError, Listener, Stream, Transport};

const HALT: Token = Token(usize::MAX - 1);
const LISTENER: Token = Token(usize::MAX - 2);
const ACCEPTS_PER_TURN: usize = 16;
/// How long a peer that has been sent our last message may take to close its end.
const LINGER: Duration = Duration::from_secs(2);

struct Member {
    port: Arc<StreamPort>,
    accepted_at: Instant,
    /// Given once the handshake is over and the router has been told.
    peer: Option<PeerId>,
    expander: Expander,
    /// Whether it is in the loop's `ready` or `newcomers`.
    is_ready: bool,
}

pub(super) struct StreamLoop {
    server: Arc<Server>,
    poll: Poll,
    registry: Arc<Registry>,
    intake: Intake,
    transport: Transport,
    listener: Option<Listener>,
    members: Slab<Member>,
    /// Peers with something to do, in turn.
    ready: VecDeque<usize>,
    /// The same for members in a handshake.
    newcomers: VecDeque<usize>,
    /// How many of `newcomers` come before the listener. A crowd then waits in the kernel, where it costs nothing.
    before_listener: usize,
    turns: HandshakeTurns,
    /// Members in a handshake, oldest first.
    handshaking: VecDeque<usize>,
    sweep: Sweep,
    warnings: Throttle,
}

impl StreamLoop {
    pub(super) fn new(server: Arc<Server>, transport: Transport) -> io::Result<Self> {
        let poll = Poll::new()?;
        server.halt.register(poll.registry(), HALT)?;
        Ok(Self {
            registry: Arc::new(poll.registry().try_clone()?),
            poll,
            intake: Intake::new(server.destination.clone()),
            server,
            transport,
            listener: None,
            members: Slab::new(),
            ready: VecDeque::new(),
            newcomers: VecDeque::new(),
            before_listener: 0,
            turns: HandshakeTurns::default(),
            handshaking: VecDeque::new(),
            sweep: Sweep::new(clock::now()),
            warnings: Throttle::default(),
        })
    }

    pub(super) fn accepting(mut self, mut listener: Listener) -> io::Result<Self> {
        listener.register(&self.registry, LISTENER)?;
        self.listener = Some(listener);
        Ok(self)
    }

    /// Runs until the hub halts, or there is neither a listener nor a connection.
    pub(super) fn run(mut self) -> io::Result<()> {
        let mut events = Events::with_capacity(if self.listener.is_some() { 256 } else { 4 });
        while !self.server.halt.is_raised() && (self.listener.is_some() || !self.members.is_empty()) {
            let sweep = (!self.members.is_empty()).then_some(self.sweep.next_wake());
            let wake = clock::earliest([sweep, self.listener.as_ref().and_then(Listener::next_wake)]);
            let is_idle = self.ready.is_empty() && self.newcomers.is_empty();
            let timeout = if is_idle { clock::until(wake) } else { Some(Duration::ZERO) };
            clock::poll(&mut self.poll, &mut events, timeout)?;
            let now = clock::now();
            self.intake.wake(now);
            events.iter().for_each(|event| self.notice(event, now));
            for _ in 0..self.ready.len() {
                self.ready.pop_front().into_iter().for_each(|key| self.serve_once(key, now));
                self.intake.submit_if_full();
            }
            self.intake.submit();
            self.serve_newcomers(!self.ready.is_empty() || events.iter().count() == events.capacity());
            if let Some(keys) = self.sweep.step(self.members.capacity(), self.members.len(), now) {
                self.visit(keys, now);
            }
        }
        Ok(())
    }

    fn notice(&mut self, event: &mio::event::Event, now: Instant) {
        if let (LISTENER, Some(listener)) = (event.token(), &mut self.listener) {
            listener.set_ready(now);
        } else if let Some(member) = self.members.get_mut(event.token().0) {
            if event.is_read_closed() || event.is_error() {
                member.port.state.lock().connection.notice(event);
            }
            if !std::mem::replace(&mut member.is_ready, true) {
                self.queue(event.token().0);
            }
        }
    }

    fn queue(&mut self, key: usize) {
        if self.members[key].peer.is_some() { &mut self.ready } else { &mut self.newcomers }.push_back(key);
    }

    fn serve_newcomers(&mut self, frames_wait: bool) {
        if self.newcomers.is_empty() && self.listener.as_ref().and_then(Listener::next_wake).is_none() {
            return;
        }
        let mut now = clock::now();
        let Some(until) = self.turns.begin(frames_wait, now) else { return };
        if self.before_listener == 0 || self.newcomers.is_empty() {
            self.accept(now);
            self.before_listener = self.newcomers.len();
        }
        while let Some(key) = self.newcomers.pop_front() {
            self.before_listener = self.before_listener.saturating_sub(1);
            self.serve_once(key, now);
            self.intake.submit_if_full();
            now = clock::now();
            if now >= until {
                break;
            }
        }
        self.intake.submit();
    }

    fn accept(&mut self, now: Instant) {
        for _ in 0..ACCEPTS_PER_TURN {
            let Some(listener) = &mut self.listener else { return };
            let Some(stream) = listener.accept(now) else {
                self.server.counters.failed_accepts.fetch_add(listener.take_failures(), Ordering::Relaxed);
                return;
            };
            self.assign(stream, now);
        }
    }

    /// Gives a connection a loop of its own while threads are to be had, and this one after that.
    fn assign(&mut self, stream: Stream, now: Instant) {
        let server = self.server.clone();
        let take = |spare: usize| spare.checked_sub(1);
        if server.spare_threads.fetch_update(Ordering::Relaxed, Ordering::Relaxed, take).is_err() {
            return self.adopt(stream, now);
        }
        let (hand_over, receive) = crossbeam_channel::bounded(1);
        let started = Self::new(server.clone(), self.transport).and_then(|mut own| {
            self.server.threads.spawn("connection", move || {
                receive.recv().into_iter().for_each(|stream| own.adopt(stream, now));
                let result = own.run();
                server.spare_threads.fetch_add(1, Ordering::Relaxed);
                result
            })
        });
        if started.is_err() {
            self.server.spare_threads.fetch_add(1, Ordering::Relaxed);
        }
        // A thread that could not start has dropped its end, and the connection comes back.
        if let Err(refused) = hand_over.send(stream) {
            self.adopt(refused.into_inner(), now);
        }
    }

    fn adopt(&mut self, stream: Stream, now: Instant) {
        if self.handshaking.len() >= MAX_HANDSHAKES {
            self.remove(self.handshaking[0], LinkError::NoAnswer, now);
        }
        let place = self.members.vacant_entry();
        let (connection, counters) = (FramedStream::new(stream), self.server.counters.clone());
        let port = StreamPort::new(connection, self.registry.clone(), Token(place.key()), counters);
        self.newcomers.push_back(place.key());
        self.handshaking.push_back(place.key());
        place.insert(Member {
            port,
            accepted_at: now,
            peer: None,
            expander: Expander::default(),
            is_ready: true,
        });
    }

    fn serve_once(&mut self, key: usize, now: Instant) {
        match self.serve(key, now) {
            Ok(true) => self.queue(key),
            Ok(false) => self.members[key].is_ready = false,
            Err(error) => self.remove(key, error, now),
        }
    }

    /// Finishes a blocked write and reads once. Tells whether there is more to read.
    fn serve(&mut self, key: usize, now: Instant) -> Result<bool, LinkError> {
        let member = &mut self.members[key];
        let mut state = member.port.state.lock();
        let was_blocked = state.connection.is_blocked();
        if was_blocked {
            state.connection.write_leftovers();
        }
        if state.closes_by.is_some() {
            return linger(&mut state, &self.registry, Token(key), now);
        }
        let connection = &mut state.connection;
        let result = connection.read(self.intake.inbound());
        let result = member.expander.expand(self.intake.inbound()).map_err(LinkError::from).and(result);
        if member.peer.is_none() && !connection.stream.is_handshaking() {
            let info = PeerInfo {
                transport: self.transport,
                fingerprint: connection.stream.fingerprint(),
                origin: connection.stream.peer(),
            };
            // TLS admits nobody without a certificate, and a peer without a fingerprint would be fully trusted.
            if info.fingerprint.is_some() == self.transport.is_encrypted() {
                let peer = *member.peer.insert(self.server.new_peer_id());
                self.intake.push(peer, Entry::Connected(Box::new((info, Port::Stream(member.port.clone())))));
                self.handshaking.retain(|other| *other != key);
            }
        }
        self.intake.claim(member.peer);
        connection.watch(&self.registry, Token(key))?;
        let Some(peer) = member.peer else { return result };
        if was_blocked && !connection.is_blocked() {
            self.intake.push(peer, Entry::Writable);
        }
        match result {
            Err(LinkError::Oversized(_)) => {
                self.intake.push(peer, Entry::Oversized);
                Ok(false)
            }
            result => result,
        }
    }

    fn remove(&mut self, key: usize, error: LinkError, now: Instant) {
        let member = self.members.remove(key);
        if member.is_ready {
            self.ready.retain(|other| *other != key);
            self.newcomers.retain(|other| *other != key);
        }
        let mut state = member.port.state.lock();
        if matches!(error, LinkError::Silent) {
            state.connection.abandon();
        }
        state.connection.retire(&self.registry);
        if let Some(peer) = member.peer {
            return self.intake.push(peer, Entry::Closed(Box::new(error)));
        }
        self.handshaking.retain(|other| *other != key);
        count(&self.server.counters.failed_handshakes);
        if let (Some(origin), LinkError::Tls(cause)) = (state.connection.stream.peer(), error) {
            self.warnings.warn(now, format_args!("the TLS handshake with {origin} failed: {cause}"));
        }
    }

    fn visit(&mut self, keys: Range<usize>, now: Instant) {
        let is_over = |member: &Member| {
            let state = member.port.state.lock();
            let deadline = if member.peer.is_none() {
                Some(member.accepted_at + HANDSHAKE_LIMIT)
            } else {
                state.closes_by
            };
            deadline.is_some_and(|deadline| now >= deadline) || state.connection.has_vanished()
        };
        for key in keys {
            if self.members.get(key).is_some_and(is_over) {
                self.remove(key, LinkError::Silent, now);
            }
        }
        self.intake.submit();
    }
}

/// Sees the last message out, then waits a little for the peer to close.
fn linger(
    state: &mut StreamState,
    registry: &Registry,
    token: Token,
    now: Instant,
) -> Result<bool, LinkError> {
    if state.connection.finish() {
        state.closes_by = state.closes_by.min(Some(now + LINGER));
    }
    state.connection.watch(registry, token)?;
    if state.connection.discard_input() { Err(LinkError::Closed) } else { Ok(false) }
}
