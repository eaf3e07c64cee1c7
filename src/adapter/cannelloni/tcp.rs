//! The tunnel over TCP, as the server of one peer at a time or as a client that keeps dialling.

use std::collections::VecDeque;
use std::io::{self, Read, Write};
use std::net::{IpAddr, SocketAddr};
use std::time::{Duration, Instant};

use super::Tunnel;
use super::codec::{self, GREETING, Unpacker};
use crate::adapter::socket::{self, ready};
use crate::adapter::{Error, HubSide};
use crate::base::clock;
use crate::can::Frame;
use crate::net::{DEFAULT_MAX_FRAME_AGE, Listener, Stream};

/// cannelloni's own server may take two seconds to greet.
const GREETING_LIMIT: Duration = Duration::from_secs(5);
const REDIAL_DELAY: Duration = Duration::from_secs(1);
/// The kernel gives up on the peer after this, instead of delivering old frames when it returns.
const DELIVERY_LIMIT: Duration = Duration::from_secs(2);
const MAX_QUEUED_FRAMES: usize = 16_000;
const READ_BYTES: usize = 8 << 10;
/// For our batch, and again for the kernel. A frame that has got that far goes out however old it becomes.
const MAX_UNSENT_BYTES: usize = 1 << 10;

pub(super) struct Tcp {
    source: Source,
    peer: Option<Peer>,
}

enum Source {
    Listener { listener: Listener, only: Option<IpAddr> },
    Dialler { address: SocketAddr, due: Instant },
}

struct Peer {
    stream: Stream,
    address: SocketAddr,
    greeting_due: Instant,
    input: Unpacker,
    /// Frames, each with the time at which it is too old to send.
    queue: VecDeque<(Frame, Instant)>,
    /// Records on their way into the socket, which must go whole.
    output: Vec<u8>,
    /// How many records that batch began with.
    output_frames: u64,
}

impl Tcp {
    pub(super) fn listen(local: SocketAddr, only: Option<IpAddr>, hub: &HubSide) -> Result<Self, Error> {
        let (listener, address) = socket::listen(local, hub.registry())?;
        if only.is_none() && !local.ip().is_loopback() {
            log::warn!("anyone who reaches {local} can use {}; --peer admits one address only", hub.bus());
        }
        log::info!("listening on {address}");
        Ok(Self { source: Source::Listener { listener, only }, peer: None })
    }

    pub(super) fn dial(address: SocketAddr) -> Self {
        Self { source: Source::Dialler { address, due: clock::now() }, peer: None }
    }

    /// Takes a new peer if there is room for one, and tells when to try again.
    fn take_peer(&mut self, hub: &mut HubSide) -> io::Result<Option<Instant>> {
        match &mut self.source {
            Source::Dialler { .. } if self.peer.is_some() => Ok(None),
            Source::Dialler { address, due } => {
                if clock::now() >= *due {
                    *due = clock::now() + REDIAL_DELAY;
                    self.peer = Some(Peer::new(Stream::connect(*address)?, *address, hub)?);
                }
                Ok(Some(*due))
            }
            Source::Listener { listener, only } => {
                listener.set_ready(clock::now());
                let accepted =
                    listener.accept(clock::now()).and_then(|stream| Some((stream.peer()?, stream)));
                let Some((address, stream)) = accepted else { return Ok(listener.next_wake()) };
                match (&self.peer, only.filter(|only| only.to_canonical() != address.ip())) {
                    (_, Some(only)) => hub.warn(format_args!("refused {address}: the peer is {only}")),
                    (Some(peer), _) => {
                        hub.warn(format_args!("refused {address}: {} has the tunnel", peer.address))
                    }
                    (None, None) => self.peer = Some(Peer::new(stream, address, hub)?),
                }
                Ok(Some(clock::now()))
            }
        }
    }

    fn hang_up(&mut self, error: &io::Error, hub: &mut HubSide) {
        let Some(peer) = self.peer.take() else { return };
        hub.warn(format_args!("no tunnel with {}: {error}", peer.address));
        hub.count_drops(peer.queue.len() as u64 + peer.output_frames, "the tunnel has closed");
    }
}

