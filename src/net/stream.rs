//! A byte stream of any kind: TCP, TLS over it, a unix socket or a device.

use std::cell::RefCell;
use std::fs::File;
use std::io::{self, ErrorKind, IoSlice, Read, Write};
use std::net::{Shutdown, SocketAddr};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};

use mio::unix::SourceFd;
use mio::{Interest, Registry, Token};
use socket2::{SockRef, Socket};

use super::tcp;
use super::trust::Fingerprint;

thread_local! {
    /// rustls would read a socket 4 KiB at a time.
    static CIPHERTEXT: RefCell<Vec<u8>> = RefCell::new(vec![0; 32 << 10]);
}

/// It reads and writes as its descriptor does, blocking or not.
///
/// TLS shakes hands within `read` and `flush`. It holds up to 64 KiB that `write` has taken, so `flush` after
/// writing, and again when the socket has room if that would block.
pub(crate) struct Stream {
    descriptor: Descriptor,
    tls: Option<Box<Tls>>,
    peer: Option<SocketAddr>,
    may_have_more: bool,
    is_finished: bool,
}

impl Stream {
    /// Sends without delay, and gives up a peer that is silent for `tcp::SILENCE`.
    pub(super) fn tcp(socket: mio::net::TcpStream, peer: SocketAddr) -> Self {
        tcp::tune(&socket, tcp::SILENCE);
        Self::new(Descriptor::Socket(OwnedFd::from(socket).into()), Some(super::canonical(peer)))
    }

    /// Starts a TCP connection without blocking. The stream becomes writable when that has ended either way.
    pub(crate) fn connect(peer: SocketAddr) -> io::Result<Self> {
        Ok(Self::tcp(mio::net::TcpStream::connect(peer)?, peer))
    }

    pub(crate) fn unix(socket: mio::net::UnixStream) -> Self {
        Self::new(Descriptor::Socket(OwnedFd::from(socket).into()), None)
    }

    #[cfg_attr(not(feature = "full"), allow(dead_code, reason = "only the gateway opens devices"))]
    pub(crate) fn device(device: File) -> Self {
        Self::new(Descriptor::Device(device), None)
    }

    fn new(descriptor: Descriptor, peer: Option<SocketAddr>) -> Self {
        Self { descriptor, tls: None, peer, may_have_more: false, is_finished: false }
    }

    pub(crate) fn with_tls(self, connection: impl Into<rustls::Connection>) -> Self {
        let tls = Tls { connection: connection.into(), undecrypted: Vec::new(), has_unread: false };
        Self { tls: Some(Box::new(tls)), ..self }
    }

    /// The other end of a TCP connection.
    pub(crate) fn peer(&self) -> Option<SocketAddr> {
        self.peer
    }

    /// For setting options.
    pub(crate) fn socket(&self) -> SockRef<'_> {
        SockRef::from(self)
    }

    /// Has the poll report both input and room, until the stream is dropped.
    pub(crate) fn register(&self, registry: &Registry, token: Token) -> io::Result<()> {
        let descriptor = self.as_fd().as_raw_fd();
        registry.register(&mut SourceFd(&descriptor), token, Interest::READABLE | Interest::WRITABLE)
    }

    pub(super) fn is_handshaking(&self) -> bool {
        self.tls.as_ref().is_some_and(|tls| tls.connection.is_handshaking())
    }

    pub(super) fn fingerprint(&self) -> Option<Fingerprint> {
        Some(Fingerprint::of(self.tls.as_ref()?.connection.peer_certificates()?.first()?))
    }

    /// Whether the last `read` stopped at a limit. If not, it emptied the socket, and the poll will report more.
    pub(super) fn may_have_more(&self) -> bool {
        self.may_have_more
    }

    /// Whether `flush` has work.
    pub(super) fn has_unflushed(&self) -> bool {
        self.tls.as_ref().is_some_and(|tls| tls.connection.wants_write())
    }

    /// Tells the peer that nothing more will come. If that would block, call it again when there is room.
    pub(crate) fn finish(&mut self) -> io::Result<()> {
        // Each shutdown raises an event, so repeating it would spin the loop.
        if !self.is_finished {
            self.finish_tls()?;
            self.socket().shutdown(Shutdown::Write)?;
            self.is_finished = true;
        }
        Ok(())
    }

    /// Makes dropping the stream discard what is unsent. A closed socket would go on retransmitting for
    /// minutes, and put its frames on a bus when the link returns.
    pub(super) fn abandon(&mut self) {
        let _ = self.finish_tls();
        let _ = self.socket().set_linger(Some(std::time::Duration::ZERO));
    }

    fn finish_tls(&mut self) -> io::Result<()> {
        self.tls.iter_mut().for_each(|tls| tls.connection.send_close_notify());
        self.flush()
    }
}

