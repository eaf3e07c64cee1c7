//! Questions and commands for a hub, over its unix socket.

use std::io::{self, Read, Write};
use std::os::unix::net::UnixStream;
use std::path::PathBuf;
use std::time::Duration;

use crate::net::LinkError;
use crate::net::dial::Parting;
use crate::wire::admin::{PlainReply, Status, StatusReply};
use crate::wire::control::{ErrorReport, NamedHello, Ping, role};
use crate::wire::extension::Welcome;
use crate::wire::{self, Entry, HEADER_BYTES, Malformed, Message, decode_page};

/// Longer than the hub gives an agent to configure an interface.
const REPLY_LIMIT: Duration = Duration::from_secs(15);

#[derive(Debug, thiserror::Error)]
pub(crate) enum AdminError {
    #[error("cannot connect to unix://{0}: {1}")]
    Connect(PathBuf, Box<LinkError>),
    #[error("no reply from the hub: {0}; see its log")]
    Link(#[from] io::Error),
    #[error(transparent)]
    Parting(#[from] Parting),
}

impl From<Malformed> for AdminError {
    fn from(malformed: Malformed) -> Self {
        Parting::from(malformed).into()
    }
}

pub(crate) struct Admin {
    socket: UnixStream,
    is_extended: bool,
}

impl Admin {
    /// Connects to the first of `paths` that has a hub. The error is the most telling of theirs.
    pub(crate) fn connect(paths: &[PathBuf]) -> Result<Self, AdminError> {
        let mut failure = None;
        for path in paths {
            match UnixStream::connect(path) {
                Ok(socket) => return Self::greet(socket),
                Err(error) if error.kind() == io::ErrorKind::PermissionDenied => {
                    failure = Some(AdminError::Connect(path.clone(), LinkError::SocketForbidden.into()));
                }
                Err(error) => drop(
                    failure.get_or_insert(AdminError::Connect(path.clone(), LinkError::from(error).into())),
                ),
            }
        }
        Err(failure.unwrap_or(io::Error::from(io::ErrorKind::NotFound).into()))
    }

    fn greet(socket: UnixStream) -> Result<Self, AdminError> {
        socket.set_read_timeout(Some(REPLY_LIMIT))?;
        let (mut admin, mut greeting) = (Self { socket, is_extended: false }, Vec::new());
        NamedHello::ours(role::ADMIN, "").encode(&mut greeting);
        Ping {}.encode(&mut greeting);
        // If the hub has refused us already, its reason is still there to be read.
        let _ = admin.socket.write_all(&greeting);
        admin.read_reply(Ping::KIND)?;
        Ok(admin)
    }

    /// Whether the hub is one of ours, and so has bridges and drop counters.
    pub(crate) fn is_extended(&self) -> bool {
        self.is_extended
    }

    fn ask(&mut self, request: &impl Message, reply_kind: u8) -> Result<Vec<u8>, AdminError> {
        let mut bytes = Vec::new();
        request.encode(&mut bytes);
        self.socket.write_all(&bytes)?;
        self.read_reply(reply_kind)
    }

    fn read_reply(&mut self, reply_kind: u8) -> Result<Vec<u8>, AdminError> {
        loop {
            let mut message = vec![0; HEADER_BYTES];
            self.socket.read_exact(&mut message)?;
            message.resize(wire::message_length(&message).unwrap_or(HEADER_BYTES), 0);
            self.socket.read_exact(&mut message[HEADER_BYTES..])?;
            match wire::kind(&message) {
                kind if kind == reply_kind => return Ok(message),
                ErrorReport::KIND => return Err(Parting::from(ErrorReport::decode(&message)?).into()),
                Welcome::KIND => self.is_extended = true,
                _ => {}
            }
        }
    }

    pub(crate) fn status(&mut self) -> Result<StatusReply, AdminError> {
        Ok(StatusReply::decode(&self.ask(&Status {}, StatusReply::KIND)?)?)
    }

    /// Sends a request that changes something, and gives the status of its plain reply.
    pub(crate) fn command<M: Message>(&mut self, request: &M) -> Result<u8, AdminError> {
        Ok(PlainReply::decode(&self.ask(request, M::KIND + 1)?)?)
    }

    /// Every row of a table. `request` makes the request for the page at an offset.
    pub(crate) fn table<M: Message, E: Entry + Copy>(
        &mut self,
        request: impl Fn(u16) -> M,
    ) -> Result<Vec<E>, AdminError> {
        let mut rows = Vec::new();
        while let Ok(offset) = u16::try_from(rows.len()) {
            let reply = self.ask(&request(offset), E::REPLY_KIND)?;
            let (page, more) = decode_page::<E>(&reply)?;
            rows.extend_from_slice(page);
            if !more {
                break;
            }
        }
        Ok(rows)
    }
}
