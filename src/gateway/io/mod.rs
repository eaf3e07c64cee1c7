//! What the edges' drivers share.

mod errand;
mod listener;
mod stream;
pub(super) mod tls;

use std::io;
use std::net::{TcpStream, ToSocketAddrs};
use std::time::Duration;

pub(super) use errand::Errand;
pub(super) use listener::Listener;
pub(super) use stream::Stream;

/// Looks `address` up, and tries each result for `patience`. It blocks, so edges make it an errand.
pub(super) fn dial(address: &str, patience: Duration) -> io::Result<TcpStream> {
    let mut failure = io::Error::other("the name has no address");
    for candidate in address.to_socket_addrs()? {
        match TcpStream::connect_timeout(&candidate, patience) {
            Ok(socket) => return Ok(socket),
            Err(error) => failure = error,
        }
    }
    Err(failure)
}
