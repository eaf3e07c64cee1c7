//! One dialled connection.

use std::io;
use std::net::SocketAddr;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use mio::net::{TcpStream, UnixStream};
use mio::{Registry, Token};
use rustls::pki_types::ServerName;
use socket2::{Domain, Type};

use crate::net::mmsg::Receiver;
use crate::net::quic::QuicConnection;
use crate::net::stream::{Socket, StreamConnection};
use crate::net::trust::Fingerprint;
use crate::net::udp::{Packets, Udp};
use crate::net::{Inbound, LinkError, Sink};
use crate::wire::Channel;

const CHORE_PERIOD: Duration = Duration::from_secs(1);
const RECEIVE_SLOTS: usize = 16;

pub(super) struct Link {
    carrier: Carrier,
    /// The poll has reported the socket, or the last read left something in it.
    ready: bool,
    chores_due: Instant,
}

enum Carrier {
    Stream(StreamConnection),
    Quic(Box<QuicCarrier>),
}

struct QuicCarrier {
    connection: QuicConnection,
    socket: Arc<Udp>,
    receiver: Receiver,
    packets: Packets,
}

impl Link {
    pub(super) fn unix(path: &Path, poll: (&Registry, Token)) -> Result<Self, LinkError> {
        match UnixStream::connect(path) {
            Err(error) if error.kind() == io::ErrorKind::PermissionDenied => Err(LinkError::SocketForbidden),
            socket => Self::stream(Socket::Unix(socket?), None, poll),
        }
    }

    pub(super) fn tcp(
        address: SocketAddr,
        tls: Option<(Arc<rustls::ClientConfig>, &str)>,
        poll: (&Registry, Token),
    ) -> Result<Self, LinkError> {
        let tls = tls.map(|(config, host)| {
            let name = ServerName::try_from(host.to_owned()).unwrap_or_else(|_| address.ip().into());
            rustls::ClientConnection::new(config, name).map(rustls::Connection::Client)
        });
        Self::stream(Socket::Tcp(TcpStream::connect(address)?), tls.transpose()?, poll)
    }

    fn stream(
        socket: Socket,
        tls: Option<rustls::Connection>,
        poll: (&Registry, Token),
    ) -> Result<Self, LinkError> {
        let mut connection = StreamConnection::new(socket, tls)?;
        connection.nudge(poll.0, poll.1)?;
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
        Self { carrier, ready: true, chores_due: Instant::now() + CHORE_PERIOD }
    }

    pub(super) fn notice(&mut self, event: &mio::event::Event) {
        self.ready = true;
        if let Carrier::Stream(connection) = &mut self.carrier {
            connection.notice(event);
        }
    }

    /// Drives the handshake. Once it is over, gives the hub's fingerprint if the transport has one.
    pub(super) fn handshake(
        &mut self,
        inbound: &mut Inbound,
        poll: (&Registry, Token),
    ) -> Result<Option<Option<Fingerprint>>, LinkError> {
        if let Carrier::Stream(connection) = &mut self.carrier {
            if !connection.is_connected()? {
                self.ready = false;
                return Ok(None);
            }
            connection.write_leftovers();
            connection.watch(poll.0, poll.1)?;
            if !connection.is_handshaking() {
                return Ok(Some(connection.fingerprint()));
            }
        }
        self.read(inbound)?;
        self.write(poll, |_| ());
        match &self.carrier {
            Carrier::Stream(connection) => {
                Ok((!connection.is_handshaking()).then(|| connection.fingerprint()))
            }
            Carrier::Quic(quic) if quic.connection.is_established() => {
                Ok(Some(Some(quic.connection.fingerprint()?)))
            }
            Carrier::Quic(_) => Ok(None),
        }
    }

    /// Reads a bounded amount, and runs the timers. What came before an error is in `inbound`.
    pub(super) fn read(&mut self, inbound: &mut Inbound) -> Result<(), LinkError> {
        let now = Instant::now();
        let chores = now >= self.chores_due;
        if chores {
            self.chores_due = now + CHORE_PERIOD;
        }
        match &mut self.carrier {
            Carrier::Stream(connection) if chores && connection.has_vanished() => Err(LinkError::Silent),
            Carrier::Stream(connection) if self.ready => {
                connection.write_leftovers();
                self.ready = connection.read(inbound)?;
                Ok(())
            }
            Carrier::Stream(_) => Ok(()),
            Carrier::Quic(quic) => {
                self.ready = self.ready && quic.receive(inbound, now)?;
                quic.connection.handle_timeout(now);
                if chores {
                    quic.connection.do_chores(&mut quic.packets);
                }
                quic.connection.read(inbound)
            }
        }
    }

    pub(super) fn write<T>(&mut self, poll: (&Registry, Token), write: impl FnOnce(&mut dyn Sink) -> T) -> T {
        match &mut self.carrier {
            Carrier::Stream(connection) => {
                let result = write(connection);
                // Should this fail, the link goes silent and is dropped for that.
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
            Carrier::Stream(_) => self.chores_due,
            Carrier::Quic(quic) => quic.connection.next_wake().min(self.chores_due),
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

impl Drop for Link {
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
