//! The discovery beacon.

use std::io;
use std::net::{Ipv4Addr, SocketAddr, SocketAddrV4, UdpSocket};
use std::time::{Duration, Instant};

use nix::net::if_::InterfaceFlags;

use crate::adapter::Error;
use crate::base::{Throttle, clock};
use crate::client::Interface;

const PORT: u16 = 42000;
/// python-can listens for little over three seconds.
const INTERVAL: Duration = Duration::from_secs(2);
/// python-can and Kayak read no more.
const MAX_BYTES: usize = 1024;
const END: &str = "</CANBeacon>";

/// Wants the hub's buses at intervals, and announces each answer.
pub(super) struct Beacon {
    server: SocketAddrV4,
    due: Instant,
    is_waiting: bool,
    warnings: Throttle,
}

impl Beacon {
    pub(super) fn new(server: SocketAddr) -> Result<Self, Error> {
        let SocketAddr::V4(server) = server else {
            return Err(Error::Setup(
                "the beacon is an IPv4 broadcast; listen on an IPv4 address".to_owned(),
            ));
        };
        Ok(Self { server, due: clock::now(), is_waiting: false, warnings: Throttle::default() })
    }

    /// Whether it is time to ask the hub.
    pub(super) fn take_due(&mut self, now: Instant) -> bool {
        let is_due = now >= self.due;
        if is_due {
            (self.due, self.is_waiting) = (now + INTERVAL, true);
        }
        is_due
    }

    pub(super) fn next_wake(&self) -> Instant {
        self.due
    }

    /// Announces a listing, if it was waiting for one.
    pub(super) fn announce(&mut self, listing: &[Interface], now: Instant) {
        if std::mem::take(&mut self.is_waiting) {
            let buses: Vec<String> = listing.iter().map(|interface| interface.name.to_string()).collect();
            if let Err(error) = announce(self.server, &buses, PORT) {
                self.warnings.warn(now, format_args!("cannot send the beacon: {error}"));
            }
        }
    }
}

/// Announces `buses` on each subnet on which `server` listens. A loopback server is announced only there.
fn announce(server: SocketAddrV4, buses: &[String], port: u16) -> io::Result<()> {
    let host = std::fs::read_to_string("/proc/sys/kernel/hostname").unwrap_or_default();
    for (address, destination) in subnets(*server.ip())? {
        let socket = UdpSocket::bind((address, 0))?;
        socket.set_broadcast(true)?;
        socket.set_nonblocking(true)?;
        let text = text(host.trim(), SocketAddrV4::new(address, server.port()), buses);
        socket.send_to(text.as_bytes(), (destination, port))?;
    }
    Ok(())
}

/// Our address on each subnet, and the address that reaches everyone there.
fn subnets(listening: Ipv4Addr) -> io::Result<Vec<(Ipv4Addr, Ipv4Addr)>> {
    if listening.is_loopback() {
        return Ok(vec![(listening, Ipv4Addr::LOCALHOST)]);
    }
    let up = nix::ifaddrs::getifaddrs()?.filter(|interface| interface.flags.contains(InterfaceFlags::IFF_UP));
    let pairs =
        up.filter_map(|it| Some((it.address?.as_sockaddr_in()?.ip(), it.broadcast?.as_sockaddr_in()?.ip())));
    Ok(pairs.filter(|(address, _)| listening.is_unspecified() || *address == listening).collect())
}

/// Names as many buses as fit.
fn text(host: &str, server: SocketAddrV4, buses: &[String]) -> String {
    let mut text = format!(
        "<CANBeacon name=\"{}\" type=\"SocketCAN\" description=\"canhub\">\n<URL>can://{server}</URL>",
        escape(host)
    );
    for bus in buses {
        let element = format!("<Bus name=\"{}\"/>", escape(bus));
        if text.len() + element.len() + END.len() <= MAX_BYTES {
            text += &element;
        }
    }
    text + END
}

/// Only ASCII is left, which is all that python-can decodes.
fn escape(text: &str) -> String {
    let escape = |c: char| match c {
        '"' | '&' | '<' | '>' | '\u{80}'.. => format!("&#{};", u32::from(c)),
        _ => c.to_string(),
    };
    text.chars().filter(|c| !c.is_control()).map(escape).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_loopback_server_is_announced_on_loopback_in_one_whole_document() {
        let listener = UdpSocket::bind("127.0.0.1:0").unwrap();
        listener.set_read_timeout(Some(Duration::from_secs(60))).unwrap();
        let buses: Vec<String> = (0..100).map(|index| format!("R&D/can{index}")).collect();
        announce("127.0.0.1:29536".parse().unwrap(), &buses, listener.local_addr().unwrap().port()).unwrap();
        let mut buffer = [0; 1024];
        let length = listener.recv(&mut buffer).unwrap();
        let text = str::from_utf8(&buffer[..length]).unwrap();
        assert!(text.contains(">\n<URL>can://127.0.0.1:29536</URL><Bus name=\"R&#38;D/can0\"/>"), "{text}");
        assert!(text.starts_with("<CANBeacon name=\"") && text.ends_with("\"/></CANBeacon>"), "{text}");
    }
}
