//! A blocking client of the gateway's socket.

use std::collections::VecDeque;
use std::io::{self, ErrorKind, Read, Write};
use std::os::fd::AsFd;
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::time::Duration;

use nix::poll::{PollFd, PollFlags, poll};

use super::framer::Framer;
use super::line::{self, Greeting, Line, VERSION, Wants};
use super::{session, socket};
use crate::base::{Stop, clock};
use crate::gateway::bus::{Answer, Payload, Topic};

/// How long the gateway may take over what it does at once.
const ANSWER_LIMIT: Duration = Duration::from_secs(10);
const STOP_CHECK_MS: u8 = 100;

#[derive(Debug, thiserror::Error)]
pub(crate) enum ClientError {
    #[error("cannot reach a gateway at {}: {cause}; is it running, with this `socket` in its configuration?", .path.display())]
    Connect { path: PathBuf, cause: io::Error },
    #[error("lost the gateway: {0}")]
    Lost(#[from] io::Error),
    #[error("the gateway does not answer")]
    Silent,
    #[error("the other end of the socket does not speak the fabric protocol")]
    Garbled,
    #[error("the message is over the limit of {} bytes", socket::MAX_LINE)]
    TooLarge,
    #[error("the socket cannot carry the empty token, `%`, in {0}; give every token a name")]
    EmptyToken(String),
    #[error("interrupted")]
    Stopped,
}

pub(crate) struct Client {
    stream: UnixStream,
    framer: Framer,
    received: VecDeque<Line>,
    stop: Stop,
}

impl Client {
    /// Connects and says `hello`. The `hello_ack` is among the lines to come.
    pub(crate) fn connect(path: &Path, wants: Wants, stop: Stop) -> Result<Self, ClientError> {
        let stream = UnixStream::connect(path)
            .map_err(|cause| ClientError::Connect { path: path.to_owned(), cause })?;
        stream.set_write_timeout(Some(ANSWER_LIMIT))?;
        let mut client =
            Self { stream, framer: Framer::new(socket::MAX_LINE), received: VecDeque::new(), stop };
        let from = Greeting { node: "topic".to_owned(), sid: session::new_sid(), proto: VERSION };
        client.send(&Line::Hello { from, peer: Some(socket::NODE.to_owned()), wants: Some(wants) })?;
        Ok(client)
    }

    /// Sends `line`, and waits until the gateway has dealt with it.
    pub(crate) fn deliver(&mut self, line: &Line) -> Result<(), ClientError> {
        self.send(line)?;
        self.send(&Line::Ping { ts: Some(0), sid: None })?;
        while !matches!(self.next_soon()?, Line::Pong { .. }) {}
        Ok(())
    }

    pub(crate) fn call(
        &mut self,
        topic: Topic,
        payload: Payload,
        timeout: Duration,
    ) -> Result<Answer, ClientError> {
        self.send(&Line::Call { id: "1".to_owned(), topic, payload, timeout: Some(timeout) })?;
        loop {
            if let Line::Reply { answer, .. } = self.next(Some(timeout + ANSWER_LIMIT))? {
                return Ok(answer);
            }
        }
    }

    /// The next line, which is due at once.
    pub(crate) fn next_soon(&mut self) -> Result<Line, ClientError> {
        self.next(Some(ANSWER_LIMIT))
    }

    pub(crate) fn next(&mut self, timeout: Option<Duration>) -> Result<Line, ClientError> {
        let deadline = timeout.map(|timeout| clock::now() + timeout);
        loop {
            if self.stop.is_raised() {
                return Err(ClientError::Stopped);
            }
            if let Some(line) = self.received.pop_front() {
                return Ok(line);
            }
            let mut socket = [PollFd::new(self.stream.as_fd(), PollFlags::POLLIN)];
            if poll(&mut socket, STOP_CHECK_MS).is_ok_and(|ready| ready > 0) {
                self.read()?;
            } else if clock::until(deadline) == Some(Duration::ZERO) {
                return Err(ClientError::Silent);
            }
        }
    }

    /// Whether `next` would return without waiting.
    pub(crate) fn has_next(&self) -> bool {
        !self.received.is_empty()
    }

    fn read(&mut self) -> Result<(), ClientError> {
        let mut buffer = [0; 32 << 10];
        let length = self.stream.read(&mut buffer)?;
        if length == 0 {
            return Err(
                io::Error::new(ErrorKind::UnexpectedEof, "it closed the connection; see its log").into()
            );
        }
        let mut bytes = &buffer[..length];
        while let Some(line) = self.framer.next(&mut bytes) {
            self.received
                .push_back(line.ok().and_then(|line| Line::parse(&line).ok()).ok_or(ClientError::Garbled)?);
        }
        Ok(())
    }

    fn send(&mut self, line: &Line) -> Result<(), ClientError> {
        if let Line::Pub { topic, .. } | Line::Unretain { topic } | Line::Call { topic, .. } = line
            && !line::can_carry(topic)
        {
            return Err(ClientError::EmptyToken(topic.to_string()));
        }
        let text = line.encode();
        if text.len() > socket::MAX_LINE {
            return Err(ClientError::TooLarge);
        }
        Ok(self.stream.write_all((text + "\n").as_bytes())?)
    }
}
