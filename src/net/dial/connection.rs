//! One dialled connection.

use std::io;
use std::net::SocketAddr;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use mio::net::UnixStream;
use mio::{Registry, Token};
use rustls::pki_types::ServerName;
use socket2::{Domain, Type};

use crate::net::framed::FramedStream;
use crate::net::mmsg::Receiver;
use crate::net::quic::QuicConnection;
use crate::net::trust::Fingerprint;
use crate::net::udp::{Packets, Udp};
use crate::net::{Inbound, LinkError, Sink, Stream};
use crate::wire::Channel;

const TICK_PERIOD: Duration = Duration::from_secs(1);
const RECEIVE_SLOTS: usize = 16;

pub(super) struct Connection {
    carrier: Carrier,
    /// The poll has reported the socket, or the last read left something in it.
    ready: bool,
    tick_due: Instant,
}

enum Carrier {
    Stream(FramedStream),
    Quic(Box<QuicCarrier>),
}

pub(super) enum Handshake {
    Unfinished,
    /// With the hub's fingerprint, if the transport has one.
    Finished(Option<Fingerprint>),
}

struct QuicCarrier {
    connection: QuicConnection,
    socket: Arc<Udp>,
    receiver: Receiver,
    packets: Packets,
}

impl Connection {
    pub(super) fn unix(path: &Path, poll: (&Registry, Token)) -> Result<Self, LinkError> {
        match UnixStream::connect(path) {
            Err(error) if error.kind() == io::ErrorKind::PermissionDenied => Err(LinkError::SocketForbidden),
            socket => Self::stream(Stream::unix(socket?), poll),
        }
    }

    pub(super) fn tcp(
        address: SocketAddr,
        tls: Option<(Arc<rustls::ClientConfig>, &str)>,
        poll: (&Registry, Token),
    ) -> Result<Self, LinkError> {
        let stream = Stream::connect(address)?;
        let Some((config, host)) = tls else { return Self::stream(stream, poll) };
        let name = ServerName::try_from(host.to_owned()).unwrap_or_else(|_| address.ip().into());
        Self::stream(stream.with_tls(rustls::ClientConnection::new(config, name)?), poll)
    }

    fn stream(stream: Stream, poll: (&Registry, Token)) -> Result<Self, LinkError> {
        let mut connection = FramedStream::new(stream);
        connection.rearm(poll.0, poll.1)?;
        Ok(Self::new(Carrier::Stream(connection)))
    }

    pub(super) fn quic(
        address: SocketAddr,
        config: &mut quiche::Config,
        poll: (&Registry, Token),
    ) -> Result<Self, LinkError> {
        let socket = socket2::Socket::new(Domain::for_address(address), Type::DGRAM, None)?;
        socket.connect(&address.into())?;
        // The kernel may have chosen another address for an unspecified one.
        let address = socket.peer_addr()?.as_socket().unwrap_or(address);
        let socket = Udp::new(socket)?;
        socket.register(poll.0, poll.1)?;
        let mut id = [0; 8];
        boring::rand::rand_bytes(&mut id).map_err(io::Error::other)?;
        let quic = quiche::connect_with_buffer_factory(
            None,
            &quiche::ConnectionId::from_ref(&id),
            socket.local(),
            address,
            config,
        )?;
        let connection = QuicConnection::new(quic, socket.clone(), Instant::now());
        let carrier = QuicCarrier {
            connection,
            socket,
            receiver: Udp::receiver(RECEIVE_SLOTS),
            packets: Packets::default(),
        };
        Ok(Self::new(Carrier::Quic(Box::new(carrier))))
    }

    fn new(carrier: Carrier) -> Self {
        Self { carrier, ready: true, tick_due: Instant::now() + TICK_PERIOD }
    }

    pub(super) fn notice(&mut self, event: &mio::event::Event) {
        self.ready = true;
        if let Carrier::Stream(connection) = &mut self.carrier {
            connection.notice(event);
        }
    }

