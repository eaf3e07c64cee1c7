//! URLs of hubs and of listeners.

use std::fmt;
use std::net::Ipv6Addr;
use std::path::PathBuf;
use std::str::FromStr;

/// Of QUIC and of TLS.
pub(crate) const DEFAULT_PORT: u16 = 7227;
pub(crate) const DEFAULT_TCP_PORT: u16 = 7228;

/// How a peer reaches its hub.
// The discriminants are those of the admin plane.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Transport {
    /// A unix socket.
    Unix = 1,
    /// Plain TCP.
    Tcp = 2,
    /// TLS on TCP.
    Tls = 3,
    /// QUIC.
    Quic = 4,
}

impl Transport {
    pub(crate) const ALL: [Self; 4] = [Self::Unix, Self::Tcp, Self::Tls, Self::Quic];

    /// Its name in a URL, such as `quic`.
    pub fn scheme(self) -> &'static str {
        match self {
            Self::Unix => "unix",
            Self::Tcp => "tcp",
            Self::Tls => "tls",
            Self::Quic => "quic",
        }
    }

    /// Whether its peers have certificates.
    pub(crate) fn is_encrypted(self) -> bool {
        matches!(self, Self::Tls | Self::Quic)
    }
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) enum Address {
    Path(PathBuf),
    /// With no host, a listener takes its transport's default addresses and a dialler this machine.
    Network {
        host: Option<String>,
        port: u16,
    },
}

/// Where a hub is: `quic://HOST[:PORT]`, `tls://HOST[:PORT]`, `tcp://HOST[:PORT]` or `unix://PATH`.
///
/// An IPv6 address goes in brackets. The default port is 7227, and 7228 for `tcp://`.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Endpoint {
    pub(crate) transport: Transport,
    pub(crate) address: Address,
}

impl Endpoint {
    pub(crate) fn unix(path: PathBuf) -> Self {
        Self { transport: Transport::Unix, address: Address::Path(path) }
    }

    /// `given`, or without any what `CANHUB_URL` holds. None at all means the local socket.
    pub(crate) fn given_or_from_environment(given: &[Self]) -> Result<Vec<Self>, String> {
        match std::env::var_os("CANHUB_URL").filter(|url| given.is_empty() && !url.is_empty()) {
            None => Ok(given.to_vec()),
            Some(url) => match url.to_string_lossy().parse() {
                Ok(endpoint) => Ok(vec![endpoint]),
                Err(remedy) => Err(format!("CANHUB_URL is {url:?}; {remedy}")),
            },
        }
    }
}

/// Why some text is not an [`Endpoint`].
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum ParseEndpointError {
    /// The scheme is missing or unknown.
    #[error("a URL starts with quic://, tls://, tcp:// or unix://, as in quic://hub.example.com:7227")]
    Scheme,
    /// The port is not a 16-bit number.
    #[error("a port is a number from 0 to 65535, and an IPv6 address goes in brackets: quic://[::1]:7227")]
    Port,
    /// The host or the path is missing or holds a character that it may not.
    #[error("after the scheme comes HOST:PORT, or for unix:// a path, as in unix:///run/can-hub/hub.sock")]
    Address,
}

impl FromStr for Endpoint {
    type Err = ParseEndpointError;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let (scheme, rest) = text.split_once("://").ok_or(ParseEndpointError::Scheme)?;
        let named = |transport: &Transport| transport.scheme().eq_ignore_ascii_case(scheme);
        let transport = Transport::ALL.into_iter().find(named).ok_or(ParseEndpointError::Scheme)?;
        let address = match transport {
            _ if rest.is_empty() => return Err(ParseEndpointError::Address),
            Transport::Unix => Address::Path(rest.into()),
            Transport::Tcp => parse_network(rest, DEFAULT_TCP_PORT)?,
            Transport::Tls | Transport::Quic => parse_network(rest, DEFAULT_PORT)?,
        };
        Ok(Self { transport, address })
    }
}

fn parse_network(text: &str, default_port: u16) -> Result<Address, ParseEndpointError> {
    let text = text.strip_suffix('/').unwrap_or(text);
    let (host, port) = match text.strip_prefix('[').and_then(|rest| rest.split_once(']')) {
        Some((host, rest)) => {
            let without_zone = host.split('%').next().unwrap_or_default();
            without_zone.parse::<Ipv6Addr>().map_err(|_| ParseEndpointError::Address)?;
            match rest {
                "" => (host, None),
                _ => (host, Some(rest.strip_prefix(':').ok_or(ParseEndpointError::Port)?)),
            }
        }
        None if text.bytes().all(|byte| byte.is_ascii_digit()) => ("", Some(text)),
        None => text.split_once(':').map_or((text, None), |(host, port)| (host, Some(port))),
    };
    let port = port.map_or(Ok(default_port), str::parse).map_err(|_| ParseEndpointError::Port)?;
    if !host.chars().all(|letter| letter.is_ascii_alphanumeric() || "-._:%".contains(letter)) {
        return Err(ParseEndpointError::Address);
    }
    Ok(Address::Network { host: (!host.is_empty()).then(|| host.to_owned()), port })
}

impl fmt::Display for Address {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Path(path) => path.display().fmt(out),
            Self::Network { host: None, port } => port.fmt(out),
            Self::Network { host: Some(host), port } if host.contains(':') => write!(out, "[{host}]:{port}"),
            Self::Network { host: Some(host), port } => write!(out, "{host}:{port}"),
        }
    }
}

impl fmt::Display for Endpoint {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{}://{}", self.transport.scheme(), self.address)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn urls_are_read_with_their_default_ports() {
        for (given, full) in [
            ("quic://hub.example.com", "quic://hub.example.com:7227"),
            ("TLS://10.0.0.1:1/", "tls://10.0.0.1:1"),
            ("tcp://localhost", "tcp://localhost:7228"),
            ("quic://[::1]", "quic://[::1]:7227"),
            ("quic://[fe80::1%eth0]:9", "quic://[fe80::1%eth0]:9"),
            ("tls://443", "tls://443"),
            ("tls://:443", "tls://443"),
            ("unix:///run/hub.sock", "unix:///run/hub.sock"),
        ] {
            assert_eq!(given.parse::<Endpoint>().unwrap().to_string(), full);
        }
    }

    #[test]
    fn each_mistake_has_its_own_error() {
        for (given, error) in [
            ("hub:7227", ParseEndpointError::Scheme),
            ("udp://hub", ParseEndpointError::Scheme),
            ("quic://hub:70000", ParseEndpointError::Port),
            ("quic://::1", ParseEndpointError::Port),
            ("quic://[::1]7", ParseEndpointError::Port),
            ("quic://a b", ParseEndpointError::Address),
            ("unix://", ParseEndpointError::Address),
        ] {
            assert_eq!(given.parse::<Endpoint>(), Err(error), "{given}");
        }
    }
}
