//! What a connection has cost.

use std::net::SocketAddr;
use std::time::Duration;

/// Since the connection was made, with resent packets and the headers of IP and of UDP or TCP.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct Usage {
    pub bytes_in: u64,
    pub bytes_out: u64,
    /// As the transport smooths it.
    pub round_trip: Duration,
}

pub(super) fn ip_header_bytes(peer: SocketAddr) -> u64 {
    if peer.ip().to_canonical().is_ipv4() { 20 } else { 40 }
}
