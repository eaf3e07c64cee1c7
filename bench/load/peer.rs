//! One connection of the load: a dialect over a transport.

use std::io::ErrorKind;
use std::net::{Ipv4Addr, SocketAddr};
use std::rc::Rc;
use std::sync::Arc;
use std::time::Instant;

use mio::{Registry, Token};
use socket2::{Socket, Type};

use super::Target;
use super::dialect::{Dialect, Directory, Protocol, Role};
use super::frames::{Cursor, Epoch, Receipt, Source, Tally};
use crate::Result;
use crate::endpoint::Transport;
use crate::net::{Packets, Quic, READ_BYTES, Receiver, Stream, Udp, quic_config};
use crate::wire::{self, FRAME_BYTES, SEQUENCE_BYTES};

const TRAINS_PER_READ: usize = 16;

/// Makes peers for one target.
pub struct Dialler {
    protocol: Protocol,
    transport: Transport,
    address: socket2::SockAddr,
    tls: Arc<rustls::ClientConfig>,
    quic: quiche::Config,
    directory: Rc<Directory>,
}

impl Dialler {
    pub fn new(target: &Target<'_>) -> Result<Self> {
        let (transport, address) = (target.endpoint.transport, target.endpoint.address.for_socket()?);
        let prefix = format!("bench-{}-{}", target.identity.tag(), transport.name());
        let host = address.as_socket().map_or(Ipv4Addr::LOCALHOST.into(), |address| address.ip());
        Ok(Self {
            protocol: target.protocol,
            transport,
            address,
            tls: target.identity.for_tls()?,
            quic: quic_config(target.identity, host)?,
            directory: Rc::new(Directory::new(prefix, target.offers_packing && transport == Transport::Quic)),
        })
    }

    pub fn dial(&mut self, role: Role, registry: &Registry, key: usize) -> Result<Peer> {
        let mut link = self.link(registry, key)?;
        let mut dialect = self.protocol.dialect(role, &self.directory);
        dialect.greet(link.output());
        let bus = if let Role::Client { bus } = role { bus } else { usize::MAX };
        Ok(Peer {
            role,
            link,
            dialect,
            cursor: Cursor { bus, ..Cursor::default() },
            is_busy: true,
            has_failed: false,
        })
    }

    fn link(&mut self, registry: &Registry, key: usize) -> Result<Link> {
        let kind = if self.transport == Transport::Quic { Type::DGRAM } else { Type::STREAM };
        let socket = Socket::new(self.address.domain(), kind.nonblocking(), None)?;
        match socket.connect(&self.address) {
            Err(error) if error.raw_os_error() == Some(libc::EINPROGRESS) => {}
            result => result?,
        }
        let Some(server) = self.address.as_socket() else {
            return Ok(Link::Stream(Stream::new(socket, None, registry, key)?));
        };
        if self.transport == Transport::Quic {
            return self.quic_link(Udp::new(socket)?, server, registry, key);
        }
        socket.set_tcp_nodelay(true)?;
        let start_tls = || rustls::ClientConnection::new(self.tls.clone(), server.ip().into());
        let tls = (self.transport == Transport::Tls).then(start_tls).transpose()?;
        Ok(Link::Stream(Stream::new(socket, tls, registry, key)?))
    }

    fn quic_link(
        &mut self,
        socket: Arc<Udp>,
        server: SocketAddr,
        registry: &Registry,
        key: usize,
    ) -> Result<Link> {
        socket.register(registry, Token(key))?;
        let id = fastrand::u128(..).to_le_bytes().to_vec().into();
        let connection = quiche::connect(None, &id, socket.local(), server, &mut self.quic)?;
        Ok(Link::Quic(Quic::new(connection, socket.clone()), socket))
    }
}

/// The room that all peers read into and write from.
pub struct Buffers {
    bytes: Vec<u8>,
    receiver: Receiver,
    packets: Packets,
}

impl Default for Buffers {
    fn default() -> Self {
        Self {
            bytes: vec![0; READ_BYTES],
            receiver: Udp::receiver(TRAINS_PER_READ),
            packets: Packets::default(),
        }
    }
}

enum Link {
    Stream(Stream),
    /// On a shared socket a server could send to many peers in one segmented write, as it never could in the field.
    Quic(Quic, Arc<Udp>),
}

