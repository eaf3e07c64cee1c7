//! The I/O loop of QUIC: one socket, all its connections, and only those with work are touched.

use std::collections::HashMap;
use std::io;
use std::net::SocketAddr;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Instant;

use mio::{Events, Poll, Token};
use quiche::RecvInfo;
use slab::Slab;

use super::batch::{Entry, Intake};
use super::handshake_turns::HandshakeTurns;
use super::quic_admission::{Admission, ID_BYTES, LocalId, Verdict};
use super::quic_backlog::{Backlog, Stage, Waiting};
use super::quic_port::QuicPort;
use super::quic_reset::Resets;
use super::quic_timers::Timers;
use super::sweep::Sweep;
use super::{HANDSHAKE_LIMIT, PeerId, PeerInfo, Port, Server, count};
use crate::base::{Throttle, clock};
use crate::can::socket::dropped_so_far;
use crate::net::blocks::Expander;
use crate::net::quic::QuicConnection;
use crate::net::trust::Identity;
use crate::net::udp::Udp;
use crate::net::{LinkError, Packets, Transport, canonical, mmsg};

const SOCKET: Token = Token(0);
const TIMERS: Token = Token(1);
const HALT: Token = Token(2);
const LONG_HEADER: u8 = 0x80;

struct Member {
    port: Arc<QuicPort>,
    id: LocalId,
    origin: SocketAddr,
    accepted_at: Instant,
    /// Given once the handshake is over and the router has been told.
    peer: Option<PeerId>,
    expander: Expander,
    /// Whether it is in the loop's `touched`.
    is_touched: bool,
    end: Option<LinkError>,
}

pub(super) struct QuicLoop {
    server: Arc<Server>,
    socket: Arc<Udp>,
    poll: Poll,
    admission: Admission,
    intake: Intake,
    packets: Packets,
    timers: Arc<Timers>,
    members: Slab<Member>,
    by_id: HashMap<LocalId, usize, foldhash::fast::RandomState>,
    /// Members that may have something to send, or may have ended.
    touched: Vec<usize>,
    handshakes: usize,
    backlog: Backlog,
    turns: HandshakeTurns,
    sweep: Sweep,
    /// Packets that the kernel had dropped on receipt, at the last look.
    dropped: u32,
    warnings: Throttle,
}

impl QuicLoop {
    pub(super) fn new(
        socket: Arc<Udp>,
        config: quiche::Config,
        identity: &Identity,
        server: Arc<Server>,
    ) -> io::Result<Self> {
        let (poll, now) = (Poll::new()?, Instant::now());
        socket.register(poll.registry(), SOCKET)?;
        server.halt.register(poll.registry(), HALT)?;
        Ok(Self {
            timers: Timers::new(poll.registry(), TIMERS)?,
            admission: Admission::new(config, Resets::new(identity, socket.local(), now)?, now)?,
            intake: Intake::new(server.destination.clone()),
            packets: Packets::default(),
            members: Slab::new(),
            by_id: HashMap::default(),
            touched: Vec::new(),
            handshakes: 0,
            backlog: Backlog::default(),
            turns: HandshakeTurns::default(),
            sweep: Sweep::new(now),
            dropped: 0,
            warnings: Throttle::default(),
            server,
            socket,
            poll,
        })
    }

    pub(super) fn run(mut self) -> io::Result<()> {
        let (socket, mut receiver) = (self.socket.clone(), Udp::receiver(mmsg::MAX_MESSAGES));
        let (mut events, mut readable) = (Events::with_capacity(4), true);
        while !self.server.halt.is_raised() {
            if !readable {
                readable = !self.backlog.is_empty() || self.sleep(&mut events)?;
            }
            let now = Instant::now();
            self.intake.wake(clock::now());
            if readable {
                // An unconnected UDP socket has no lasting errors.
                let handle = |packet: &mut [u8], path| self.sort_packet(packet, path, now);
                readable = socket.receive(&mut receiver, handle).unwrap_or(false);
            }
            // Frames first; acknowledgements and timers can wait for them.
            self.intake.submit();
            self.run_timers(now);
            self.finish_touched(now);
            self.serve_backlog(readable);
        }
        for (_, member) in &self.members {
            member.port.state.lock().connection.close("the hub is stopping", &mut self.packets);
        }
        self.packets.flush();
        Ok(())
    }

