//! Host names. Both functions block, so a loop runs them as a `Task`.

use std::io;
use std::net::{SocketAddr, ToSocketAddrs};

/// The addresses of `HOST:PORT` or of a host and a port: at least one, in the system's order.
pub(crate) fn resolve(name: impl ToSocketAddrs) -> io::Result<Vec<SocketAddr>> {
    let addresses: Vec<SocketAddr> = name.to_socket_addrs()?.collect();
    if addresses.is_empty() { Err(io::Error::other("the name has no address")) } else { Ok(addresses) }
}

/// A blocking connection to the first address of `HOST:PORT` that answers within `timeout`.
#[cfg(feature = "full")]
pub(crate) fn connect(name: &str, timeout: std::time::Duration) -> io::Result<std::net::TcpStream> {
    let mut result = Err(io::ErrorKind::NotFound.into());
    for address in resolve(name)? {
        result = result.or_else(|_| std::net::TcpStream::connect_timeout(&address, timeout));
    }
    result.inspect(|socket| super::tcp::tune(socket, super::tcp::LONG_SILENCE))
}
