//! MQTT 3.1.1 at QoS 0. Every packet here is short enough for a length of one byte.

use super::{Deliver, Dialect, Envelope, Role};
use crate::Result;
use crate::wire::FRAME_BYTES;

/// A clean session without keep-alive, under an id of the broker's choosing.
const CONNECT: &[u8] = b"\x10\x0C\x00\x04MQTT\x04\x02\x00\x00\x00\x00";
const CONNACK: u8 = 0x20;
const PUBLISH: u8 = 0x30;
const SUBSCRIBE: u8 = 0x82;
const SUBACK: u8 = 0x90;

pub struct Mqtt {
    role: Role,
    is_ready: bool,
}

impl Mqtt {
    pub fn new(role: Role) -> Self {
        Self { role, is_ready: false }
    }

    fn topic(&self) -> Vec<u8> {
        let topic = self.role.topic();
        [&[0, topic.len() as u8], topic.as_bytes()].concat()
    }
}

impl Dialect for Mqtt {
    fn greet(&mut self, out: &mut Vec<u8>) {
        out.extend(CONNECT);
        if let Role::Client { .. } = self.role {
            let body = [&[0, 1], &self.topic()[..], &[0]].concat();
            out.extend([SUBSCRIBE, body.len() as u8]);
            out.extend(body);
        }
    }

    fn read(&mut self, input: &[u8], _: &mut Vec<u8>, deliver: Deliver<'_>) -> Result<usize> {
        let mut rest = input;
        while let [kind, length, after @ ..] = rest {
            let Some((body, after)) = after.split_at_checked(usize::from(*length)) else { break };
            match (*kind, body) {
                (PUBLISH, _) => deliver(&body[body.len().saturating_sub(FRAME_BYTES)..]),
                (CONNACK, [_, 0]) => self.is_ready = !matches!(self.role, Role::Client { .. }),
                (SUBACK, [_, _, 0]) => self.is_ready = true,
                _ => return Err(format!("the broker sent packet {kind:#04X} with {body:02X?}").into()),
            }
            rest = after;
        }
        Ok(input.len() - rest.len())
    }

    fn is_ready(&self) -> bool {
        self.is_ready
    }

    fn envelope(&self) -> Envelope {
        let topic = self.topic();
        let before = [&[PUBLISH, (topic.len() + FRAME_BYTES) as u8], &topic[..]].concat();
        Envelope { before, ..Envelope::default() }
    }
}
