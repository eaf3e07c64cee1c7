//! Which addresses a hub listens on.

use std::io::ErrorKind;

use crate::net::server::{Binding, ListenError};
use crate::net::{Address, DEFAULT_PORT, DEFAULT_TCP_PORT, Endpoint, Transport, places};

/// Binds what was asked for, which must succeed, and the defaults that it leaves, which need not.
///
/// One network listener replaces all the network defaults, and one unix listener the local socket.
pub(crate) fn bind_with_defaults(requested: &[Endpoint]) -> Result<Vec<Binding>, ListenError> {
    let mut listeners = requested.iter().map(Binding::bind).collect::<Result<Vec<_>, _>>()?;
    let local_count = requested.iter().filter(|endpoint| endpoint.transport == Transport::Unix).count();
    let mut defaults = Vec::new();
    if local_count == requested.len() {
        let network = [
            (Transport::Quic, DEFAULT_PORT),
            (Transport::Tls, DEFAULT_PORT),
            (Transport::Tcp, DEFAULT_TCP_PORT),
        ];
        let endpoints = network
            .map(|(transport, port)| Endpoint { transport, address: Address::Network { host: None, port } });
        defaults.extend(endpoints.iter().map(Binding::bind));
    }
    if local_count == 0 {
        defaults.extend(bind_local_socket());
    }
    for default in defaults {
        match default {
            Ok(listener) => listeners.push(listener),
            Err(error) => log::warn!("{error}"),
        }
    }
    Ok(listeners)
}

/// The first place that we may use. One that another hub has is not passed over, as clients would find that hub.
fn bind_local_socket() -> Option<Result<Binding, ListenError>> {
    let mut result = None;
    for path in places::local_sockets() {
        match result.insert(Binding::bind(&Endpoint::unix(path))) {
            Err(error) if error.cause.kind() != ErrorKind::AddrInUse => {}
            _ => break,
        }
    }
    result
}
