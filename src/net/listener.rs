//! A listening socket for streams, and when to accept from it.

use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use mio::net::{TcpListener, UnixListener};
use mio::{Interest, Registry, Token};
use socket2::{Domain, Socket, Type};

use super::Stream;
use super::unix::{self, SocketFile};
use crate::base::Throttle;

const BACKLOG: i32 = 4096;
/// The wait after running out of descriptors. The connection stays in the backlog, and no event will recall it.
const RETRY: Duration = Duration::from_millis(100);

/// Call `set_ready` when the poll reports it, `accept` on every turn, and wake by `next_wake`.
pub(crate) struct Listener {
    socket: Kind,
    tls: Option<Arc<rustls::ServerConfig>>,
    /// When to accept, if connections may be waiting.
    due: Option<Instant>,
    failures: u64,
    warnings: Throttle,
}

enum Kind {
    Tcp(TcpListener),
    Unix { listener: UnixListener, _file: SocketFile },
}

impl Listener {
    /// Also gives the address, whose port the system may have chosen.
    pub(crate) fn tcp(address: SocketAddr) -> io::Result<(Self, SocketAddr)> {
        let (socket, address) = bind(address, Type::STREAM)?;
        socket.listen(BACKLOG)?;
        Ok((Self::new(Kind::Tcp(TcpListener::from_std(socket.into()))), address))
    }

    /// For this user and group alone. The socket's file is removed on drop.
    pub(crate) fn unix(path: &Path) -> io::Result<Self> {
        let (socket, _file) = unix::bind(path)?;
        socket.listen(BACKLOG)?;
        Ok(Self::new(Kind::Unix { listener: UnixListener::from_std(socket.into()), _file }))
    }

    fn new(socket: Kind) -> Self {
        Self { socket, tls: None, due: None, failures: 0, warnings: Throttle::default() }
    }

    /// With a configuration, every stream that is accepted speaks TLS.
    pub(crate) fn with_tls(self, tls: Option<Arc<rustls::ServerConfig>>) -> Self {
        Self { tls, ..self }
    }

    pub(crate) fn register(&mut self, registry: &Registry, token: Token) -> io::Result<()> {
        match &mut self.socket {
            Kind::Tcp(listener) => registry.register(listener, token, Interest::READABLE),
            Kind::Unix { listener, .. } => registry.register(listener, token, Interest::READABLE),
        }
    }

    pub(crate) fn set_ready(&mut self, now: Instant) {
        self.due.get_or_insert(now);
    }

    /// A new, non-blocking stream if one waits. A failure is logged and counted, and tried again.
    pub(crate) fn accept(&mut self, now: Instant) -> Option<Stream> {
        self.due.filter(|due| *due <= now)?;
        match self.try_accept() {
            Ok(stream) => return Some(stream),
            Err(error) if error.kind() == ErrorKind::WouldBlock => self.due = None,
            Err(error) if error.kind() == ErrorKind::ConnectionAborted => self.failures += 1,
            Err(error) => {
                self.failures += 1;
                self.due = Some(now + RETRY);
                let remedy = "raise the limit on open files, or admit fewer peers";
                self.warnings.warn(now, format_args!("cannot accept a connection: {error}; {remedy}"));
            }
        }
        None
    }

    fn try_accept(&self) -> io::Result<Stream> {
        let stream = match &self.socket {
            Kind::Tcp(listener) => listener.accept().map(|(socket, peer)| Stream::tcp(socket, peer))?,
            Kind::Unix { listener, .. } => Stream::unix(listener.accept()?.0),
        };
        let Some(config) = self.tls.clone() else { return Ok(stream) };
        Ok(stream.with_tls(rustls::ServerConnection::new(config).map_err(io::Error::other)?))
    }

    pub(crate) fn next_wake(&self) -> Option<Instant> {
        self.due
    }

    /// How often `accept` has failed since the last call.
    pub(crate) fn take_failures(&mut self) -> u64 {
        std::mem::take(&mut self.failures)
    }
}

/// A non-blocking socket, and the address that it has got. An IPv6 one serves IPv4 too.
pub(super) fn bind(address: SocketAddr, kind: Type) -> io::Result<(Socket, SocketAddr)> {
    let socket = Socket::new(Domain::for_address(address), kind.nonblocking(), None)?;
    if address.is_ipv6() {
        socket.set_only_v6(false)?;
    }
    // On UDP this would let a second process take the port.
    socket.set_reuse_address(kind == Type::STREAM)?;
    socket.bind(&address.into())?;
    let local = socket.local_addr()?.as_socket().unwrap_or(address);
    Ok((socket, local))
}
