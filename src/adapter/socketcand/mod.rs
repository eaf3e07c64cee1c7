//! socketcand: CAN over TCP in ASCII, as python-can, SavvyCAN and Kayak speak it.
//!
//! Each client has a thread and a connection to the hub of its own, so that a slow one holds up no other,
//! and the hub can tell its echoes from theirs.

mod bcm;
mod beacon;
mod command;
pub(crate) mod connection;
mod driver;
mod output;
#[cfg(test)]
mod tests;

use std::net::SocketAddr;
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use mio::net::TcpListener;
use mio::{Events, Poll};

use super::Error;
use super::link::ANY;
use super::socket::{self, ready};
use crate::base::service::{self, Watchdog};
use crate::base::{Stop, Throttle, clock};
use crate::client::{OpenOptions, Options, Session};
use beacon::Beacon;

const MAX_CLIENTS: usize = 128;
/// After `accept` has failed, as it does when descriptors run out.
const RETRY_DELAY: Duration = Duration::from_millis(250);
/// How long the clients' last frames may take to leave when the server stops.
const STOP_LIMIT: Duration = Duration::from_secs(3);

/// What each client's thread needs.
#[derive(Clone)]
pub(crate) struct Settings {
    pub options: Options,
    pub open_options: OpenOptions,
    pub stop: Stop,
}

/// Serves clients until the process is told to stop.
pub(crate) fn run(address: SocketAddr, has_beacon: bool, settings: Settings) -> Result<(), Error> {
    let (mut poll, mut events) = (Poll::new()?, Events::with_capacity(4));
    let listener = socket::listen(address, poll.registry())?;
    let address = listener.local_addr()?;
    // A mistyped hub is reported now, and the identity is made before any thread wants it.
    let mut session = Session::new(settings.options.clone())?;
    session.connect()?;
    let beacon =
        Some(session).filter(|_| has_beacon).map(|session| Beacon::new(session, address, poll.registry()));
    let mut beacon = beacon.transpose()?;
    settings.stop.register(poll.registry(), ANY)?;
    if !address.ip().is_loopback() {
        log::warn!("socketcand has no passwords: anyone who reaches {address} can do what this client may");
    }
    log::info!("listening on {address}");
    service::ready();

    let mut server =
        Server { listener, settings, clients: Vec::new(), refused: 0, warnings: Throttle::default() };
    let mut watchdog = Watchdog::new(clock::now());
    while !server.settings.stop.is_raised() {
        watchdog.feed(clock::now());
        let wakes = [server.accept(), beacon.as_mut().map(Beacon::turn).transpose()?, watchdog.next_wake()];
        clock::poll(&mut poll, &mut events, clock::until(clock::earliest(wakes)))?;
    }
    let deadline = clock::now() + STOP_LIMIT;
    while !server.clients.iter().all(JoinHandle::is_finished) && clock::now() < deadline {
        std::thread::sleep(Duration::from_millis(10));
    }
    Ok(())
}

struct Server {
    listener: TcpListener,
    settings: Settings,
    clients: Vec<JoinHandle<()>>,
    refused: u64,
    warnings: Throttle,
}

impl Server {
    /// Takes one client, and tells when to look for the next if no event will say.
    fn accept(&mut self) -> Option<Instant> {
        let accepted = ready(|| self.listener.accept()).transpose()?.and_then(|(stream, peer)| {
            self.clients.retain(|client| !client.is_finished());
            if self.clients.len() == MAX_CLIENTS {
                return Err(std::io::Error::other(format!("{peer} is one more than {MAX_CLIENTS}")));
            }
            let settings = self.settings.clone();
            std::thread::Builder::new()
                .name("socketcand".to_owned())
                .spawn(move || driver::serve(stream, peer, settings))
        });
        let now = clock::now();
        match accepted {
            Ok(client) => self.clients.push(client),
            Err(error) => {
                self.refused += 1;
                self.warnings.warn(now, format_args!("refused a client ({} so far): {error}", self.refused));
                return Some(now + RETRY_DELAY);
            }
        }
        Some(now)
    }
}