impl Tunnel for Tcp {
    fn read(&mut self, hub: &mut HubSide) -> Option<Instant> {
        let reading = self.peer.as_mut().map_or(Ok(None), |peer| peer.read(hub)).unwrap_or_else(|error| {
            self.hang_up(&error, hub);
            None
        });
        let connecting = self.take_peer(hub).unwrap_or_else(|error| {
            hub.warn(format_args!("cannot make a connection for the tunnel: {error}"));
            Some(clock::now() + REDIAL_DELAY)
        });
        clock::earliest([reading, connecting])
    }

    /// No frame is kept for a peer that is yet to come.
    fn push(&mut self, frame: Frame, hub: &mut HubSide) {
        let Some(peer) = self.peer.as_mut().filter(|peer| peer.input.is_greeted()) else {
            return hub.count_unheard();
        };
        if peer.queue.len() == MAX_QUEUED_FRAMES {
            peer.queue.pop_front();
            hub.count_drop("the peer reads too slowly");
        }
        peer.queue.push_back((frame, clock::now() + DEFAULT_MAX_FRAME_AGE));
    }

    fn flush(&mut self, hub: &mut HubSide) {
        if let Some(Err(error)) = self.peer.as_mut().map(|peer| peer.write(hub)) {
            self.hang_up(&error, hub);
        }
    }
}

impl Peer {
    fn new(stream: Stream, address: SocketAddr, hub: &HubSide) -> io::Result<Self> {
        socket::adopt(&stream, hub.registry())?;
        stream.socket().set_tcp_user_timeout(Some(DELIVERY_LIMIT))?;
        stream.socket().set_tcp_notsent_lowat(MAX_UNSENT_BYTES as u32)?;
        let (greeting_due, output) = (clock::now() + GREETING_LIMIT, GREETING.to_vec());
        Ok(Self {
            stream,
            address,
            greeting_due,
            input: Unpacker::default(),
            queue: VecDeque::new(),
            output,
            output_frames: 0,
        })
    }

    fn read(&mut self, hub: &mut HubSide) -> io::Result<Option<Instant>> {
        let mut buffer = [0; READ_BYTES];
        let was_greeted = self.input.is_greeted();
        match ready(|| self.stream.read(&mut buffer))? {
            Some(0) => return Err(io::Error::other("it has closed the connection")),
            Some(length) => self.input.push(&buffer[..length]),
            None if was_greeted => return Ok(None),
            None if clock::now() < self.greeting_due => return Ok(Some(self.greeting_due)),
            None => return Err(io::Error::other(codec::Error::Greeting)),
        }
        while let Some(frame) = self.input.next() {
            match frame {
                Ok(frame) => hub.send(&frame),
                Err(codec::Error::Frame(error)) => hub.count_drop(error),
                Err(error) => return Err(io::Error::other(error)),
            }
        }
        if self.input.is_greeted() && !was_greeted {
            log::info!("the tunnel with {} is up", self.address);
        }
        Ok(Some(clock::now()))
    }

    fn write(&mut self, hub: &mut HubSide) -> io::Result<()> {
        let now = clock::now();
        let stale = self.queue.partition_point(|(_, expiry)| *expiry <= now);
        hub.count_drops(self.queue.drain(..stale).len() as u64, "the peer reads too slowly");
        loop {
            if self.output.is_empty() {
                self.start_batch();
            }
            if self.output.is_empty() {
                return Ok(());
            }
            let Some(length) = ready(|| self.stream.write(&self.output))? else { return Ok(()) };
            self.output.drain(..length);
        }
    }

    fn start_batch(&mut self) {
        self.output_frames = 0;
        while self.output.len() < MAX_UNSENT_BYTES
            && let Some((frame, _)) = self.queue.pop_front()
        {
            codec::encode(&frame, &mut self.output);
            self.output_frames += 1;
        }
    }
}
