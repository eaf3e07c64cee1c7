//! What the adapters' sockets have in common.

use std::io;
use std::net::SocketAddr;
use std::time::Duration;

use mio::net::{TcpListener, TcpStream};
use mio::{Interest, Registry};
use socket2::{SockRef, TcpKeepalive};

use super::Error;
use super::link::ANY;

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

pub(super) fn listen(address: SocketAddr, registry: &Registry) -> Result<TcpListener, Error> {
    let mut listener = TcpListener::bind(address).map_err(|error| cannot_listen(address, &error))?;
    registry.register(&mut listener, ANY, Interest::READABLE)?;
    Ok(listener)
}

/// Makes a stream send at once, notice within seconds that a quiet peer has gone, and wake `registry`.
pub(super) fn adopt(stream: &mut TcpStream, registry: &Registry) -> io::Result<()> {
    let socket = SockRef::from(&*stream);
    let keepalive =
        TcpKeepalive::new().with_time(Duration::from_secs(2)).with_interval(Duration::from_secs(1));
    socket.set_tcp_keepalive(&keepalive.with_retries(5))?;
    socket.set_send_buffer_size(SEND_BUFFER_BYTES)?;
    socket.set_tcp_nodelay(true)?;
    registry.register(stream, ANY, Interest::READABLE | Interest::WRITABLE)
}
