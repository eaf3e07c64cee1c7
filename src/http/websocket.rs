//! The server's end of a WebSocket that carries text. After the handshake nothing here waits.

use std::io::{self, ErrorKind};

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use ring::digest::{SHA1_FOR_LEGACY_USE_ONLY, digest};
use tungstenite::protocol::frame::coding::CloseCode;
use tungstenite::protocol::{CloseFrame, Role, WebSocketConfig};
use tungstenite::{Error, Message};

use super::{Exchange, Request};
use crate::net::Stream;

const MAX_INCOMING_BYTES: usize = 16 << 10;
/// RFC 6455 has the server hash this after the client's key.
const KEY_SUFFIX: &str = "258EAFA5-E914-47DA-95CA-C5AB0DC85B11";

pub(crate) struct WebSocket(tungstenite::WebSocket<Stream>);

impl WebSocket {
    /// The key of a request that asks for a WebSocket.
    pub(crate) fn key(request: &Request) -> Option<&str> {
        let is_asked = request.header("Upgrade")?.eq_ignore_ascii_case("websocket")
            && request.header("Sec-WebSocket-Version")? == "13";
        request.header("Sec-WebSocket-Key").filter(|_| is_asked)
    }

    pub(crate) fn accept(mut exchange: Exchange, key: &str) -> io::Result<Self> {
        let head = format!(
            "HTTP/1.1 101 Switching Protocols\r\nUpgrade: websocket\r\nConnection: Upgrade\r\n\
             Sec-WebSocket-Accept: {}\r\n\r\n",
            proof(key)
        );
        exchange.write(head.as_bytes())?;
        let config = WebSocketConfig::default()
            .read_buffer_size(4096)
            .max_frame_size(Some(MAX_INCOMING_BYTES))
            .max_message_size(Some(MAX_INCOMING_BYTES))
            .max_write_buffer_size(8 << 20);
        let Exchange { stream, input } = exchange;
        Ok(Self(tungstenite::WebSocket::from_partially_read(stream, input, Role::Server, Some(config))))
    }

    /// The next message, if one is here and is text. The end of the connection is an error.
    pub(crate) fn receive(&mut self) -> io::Result<Option<String>> {
        Ok(match unless_blocked(self.0.read())? {
            Some(Message::Text(text)) => Some(text.as_str().to_owned()),
            _ => None,
        })
    }

    /// What the socket will not take now waits for `flush`.
    pub(crate) fn send(&mut self, text: String) -> io::Result<()> {
        unless_blocked(self.0.send(Message::text(text))).map(drop)
    }

    /// Tells whether all has been written.
    pub(crate) fn flush(&mut self) -> io::Result<bool> {
        unless_blocked(self.0.flush()).map(|done| done.is_some())
    }

    /// `reason` has at most 123 bytes, and reaches a client that is reading.
    pub(crate) fn close(mut self, reason: &'static str) {
        let _ = self.0.close(Some(CloseFrame { code: CloseCode::Normal, reason: reason.into() }));
    }
}

fn proof(key: &str) -> String {
    BASE64_STANDARD.encode(digest(&SHA1_FOR_LEGACY_USE_ONLY, [key, KEY_SUFFIX].concat().as_bytes()))
}

fn unless_blocked<T>(result: Result<T, Error>) -> io::Result<Option<T>> {
    match result {
        Ok(value) => Ok(Some(value)),
        Err(Error::Io(error)) if matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted) => {
            Ok(None)
        }
        Err(error) => Err(io::Error::other(error)),
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn the_proof_is_that_of_the_standards_example() {
        assert_eq!(super::proof("dGhlIHNhbXBsZSBub25jZQ=="), "s3pPLMBiTxaQ9kYGzzhZRbK+xOo=");
    }
}