impl From<std::net::TcpStream> for Stream {
    fn from(socket: std::net::TcpStream) -> Self {
        let peer = socket.peer_addr().ok();
        Self::new(Descriptor::Socket(socket.into()), peer)
    }
}

impl AsFd for Stream {
    fn as_fd(&self) -> BorrowedFd<'_> {
        match &self.descriptor {
            Descriptor::Socket(socket) => socket.as_fd(),
            Descriptor::Device(device) => device.as_fd(),
        }
    }
}

impl Read for Stream {
    /// The error for a fault of TLS holds a `rustls::Error`. What came before the fault is read first.
    fn read(&mut self, room: &mut [u8]) -> io::Result<usize> {
        let Some(tls) = &mut self.tls else {
            let length = self.descriptor.read(room)?;
            self.may_have_more = length == room.len();
            return Ok(length);
        };
        CIPHERTEXT.with_borrow_mut(|scratch| {
            loop {
                let (result, was_limited) = if tls.has_unread {
                    let ciphertext = std::mem::take(&mut tls.undecrypted);
                    (tls.decrypt(&ciphertext, room), true)
                } else {
                    let length @ 1.. = self.descriptor.read(scratch)? else { return Ok(0) };
                    (tls.decrypt(&scratch[..length], room), length == scratch.len())
                };
                self.may_have_more = was_limited || tls.has_unread;
                // The handshake's next flight, or the alert that explains a failure.
                let _ = tls.flush(&mut self.descriptor);
                if !result.as_ref().is_err_and(|error| error.kind() == ErrorKind::WouldBlock) {
                    return result;
                }
            }
        })
    }
}

impl Write for Stream {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let Some(tls) = &mut self.tls else { return self.descriptor.write(bytes) };
        tls.flush(&mut self.descriptor)?;
        match tls.connection.writer().write(bytes)? {
            // It holds all that it will until the handshake is over.
            0 if !bytes.is_empty() => Err(ErrorKind::WouldBlock.into()),
            length => Ok(length),
        }
    }

    fn flush(&mut self) -> io::Result<()> {
        self.tls.as_mut().map_or(Ok(()), |tls| tls.flush(&mut self.descriptor))
    }
}

struct Tls {
    connection: rustls::Connection,
    /// What was read from the socket and found no room: less than one read.
    undecrypted: Vec<u8>,
    /// Plaintext, a fault or the end waits here, and no poll will announce it.
    has_unread: bool,
}

impl Tls {
    fn decrypt(&mut self, mut ciphertext: &[u8], room: &mut [u8]) -> io::Result<usize> {
        let mut filled = 0;
        let end = loop {
            match (self.connection.process_new_packets(), self.connection.reader().read(&mut room[filled..]))
            {
                (_, Ok(length @ 1..)) => filled += length,
                (Err(fault), _) => break Err(io::Error::other(fault)),
                (_, Err(error)) if error.kind() == ErrorKind::WouldBlock && !ciphertext.is_empty() => {
                    self.connection.read_tls(&mut ciphertext)?;
                }
                (_, end) => break end,
            }
        };
        self.undecrypted.extend_from_slice(ciphertext);
        self.has_unread = !end.as_ref().is_err_and(|error| error.kind() == ErrorKind::WouldBlock);
        if filled > 0 { Ok(filled) } else { end }
    }

