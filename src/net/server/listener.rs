//! Binding what `--listen` names.

use std::fs;
use std::io;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr, ToSocketAddrs};
use std::path::Path;
use std::sync::Arc;

use mio::net::{TcpListener, UnixListener};
use socket2::{Domain, Type};

use crate::net::stream::Socket;
use crate::net::udp::Udp;
use crate::net::unix::{self, SocketFile};
use crate::net::{Address, Endpoint, Transport};

const BACKLOG: i32 = 4096;

#[derive(Debug, thiserror::Error)]
#[error("cannot listen on {endpoint}: {cause}; {}", self.remedy())]
pub(crate) struct ListenError {
    endpoint: Endpoint,
    pub cause: io::Error,
}

impl ListenError {
    fn remedy(&self) -> &'static str {
        match (self.cause.kind(), self.endpoint.transport) {
            (io::ErrorKind::AddrInUse, _) => {
                "stop the hub or other program that has it, or --listen elsewhere"
            }
            (io::ErrorKind::PermissionDenied, Transport::Unix) => "--listen in a folder that you may write",
            (io::ErrorKind::PermissionDenied, _) => "ports below 1024 need CAP_NET_BIND_SERVICE",
            (io::ErrorKind::AddrNotAvailable, _) => "give an address of this machine, or only a port",
            _ => "check the URL of --listen",
        }
    }
}

pub(crate) struct Listener {
    /// With the address and port that were really bound.
    endpoint: Endpoint,
    bound: Bound,
}

pub(super) enum Bound {
    Udp(Arc<Udp>),
    Stream(Acceptor),
}

pub(super) enum Acceptor {
    Unix { listener: UnixListener, _file: SocketFile },
    Tcp(TcpListener),
}

impl Listener {
    pub(crate) fn bind(endpoint: &Endpoint) -> Result<Self, ListenError> {
        let transport = endpoint.transport;
        let bound = match &endpoint.address {
            Address::Path(path) => bind_unix(path).map(|bound| Self { endpoint: endpoint.clone(), bound }),
            Address::Network { host: Some(host), port } => (host.as_str(), *port)
                .to_socket_addrs()
                .and_then(|mut found| found.next().ok_or(io::ErrorKind::AddrNotAvailable.into()))
                .and_then(|address| bind_network(transport, address)),
            // Plain TCP trusts whoever connects, so it takes an address to reach beyond this machine.
            Address::Network { host: None, port } if transport == Transport::Tcp => {
                bind_network(transport, (Ipv4Addr::LOCALHOST, *port).into())
            }
            Address::Network { host: None, port } => {
                bind_network(transport, (Ipv6Addr::UNSPECIFIED, *port).into())
                    .or_else(|_| bind_network(transport, (Ipv4Addr::UNSPECIFIED, *port).into()))
            }
        };
        bound.map_err(|cause| ListenError { endpoint: endpoint.clone(), cause })
    }

    pub(crate) fn endpoint(&self) -> &Endpoint {
        &self.endpoint
    }

    /// Whether other machines can reach a listener that asks for no identity.
    pub(crate) fn is_exposed(&self) -> bool {
        let is_remote =
            |listener: &TcpListener| listener.local_addr().is_ok_and(|local| !local.ip().is_loopback());
        matches!(&self.bound, Bound::Stream(Acceptor::Tcp(listener)) if is_remote(listener))
            && !self.endpoint.transport.is_encrypted()
    }

    pub(super) fn into_bound(self) -> Bound {
        self.bound
    }
}

fn bind_network(transport: Transport, address: SocketAddr) -> io::Result<Listener> {
    let kind = if transport == Transport::Quic { Type::DGRAM } else { Type::STREAM };
    let socket = socket2::Socket::new(Domain::for_address(address), kind.nonblocking(), None)?;
    if address.is_ipv6() {
        socket.set_only_v6(false)?;
    }
    // On UDP this would let a second hub take the port.
    socket.set_reuse_address(kind == Type::STREAM)?;
    socket.bind(&address.into())?;
    let local = socket.local_addr()?.as_socket().unwrap_or(address);
    let bound = if transport == Transport::Quic {
        Bound::Udp(Udp::new(socket)?)
    } else {
        socket.listen(BACKLOG)?;
        Bound::Stream(Acceptor::Tcp(TcpListener::from_std(socket.into())))
    };
    let address = Address::Network { host: Some(local.ip().to_string()), port: local.port() };
    Ok(Listener { endpoint: Endpoint { transport, address }, bound })
}

fn bind_unix(path: &Path) -> io::Result<Bound> {
    if let Some(folder) = path.parent() {
        fs::create_dir_all(folder)?;
    }
    let (listener, _file) = unix::listen(path)?;
    Ok(Bound::Stream(Acceptor::Unix { listener, _file }))
}

impl Acceptor {
    pub(super) fn register(&mut self, registry: &mio::Registry, token: mio::Token) -> io::Result<()> {
        match self {
            Self::Unix { listener, .. } => registry.register(listener, token, mio::Interest::READABLE),
            Self::Tcp(listener) => registry.register(listener, token, mio::Interest::READABLE),
        }
    }

    pub(super) fn accept(&self) -> io::Result<(Socket, Option<SocketAddr>)> {
        match self {
            Self::Unix { listener, .. } => listener.accept().map(|(stream, _)| (Socket::Unix(stream), None)),
            Self::Tcp(listener) => listener
                .accept()
                .map(|(stream, origin)| (Socket::Tcp(stream), Some(super::canonical(origin)))),
        }
    }
}
