//! Relays on loopback that stand in for a bad network.

use std::io::{Read, Write};
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream, UdpSocket};
use std::os::fd::AsFd;
use std::sync::Arc;
use std::time::{Duration, Instant};

use nix::poll::{PollFd, PollFlags, poll};
use parking_lot::Mutex;

use super::Hub;

const TICK: Duration = Duration::from_millis(2);
/// Of UDP packets that are being held back.
const MAX_HELD_PACKETS: usize = 100_000;

/// What a relay does to traffic. Only `hold_*` and `cuts` apply to streams.
#[derive(Clone, Copy, Default)]
pub struct Weather {
    /// The share of packets that vanish, each way.
    pub loss: f64,
    /// The share of packets that later ones overtake.
    pub reordering: f64,
    pub delay: Duration,
    /// Larger packets vanish.
    pub max_packet: Option<usize>,
    /// Traffic waits in the relay, and goes on when this is cleared.
    pub hold_to_hub: bool,
    pub hold_from_hub: bool,
    /// Each increase moves UDP to a new source port, as a NAT may, and resets every stream.
    pub cuts: u32,
}

/// Forwards to one listener of a hub until dropped.
pub struct Relay {
    /// What to connect to instead of the hub.
    pub url: String,
    /// `None` ends the threads.
    weather: Arc<Mutex<Option<Weather>>>,
}

impl Relay {
    pub fn new(hub: &Hub, scheme: &str, weather: Weather) -> Self {
        let (target, weather) = (hub.address(scheme), Arc::new(Mutex::new(Some(weather))));
        let shared = weather.clone();
        let address = if scheme == "quic" {
            let socket = udp_socket();
            let address = socket.local_addr().unwrap();
            std::thread::spawn(move || relay_packets(&socket, target, &shared));
            address
        } else {
            let listener = TcpListener::bind("127.0.0.1:0").unwrap();
            let address = listener.local_addr().unwrap();
            std::thread::spawn(move || relay_streams(&listener, target, &shared));
            address
        };
        Self { url: format!("{scheme}://{address}"), weather }
    }

    pub fn change(&self, change: impl FnOnce(&mut Weather)) {
        change(self.weather.lock().as_mut().unwrap());
    }
}

impl Drop for Relay {
    fn drop(&mut self) {
        *self.weather.lock() = None;
    }
}

fn udp_socket() -> UdpSocket {
    let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
    socket.set_nonblocking(true).unwrap();
    socket2::SockRef::from(&socket).set_recv_buffer_size(4 << 20).unwrap();
    socket
}

fn wait_for_input<'a>(sockets: impl Iterator<Item = &'a (impl AsFd + 'a)>) {
    let mut watched: Vec<PollFd> =
        sockets.map(|socket| PollFd::new(socket.as_fd(), PollFlags::POLLIN)).collect();
    let _ = poll(&mut watched, TICK.as_millis() as u8);
}

struct Packet {
    due: Instant,
    client: SocketAddr,
    to_hub: bool,
    bytes: Vec<u8>,
}

fn relay_packets(front: &UdpSocket, hub: SocketAddr, shared: &Mutex<Option<Weather>>) {
    let (mut backs, mut held) = (Vec::<(SocketAddr, UdpSocket)>::new(), Vec::<Packet>::new());
    let (mut random, mut buffer, mut cuts) = (fastrand::Rng::with_seed(7), [0; 65_536], 0);
    while let Some(weather) = { *shared.lock() } {
        if std::mem::replace(&mut cuts, weather.cuts) != weather.cuts {
            backs.iter_mut().for_each(|(_, back)| *back = udp_socket());
        }
        let mut admit = |client, to_hub, bytes: &[u8]| {
            let lateness = if random.f64() < weather.reordering { 2 * TICK } else { Duration::ZERO };
            let fits =
                weather.max_packet.is_none_or(|most| bytes.len() <= most) && held.len() < MAX_HELD_PACKETS;
            if random.f64() >= weather.loss && fits {
                held.push(Packet {
                    due: Instant::now() + weather.delay + lateness,
                    client,
                    to_hub,
                    bytes: bytes.to_vec(),
                });
            }
        };
        while let Ok((length, client)) = front.recv_from(&mut buffer) {
            if backs.iter().all(|(known, _)| *known != client) {
                backs.push((client, udp_socket()));
            }
            admit(client, true, &buffer[..length]);
        }
        for (client, back) in &backs {
            while let Ok(length) = back.recv(&mut buffer) {
                admit(*client, false, &buffer[..length]);
            }
        }
        let now = Instant::now();
        let may_go = |packet: &mut Packet| {
            packet.due <= now && !if packet.to_hub { weather.hold_to_hub } else { weather.hold_from_hub }
        };
        for packet in held.extract_if(.., may_go) {
            let back = &backs.iter().find(|(known, _)| *known == packet.client).unwrap().1;
            let _ = if packet.to_hub {
                back.send_to(&packet.bytes, hub)
            } else {
                front.send_to(&packet.bytes, packet.client)
            };
        }
        wait_for_input(backs.iter().map(|(_, back)| back).chain([front]));
    }
}

fn relay_streams(listener: &TcpListener, hub: SocketAddr, shared: &Arc<Mutex<Option<Weather>>>) {
    listener.set_nonblocking(true).unwrap();
    while let Some(weather) = { *shared.lock() } {
        if let Ok((front, _)) = listener.accept()
            && let Ok(back) = TcpStream::connect(hub)
        {
            for (from, to, to_hub) in [(&front, &back, true), (&back, &front, false)] {
                let (from, to, shared) = (from.try_clone().unwrap(), to.try_clone().unwrap(), shared.clone());
                std::thread::spawn(move || pump(from, to, to_hub, weather.cuts, &shared));
            }
        }
        wait_for_input([listener].into_iter());
    }
}

fn pump(mut from: TcpStream, mut to: TcpStream, to_hub: bool, cuts: u32, shared: &Mutex<Option<Weather>>) {
    from.set_read_timeout(Some(10 * TICK)).unwrap();
    to.set_nodelay(true).unwrap();
    let (mut buffer, mut pending) = ([0; 16_384], None);
    while let Some(weather) = { shared.lock().filter(|weather| weather.cuts == cuts) } {
        match pending {
            _ if if to_hub { weather.hold_to_hub } else { weather.hold_from_hub } => std::thread::sleep(TICK),
            Some(length) if length > 0 && to.write_all(&buffer[..length]).is_ok() => pending = None,
            Some(_) => break,
            None => match from.read(&mut buffer) {
                Err(error) if error.kind() == std::io::ErrorKind::WouldBlock => {}
                result => pending = Some(result.unwrap_or(0)),
            },
        }
    }
    let _ = to.shutdown(Shutdown::Both);
}