    fn flush(&mut self, descriptor: &mut Descriptor) -> io::Result<()> {
        while self.connection.wants_write() {
            self.connection.write_tls(descriptor)?;
        }
        Ok(())
    }
}

enum Descriptor {
    Socket(Socket),
    Device(File),
}

impl Read for Descriptor {
    fn read(&mut self, room: &mut [u8]) -> io::Result<usize> {
        match self {
            Self::Socket(socket) => socket.read(room),
            Self::Device(device) => device.read(room),
        }
    }
}

/// With `MSG_NOSIGNAL`, since a program that uses the library may not ignore SIGPIPE.
impl Write for Descriptor {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        match self {
            Self::Socket(socket) => socket.send_with_flags(bytes, libc::MSG_NOSIGNAL),
            Self::Device(device) => device.write(bytes),
        }
    }

    fn write_vectored(&mut self, parts: &[IoSlice<'_>]) -> io::Result<usize> {
        match (self, parts) {
            (descriptor, [only]) => descriptor.write(only),
            (Self::Socket(socket), _) => socket.send_vectored_with_flags(parts, libc::MSG_NOSIGNAL),
            (Self::Device(device), _) => device.write_vectored(parts),
        }
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::net::trust::{Identity, tls};

    /// A client and a server whose handshake is over.
    fn tls_pair() -> (Stream, Stream) {
        let folder = tempfile::tempdir().unwrap();
        let identity = Identity::load_or_create(folder.path(), "hub").unwrap();
        let (config, name) = (tls::client_config(&identity).unwrap(), "hub".try_into().unwrap());
        let (near, far) = mio::net::UnixStream::pair().unwrap();
        let mut client = Stream::unix(near).with_tls(rustls::ClientConnection::new(config, name).unwrap());
        let connection = rustls::ServerConnection::new(tls::server_config(&identity).unwrap()).unwrap();
        let mut server = Stream::unix(far).with_tls(connection);
        client.flush().unwrap();
        for _ in 0..2 {
            for end in [&mut server, &mut client] {
                assert_eq!(end.read(&mut [0]).unwrap_err().kind(), ErrorKind::WouldBlock);
            }
        }
        assert_eq!(server.fingerprint(), Some(identity.fingerprint()));
        (client, server)
    }

    #[test]
    fn tls_says_that_there_is_more_until_all_is_read_whatever_the_room() {
        let sent: Vec<u8> = (0..50_000_u32).map(|index| (index % 251) as u8).collect();
        for room in [7, 4096, 32 << 10, 100_000] {
            let (mut client, mut server) = tls_pair();
            client.write_all(&sent).and_then(|()| client.flush()).unwrap();
            let (mut buffer, mut received) = (vec![0; room], Vec::new());
            while let Ok(length) = server.read(&mut buffer) {
                received.extend_from_slice(&buffer[..length]);
                assert!(server.may_have_more() || received.len() == sent.len());
            }
            assert_eq!(received, sent);
        }
    }

    #[test]
    fn what_came_before_the_end_or_a_fault_is_read_first() {
        for is_fault in [false, true] {
            let (mut client, mut server) = tls_pair();
            client.write_all(b"last").and_then(|()| client.flush()).unwrap();
            if is_fault { client.descriptor.write_all(&[0xFF; 9]) } else { client.finish() }.unwrap();
            assert_eq!((server.read(&mut [0; 99]).unwrap(), server.may_have_more()), (4, true));
            let end = server.read(&mut [0; 99]).map_err(|error| error.downcast::<rustls::Error>().is_ok());
            assert_eq!(end, if is_fault { Err(true) } else { Ok(0) });
        }
    }
}
