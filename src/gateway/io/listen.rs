//! An edge's listener, from the key that names it.

use std::fs;
use std::io::ErrorKind;
use std::net::SocketAddr;
use std::os::unix::fs::FileTypeExt;
use std::path::Path;
use std::time::Instant;

use socket2::SockAddr;

use crate::gateway::{KeyError, Poller, Ready};
use crate::net::{Listener, resolver};

/// The slot that a listener takes in its edge, clear of those of its connections.
const SLOT: usize = 999_999;

/// The address that a `listen` key gives.
pub(crate) fn address(text: &str, example: &str) -> Result<SocketAddr, KeyError> {
    let form =
        |_| KeyError::new("listen", format_args!("must be an address and a port, such as {example:?}"));
    resolver::resolve(text).map(|addresses| addresses[0]).map_err(form)
}

/// Also gives the address, whose port the system may have chosen.
pub(crate) fn tcp(wanted: SocketAddr, poller: &Poller) -> Result<(Listener, SocketAddr), KeyError> {
    let failure = |error| KeyError::new("listen", format_args!("cannot listen on {wanted}: {error}"));
    let (mut listener, address) = Listener::tcp(wanted).map_err(failure)?;
    listener.register(poller.registry(), poller.token(SLOT)).map_err(failure)?;
    Ok((listener, address))
}

pub(crate) fn unix(path: &Path, key: &'static str, poller: &Poller) -> Result<Listener, KeyError> {
    let failure = |error: std::io::Error| {
        let cause = match error.kind() {
            ErrorKind::AddrInUse => "another process listens there; stop it, or choose another path".into(),
            _ => error.to_string(),
        };
        KeyError::new(key, format_args!("cannot listen on {}: {cause}", path.display()))
    };
    let mut listener = Listener::unix(path).map_err(failure)?;
    listener.register(poller.registry(), poller.token(SLOT)).map_err(failure)?;
    Ok(listener)
}

/// Finds, without binding, why there could be no socket at `path`.
pub(crate) fn check_unix(path: &Path, key: &'static str) -> Result<(), KeyError> {
    let problem = if SockAddr::unix(path).is_err() {
        "is too long for a socket; choose a shorter path"
    } else if fs::symlink_metadata(path).is_ok_and(|found| !found.file_type().is_socket()) {
        "exists and is not a socket; choose another path"
    } else {
        return Ok(());
    };
    Err(KeyError::new(key, format_args!("{} {problem}", path.display())))
}

/// Passes the poll's report on to the listener.
pub(crate) fn note(listener: &mut Listener, now: Instant, ready: &[Ready]) {
    if ready.iter().any(|ready| ready.slot == SLOT) {
        listener.set_ready(now);
    }
}
