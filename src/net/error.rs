//! Why a connection could not be made, or ended.

use std::io;

use super::trust::TrustError;
use crate::wire::{Malformed, Oversized};

#[derive(Debug, thiserror::Error)]
pub(crate) enum LinkError {
    #[error("the connection was closed")]
    Closed,
    #[error("it closed the connection without a word; check the scheme and the port")]
    ClosedUnheard,
    #[error("the connection was closed: {0}")]
    ClosedWith(String),
    #[error("the other end has gone silent")]
    Silent,
    #[error("the hub no longer knows the connection; it has restarted, or had given up on us")]
    Reset,
    #[error("cannot look up the host name: {0}; check its spelling")]
    Lookup(io::Error),
    #[error("nothing listens there; check the scheme and the port, and that `canhub hub` is running")]
    Refused,
    #[error("permission denied; the hub's socket is open to its user and its group, so join that group")]
    SocketForbidden,
    #[error("no answer; check the address, the scheme and the firewall")]
    NoAnswer,
    #[error("no answer; check the address, and if UDP is blocked on the way, use tls:// instead of quic://")]
    NoUdpAnswer,
    #[error("TLS failed: {0}; check that the port serves tls:// and not tcp://")]
    Tls(#[from] rustls::Error),
    #[error("QUIC failed: {0}")]
    Quic(#[from] quiche::Error),
    #[error("the other end does not offer {0}, so it is not a can-hub peer")]
    Lacks(&'static str),
    #[error(transparent)]
    Oversized(#[from] Oversized),
    #[error("it sent a {0}")]
    Malformed(#[from] Malformed),
    #[error(transparent)]
    Trust(#[from] TrustError),
    #[error(transparent)]
    Io(io::Error),
}

impl From<io::Error> for LinkError {
    fn from(error: io::Error) -> Self {
        match error.kind() {
            io::ErrorKind::ConnectionRefused | io::ErrorKind::NotFound => Self::Refused,
            io::ErrorKind::ConnectionReset | io::ErrorKind::BrokenPipe => Self::Closed,
            io::ErrorKind::TimedOut => Self::Silent,
            _ => error.downcast().map_or_else(Self::Io, Self::Tls),
        }
    }
}
