//! The socket, and the three shapes that a request has: a question, a change and a table.

use std::io::{self, Read, Write};
use std::os::unix::net::UnixStream;
use std::path::PathBuf;
use std::time::Duration;

use super::Error;
use crate::net::LinkError;
use crate::net::dial::DisconnectReason;
use crate::wire::admin::{PlainReply, ReplyStatus};
use crate::wire::control::{ErrorReport, NamedHello, Ping, Role, capability};
use crate::wire::extension::Welcome;
use crate::wire::lookup::PageOffset;
use crate::wire::{self, Entry, HEADER_BYTES, Message, decode_page};

/// Longer than the hub gives an agent to configure an interface.
const REPLY_LIMIT: Duration = Duration::from_secs(15);

#[derive(Debug)]
pub(super) struct Connection {
    socket: UnixStream,
    /// What the hub's WELCOME announced. Other programs send none.
    capabilities: u32,
}

impl Connection {
    /// Connects to the first of `paths` that has a hub. The error is the most telling of theirs.
    pub(super) fn connect(paths: &[PathBuf]) -> Result<Self, Error> {
        let mut failure = None;
        for path in paths {
            let unreachable =
                |cause: LinkError| Error::Unreachable { path: path.clone(), cause: cause.to_string() };
            match UnixStream::connect(path) {
                Ok(socket) => return Self::greet(socket),
                Err(error) if error.kind() == io::ErrorKind::PermissionDenied => {
                    failure = Some(unreachable(LinkError::SocketForbidden));
                }
                Err(error) => failure = failure.or(Some(unreachable(error.into()))),
            }
        }
        Err(failure.unwrap_or(io::Error::from(io::ErrorKind::NotFound).into()))
    }

    fn greet(socket: UnixStream) -> Result<Self, Error> {
        socket.set_read_timeout(Some(REPLY_LIMIT))?;
        let (mut connection, mut greeting) = (Self { socket, capabilities: 0 }, Vec::new());
        NamedHello::ours(Role::Admin, "").encode(&mut greeting);
        Ping {}.encode(&mut greeting);
        // If the hub has refused us already, its reason is still there to be read.
        let _ = connection.socket.write_all(&greeting);
        connection.read_reply(Ping::KIND)?;
        Ok(connection)
    }

    /// Whether the hub announced a bit of `wire::control::capability`.
    pub(super) fn has(&self, capability: u32) -> bool {
        self.capabilities & capability != 0
    }

    /// Sends a request, and gives the whole reply of type `reply_kind`.
    pub(super) fn ask(&mut self, request: &impl Message, reply_kind: u8) -> Result<Vec<u8>, Error> {
        let mut bytes = Vec::new();
        request.encode(&mut bytes);
        self.exchange(&bytes, reply_kind)
    }

    fn exchange(&mut self, request: &[u8], reply_kind: u8) -> Result<Vec<u8>, Error> {
        self.socket.write_all(request)?;
        self.read_reply(reply_kind)
    }

    /// Whether the hub answers `request` before it answers a PING. It passes over what it does not know.
    pub(super) fn is_answered(&mut self, request: &impl Message, reply_kind: u8) -> Result<bool, Error> {
        let mut bytes = Vec::new();
        request.encode(&mut bytes);
        Ping {}.encode(&mut bytes);
        self.socket.write_all(&bytes)?;
        let is_answered = wire::kind(&self.read_any(&[reply_kind, Ping::KIND])?) == reply_kind;
        if is_answered {
            self.read_reply(Ping::KIND)?;
        }
        Ok(is_answered)
    }

    fn read_reply(&mut self, reply_kind: u8) -> Result<Vec<u8>, Error> {
        self.read_any(&[reply_kind])
    }

    fn read_any(&mut self, kinds: &[u8]) -> Result<Vec<u8>, Error> {
        loop {
            let mut message = vec![0; HEADER_BYTES];
            self.socket.read_exact(&mut message)?;
            message.resize(wire::message_length(&message).unwrap_or(HEADER_BYTES), 0);
            self.socket.read_exact(&mut message[HEADER_BYTES..])?;
            match wire::kind(&message) {
                kind if kinds.contains(&kind) => return Ok(message),
                ErrorReport::KIND => {
                    return Err(DisconnectReason::from(ErrorReport::decode(&message)?).into());
                }
                Welcome::KIND => self.capabilities = Welcome::decode(&message)?.capabilities.get(),
                _ => {}
            }
        }
    }

    /// Sends a request that changes something, and gives the status of its plain reply.
    pub(super) fn command<M: Message>(&mut self, request: &M) -> Result<ReplyStatus, Error> {
        Ok(ReplyStatus::from_code(self.plain_reply(request)?).unwrap_or(ReplyStatus::Failed))
    }

    /// The same for a request that has statuses of its own.
    pub(super) fn plain_reply<M: Message>(&mut self, request: &M) -> Result<u8, Error> {
        Ok(PlainReply::decode(&self.ask(request, M::KIND + 1)?)?)
    }

    /// Fails unless the hub has a feature that came with `capability::LOOKUP`.
    pub(super) fn require_later(&self, feature: &'static str) -> Result<(), Error> {
        self.has(capability::LOOKUP).then_some(()).ok_or(Error::Unsupported(feature))
    }

    /// Sends a change to the hub's own state. `refused` is what a refusal of this request means.
    pub(super) fn change(&mut self, request: &impl Message, refused: Error) -> Result<(), Error> {
        match self.command(request)? {
            ReplyStatus::Ok => Ok(()),
            ReplyStatus::Refused => Err(refused),
            _ => Err(Error::NotStored),
        }
    }

    /// Every row of a table. `request` makes the request for the page at an offset.
    pub(super) fn table<M: Message, E: Entry + Copy>(
        &mut self,
        request: impl Fn(u16) -> M,
    ) -> Result<Vec<E>, Error> {
        let mut rows = Vec::new();
        loop {
            if rows.len() > u16::MAX.into() && !self.has(capability::LOOKUP) {
                log::warn!("{}", PageOffset::TOO_MANY_ROWS);
                break;
            }
            let mut bytes = Vec::new();
            request(rows.len() as u16).encode(&mut bytes);
            PageOffset::set(&mut bytes, rows.len());
            let reply = self.exchange(&bytes, E::REPLY_KIND)?;
            let (page, more) = decode_page::<E>(&reply)?;
            rows.extend_from_slice(page);
            if !more {
                break;
            }
        }
        Ok(rows)
    }
}
