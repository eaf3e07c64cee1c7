//! A connection whose request has been read, on a thread that may wait for it.

use std::io::{self, ErrorKind, Read, Write};
use std::os::fd::AsFd;
use std::time::{Duration, Instant};

use nix::poll::{PollFd, PollFlags, PollTimeout};

use super::server::{LINGER_LIMIT, RESPONSE_LIMIT};
use super::{Request, Response};
use crate::base::clock;
use crate::net::Stream;

/// For the whole of a body.
const BODY_LIMIT: Duration = Duration::from_secs(60);

#[derive(Debug, thiserror::Error)]
pub(crate) enum BodyError {
    #[error("the body is over {0} bytes")]
    TooLarge(usize),
    #[error("the body needs a Content-Length")]
    NoLength,
    #[error("the body did not arrive: {0}")]
    Io(#[from] io::Error),
}

pub(crate) struct Exchange {
    pub(super) stream: Stream,
    /// What came after the head.
    pub(super) input: Vec<u8>,
}

impl Exchange {
    /// Repeats `attempt` until it does not block.
    fn patiently<T>(
        &mut self,
        readiness: PollFlags,
        deadline: Instant,
        mut attempt: impl FnMut(&mut Stream) -> io::Result<T>,
    ) -> io::Result<T> {
        loop {
            let left = deadline.checked_duration_since(clock::now()).ok_or(ErrorKind::TimedOut)?;
            match attempt(&mut self.stream) {
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                Err(error) if error.kind() == ErrorKind::WouldBlock => {
                    let timeout = PollTimeout::try_from(left).unwrap_or(PollTimeout::MAX);
                    // The next attempt meets any error itself.
                    let _ = nix::poll::poll(&mut [PollFd::new(self.stream.as_fd(), readiness)], timeout);
                }
                result => return result,
            }
        }
    }

    pub(crate) fn read_body(&mut self, request: &Request, max_bytes: usize) -> Result<Vec<u8>, BodyError> {
        let length = match (request.header("Content-Length"), request.header("Transfer-Encoding")) {
            (None, None) => 0,
            (Some(length), None) => length.trim().parse().map_err(|_| BodyError::NoLength)?,
            (_, Some(_)) => return Err(BodyError::NoLength),
        };
        if length > max_bytes {
            return Err(BodyError::TooLarge(max_bytes));
        }
        let (mut body, mut chunk) = (std::mem::take(&mut self.input), [0; 16 << 10]);
        let deadline = clock::now() + BODY_LIMIT;
        while body.len() < length {
            match self.patiently(PollFlags::POLLIN, deadline, |stream| stream.read(&mut chunk))? {
                0 => return Err(io::Error::from(ErrorKind::UnexpectedEof).into()),
                read => body.extend_from_slice(&chunk[..read]),
            }
        }
        body.truncate(length);
        Ok(body)
    }

    /// Whether the client has closed the connection, so that work for it can stop.
    pub(crate) fn is_abandoned(&mut self) -> bool {
        match self.stream.read(&mut [0; 64]) {
            Ok(length) => length == 0,
            Err(error) => !matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted),
        }
    }

    pub(super) fn write(&mut self, mut bytes: &[u8]) -> io::Result<()> {
        let deadline = clock::now() + RESPONSE_LIMIT;
        while !bytes.is_empty() {
            bytes = &bytes[self.patiently(PollFlags::POLLOUT, deadline, |stream| stream.write(bytes))?..];
        }
        self.patiently(PollFlags::POLLOUT, deadline, Stream::flush)
    }

    /// A client that has gone is not an error of ours.
    pub(crate) fn respond(mut self, response: &Response) {
        if self.write(&[response.head().as_bytes(), response.body.as_bytes()].concat()).is_ok() {
            self.close();
        }
    }

    /// Sends the head of `response` for a body of unknown length, which follows by `write_chunk`.
    pub(crate) fn begin_chunks(&mut self, response: &Response) -> io::Result<()> {
        self.write(response.head_with("Transfer-Encoding: chunked").as_bytes())
    }

    pub(crate) fn write_chunk(&mut self, bytes: &[u8]) -> io::Result<()> {
        match bytes.len() {
            0 => Ok(()),
            length => self.write(&[format!("{length:X}\r\n").as_bytes(), bytes, b"\r\n"].concat()),
        }
    }

    /// Without this, the client knows that the body is not whole.
    pub(crate) fn end_chunks(mut self) -> io::Result<()> {
        self.write(b"0\r\n\r\n").map(|()| self.close())
    }

    fn close(mut self) {
        let (deadline, mut chunk) = (clock::now() + LINGER_LIMIT, [0; 16 << 10]);
        let _ = self.patiently(PollFlags::POLLOUT, deadline, Stream::finish);
        while let Ok(1..) = self.patiently(PollFlags::POLLIN, deadline, |stream| stream.read(&mut chunk)) {}
    }
}
