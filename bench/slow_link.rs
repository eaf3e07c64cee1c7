//! A UDP relay on loopback that stands in for a cellular link, and counts what a carrier would charge.

use std::collections::VecDeque;
use std::io;
use std::net::{Ipv4Addr, SocketAddr};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use mio::net::UdpSocket;
use mio::{Events, Interest, Poll, Token};

use crate::Result;
use crate::endpoint::{Address, Endpoint, Transport};

/// Of IPv4 and UDP.
const HEADER_BYTES: usize = 28;
/// A packet that would wait longer than this for its turn is dropped, as by a modem's full buffer.
const QUEUE_LIMIT: Duration = Duration::from_millis(250);
const STOP_POLL: Duration = Duration::from_millis(50);

/// What the link does to each direction.
#[derive(Clone, Copy)]
pub struct Conditions {
    pub round_trip: Duration,
    /// The share of packets that vanish.
    pub loss: f64,
    /// In bit/s, headers included.
    pub rate: u32,
}

impl Conditions {
    pub const CELLULAR: Self = Self { round_trip: Duration::from_millis(80), loss: 0.02, rate: 2_000_000 };
}

/// Forwards to a QUIC listener until dropped. All its peers share the rate. It passes on no ICMP error, so a
/// hub that is killed just falls silent.
pub struct SlowLink {
    /// What to connect to instead of the hub.
    pub endpoint: Endpoint,
    shared: Arc<Shared>,
    thread: Option<JoinHandle<()>>,
}

#[derive(Default)]
struct Shared {
    bytes: AtomicU64,
    is_stopped: AtomicBool,
}

impl SlowLink {
    pub fn new(hub: &Endpoint, conditions: Conditions) -> Result<Self> {
        let (Transport::Quic, &Address::Network(hub)) = (hub.transport, &hub.address) else {
            return Err("the slow link carries only QUIC".into());
        };
        let (poll, shared) = (Poll::new()?, Arc::<Shared>::default());
        let front = bind(&poll, (Ipv4Addr::LOCALHOST, 0).into())?;
        let endpoint =
            Endpoint { transport: Transport::Quic, address: Address::Network(front.local_addr()?) };
        let [up, down] = [1, 2].map(|seed| Direction::new(conditions, seed));
        let relay = Relay { poll, front, hub, peers: Vec::new(), up, down, shared: shared.clone() };
        let run =
            move || relay.run().unwrap_or_else(|error| eprintln!("bench: the slow link failed: {error}"));
        Ok(Self { endpoint, shared, thread: Some(std::thread::spawn(run)) })
    }

    /// All that was sent into it so far, both ways, with IP and UDP headers. Lost packets count too.
    pub fn bytes(&self) -> u64 {
        self.shared.bytes.load(Ordering::Relaxed)
    }
}

impl Drop for SlowLink {
    fn drop(&mut self) {
        self.shared.is_stopped.store(true, Ordering::Relaxed);
        let _ = self.thread.take().map(JoinHandle::join);
    }
}

fn bind(poll: &Poll, address: SocketAddr) -> io::Result<UdpSocket> {
    let mut socket = UdpSocket::bind(address)?;
    poll.registry().register(&mut socket, Token(0), Interest::READABLE)?;
    Ok(socket)
}

struct Packet {
    due: Instant,
    peer: usize,
    bytes: Vec<u8>,
}

struct Direction {
    conditions: Conditions,
    random: fastrand::Rng,
    busy_until: Instant,
    packets: VecDeque<Packet>,
}

impl Direction {
    fn new(conditions: Conditions, seed: u64) -> Self {
        let random = fastrand::Rng::with_seed(seed);
        Self { conditions, random, busy_until: Instant::now(), packets: VecDeque::new() }
    }

    fn admit(&mut self, peer: usize, bytes: &[u8], shared: &Shared) {
        let (size, now) = (bytes.len() + HEADER_BYTES, Instant::now());
        shared.bytes.fetch_add(size as u64, Ordering::Relaxed);
        if self.busy_until > now + QUEUE_LIMIT {
            return;
        }
        self.busy_until =
            self.busy_until.max(now) + Duration::from_secs(8 * size as u64) / self.conditions.rate;
        if self.random.f64() >= self.conditions.loss {
            let due = self.busy_until + self.conditions.round_trip / 2;
            self.packets.push_back(Packet { due, peer, bytes: bytes.to_vec() });
        }
    }

    fn pop_due(&mut self) -> Option<Packet> {
        self.packets.front().filter(|packet| packet.due <= Instant::now())?;
        self.packets.pop_front()
    }
}

struct Relay {
    poll: Poll,
    front: UdpSocket,
    hub: SocketAddr,
    /// Each with a socket of its own towards the hub.
    peers: Vec<(SocketAddr, UdpSocket)>,
    up: Direction,
    down: Direction,
    shared: Arc<Shared>,
}

impl Relay {
    fn run(mut self) -> io::Result<()> {
        let (mut events, mut buffer) = (Events::with_capacity(8), vec![0; 1 << 16]);
        while !self.shared.is_stopped.load(Ordering::Relaxed) {
            while let Ok((length, from)) = self.front.recv_from(&mut buffer) {
                let peer = self.peer(from)?;
                self.up.admit(peer, &buffer[..length], &self.shared);
            }
            for (peer, (_, socket)) in self.peers.iter().enumerate() {
                while let Ok(length) = socket.recv(&mut buffer) {
                    self.down.admit(peer, &buffer[..length], &self.shared);
                }
            }
            // A packet that the kernel refuses is one more loss.
            while let Some(packet) = self.up.pop_due() {
                let _ = self.peers[packet.peer].1.send_to(&packet.bytes, self.hub);
            }
            while let Some(packet) = self.down.pop_due() {
                let _ = self.front.send_to(&packet.bytes, self.peers[packet.peer].0);
            }
            let next = [&self.up, &self.down].into_iter().filter_map(|way| way.packets.front());
            let wait = next.map(|packet| packet.due.saturating_duration_since(Instant::now())).min();
            match self.poll.poll(&mut events, wait.or(Some(STOP_POLL))) {
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                result => result?,
            }
        }
        Ok(())
    }

    fn peer(&mut self, address: SocketAddr) -> io::Result<usize> {
        if let Some(known) = self.peers.iter().position(|(known, _)| *known == address) {
            return Ok(known);
        }
        let any = if self.hub.is_ipv4() { "0.0.0.0:0" } else { "[::]:0" };
        self.peers.push((address, bind(&self.poll, any.parse().map_err(io::Error::other)?)?));
        Ok(self.peers.len() - 1)
    }
}
