//! DoIP (ISO 13400-2) over TCP: a tester's whole UDS messages go to ECUs on a remote bus, as ISO-TP.
//!
//! There is no UDP, so nothing is announced or discovered.

mod message;
mod routes;
pub(crate) mod server;
mod testers;
#[cfg(test)]
mod tests;

use std::io::{Read, Write};
use std::net::SocketAddr;
use std::time::Instant;

pub(crate) use self::message::Address;
use self::message::Nack;
use self::routes::Transport;
use self::server::Server;
use self::testers::{MAX_CONNECTIONS, TesterId};
use super::socket::{self, ready};
use super::{Error, HubSide};
use crate::base::clock;
use crate::client::{self, IsoTp, SocketEvent, SocketId};
use crate::net::Stream;

/// What one tester may say in a turn.
const READ_BYTES: usize = 16 << 10;

/// Serves testers until the process is told to stop.
pub(crate) fn run(mut hub: HubSide, address: SocketAddr, ecus: Vec<(Address, IsoTp)>) -> Result<(), Error> {
    let (mut listener, address) = socket::listen(address, hub.registry())?;
    if !address.ip().is_loopback() {
        log::warn!("DoIP has no passwords: anyone who reaches {address} can diagnose and flash these ECUs");
    }
    log::info!("listening on {address}");
    hub.serve();
    let mut gateway = Gateway {
        server: Server::new(ecus.iter().map(|(address, _)| *address).collect()),
        ecus: Ecus {
            hub,
            ecus: ecus.into_iter().map(|(address, isotp)| Ecu { address, isotp, socket: None }).collect(),
        },
        connections: Vec::new(),
        last_id: TesterId(0),
    };
    let mut wake = None;
    while gateway.ecus.hub.wait(wake)? {
        let now = clock::now();
        listener.set_ready(now);
        if let Some(stream) = listener.accept(now) {
            gateway.admit(stream, now);
        }
        let has_more = gateway.turn(now);
        wake = clock::earliest([has_more.then_some(now), listener.next_wake(), gateway.server.next_wake()]);
    }
    gateway.ecus.hub.finish();
    Ok(())
}

struct Connection {
    id: TesterId,
    stream: Stream,
}

struct Gateway {
    server: Server,
    ecus: Ecus,
    connections: Vec<Connection>,
    last_id: TesterId,
}

impl Gateway {
    fn admit(&mut self, stream: Stream, now: Instant) {
        if self.connections.len() == MAX_CONNECTIONS {
            return self
                .ecus
                .hub
                .warn(format_args!("refused a tester, since {MAX_CONNECTIONS} are connected"));
        }
        if let Err(error) = socket::adopt(&stream, self.ecus.hub.registry()) {
            return self.ecus.hub.warn(format_args!("cannot serve a tester: {error}"));
        }
        self.last_id.0 += 1;
        self.server.testers.handle_connected(self.last_id, now);
        self.connections.push(Connection { id: self.last_id, stream });
    }

    /// Tells whether there is more to do at once.
    fn turn(&mut self, now: Instant) -> bool {
        let Self { server, ecus, connections, .. } = self;
        ecus.report(server, now);
        let (mut buffer, mut has_more) = ([0; READ_BYTES], false);
        let count = connections.len();
        connections.retain_mut(|Connection { id, stream }| {
            match ready(|| stream.read(&mut buffer)) {
                Ok(None) => {}
                Ok(Some(0)) | Err(_) => server.testers.remove(*id),
                Ok(Some(length)) => {
                    server.handle_input(*id, &buffer[..length], ecus, now);
                    has_more = true;
                }
            }
            server.testers.output(*id).is_some()
        });
        server.handle_timeouts(ecus, now);
        connections.retain_mut(|Connection { id, stream }| {
            let goes_on =
                server.testers.output(*id).is_some_and(|(output, is_last)| write(stream, output) && !is_last);
            if !goes_on {
                server.testers.remove(*id);
            }
            goes_on
        });
        has_more || connections.len() < count
    }
}

/// Writes what the stream takes, and tells whether it still works.
fn write(stream: &mut Stream, output: &mut Vec<u8>) -> bool {
    while !output.is_empty() {
        match ready(|| stream.write(output)) {
            Ok(Some(length @ 1..)) => drop(output.drain(..length)),
            Ok(None) => break,
            Ok(Some(0)) | Err(_) => return false,
        }
    }
    true
}

struct Ecu {
    address: Address,
    isotp: IsoTp,
    /// Only while a tester uses it, since a socket answers the ECU's first frames whoever asked.
    socket: Option<SocketId>,
}

struct Ecus {
    hub: HubSide,
    ecus: Vec<Ecu>,
}

impl Ecus {
    /// Tells the server what the ECUs have said, and what has become of their messages.
    fn report(&mut self, Server { testers, routes }: &mut Server, now: Instant) {
        while self.hub.receive().is_some() {}
        for Ecu { address, socket, .. } in &mut self.ecus {
            while let Some(event) = socket.and_then(|id| self.hub.socket(id).ok()?.next_event()) {
                match event {
                    SocketEvent::Sent(result) => {
                        let result =
                            result.inspect_err(|error| self.hub.warn(format_args!("ECU {address}: {error}")));
                        routes.handle_sent(*address, result.map_err(|error| nack_for(&error)), testers, now);
                    }
                    SocketEvent::Received(data, _) => routes.handle_answer(*address, &data, testers, now),
                    SocketEvent::ReceiveFailed(error) => {
                        self.hub.warn(format_args!("ECU {address}: {error}"))
                    }
                    SocketEvent::Closed(error) => {
                        self.hub.warn(format_args!("ECU {address}: {error}"));
                        socket.take().into_iter().for_each(|id| self.hub.close_socket(id));
                        routes.handle_unreachable(*address, testers);
                    }
                }
            }
        }
    }
}

impl Transport for Ecus {
    fn send(&mut self, address: Address, data: &[u8]) -> Result<(), Nack> {
        let ecu = self.ecus.iter_mut().find(|ecu| ecu.address == address).ok_or(Nack::UnknownTarget)?;
        if !self.hub.admits() {
            return Err(Nack::Unreachable);
        }
        let opened = ecu.socket.map_or_else(|| self.hub.open_socket(ecu.isotp.0.clone()), Ok);
        opened.and_then(|id| self.hub.socket(*ecu.socket.insert(id))?.send(data)).map_err(|error| {
            self.hub.warn(format_args!("ECU {address}: {error}"));
            nack_for(&error)
        })
    }

    fn close(&mut self, address: Address) {
        let ecu = self.ecus.iter_mut().find(|ecu| ecu.address == address);
        ecu.and_then(|ecu| ecu.socket.take()).into_iter().for_each(|id| self.hub.close_socket(id));
    }
}

fn nack_for(error: &client::Error) -> Nack {
    match error {
        client::Error::Full => Nack::OutOfMemory,
        client::Error::IsoTp(_) => Nack::TransportError,
        _ => Nack::Unreachable,
    }
}
