//! The bare relay for QUIC. It passes each datagram on whole, so its traffic is packed as the load's is.

use std::net::{SocketAddr, UdpSocket};
use std::sync::Arc;
use std::time::{Duration, Instant};

use foldhash::HashMap;
use mio::{Events, Poll, Token};
use slab::Slab;

use super::Routes;
use crate::net::identity::Identity;
use crate::net::{Alarm, MIN_PACKET_BYTES, Packets, Quic, Timers, Touched, Udp, quic_config};
use crate::{Result, wire};

const SOCKET: Token = Token(0);
const TRAINS_PER_READ: usize = 32;
/// Timers may be this late, so that most ride on a wake-up that a packet has caused.
const TIMER_SLACK: Duration = Duration::from_millis(3);
const LONG_HEADER: u8 = 0x80;

struct Relay {
    socket: Arc<Udp>,
    config: quiche::Config,
    peers: Slab<(SocketAddr, Quic)>,
    /// The load gives each connection a socket of its own, so no header needs to be read.
    keys: HashMap<SocketAddr, usize>,
    routes: Routes,
    /// Peers that were given frames go first, so that no frame waits behind an acknowledgement.
    readers: Touched,
    others: Touched,
    timers: Timers,
    packets: Packets,
}

pub fn serve(address: SocketAddr) -> Result {
    let socket = Udp::new(UdpSocket::bind(address)?.into())?;
    let (mut poll, mut events) = (Poll::new()?, Events::with_capacity(2));
    socket.register(poll.registry(), SOCKET)?;
    let (mut alarm, mut receiver) = (Alarm::new(poll.registry())?, Udp::receiver(TRAINS_PER_READ));
    let mut relay = Relay {
        socket: socket.clone(),
        config: quic_config(&Identity::generate()?, address.ip())?,
        peers: Slab::new(),
        keys: HashMap::default(),
        routes: Routes::default(),
        readers: Touched::default(),
        others: Touched::default(),
        timers: Timers::default(),
        packets: Packets::default(),
    };
    let mut is_readable = false;
    loop {
        if !is_readable {
            relay.timers.next_wake().map_or(Ok(()), |due| alarm.ring_by(due + TIMER_SLACK))?;
            poll.poll(&mut events, None)?;
            is_readable = events.iter().any(|event| event.token() == SOCKET);
        }
        let now = Instant::now();
        if is_readable {
            is_readable = socket.receive(&mut receiver, |packet, path| relay.receive(packet, path, now))?;
        }
        relay.expire(now);
        relay.flush();
    }
}

impl Relay {
    fn receive(&mut self, packet: &mut [u8], path: quiche::RecvInfo, now: Instant) {
        let Some(key) = self.keys.get(&path.from).copied().or_else(|| self.accept(packet, path)) else {
            return;
        };
        let (_, peer) = &mut self.peers[key];
        peer.receive(packet, path, now);
        let outcome = peer.read_control(|bytes, out| {
            let mut used = 0;
            while let Some(message) = wire::first_message(&bytes[used..]) {
                self.routes.answer(key, message, out);
                used += message.len();
            }
            Ok(used)
        });
        if outcome.is_err() || peer.has_ended() {
            self.keys.remove(&self.peers.remove(key).0);
            return self.routes.forget(key);
        }
        self.others.add(key);
        while let Some(datagram) = self.peers[key].1.next_datagram() {
            let readers = self.routes.readers(key);
            for (&reader, copy) in readers.iter().zip(std::iter::repeat_n(datagram, readers.len())) {
                self.peers[reader].1.send_datagram(copy);
                self.readers.add(reader);
            }
        }
    }

    fn accept(&mut self, packet: &[u8], path: quiche::RecvInfo) -> Option<usize> {
        if packet.len() < MIN_PACKET_BYTES || packet[0] & LONG_HEADER == 0 {
            return None;
        }
        let id = fastrand::u128(..).to_le_bytes().to_vec().into();
        let connection = quiche::accept(&id, None, path.to, path.from, &mut self.config).ok()?;
        let key = self.peers.insert((path.from, Quic::new(connection, self.socket.clone())));
        self.keys.insert(path.from, key);
        Some(key)
    }

    fn expire(&mut self, now: Instant) {
        while let Some(key) = self.timers.pop_due(now) {
            if let Some((_, peer)) = self.peers.get_mut(key) {
                peer.handle_timeout(now);
                self.others.add(key);
            }
        }
    }

    fn flush(&mut self) {
        for key in self.readers.drain().chain(self.others.drain()) {
            if let Some((_, peer)) = self.peers.get_mut(key) {
                peer.transmit(&mut self.packets);
                self.timers.set(key, peer.next_wake());
            }
        }
        self.packets.flush();
    }
}
