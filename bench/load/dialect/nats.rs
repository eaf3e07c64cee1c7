//! Core NATS, without acknowledgements.

use super::{Deliver, Dialect, Envelope, Role};
use crate::Result;
use crate::wire::FRAME_BYTES;

const END: &[u8] = b"\r\n";

pub struct Nats {
    role: Role,
    /// The line before each of this client's frames.
    announcement: Vec<u8>,
    is_ready: bool,
}

impl Nats {
    pub fn new(role: Role) -> Self {
        Self {
            role,
            announcement: format!("MSG {} 1 {FRAME_BYTES}\r\n", role.topic()).into(),
            is_ready: false,
        }
    }
}

impl Dialect for Nats {
    fn greet(&mut self, out: &mut Vec<u8>) {
        out.extend(b"CONNECT {\"verbose\":false,\"pedantic\":false}\r\n");
        if let Role::Client { .. } = self.role {
            out.extend(format!("SUB {} 1\r\n", self.role.topic()).bytes());
        }
        out.extend(b"PING\r\n");
    }

    fn read(&mut self, input: &[u8], out: &mut Vec<u8>, deliver: Deliver<'_>) -> Result<usize> {
        let mut rest = input;
        loop {
            if let Some(body) = rest.strip_prefix(&self.announcement[..]) {
                let Some((frame, after)) = body.split_at_checked(FRAME_BYTES + END.len()) else { break };
                deliver(&frame[..FRAME_BYTES]);
                rest = after;
                continue;
            }
            let Some(length) = rest.windows(END.len()).position(|pair| pair == END) else { break };
            match &rest[..length] {
                b"PING" => out.extend(b"PONG\r\n"),
                b"PONG" => self.is_ready = true,
                line if line.starts_with(b"INFO") => {}
                line => return Err(format!("the broker says: {}", line.escape_ascii()).into()),
            }
            rest = &rest[length + END.len()..];
        }
        Ok(input.len() - rest.len())
    }

    fn is_ready(&self) -> bool {
        self.is_ready
    }

    fn envelope(&self) -> Envelope {
        Envelope {
            before: format!("PUB {} {FRAME_BYTES}\r\n", self.role.topic()).into(),
            after: END,
            channel: 0,
        }
    }
}
