//! Connections of the four transports, for dialling and for listening, and who is at their other end.

pub(crate) mod background;
pub(crate) mod blocks;
pub(crate) mod dial;
mod endpoint;
mod error;
mod framed;
mod freshness;
mod listener;
pub(crate) mod long_path;
pub(crate) mod mmsg;
pub(crate) mod outbox;
pub(crate) mod places;
mod quic;
pub(crate) mod resolver;
pub(crate) mod server;
mod stream;
pub(crate) mod tcp;
pub(crate) mod trust;
mod udp;
mod unix;
mod usage;

use std::net::SocketAddr;
use std::ops::Range;

pub(crate) use endpoint::{Address, DEFAULT_PORT, DEFAULT_TCP_PORT};
pub use endpoint::{Endpoint, ParseEndpointError, Transport};
pub(crate) use error::LinkError;
pub(crate) use freshness::{DEFAULT_MAX_FRAME_AGE, HubClock, StallWatch};
pub(crate) use listener::Listener;
#[cfg(any(test, fuzzing))]
pub(crate) use quic::fuzz as fuzz_datagram;
pub(crate) use stream::Stream;
pub(crate) use udp::Packets;
pub(crate) use usage::Usage;

use crate::wire::{Channel, ReadBuffer};

/// The application protocol that both ends name in a TLS or QUIC handshake.
const ALPN: &[u8] = b"canhub/0";

/// An IPv4 peer of a dual-stack socket, under its IPv4 address.
fn canonical(address: SocketAddr) -> SocketAddr {
    SocketAddr::new(address.ip().to_canonical(), address.port())
}

/// One of a connection's ways to carry messages. Only QUIC has more than `Main`.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Lane {
    /// QUIC's control stream, or the whole of any other connection.
    Main,
    Datagrams,
    /// The QUIC stream of a reliable channel.
    Reliable(Channel),
}

/// Something that a connection has read.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) enum Arrival {
    /// Whole messages, at this place in the read buffer.
    Messages(Lane, Range<usize>),
    /// The peer opened a stream for a reliable channel.
    LaneOpened(Channel),
    /// The peer will send no more on a reliable channel's stream.
    LaneFinished(Channel),
    /// This many of a channel's frames were sent in datagrams and will not arrive.
    Gap(Channel, u32),
    /// Frames that a metered agent sent in a block. Only a hub gets these.
    Block(blocks::Block),
}

/// Where connections put what they read.
#[derive(Debug, Default)]
pub(crate) struct Inbound {
    pub buffer: ReadBuffer,
    pub arrivals: Vec<Arrival>,
}

impl Inbound {
    /// Notes messages that are in the buffer already, joining them to the arrival before if they follow it.
    pub(crate) fn note(&mut self, lane: Lane, range: Range<usize>) {
        match self.arrivals.last_mut() {
            _ if range.is_empty() => {}
            Some(Arrival::Messages(last_lane, last)) if *last_lane == lane && last.end == range.start => {
                last.end = range.end;
            }
            _ => self.arrivals.push(Arrival::Messages(lane, range)),
        }
    }

    pub(crate) fn clear(&mut self) {
        self.buffer.clear();
        self.arrivals.clear();
    }
}

/// The writing side of a connection. It takes what it can send now, and queues next to nothing.
pub(crate) trait Sink {
    /// Whether there are lanes besides `Lane::Main`.
    fn has_lanes(&self) -> bool;

    /// Sends from the front of `messages`, and tells how many bytes.
    ///
    /// Frames are taken whole. Only QUIC's control stream, which holds none, may stop within a message.
    fn send(&mut self, lane: Lane, messages: &[u8]) -> usize;

    /// Lets datagrams hold many frames from now on.
    fn pack_datagrams(&mut self) {}

    /// Stops or resumes the transport's own keep-alives. While they are off, the owner must watch for silence.
    fn set_quiet(&mut self, _is_quiet: bool) {}

    /// None for a connection that crosses no network.
    fn usage(&self) -> Option<Usage> {
        None
    }

    /// Opens a reliable channel's stream. `false` means "ask again later".
    fn open_lane(&mut self, _channel: Channel) -> bool {
        true
    }

    /// Ends our side of a reliable channel's stream.
    fn finish_lane(&mut self, _channel: Channel) {}
}
