//! socketcand: CAN over TCP in ASCII, as python-can, SavvyCAN and Kayak speak it.
//!
//! One loop serves all clients and blocks on none. They share a connection to the hub, within which buses take
//! fair turns on a slow link. Each has a channel of its own, so that the hub can tell its echoes from theirs.

mod bcm;
mod beacon;
mod bus;
mod client;
mod command;
pub(crate) mod connection;
mod group;
mod isotp;
mod output;
#[cfg(test)]
mod tests;

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use mio::{Events, Poll, Token};

use self::beacon::Beacon;
use self::client::Client;
use self::group::Group;
use super::hub_side::ANY;
use super::{Error, socket};
use crate::base::service::{self, Watchdog};
use crate::base::{Stop, Throttle, clock};
use crate::client::{OpenOptions, Options};
use crate::net::{DEFAULT_MAX_FRAME_AGE, Listener, StallWatch, Stream};

const MAX_CLIENTS: usize = 128;
/// How long the clients' last frames may take to leave when the server stops.
const STOP_LIMIT: Duration = Duration::from_secs(3);

pub(crate) struct Settings {
    pub options: Options,
    pub open_options: OpenOptions,
    pub stop: Stop,
}

/// Serves clients until the process is told to stop.
pub(crate) fn run(address: SocketAddr, has_beacon: bool, settings: Settings) -> Result<(), Error> {
    let poll = Poll::new()?;
    let (listener, address) = socket::listen(address, poll.registry())?;
    // A mistyped hub is reported now.
    let mut first = Group::new(settings.options.clone(), poll.registry())?;
    first.connect()?;
    let beacon = has_beacon.then(|| Beacon::new(address)).transpose()?;
    settings.stop.register(poll.registry(), ANY)?;
    if !address.ip().is_loopback() {
        log::warn!("socketcand has no passwords: anyone who reaches {address} can do what this client may");
    }
    log::info!("listening on {address}");
    service::ready();
    let mut server = Server {
        poll,
        listener,
        settings,
        beacon,
        groups: vec![first],
        stalls: StallWatch::new(DEFAULT_MAX_FRAME_AGE),
        accepted: 0,
        refused: 0,
        warnings: Throttle::default(),
    };
    let result = server.serve();
    let deadline = clock::now() + STOP_LIMIT;
    server.groups.into_iter().for_each(|group| group.finish(deadline));
    result
}

struct Server {
    poll: Poll,
    listener: Listener,
    settings: Settings,
    beacon: Option<Beacon>,
    /// One, unless there have been more clients than a connection has channels for, or there are several hubs.
    groups: Vec<Group>,
    stalls: StallWatch,
    accepted: usize,
    refused: u64,
    warnings: Throttle,
}

impl Server {
    fn serve(&mut self) -> Result<(), Error> {
        let (mut events, mut watchdog) = (Events::with_capacity(64), Watchdog::new(clock::now()));
        while !self.settings.stop.is_raised() {
            let now = clock::now();
            watchdog.feed(now);
            self.stalls.observe(now);
            if events.iter().any(|event| event.token() == ANY) {
                self.listener.set_ready(now);
            }
            self.accept(now);
            let mut wake = None;
            for (index, group) in self.groups.iter_mut().enumerate() {
                let beacon = self.beacon.as_mut().filter(|_| index == 0);
                wake = clock::earliest([wake, group.turn(&events, beacon, &mut self.stalls)?]);
            }
            // The first serves the beacon.
            self.groups.extract_if(1.., Group::is_spent).for_each(drop);
            let wakes = [wake, self.listener.next_wake(), self.stalls.next_wake(), watchdog.next_wake()];
            clock::poll(&mut self.poll, &mut events, clock::until(clock::earliest(wakes)))?;
        }
        Ok(())
    }

    fn accept(&mut self, now: Instant) {
        if let Some(stream) = self.listener.accept(now)
            && let Err(error) = self.admit(stream, now)
        {
            self.refused += 1;
            self.warnings.warn(now, format_args!("refused a client ({} so far): {error}", self.refused));
        }
    }

    fn admit(&mut self, stream: Stream, now: Instant) -> Result<(), Error> {
        let peer = stream.peer().ok_or(std::io::Error::from(std::io::ErrorKind::NotConnected))?;
        if self.groups.iter().map(Group::clients).sum::<usize>() == MAX_CLIENTS {
            return Err(Error::Setup(format!("{peer} is one more than {MAX_CLIENTS}")));
        }
        // Never `ANY`, which is 0.
        self.accepted = self.accepted % (usize::MAX / 2) + 1;
        let token = Token(self.accepted);
        socket::limit_unsent(&stream)?;
        stream.register(self.poll.registry(), token)?;
        let client = Client::new(stream, peer, token, self.settings.open_options.clone(), now);
        let place = self.groups.iter().position(Group::has_room).unwrap_or(self.groups.len());
        if place == self.groups.len() {
            self.groups.push(self.groups[0].sibling(self.settings.options.clone(), self.poll.registry())?);
        }
        self.groups[place].add(client);
        Ok(())
    }
}
