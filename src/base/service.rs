//! Readiness and the watchdog, for a process that systemd supervises. Elsewhere both do nothing.

use std::ffi::OsStr;
use std::io;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};
use std::time::{Duration, Instant};

/// Says that start-up is over.
pub(crate) fn ready() {
    notify("READY=1\n");
}

fn notify(state: &str) {
    if let Some(Err(error)) = std::env::var_os("NOTIFY_SOCKET").map(|socket| send(&socket, state)) {
        log::warn!("cannot notify the service manager: {error}");
    }
}

/// `sd_notify::notify` would take the name of an abstract socket, which begins with `@`, for a path.
fn send(socket: &OsStr, state: &str) -> io::Result<usize> {
    let address = match socket.as_bytes().strip_prefix(b"@") {
        Some(name) => SocketAddr::from_abstract_name(name)?,
        None => SocketAddr::from_pathname(socket)?,
    };
    UnixDatagram::unbound()?.send_to_addr(state.as_bytes(), &address)
}

/// Proves to the service manager that a loop still turns.
pub(crate) struct Watchdog {
    period: Option<Duration>,
    due: Instant,
}

impl Watchdog {
    pub(crate) fn new(now: Instant) -> Self {
        // A third of the limit survives one late wake-up.
        let period = sd_notify::watchdog_enabled().map(|limit| limit / 3);
        Self { period, due: now }
    }

    /// When `feed` next has work, if there is a watchdog at all.
    pub(crate) fn next_wake(&self) -> Option<Instant> {
        self.period.map(|_| self.due)
    }

    /// Call on every turn of the loop.
    pub(crate) fn feed(&mut self, now: Instant) {
        if let Some(period) = self.period
            && now >= self.due
        {
            self.due = now + period;
            notify("WATCHDOG=1\n");
        }
    }
}