impl Link {
    fn output(&mut self) -> &mut Vec<u8> {
        match self {
            Self::Stream(stream) => &mut stream.output,
            Self::Quic(quic, _) => &mut quic.output,
        }
    }
}

pub struct Peer {
    pub role: Role,
    pub dialect: Box<dyn Dialect>,
    pub cursor: Cursor,
    /// Only in a swarm that forgives it.
    pub has_failed: bool,
    link: Link,
    /// It has sent or received a frame since the last `keep_alive`.
    is_busy: bool,
}

impl Peer {
    /// Queues `count` frames.
    pub fn send(&mut self, source: &mut Source, mut count: u32) {
        self.is_busy = true;
        let quic = match &mut self.link {
            Link::Stream(stream) => return source.append(count, &mut stream.output),
            Link::Quic(quic, _) => quic,
        };
        let packs = self.dialect.may_pack();
        let most = if packs { quic.datagram_room().saturating_sub(SEQUENCE_BYTES) / FRAME_BYTES } else { 1 };
        while count > 0 {
            let frames = count.min(most.max(1) as u32);
            let mut datagram = Vec::with_capacity(SEQUENCE_BYTES + frames as usize * FRAME_BYTES);
            if packs {
                let fields = [(4, &[self.dialect.envelope().channel][..]), (8, &source.serial.to_le_bytes())];
                wire::put(&mut datagram, wire::SEQUENCE, SEQUENCE_BYTES, &fields);
            }
            source.append(frames, &mut datagram);
            quic.send_datagram(datagram);
            count -= frames;
        }
    }

    /// Reads all that has come. A frame has arrived once it is decrypted and in hand.
    pub fn read(&mut self, buffers: &mut Buffers, tally: &mut Tally, epoch: Epoch) -> Result {
        let before = self.cursor.next;
        let mut read = |input: &[u8], out: &mut Vec<u8>| {
            let mut receipt = Receipt::new(&mut self.cursor, tally, epoch.stamp(Instant::now()));
            self.dialect.read(input, out, &mut |frame| receipt.take(frame))
        };
        match &mut self.link {
            Link::Stream(stream) => stream.read(&mut buffers.bytes, read)?,
            Link::Quic(quic, socket) => {
                receive_packets(quic, socket, &mut buffers.receiver)?;
                quic.read_control(&mut read)?;
                while let Some(datagram) = quic.next_datagram() {
                    read(&datagram, &mut quic.output)?;
                }
            }
        }
        self.is_busy |= self.cursor.next != before;
        Ok(())
    }

    /// Sends what is queued, and tells when `handle_timeout` next has work.
    pub fn flush(&mut self, buffers: &mut Buffers) -> Result<Option<Instant>> {
        match &mut self.link {
            Link::Stream(stream) => stream.flush().map(|()| None),
            Link::Quic(quic, _) if quic.has_ended() => Err("the QUIC connection has ended".into()),
            Link::Quic(quic, _) => {
                quic.transmit(&mut buffers.packets);
                buffers.packets.flush();
                Ok(quic.next_wake())
            }
        }
    }

    pub fn handle_timeout(&mut self, now: Instant) {
        if let Link::Quic(quic, _) = &mut self.link {
            quic.handle_timeout(now);
        }
    }

    /// Queues a sign of life if nothing has happened since the last call, and tells whether it did.
    pub fn keep_alive(&mut self) -> bool {
        let is_needed = !std::mem::take(&mut self.is_busy) && matches!(self.link, Link::Quic(..));
        if is_needed {
            self.dialect.keep_alive(self.link.output());
        }
        is_needed
    }

    pub fn close(mut self, buffers: &mut Buffers) {
        if let Link::Quic(quic, _) = &mut self.link {
            quic.close();
            quic.transmit(&mut buffers.packets);
            buffers.packets.flush();
        }
    }
}

fn receive_packets(quic: &mut Quic, socket: &Udp, receiver: &mut Receiver) -> Result {
    let now = Instant::now();
    loop {
        match socket.receive(receiver, |packet, path| quic.receive(packet, path, now)) {
            Ok(true) => {}
            Ok(false) => return Ok(()),
            Err(error) if error.kind() == ErrorKind::ConnectionRefused => {
                return Err("nothing listens on the QUIC port".into());
            }
            Err(error) => return Err(error.into()),
        }
    }
}