    /// Tells whether the socket became readable.
    fn sleep(&mut self, events: &mut Events) -> io::Result<bool> {
        self.timers.arm((!self.members.is_empty()).then_some(self.sweep.next_wake()))?;
        clock::poll(&mut self.poll, events, None)?;
        Ok(events.iter().any(|event| event.token() == SOCKET))
    }

    /// Handles a packet of a peer's at once, and sets aside one that calls for the work of a handshake.
    fn sort_packet(&mut self, packet: &mut [u8], path: RecvInfo, now: Instant) {
        match self.find_member(packet) {
            Some(key) if self.members[key].peer.is_some() => self.receive(key, packet, path, now),
            Some(_) => self.backlog.push(Stage::Begun, packet, path, now),
            None if has_long_header(packet) => self.backlog.push(Stage::Stranger, packet, path, now),
            None => {
                let out = (&self.socket, &mut self.packets);
                let answer = |id: &LocalId| self.admission.resets.answer((id, packet.len()), path, out, now);
                if short_header_id(packet).is_some_and(answer) {
                    count(&self.server.counters.quic_resets);
                }
            }
        }
    }

    fn serve_backlog(&mut self, frames_wait: bool) {
        if self.backlog.is_empty() {
            return;
        }
        let mut now = Instant::now();
        let Some(until) = self.turns.begin(frames_wait, now) else { return };
        while now < until
            && let Some(Waiting { mut packet, path, .. }) = self.backlog.pop(now)
        {
            if let Some(key) = self.find_member(&mut packet).or_else(|| self.admit(&mut packet, path, now)) {
                self.receive(key, &mut packet, path, now);
            }
            now = Instant::now();
        }
        self.server.counters.shed_packets.fetch_add(self.backlog.take_dropped(), Ordering::Relaxed);
        self.intake.submit();
        self.finish_touched(now);
    }

    fn receive(&mut self, key: usize, packet: &mut [u8], path: RecvInfo, now: Instant) {
        let member = &mut self.members[key];
        let genuine = member.port.state.lock().connection.receive(packet, path, now);
        if !genuine && member.peer.is_none() && member.accepted_at == now {
            member.end.get_or_insert(LinkError::Closed);
        }
        self.read(key);
    }

    fn find_member(&self, packet: &mut [u8]) -> Option<usize> {
        if !has_long_header(packet) {
            return self.by_id.get(short_header_id(packet)?).copied();
        }
        let header = quiche::Header::from_slice(packet, ID_BYTES).ok()?;
        let ours = LocalId::try_from(&header.dcid[..]).ok().and_then(|id| self.by_id.get(&id));
        ours.or_else(|| self.by_id.get(&self.admission.derive_id(&header.dcid))).copied()
    }

    /// Makes a member of a stranger, if its packet starts a connection.
    fn admit(&mut self, packet: &mut [u8], path: RecvInfo, now: Instant) -> Option<usize> {
        let length = packet.len();
        let header = quiche::Header::from_slice(packet, ID_BYTES).ok().filter(|_| has_long_header(packet))?;
        match self.admission.consider(
            (&header, length),
            path,
            self.handshakes,
            (&self.socket, &mut self.packets),
            now,
        ) {
            Verdict::Accept(id, quic) => {
                let place = self.members.vacant_entry();
                let connection = QuicConnection::new(*quic, self.socket.clone(), now);
                let (key, origin) = (place.key(), canonical(path.from));
                let port = QuicPort::new(connection, self.timers.clone(), key, self.server.counters.clone());
                place.insert(Member {
                    port,
                    id,
                    origin,
                    accepted_at: now,
                    peer: None,
                    expander: Expander::default(),
                    is_touched: false,
                    end: None,
                });
                self.by_id.insert(id, key);
                self.handshakes += 1;
                Some(key)
            }
            Verdict::ProveAddress => {
                count(&self.server.counters.quic_retries);
                None
            }
            Verdict::Ignore => None,
        }
    }