    pub(super) fn handshake(
        &mut self,
        inbound: &mut Inbound,
        poll: (&Registry, Token),
    ) -> Result<Handshake, LinkError> {
        if let Carrier::Stream(connection) = &mut self.carrier {
            if !connection.is_connected()? {
                self.ready = false;
                return Ok(Handshake::Unfinished);
            }
            connection.write_leftovers();
            connection.watch(poll.0, poll.1)?;
            if !connection.stream.is_handshaking() {
                return Ok(Handshake::Finished(connection.stream.fingerprint()));
            }
        }
        self.read(inbound)?;
        self.write(poll, |_| ());
        match &self.carrier {
            Carrier::Stream(connection) if !connection.stream.is_handshaking() => {
                Ok(Handshake::Finished(connection.stream.fingerprint()))
            }
            Carrier::Quic(quic) if quic.connection.is_established() => {
                Ok(Handshake::Finished(Some(quic.connection.fingerprint()?)))
            }
            _ => Ok(Handshake::Unfinished),
        }
    }

    /// Reads a bounded amount, and runs the timers. What came before an error is in `inbound`.
    pub(super) fn read(&mut self, inbound: &mut Inbound) -> Result<(), LinkError> {
        let now = Instant::now();
        let is_tick = now >= self.tick_due;
        if is_tick {
            self.tick_due = now + TICK_PERIOD;
        }
        match &mut self.carrier {
            Carrier::Stream(connection) if is_tick && connection.has_vanished() => Err(LinkError::Silent),
            Carrier::Stream(connection) if self.ready => {
                connection.write_leftovers();
                self.ready = connection.read(inbound)?;
                Ok(())
            }
            Carrier::Stream(_) => Ok(()),
            Carrier::Quic(quic) => {
                self.ready = self.ready && quic.receive(inbound, now)?;
                quic.connection.handle_timeout(now);
                if is_tick {
                    quic.connection.handle_tick(&mut quic.packets);
                }
                quic.connection.read(inbound)
            }
        }
    }

    pub(super) fn write<T>(&mut self, poll: (&Registry, Token), write: impl FnOnce(&mut dyn Sink) -> T) -> T {
        match &mut self.carrier {
            Carrier::Stream(connection) => {
                let result = write(connection);
                // Should this fail, the connection goes silent and is dropped for that.
                let _ = connection.watch(poll.0, poll.1);
                result
            }
            Carrier::Quic(quic) => {
                let result = quic.connection.write(&mut quic.packets, write);
                quic.packets.flush();
                result
            }
        }
    }

    /// Stops or resumes reading a reliable channel, which on a stream transport is the whole connection.
    pub(super) fn pause(&mut self, channel: Channel, paused: bool) {
        self.ready = true;
        match &mut self.carrier {
            Carrier::Stream(connection) => connection.paused = paused,
            Carrier::Quic(quic) => quic.connection.pause(channel, paused),
        }
    }

    /// How long until `read` has work that the poll will not announce.
    pub(super) fn timeout(&self) -> Duration {
        let due = match &self.carrier {
            _ if self.ready => return Duration::ZERO,
            Carrier::Stream(_) => self.tick_due,
            Carrier::Quic(quic) => quic.connection.next_wake().min(self.tick_due),
        };
        due.saturating_duration_since(Instant::now())
    }

    /// Whether the hub has finished every reliable stream, and so has read all that we sent on them.
    pub(super) fn lanes_are_finished(&self) -> bool {
        match &self.carrier {
            Carrier::Stream(_) => true,
            Carrier::Quic(quic) => quic.connection.lanes_are_finished(),
        }
    }
}

impl QuicCarrier {
    fn receive(&mut self, inbound: &mut Inbound, now: Instant) -> Result<bool, LinkError> {
        let mut result = Ok(());
        let more = self.socket.receive(&mut self.receiver, |packet, path| {
            if result.is_ok() {
                self.connection.receive(packet, path, now);
                result = self.connection.read(inbound);
            }
        });
        result?;
        match more {
            Err(error) if error.kind() == io::ErrorKind::ConnectionRefused => Err(LinkError::Refused),
            // Other ICMP errors come and go with routes. If they stay, the idle timeout ends the connection.
            more => Ok(more.unwrap_or(true)),
        }
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        match &mut self.carrier {
            Carrier::Stream(connection) => connection.abandon(),
            Carrier::Quic(quic) => {
                quic.connection.close("", &mut quic.packets);
                quic.packets.flush();
            }
        }
    }
}
