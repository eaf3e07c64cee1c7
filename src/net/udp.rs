//! A UDP socket that moves packets in batches, with segmentation offload both ways.

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, SocketAddrV6};
use std::ops::Range;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};

use mio::unix::SourceFd;
use nix::sys::socket::{setsockopt, sockopt};
use nix::{setsockopt_impl, sockopt_impl};
use socket2::{SockAddr, Socket};

use super::mmsg::{self, Control, Envelope, Outgoing, Receiver};

/// What one system call may carry as a single segmented datagram.
const MAX_TRAIN_BYTES: usize = 64_000;
const MAX_TRAIN_PACKETS: usize = 64;
const KERNEL_BUFFER_BYTES: usize = 4 << 20;

#[allow(unsafe_code, reason = "nix's macro declares the options that nix itself lacks")]
mod option {
    use super::{setsockopt_impl, sockopt_impl};
    sockopt_impl!(Ipv4Discovery, SetOnly, libc::IPPROTO_IP, libc::IP_MTU_DISCOVER, libc::c_int);
    sockopt_impl!(Ipv6Discovery, SetOnly, libc::IPPROTO_IPV6, libc::IPV6_MTU_DISCOVER, libc::c_int);
}

pub(crate) struct Udp {
    socket: Socket,
    local: SocketAddr,
    connected: bool,
    segments: AtomicBool,
    /// A send met the ICMP error that the next read would otherwise have met.
    refused: AtomicBool,
    /// Packets that the kernel would not take. To QUIC they are lost like any other.
    pub unsent: AtomicU64,
}

impl AsFd for Udp {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.socket.as_fd()
    }
}

impl Udp {
    /// Prepares a socket that is bound, and perhaps connected.
    pub(crate) fn new(socket: Socket) -> io::Result<Arc<Self>> {
        socket.set_nonblocking(true)?;
        let local = socket.local_addr()?.as_socket().ok_or(io::ErrorKind::InvalidInput)?;
        // On a host with several addresses, an answer must come from the one that was asked.
        match local.ip() {
            IpAddr::V4(Ipv4Addr::UNSPECIFIED) => setsockopt(&socket, sockopt::Ipv4PacketInfo, &true)?,
            IpAddr::V6(Ipv6Addr::UNSPECIFIED) => setsockopt(&socket, sockopt::Ipv6RecvPacketInfo, &true)?,
            _ => {}
        }
        // The rest only makes things faster. Packets go unfragmented, so that a probe proves its size.
        let _ = setsockopt(&socket, option::Ipv4Discovery, &libc::IP_PMTUDISC_PROBE);
        let _ = setsockopt(&socket, option::Ipv6Discovery, &libc::IPV6_PMTUDISC_PROBE);
        let _ = setsockopt(&socket, sockopt::UdpGroSegment, &true);
        let _ = setsockopt(&socket, sockopt::RcvBufForce, &KERNEL_BUFFER_BYTES)
            .or_else(|_| setsockopt(&socket, sockopt::RcvBuf, &KERNEL_BUFFER_BYTES));
        let _ = setsockopt(&socket, sockopt::SndBufForce, &KERNEL_BUFFER_BYTES)
            .or_else(|_| setsockopt(&socket, sockopt::SndBuf, &KERNEL_BUFFER_BYTES));
        Ok(Arc::new(Self {
            local,
            connected: socket.peer_addr().is_ok(),
            segments: setsockopt(&socket, sockopt::UdpGsoSegment, &0).is_ok().into(),
            refused: false.into(),
            unsent: 0.into(),
            socket,
        }))
    }

    pub(crate) fn local(&self) -> SocketAddr {
        self.local
    }

    pub(crate) fn register(&self, registry: &mio::Registry, token: mio::Token) -> io::Result<()> {
        registry.register(&mut SourceFd(&self.socket.as_raw_fd()), token, mio::Interest::READABLE)
    }

    /// Room to receive `slots` trains of packets. Pages that are never written cost no memory.
    pub(crate) fn receiver(slots: usize) -> Receiver {
        Receiver::new(slots, 1 << 16)
    }

    /// Reads one batch and hands each packet to `handle`. Tells whether more may wait.
    pub(crate) fn receive(
        &self,
        receiver: &mut Receiver,
        mut handle: impl FnMut(&mut [u8], quiche::RecvInfo),
    ) -> io::Result<bool> {
        if self.refused.swap(false, Ordering::Relaxed) {
            return Err(io::ErrorKind::ConnectionRefused.into());
        }
        let more = receiver.receive(self.socket.as_fd())?;
        for (train, envelope) in receiver.datagrams() {
            let Some(from) = sender(envelope) else { continue };
            let to = SocketAddr::new(destination(envelope).unwrap_or(self.local.ip()), self.local.port());
            let segment = envelope.control.find::<u32>(libc::SOL_UDP, libc::UDP_GRO);
            let length = segment.map_or(train.len(), |length| length as usize).max(1);
            train.chunks_mut(length).for_each(|packet| handle(packet, quiche::RecvInfo { from, to }));
        }
        Ok(more)
    }