    /// Passes on what a connection has for the router.
    fn read(&mut self, key: usize) {
        let member = &mut self.members[key];
        if !std::mem::replace(&mut member.is_touched, true) {
            self.touched.push(key);
        }
        let mut state = member.port.state.lock();
        state.must_read = false;
        if member.end.is_none() && member.peer.is_none() && state.connection.is_established() {
            match state.connection.fingerprint() {
                Ok(fingerprint) => {
                    let info = PeerInfo {
                        transport: Transport::Quic,
                        fingerprint: Some(fingerprint),
                        origin: Some(member.origin),
                    };
                    let peer = *member.peer.insert(self.server.new_peer_id());
                    self.intake
                        .push(peer, Entry::Connected(Box::new((info, Port::Quic(member.port.clone())))));
                    self.handshakes -= 1;
                }
                Err(error) => member.end = Some(error),
            }
        }
        if member.end.is_some() {
            return;
        }
        let result = state.connection.read(self.intake.inbound());
        let result = member.expander.expand(self.intake.inbound()).map_err(LinkError::from).and(result);
        let listener = member.peer.filter(|_| state.closing.is_none());
        self.intake.claim(listener);
        match (result, listener) {
            (Ok(()), Some(peer)) if state.connection.take_starved() => {
                self.intake.push(peer, Entry::Writable)
            }
            (Err(LinkError::Oversized(_)), Some(peer)) => self.intake.push(peer, Entry::Oversized),
            (Ok(()) | Err(LinkError::Oversized(_)), _) => {}
            (Err(error), _) => member.end = Some(error),
        }
        drop(state);
        self.intake.submit_if_full();
    }

    fn run_timers(&mut self, now: Instant) {
        while let Some((due, key)) = self.timers.pop_due(now) {
            let Some(member) = self.members.get(key) else { continue };
            let mut state = member.port.state.lock();
            if member.port.is_due(&mut state, due, now) {
                state.connection.handle_timeout(now);
                drop(state);
                self.read(key);
            }
        }
        if let Some(keys) = self.sweep.step(self.members.capacity(), self.members.len(), now) {
            self.visit(keys, now);
        }
    }

    fn visit(&mut self, keys: Range<usize>, now: Instant) {
        for key in keys {
            let Some(member) = self.members.get_mut(key) else { continue };
            let mut state = member.port.state.lock();
            state.connection.handle_tick(&mut self.packets);
            member.port.schedule(&mut state, now);
            drop(state);
            if member.peer.is_none() && now >= member.accepted_at + HANDSHAKE_LIMIT {
                member.end.get_or_insert(LinkError::Silent);
                self.read(key);
            }
        }
        let unsent = self.socket.unsent.swap(0, Ordering::Relaxed);
        self.server.counters.unsent_packets.fetch_add(unsent, Ordering::Relaxed);
        let total = dropped_so_far(&self.socket).unwrap_or(self.dropped);
        let dropped = total.wrapping_sub(std::mem::replace(&mut self.dropped, total));
        self.server.counters.dropped_packets.fetch_add(dropped.into(), Ordering::Relaxed);
    }

    fn finish_touched(&mut self, now: Instant) {
        while let Some(key) = self.touched.pop() {
            let member = &mut self.members[key];
            member.is_touched = false;
            let mut state = member.port.state.lock();
            state.send_last_messages(&mut self.packets);
            let closed = state.closing.take_if(|closing| now >= closing.deadline);
            if member.end.is_none() && closed.is_none() {
                state.connection.transmit(&mut self.packets);
                member.port.schedule(&mut state, now);
                continue;
            }
            state.connection.close(closed.as_ref().map_or("", |closing| &closing.reason), &mut self.packets);
            drop(state);
            self.remove(key);
        }
        self.packets.flush();
        self.intake.submit();
    }

    fn remove(&mut self, key: usize) {
        let member = self.members.remove(key);
        self.by_id.remove(&member.id);
        let error = member.end.unwrap_or(LinkError::Closed);
        if let Some(peer) = member.peer {
            return self.intake.push(peer, Entry::Closed(Box::new(error)));
        }
        self.handshakes -= 1;
        count(&self.server.counters.failed_handshakes);
        if matches!(error, LinkError::ClosedWith(_) | LinkError::Lacks(_)) {
            self.warnings.warn(
                clock::now(),
                format_args!("the QUIC handshake with {} failed: {error}", member.origin),
            );
        }
    }
}

fn has_long_header(packet: &[u8]) -> bool {
    packet.first().is_some_and(|first| first & LONG_HEADER != 0)
}

fn short_header_id(packet: &[u8]) -> Option<&LocalId> {
    packet.get(1..)?.first_chunk()
}
