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

use std::io;
use std::net::SocketAddr;
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use mio::{Events, Poll};

use super::Error;
use super::hub_side::ANY;
use super::socket;
use crate::base::service::{self, Watchdog};
use crate::base::{Stop, Throttle, clock};
use crate::client::{OpenOptions, Options, Session};
use crate::net::{Listener, Stream};
use beacon::Beacon;

const MAX_CLIENTS: usize = 128;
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
    let (listener, address) = socket::listen(address, poll.registry())?;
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
    listener: Listener,
    settings: Settings,
    clients: Vec<JoinHandle<()>>,
    refused: u64,
    warnings: Throttle,
}

impl Server {
    /// Takes one client, and tells when to look for the next if no event will say.
    fn accept(&mut self) -> Option<Instant> {
        let now = clock::now();
        self.listener.set_ready(now);
        if let Some(stream) = self.listener.accept(now)
            && let Err(error) = self.start_client(stream)
        {
            self.refused += 1;
            self.warnings.warn(now, format_args!("refused a client ({} so far): {error}", self.refused));
        }
        self.listener.next_wake()
    }

    fn start_client(&mut self, stream: Stream) -> io::Result<()> {
        let peer = stream.peer().ok_or(io::ErrorKind::NotConnected)?;
        self.clients.retain(|client| !client.is_finished());
        if self.clients.len() == MAX_CLIENTS {
            return Err(io::Error::other(format!("{peer} is one more than {MAX_CLIENTS}")));
        }
        let (thread, settings) =
            (std::thread::Builder::new().name("socketcand".to_owned()), self.settings.clone());
        self.clients.push(thread.spawn(move || driver::serve(stream, peer, settings))?);
        Ok(())
    }
}
