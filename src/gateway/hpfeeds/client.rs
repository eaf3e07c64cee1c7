//! A blocking client.

use std::collections::HashSet;
use std::io::{self, ErrorKind, Read, Write};
use std::net::Shutdown;
use std::path::Path;
use std::time::{Duration, Instant};

use rustls::ClientConnection;
use rustls::pki_types::ServerName;

use super::packet::{self, Header, Packet, PacketError};
use crate::base::Printable;
use crate::net::trust::pem;
use crate::net::{Stream, resolver};

/// For connecting, for the greeting, for each write and for closing.
const TIMEOUT: Duration = Duration::from_secs(30);
const READ_BYTES: usize = 32 << 10;

/// Why a [`Client`] could not do what was asked.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The connection could not be made, or has failed.
    #[error("the connection to the hpfeeds broker failed: {0}")]
    Io(#[from] io::Error),
    /// The broker has closed the connection.
    #[error("the hpfeeds broker closed the connection")]
    Closed,
    /// The broker sent this ERROR. It has probably closed the connection too.
    #[error("the hpfeeds broker says: {}", Printable(.0))]
    Refused(String),
    /// The other end does not speak hpfeeds.
    #[error("the other end does not speak hpfeeds: {0}")]
    Protocol(String),
    /// An argument cannot be used, and nothing was sent.
    #[error("{0}")]
    Invalid(String),
}

/// A message on a subscribed channel.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Message {
    /// Who published it.
    pub ident: String,
    /// Where it was published.
    pub channel: String,
    /// Any bytes.
    pub payload: Vec<u8>,
}

/// A connection to a broker. It does not reconnect.
///
/// hpfeeds acknowledges nothing, so a wrong secret or a missing right shows only later, as
/// [`Error::Refused`] from [`receive`](Self::receive) or [`close`](Self::close).
pub struct Client {
    stream: Stream,
    ident: String,
    channels: HashSet<String>,
    input: Vec<u8>,
    /// How much of `input` has been handed out.
    consumed: usize,
}

impl Client {
    /// Connects to `address`, which is `HOST:PORT`, and logs in.
    pub fn connect(address: &str, ident: &str, secret: &str) -> Result<Self, Error> {
        Self::log_in(Stream::from(resolver::connect(address, TIMEOUT)?), ident, secret)
    }

    /// Like [`connect`](Self::connect), over TLS. It trusts the PEM file `ca`, or else the system's roots.
    pub fn connect_tls(address: &str, ident: &str, secret: &str, ca: Option<&Path>) -> Result<Self, Error> {
        let host = address.rsplit_once(':').map_or(address, |(host, _)| host).trim_matches(['[', ']']);
        let name =
            ServerName::try_from(host.to_owned()).map_err(|error| Error::Invalid(error.to_string()))?;
        let config = pem::client_config(ca).map_err(Error::Invalid)?;
        let connection = ClientConnection::new(config, name).map_err(io::Error::other)?;
        Self::log_in(Stream::from(resolver::connect(address, TIMEOUT)?).with_tls(connection), ident, secret)
    }

    fn log_in(mut stream: Stream, ident: &str, secret: &str) -> Result<Self, Error> {
        stream.socket().set_write_timeout(Some(TIMEOUT))?;
        // In TLS the client speaks first.
        stream.flush()?;
        let mut client = Self {
            stream,
            ident: ident.to_owned(),
            channels: HashSet::new(),
            input: Vec::new(),
            consumed: 0,
        };
        let digest = match client.next_packet(Instant::now().checked_add(TIMEOUT))? {
            Some(Packet::Info { nonce, .. }) => packet::digest(nonce, secret),
            _ => return Err(Error::Protocol("it sent no INFO; does it expect TLS?".to_owned())),
        };
        send(&mut client.stream, Packet::Auth { ident, digest: digest.as_ref() })?;
        Ok(client)
    }

