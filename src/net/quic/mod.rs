//! A QUIC connection at either end: a control stream, datagrams, and a stream for each reliable channel.
//!
//! quiche reads `Instant::now`, so the times in this module are that clock's and not `base::clock`'s.

mod acks;
mod chunk;
mod config;
mod connection;
mod datagrams;
mod keep_alive;
mod lanes;
mod tail_probe;

pub(super) use chunk::Connection;
pub(super) use config::{allow_lazy_acks, allow_quiet, config};
pub(super) use connection::QuicConnection;
#[cfg(any(test, fuzzing))]
pub(crate) use datagrams::fuzz;

/// What every path carries.
pub(super) const MIN_PACKET_BYTES: usize = 1200;
/// What Ethernet carries under IPv6.
const MAX_PACKET_BYTES: usize = 1452;
