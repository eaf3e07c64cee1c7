//! hpfeeds. It confirms nothing, so a peer is ready once a message has come back on a channel for that.

use ring::digest::{SHA1_FOR_LEGACY_USE_ONLY, digest};

use super::{Deliver, Dialect, Envelope, Role};
use crate::Result;
use crate::wire::FRAME_BYTES;

const INFO: u8 = 1;
const AUTH: u8 = 2;
const PUBLISH: u8 = 3;
const SUBSCRIBE: u8 = 4;
const HEADER_BYTES: usize = 5;

const IDENT: &str = "bench";
const SECRET: &str = "only on loopback";
const READY_CHANNEL: &str = "ready";

/// The auth file of a broker that carries one bus.
pub fn users() -> String {
    let channels = [READY_CHANNEL, &Role::Agent { bus: 0 }.topic()];
    serde_json::json!({ IDENT: { "owner": IDENT, "secret": SECRET, "pubchans": channels, "subchans": channels } })
        .to_string()
}

/// A message up to its last field, which will have `tail_bytes`.
fn head(operation: u8, names: &[&str], tail_bytes: usize) -> Vec<u8> {
    let names: Vec<u8> =
        names.iter().flat_map(|name| [name.len() as u8].into_iter().chain(name.bytes())).collect();
    let length = (HEADER_BYTES + names.len() + tail_bytes) as u32;
    [&length.to_be_bytes()[..], &[operation], &names].concat()
}

pub struct Hpfeeds {
    role: Role,
    is_ready: bool,
}

impl Hpfeeds {
    pub fn new(role: Role) -> Self {
        Self { role, is_ready: false }
    }

    fn log_in(&self, nonce: &[u8], out: &mut Vec<u8>) {
        let mut put = |operation, names: &[&str], tail: &[u8]| {
            out.extend(head(operation, names, tail.len()));
            out.extend(tail);
        };
        put(AUTH, &[IDENT], digest(&SHA1_FOR_LEGACY_USE_ONLY, &[nonce, SECRET.as_bytes()].concat()).as_ref());
        if let Role::Client { .. } = self.role {
            put(SUBSCRIBE, &[IDENT], self.role.topic().as_bytes());
        }
        put(SUBSCRIBE, &[IDENT], READY_CHANNEL.as_bytes());
        put(PUBLISH, &[IDENT, READY_CHANNEL], b"");
    }
}

impl Dialect for Hpfeeds {
    /// The broker speaks first.
    fn greet(&mut self, _: &mut Vec<u8>) {}

    fn read(&mut self, input: &[u8], out: &mut Vec<u8>, deliver: Deliver<'_>) -> Result<usize> {
        let mut rest = input;
        while let Some(length) = rest.first_chunk().map(|length| u32::from_be_bytes(*length) as usize) {
            let Some((message, after)) = rest.split_at_checked(length.max(HEADER_BYTES)) else { break };
            match (message[HEADER_BYTES - 1], &message[HEADER_BYTES..]) {
                (PUBLISH, body) if body.len() > FRAME_BYTES => deliver(&body[body.len() - FRAME_BYTES..]),
                (PUBLISH, _) => self.is_ready = true,
                (INFO, [name_bytes, body @ ..]) => {
                    self.log_in(body.get(usize::from(*name_bytes)..).unwrap_or_default(), out);
                }
                (_, body) => return Err(format!("the broker says: {}", body.escape_ascii()).into()),
            }
            rest = after;
        }
        Ok(input.len() - rest.len())
    }

    fn is_ready(&self) -> bool {
        self.is_ready
    }

    fn envelope(&self) -> Envelope {
        Envelope { before: head(PUBLISH, &[IDENT, &self.role.topic()], FRAME_BYTES), ..Envelope::default() }
    }
}