    /// Has the packet come from `from`, unless the socket has only one address.
    fn source_control(&self, from: IpAddr) -> Control {
        let mut control = Control::EMPTY;
        let mut info = [0; 20];
        match from {
            _ if !self.local.ip().is_unspecified() => {}
            IpAddr::V4(address) => {
                info[4..8].copy_from_slice(&address.octets());
                control.push(libc::IPPROTO_IP, libc::IP_PKTINFO, &info[..12]);
            }
            IpAddr::V6(address) => {
                info[..16].copy_from_slice(&address.octets());
                control.push(libc::IPPROTO_IPV6, libc::IPV6_PKTINFO, &info);
            }
        }
        control
    }
}

fn sender(envelope: &Envelope) -> Option<SocketAddr> {
    let name = &envelope.name;
    let port = u16::from_be_bytes(*name[2..].first_chunk()?);
    match i32::from(u16::from_ne_bytes(*name.first_chunk()?)) {
        libc::AF_INET => Some((*name[4..].first_chunk::<4>()?, port).into()),
        libc::AF_INET6 => {
            let scope = u32::from_ne_bytes(*name[24..].first_chunk()?);
            Some(SocketAddrV6::new((*name[8..].first_chunk::<16>()?).into(), port, 0, scope).into())
        }
        _ => None,
    }
}

fn destination(envelope: &Envelope) -> Option<IpAddr> {
    let v6 = envelope.control.find::<[u8; 16]>(libc::IPPROTO_IPV6, libc::IPV6_PKTINFO).map(IpAddr::from);
    v6.or_else(|| {
        envelope.control.find::<[[u8; 4]; 2]>(libc::IPPROTO_IP, libc::IP_PKTINFO).map(|info| info[1].into())
    })
}

/// Packets for one address that the kernel can cut apart: equally long, but for a shorter last one.
struct Train {
    bytes: Range<usize>,
    packet_bytes: usize,
    path: (SocketAddr, SocketAddr),
    to: Option<SockAddr>,
    control: Control,
}

/// Packets that wait to leave in one system call. `flush` before sleeping.
#[derive(Default)]
pub(crate) struct Packets {
    socket: Option<Arc<Udp>>,
    bytes: Vec<u8>,
    trains: Vec<Train>,
}

impl Packets {
    fn used(&self) -> usize {
        self.trains.last().map_or(0, |train| train.bytes.end)
    }

    /// Room to write a packet of up to `length` bytes for `socket`.
    pub(crate) fn room(&mut self, socket: &Arc<Udp>, length: usize) -> &mut [u8] {
        if !self.socket.as_ref().is_some_and(|current| Arc::ptr_eq(current, socket)) {
            self.flush();
            self.socket = Some(socket.clone());
            self.bytes.resize(MAX_TRAIN_BYTES, 0);
        }
        if self.used() + length > MAX_TRAIN_BYTES || self.trains.len() == mmsg::MAX_MESSAGES {
            self.flush();
        }
        let start = self.used();
        &mut self.bytes[start..start + length]
    }

    /// Keeps the first `length` bytes of the last `room` as a packet.
    pub(crate) fn commit(&mut self, length: usize, from: SocketAddr, to: SocketAddr) {
        let (Some(socket), start) = (&self.socket, self.used()) else { return };
        if let Some(train) = self.trains.last_mut()
            && train.path == (from, to)
            && length <= train.packet_bytes
            && train.bytes.len().is_multiple_of(train.packet_bytes)
            && train.bytes.len() < MAX_TRAIN_PACKETS * train.packet_bytes
            && socket.segments.load(Ordering::Relaxed)
        {
            if train.bytes.len() == train.packet_bytes {
                train.control.push(
                    libc::SOL_UDP,
                    libc::UDP_SEGMENT,
                    &(train.packet_bytes as u16).to_ne_bytes(),
                );
            }
            train.bytes.end += length;
            return;
        }
        self.trains.push(Train {
            bytes: start..start + length,
            packet_bytes: length,
            path: (from, to),
            to: (!socket.connected).then(|| to.into()),
            control: socket.source_control(from.ip()),
        });
    }

    pub(crate) fn flush(&mut self) {
        let Some(udp) = &self.socket else { return };
        let mut waiting = &self.trains[..];
        while let [first, rest @ ..] = waiting {
            let messages = waiting.iter().map(|train| Outgoing {
                bytes: &self.bytes[train.bytes.clone()],
                to: train.to.as_ref(),
                control: &train.control,
            });
            waiting = match mmsg::send(udp.socket.as_fd(), messages) {
                Ok(sent) => &waiting[sent.max(1)..],
                Err(error) => {
                    self.send_singly(udp, first, &error);
                    rest
                }
            };
        }
        self.trains.clear();
    }

    /// Sends a refused train's packets singly: one may be too large, or the device may not segment.
    fn send_singly(&self, udp: &Udp, train: &Train, error: &io::Error) {
        match error.raw_os_error() {
            Some(libc::ECONNREFUSED) => udp.refused.store(true, Ordering::Relaxed),
            Some(libc::EIO) => udp.segments.store(false, Ordering::Relaxed),
            _ => {}
        }
        let control = udp.source_control(train.path.0.ip());
        for bytes in self.bytes[train.bytes.clone()].chunks(train.packet_bytes) {
            let message = Outgoing { bytes, to: train.to.as_ref(), control: &control };
            if mmsg::send(udp.socket.as_fd(), std::iter::once(message)).is_err() {
                udp.unsent.fetch_add(1, Ordering::Relaxed);
            }
        }
    }
}
