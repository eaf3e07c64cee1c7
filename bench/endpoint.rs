//! Where a subject is reached.

use std::fmt;
use std::net::{SocketAddr, ToSocketAddrs};
use std::path::PathBuf;
use std::str::FromStr;

use socket2::SockAddr;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Transport {
    Unix,
    Tcp,
    Tls,
    Quic,
}

impl Transport {
    pub const ALL: [Self; 4] = [Self::Unix, Self::Tcp, Self::Tls, Self::Quic];

    pub fn name(self) -> &'static str {
        match self {
            Self::Unix => "unix",
            Self::Tcp => "tcp",
            Self::Tls => "tls",
            Self::Quic => "quic",
        }
    }
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Address {
    Network(SocketAddr),
    Path(PathBuf),
}

impl Address {
    pub fn for_socket(&self) -> std::io::Result<SockAddr> {
        match self {
            Self::Network(address) => Ok((*address).into()),
            Self::Path(path) => SockAddr::unix(path),
        }
    }
}

impl fmt::Display for Address {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Network(address) => address.fmt(out),
            Self::Path(path) => path.display().fmt(out),
        }
    }
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Endpoint {
    pub transport: Transport,
    pub address: Address,
}

impl fmt::Display for Endpoint {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{}://{}", self.transport.name(), self.address)
    }
}

impl FromStr for Endpoint {
    type Err = String;

    fn from_str(url: &str) -> Result<Self, String> {
        let usage = "give quic://HOST:PORT, tls://HOST:PORT, tcp://HOST:PORT or unix://PATH";
        let (scheme, rest) = url.split_once("://").ok_or(usage)?;
        let transport = Transport::ALL.into_iter().find(|each| each.name() == scheme).ok_or(usage)?;
        let address = if transport == Transport::Unix {
            Address::Path(rest.into())
        } else {
            let mut found = rest.to_socket_addrs().map_err(|error| format!("{error}; {usage}"))?;
            Address::Network(found.next().ok_or(usage)?)
        };
        Ok(Self { transport, address })
    }
}
