//! cannelloni: one bus through a point-to-point tunnel, over UDP or TCP.

pub(crate) mod codec;
mod tcp;
mod udp;

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::str::FromStr;
use std::time::Instant;

use super::{Error, HubSide};
use crate::base::clock;
use crate::can::Frame;
use crate::net::resolver;

const DEFAULT_PORT: u16 = 20000;

/// `udp://` or `tcp://`, with a host, a port or both.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Url {
    is_tcp: bool,
    host: Option<String>,
    port: u16,
}

impl FromStr for Url {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        const FORM: &str = "write udp://HOST[:PORT] or tcp://HOST[:PORT], or only the port to listen on";
        let (is_tcp, rest) = match text.split_once("://") {
            Some(("udp", rest)) => (false, rest),
            Some(("tcp", rest)) => (true, rest),
            Some(("sctp", _)) => return Err("SCTP is not supported; use udp:// or tcp://"),
            _ => return Err(FORM),
        };
        let (host, port) = match rest.rsplit_once(':').filter(|_| !rest.ends_with(']')) {
            Some((host, port)) => (host, port.parse().map_err(|_| FORM)?),
            None if rest.bytes().all(|byte| byte.is_ascii_digit()) => ("", rest.parse().map_err(|_| FORM)?),
            None => (rest, DEFAULT_PORT),
        };
        let host = Some(host.trim_matches(['[', ']'])).filter(|host| !host.is_empty());
        Ok(Self { is_tcp, host: host.map(str::to_owned), port })
    }
}

impl Url {
    /// A name with addresses of both kinds gives IPv4, which is what cannelloni listens on unless told otherwise.
    fn resolve(&self, default: Option<IpAddr>) -> Result<SocketAddr, Error> {
        let Some(host) = &self.host else {
            let address = default.map(|ip| (ip, self.port).into());
            return address
                .ok_or_else(|| Error::Setup("--peer needs a host, as in udp://192.0.2.7:20000".to_owned()));
        };
        let mut addresses = resolver::resolve((host.as_str(), self.port))
            .map_err(|error| Error::Setup(format!("cannot find the address of {host}: {error}")))?;
        addresses.sort_by_key(SocketAddr::is_ipv6);
        Ok(addresses[0])
    }
}

/// Which end of which kind of tunnel we are.
#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Role {
    Udp { local: SocketAddr, peer: SocketAddr },
    TcpServer { local: SocketAddr, only: Option<IpAddr> },
    TcpClient { peer: SocketAddr },
}

impl Role {
    pub(crate) fn new(listen: Option<Url>, peer: Option<Url>) -> Result<Self, Error> {
        let refuse = |message: &str| Err(Error::Setup(message.to_owned()));
        let is_tcp = match (&listen, &peer) {
            (None, None) => {
                return refuse("give --peer udp://HOST, --peer tcp://HOST or --listen tcp://PORT");
            }
            (Some(listen), Some(peer)) if listen.is_tcp != peer.is_tcp => {
                return refuse("--listen and --peer must both be udp:// or both be tcp://");
            }
            (Some(url), _) | (_, Some(url)) => url.is_tcp,
        };
        let peer = peer.map(|peer| peer.resolve(None)).transpose()?;
        // Other machines can reach us only when the peer is one of them, or the user says so.
        let ip = match peer.map(|peer| peer.ip()) {
            None => Ipv4Addr::LOCALHOST.into(),
            Some(IpAddr::V4(ip)) => {
                if ip.is_loopback() { Ipv4Addr::LOCALHOST } else { Ipv4Addr::UNSPECIFIED }.into()
            }
            Some(IpAddr::V6(ip)) => if ip.is_loopback() { ip } else { Ipv6Addr::UNSPECIFIED }.into(),
        };
        match (is_tcp, listen.map(|listen| listen.resolve(Some(ip))).transpose()?, peer) {
            (true, Some(local), peer) => Ok(Self::TcpServer { local, only: peer.map(|peer| peer.ip()) }),
            (true, None, Some(peer)) => Ok(Self::TcpClient { peer }),
            (false, local, Some(peer)) => {
                Ok(Self::Udp { local: local.unwrap_or((ip, DEFAULT_PORT).into()), peer })
            }
            (_, _, None) => {
                refuse("over UDP, frames are taken only from a known peer; add --peer udp://HOST[:PORT]")
            }
        }
    }
}

/// The far side of the adapter.
trait Tunnel {
    /// Sends a batch of the peer's frames to the bus, and tells when to be called again at the latest.
    fn read(&mut self, hub: &mut HubSide) -> Option<Instant>;
    /// Takes a frame for the peer.
    fn push(&mut self, frame: Frame, hub: &mut HubSide);
    fn flush(&mut self, hub: &mut HubSide);
}

/// Carries frames both ways until the process is told to stop.
pub(crate) fn run(mut hub: HubSide, role: Role) -> Result<(), Error> {
    let mut tunnel: Box<dyn Tunnel> = match role {
        Role::Udp { local, peer } => Box::new(udp::Udp::bind(local, peer, &hub)?),
        Role::TcpServer { local, only } => Box::new(tcp::Tcp::listen(local, only, &hub)?),
        Role::TcpClient { peer } => Box::new(tcp::Tcp::dial(peer)),
    };
    hub.serve();
    let mut wake = Some(clock::now());
    while hub.wait(wake)? {
        wake = tunnel.read(&mut hub);
        while let Some(received) = hub.receive() {
            if !received.own && hub.admits() {
                tunnel.push(received.frame, &mut hub);
            }
        }
        tunnel.flush(&mut hub);
    }
    log::info!("{}", hub.finish());
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn role(listen: &str, peer: &str) -> String {
        let url = |text: &str| (!text.is_empty()).then(|| text.parse().unwrap());
        Role::new(url(listen), url(peer)).map_or_else(|error| error.to_string(), |role| format!("{role:?}"))
    }

    #[test]
    fn a_tunnel_is_open_to_other_machines_only_when_asked() {
        assert_eq!(role("", "udp://192.0.2.7"), "Udp { local: 0.0.0.0:20000, peer: 192.0.2.7:20000 }");
        assert_eq!(role("udp://7", "udp://[::1]"), "Udp { local: [::1]:7, peer: [::1]:20000 }");
        assert_eq!(role("tcp://7", ""), "TcpServer { local: 127.0.0.1:7, only: None }");
        assert_eq!(
            role("tcp://:7", "tcp://192.0.2.7"),
            "TcpServer { local: 0.0.0.0:7, only: Some(192.0.2.7) }"
        );
        assert_eq!(role("", "tcp://192.0.2.7:9"), "TcpClient { peer: 192.0.2.7:9 }");
        assert!(role("udp://7", "").contains("add --peer"));
        assert!(role("udp://7", "tcp://192.0.2.7").contains("must both be"));
        assert!(role("", "udp://7").contains("needs a host"));
        assert!(
            ["192.0.2.7", "udp://", "udp://70000", "sctp://x"]
                .iter()
                .all(|text| text.parse::<Url>().is_err())
        );
    }
}