    /// Asks for a channel's messages. Asking twice changes nothing.
    pub fn subscribe(&mut self, channel: &str) -> Result<(), Error> {
        // The Python broker mishandles a second SUBSCRIBE.
        if !self.channels.contains(channel) {
            send(&mut self.stream, Packet::Subscribe { ident: &self.ident, channel })?;
            self.channels.insert(channel.to_owned());
        }
        Ok(())
    }

    /// Ends a subscription. Messages already on their way still arrive.
    pub fn unsubscribe(&mut self, channel: &str) -> Result<(), Error> {
        self.channels.remove(channel);
        send(&mut self.stream, Packet::Unsubscribe { ident: &self.ident, channel })
    }

    /// Publishes `payload`, which together with the ident and the channel may take up 1 MiB.
    pub fn publish(&mut self, channel: &str, payload: &[u8]) -> Result<(), Error> {
        send(&mut self.stream, Packet::Publish { ident: &self.ident, channel, payload })
    }

    /// The next message, or `None` if none comes within `timeout`.
    pub fn receive(&mut self, timeout: Duration) -> Result<Option<Message>, Error> {
        match self.next_packet(Instant::now().checked_add(timeout))? {
            Some(Packet::Publish { ident, channel, payload }) => {
                Ok(Some(Message { ident: ident.into(), channel: channel.into(), payload: payload.into() }))
            }
            Some(_) => Err(Error::Protocol("it sent a message that is neither PUBLISH nor ERROR".to_owned())),
            None => Ok(None),
        }
    }

    /// Hangs up and waits for the broker to do so, which shows that it refused nothing that was sent.
    pub fn close(mut self) -> Result<(), Error> {
        // If this fails, reading will tell why.
        let _ = self.stream.finish();
        let deadline = Instant::now() + TIMEOUT;
        while Instant::now() < deadline {
            match self.next_packet(Some(deadline)) {
                Err(Error::Closed) => return Ok(()),
                result => result?,
            };
        }
        Err(io::Error::from(ErrorKind::TimedOut).into())
    }

    fn next_packet(&mut self, deadline: Option<Instant>) -> Result<Option<Packet<'_>>, Error> {
        let garbled = |error: PacketError| Error::Protocol(error.to_string());
        let header = loop {
            let unread = &self.input[self.consumed..];
            if let Some(header) =
                Header::parse(unread).map_err(garbled)?.filter(|header| header.length <= unread.len())
            {
                break header;
            }
            if !self.fill(deadline)? {
                return Ok(None);
            }
        };
        let start = self.consumed;
        self.consumed += header.length;
        match Packet::parse(header, &self.input[start..]).map_err(garbled)? {
            Packet::Error { text } => Err(Error::Refused(text.to_owned())),
            packet => Ok(Some(packet)),
        }
    }

    /// Reads more, unless the deadline passes first.
    fn fill(&mut self, deadline: Option<Instant>) -> Result<bool, Error> {
        self.input.drain(..std::mem::take(&mut self.consumed));
        let left = deadline.map(|deadline| deadline.saturating_duration_since(Instant::now()));
        self.stream.socket().set_read_timeout(left.map(|left| left.max(Duration::from_micros(1))))?;
        let mut buffer = [0; READ_BYTES];
        match self.stream.read(&mut buffer).map_err(|error| (error.kind(), error)) {
            Ok(0) => return Err(Error::Closed),
            Ok(length) => self.input.extend_from_slice(&buffer[..length]),
            Err((ErrorKind::WouldBlock, _)) => return Ok(false),
            Err((ErrorKind::Interrupted, _)) => {}
            Err((_, error)) => return Err(pem::explain_io(error).into()),
        }
        Ok(true)
    }
}

impl std::fmt::Debug for Client {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        out.debug_struct("Client").field("ident", &self.ident).finish_non_exhaustive()
    }
}

fn send(stream: &mut Stream, packet: Packet<'_>) -> Result<(), Error> {
    let bytes = packet.encode().map_err(|error| Error::Invalid(error.to_string()))?;
    let written = stream.write_all(&bytes).and_then(|()| stream.flush());
    // Whatever followed half a message would be taken for the rest of it.
    Ok(written.inspect_err(|_| drop(stream.socket().shutdown(Shutdown::Write)))?)
}
