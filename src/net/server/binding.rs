//! Binding what `--listen` names.

use std::fs;
use std::io;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::path::Path;
use std::sync::Arc;

use crate::net::udp::Udp;
use crate::net::{Address, Endpoint, Listener, Transport, listener, resolver};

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

/// One of a hub's addresses, bound and not yet served.
pub(crate) struct Binding {
    /// With the address and port that were really bound.
    pub(super) endpoint: Endpoint,
    pub(super) socket: Socket,
    is_loopback: bool,
}

pub(super) enum Socket {
    Udp(Arc<Udp>),
    Stream(Listener),
}

impl Binding {
    pub(crate) fn bind(endpoint: &Endpoint) -> Result<Self, ListenError> {
        let transport = endpoint.transport;
        let bound = match &endpoint.address {
            Address::Path(path) => bind_unix(path),
            Address::Network { host: Some(host), port } => {
                resolver::resolve((host.as_str(), *port)).and_then(|found| bind_network(transport, found[0]))
            }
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
        !self.is_loopback && !self.endpoint.transport.is_encrypted()
    }
}

fn bind_network(transport: Transport, address: SocketAddr) -> io::Result<Binding> {
    let (socket, local) = if transport == Transport::Quic {
        let (socket, local) = listener::bind(address, socket2::Type::DGRAM)?;
        (Socket::Udp(Udp::new(socket)?), local)
    } else {
        Listener::tcp(address).map(|(listener, local)| (Socket::Stream(listener), local))?
    };
    let address = Address::Network { host: Some(local.ip().to_string()), port: local.port() };
    Ok(Binding { endpoint: Endpoint { transport, address }, socket, is_loopback: local.ip().is_loopback() })
}

fn bind_unix(path: &Path) -> io::Result<Binding> {
    if let Some(folder) = path.parent() {
        fs::create_dir_all(folder)?;
    }
    let socket = Socket::Stream(Listener::unix(path)?);
    Ok(Binding { endpoint: Endpoint::unix(path.to_owned()), socket, is_loopback: true })
}
