//! Listening sockets.

use std::fs;
use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::os::unix::fs::FileTypeExt;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use mio::net::{TcpListener, UnixListener};
use socket2::SockAddr;

use super::Stream;
use crate::base::Throttle;
use crate::gateway::{Poller, Ready};
use crate::net::unix::{self, SocketFile};

/// The wait after running out of file descriptors, which no event will end.
const RETRY: Duration = Duration::from_millis(250);

enum Kind {
    Tcp(TcpListener, Option<Arc<rustls::ServerConfig>>),
    Unix { listener: UnixListener, _file: SocketFile },
}

pub(crate) struct Listener {
    kind: Kind,
    /// When to try `accept` next, unless the queue is known to be empty.
    due: Option<Instant>,
    warnings: Throttle,
}

impl Listener {
    /// The slot that a listener takes in its edge, clear of those of its connections.
    pub(crate) const SLOT: usize = 999_999;

    /// Also gives the address, whose port the system may have chosen.
    pub(crate) fn tcp(
        address: SocketAddr,
        tls: Option<Arc<rustls::ServerConfig>>,
        poller: &Poller,
    ) -> io::Result<(Self, SocketAddr)> {
        let mut listener = TcpListener::bind(address)?;
        poller.watch(&mut listener, Self::SLOT)?;
        let address = listener.local_addr()?;
        Ok((Self::new(Kind::Tcp(listener, tls)), address))
    }

    /// A socket for this user and group alone, which is removed on drop.
    pub(crate) fn unix(path: &Path, poller: &Poller) -> io::Result<Self> {
        let (mut listener, _file) = unix::listen(path).map_err(|error| match error.kind() {
            ErrorKind::AddrInUse => {
                io::Error::other("another process listens there; stop it, or choose another path")
            }
            _ => error,
        })?;
        poller.watch(&mut listener, Self::SLOT)?;
        Ok(Self::new(Kind::Unix { listener, _file }))
    }

    /// Finds, without binding, why there could be no socket at `path`.
    pub(crate) fn check_unix(path: &Path) -> Result<(), String> {
        SockAddr::unix(path)
            .map_err(|_| format!("{} is too long for a socket; choose a shorter path", path.display()))?;
        match fs::symlink_metadata(path) {
            Ok(found) if !found.file_type().is_socket() => {
                Err(format!("{} exists and is not a socket; choose another path", path.display()))
            }
            _ => Ok(()),
        }
    }

    fn new(kind: Kind) -> Self {
        Self { kind, due: None, warnings: Throttle::default() }
    }

    pub(crate) fn note(&mut self, now: Instant, ready: &[Ready]) {
        if ready.iter().any(|ready| ready.slot == Self::SLOT) {
            self.due = Some(now);
        }
    }

    pub(crate) fn accept(&mut self, now: Instant) -> Option<Stream> {
        self.due.filter(|due| *due <= now)?;
        let accepted = match &self.kind {
            Kind::Unix { listener, .. } => listener.accept().map(|(socket, _)| Stream::unix(socket)),
            Kind::Tcp(listener, tls) => listener.accept().and_then(|(socket, _)| {
                let tls =
                    tls.clone().map(rustls::ServerConnection::new).transpose().map_err(io::Error::other)?;
                Ok(Stream::tcp(socket, tls.map(Into::into)))
            }),
        };
        match accepted.as_ref().map_err(|error| (error.kind(), error)) {
            Ok(_) | Err((ErrorKind::Interrupted | ErrorKind::ConnectionAborted, _)) => {}
            Err((ErrorKind::WouldBlock, _)) => self.due = None,
            Err((_, error)) => {
                self.warnings.warn(now, format_args!("cannot accept a connection: {error}"));
                self.due = Some(now + RETRY);
            }
        }
        accepted.ok()
    }

    pub(crate) fn next_wake(&self) -> Option<Instant> {
        self.due
    }
}
