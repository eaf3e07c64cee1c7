//! What the adapters' sockets have in common.

use std::io;
use std::net::SocketAddr;

use mio::Registry;

use super::Error;
use super::hub_side::ANY;
use crate::net::{Listener, Stream};

/// Keeps the kernel from holding seconds of frames for a slow reader.
const SEND_BUFFER_BYTES: usize = 64 << 10;

/// `None` for an operation that would block. An interrupted one is tried again.
pub(super) fn ready<T>(mut operation: impl FnMut() -> io::Result<T>) -> io::Result<Option<T>> {
    loop {
        match operation() {
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => return Ok(None),
            result => return result.map(Some),
        }
    }
}

pub(super) fn cannot_listen(address: SocketAddr, error: &io::Error) -> Error {
    Error::Setup(format!("cannot listen on {address}: {error}; choose another address with --listen"))
}

/// Also gives the address, whose port the system may have chosen.
pub(super) fn listen(address: SocketAddr, registry: &Registry) -> Result<(Listener, SocketAddr), Error> {
    let (mut listener, address) = Listener::tcp(address).map_err(|error| cannot_listen(address, &error))?;
    listener.register(registry, ANY)?;
    Ok((listener, address))
}

pub(super) fn limit_unsent(stream: &Stream) -> io::Result<()> {
    stream.socket().set_send_buffer_size(SEND_BUFFER_BYTES)
}

/// Bounds what the kernel holds for a stream, and has it wake `registry`.
pub(super) fn adopt(stream: &Stream, registry: &Registry) -> io::Result<()> {
    limit_unsent(stream)?;
    stream.register(registry, ANY)
}
