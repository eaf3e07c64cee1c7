//! The listening side: I/O loops that read connections into batches, and ports that write to them.

mod batch;
mod binding;
mod closing;
mod handshake_turns;
mod quic_admission;
mod quic_backlog;
mod quic_loop;
mod quic_port;
mod quic_reset;
mod quic_timers;
mod stream_loop;
mod stream_port;
mod sweep;

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering};
use std::time::Duration;

pub(crate) use batch::{Batch, Destination, Entry, PooledBatch};
pub(crate) use binding::{Binding, ListenError};

use self::binding::Socket;
use self::quic_port::QuicPort;
use self::stream_port::StreamPort;
use super::trust::{Fingerprint, Identity, tls};
use super::{Packets, Sink, Transport, quic};
use crate::base::{Stop, ThreadGroup};
use crate::wire::Channel;

/// For each listener. A newcomer beyond it displaces the oldest on TLS, and is ignored on QUIC.
const MAX_HANDSHAKES: usize = 1024;
const HANDSHAKE_LIMIT: Duration = Duration::from_secs(5);

/// A connection's number, which is never used again.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct PeerId(pub u64);

impl PeerId {
    /// The part that the admin plane has room for.
    pub(crate) fn short(self) -> u32 {
        self.0 as u32
    }
}

impl std::fmt::Display for PeerId {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(out, "0x{:08X}", self.short())
    }
}

/// What the transport knows of a peer.
#[derive(Debug, Clone, Copy)]
pub(crate) struct PeerInfo {
    pub transport: Transport,
    pub fingerprint: Option<Fingerprint>,
    pub origin: Option<SocketAddr>,
}

/// The router's handle on a connection whose handshake is over.
pub(crate) enum Port {
    Stream(Arc<StreamPort>),
    Quic(Arc<QuicPort>),
}

impl Port {
    /// Lends the connection for writing. If it takes less than it is offered, `Entry::Writable` will follow.
    pub(crate) fn write(&self, packets: &mut Packets, write: impl FnOnce(&mut dyn Sink)) {
        match self {
            Self::Stream(port) => port.write(write),
            Self::Quic(port) => port.write(packets, write),
        }
    }

    /// Stops or resumes reading a reliable channel, which on a stream transport is the whole connection.
    pub(crate) fn pause(&self, channel: Channel, paused: bool) {
        match self {
            Self::Stream(port) => port.pause(paused),
            Self::Quic(port) => port.pause(channel, paused),
        }
    }

    /// Sends the last control messages, which must be short, and closes. Nothing more is read.
    pub(crate) fn close(self, last_messages: Vec<u8>, reason: &str, packets: &mut Packets) {
        match self {
            Self::Stream(port) => port.close(&last_messages),
            Self::Quic(port) => port.close(last_messages, reason, packets),
        }
    }
}

/// What all the loops of a hub share.
pub(crate) struct Server {
    pub destination: Arc<dyn Destination>,
    pub threads: ThreadGroup,
    /// Ends the loops.
    pub halt: Stop,
    /// How many more stream connections may have a thread of their own.
    pub spare_threads: AtomicUsize,
    pub counters: Arc<ServerCounters>,
}

/// What the loops count by themselves.
#[derive(Debug, Default)]
pub(crate) struct ServerCounters {
    connections: AtomicU64,
    pub failed_handshakes: AtomicU64,
    pub quic_retries: AtomicU64,
    pub quic_resets: AtomicU64,
    /// Packets of QUIC handshakes that the loop had no time for.
    pub shed_packets: AtomicU64,
    pub failed_accepts: AtomicU64,
    /// QUIC packets that the kernel would not take.
    pub unsent_packets: AtomicU64,
    /// By the kernel, before they could be read.
    pub dropped_packets: AtomicU64,
    /// Connections that are kept for their last message now, and those that found too many such.
    pub closing: AtomicU64,
    pub closed_at_once: AtomicU64,
}

impl Server {
    /// Makes a listener's loop, which needs a thread of its own.
    pub(crate) fn prepare(
        self: &Arc<Self>,
        binding: Binding,
        identity: &Identity,
    ) -> io::Result<Box<dyn FnOnce() -> io::Result<()> + Send>> {
        let (transport, server) = (binding.endpoint.transport, self.clone());
        match binding.socket {
            Socket::Udp(socket) => {
                let mut config = quic::config(identity).map_err(io::Error::other)?;
                quic::allow_quiet(&mut config);
                quic::allow_lazy_acks(&mut config);
                let quic_loop = quic_loop::QuicLoop::new(socket, config, identity, server)?;
                Ok(Box::new(move || quic_loop.run()))
            }
            Socket::Stream(listener) => {
                let tls = match transport {
                    Transport::Tls => Some(tls::server_config(identity).map_err(io::Error::other)?),
                    _ => None,
                };
                let stream_loop =
                    stream_loop::StreamLoop::new(server, transport)?.accepting(listener.with_tls(tls))?;
                Ok(Box::new(move || stream_loop.run()))
            }
        }
    }

    fn new_peer_id(&self) -> PeerId {
        PeerId(self.counters.connections.fetch_add(1, Ordering::Relaxed) + 1)
    }
}

fn count(counter: &AtomicU64) {
    counter.fetch_add(1, Ordering::Relaxed);
}
