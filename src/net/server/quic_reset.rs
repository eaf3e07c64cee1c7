//! Stateless resets: a hub that has restarted tells a sending peer at once that its connection is gone.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use quiche::RecvInfo;
use ring::hmac;

use crate::net::Packets;
use crate::net::trust::Identity;
use crate::net::udp::Udp;

const TOKEN_BYTES: usize = 16;
/// What a peer can tell from noise.
const MIN_RESET_BYTES: usize = 21;
/// As long as an ordinary short packet, so that nothing on the way tells them apart.
const MAX_RESET_BYTES: usize = 43;
const MAX_RESETS_PER_SECOND: u32 = 10_000;

pub(super) struct Resets {
    key: hmac::Key,
    second_began: Instant,
    sent_this_second: u32,
}

impl Resets {
    /// The key outlasts a restart. It depends on the address too, or one listener would give away another's tokens.
    pub(super) fn new(identity: &Identity, listening: SocketAddr, now: Instant) -> std::io::Result<Self> {
        let secret = identity.derive_secret(&format!("QUIC stateless resets on {listening}"))?;
        let key = hmac::Key::new(hmac::HMAC_SHA256, secret.as_ref());
        Ok(Self { key, second_began: now, sent_this_second: 0 })
    }

    /// What ends the connection that we know by `id`.
    pub(super) fn token(&self, id: &[u8]) -> u128 {
        let tag = hmac::sign(&self.key, id);
        u128::from_be_bytes(tag.as_ref().first_chunk().copied().unwrap_or_default())
    }

    /// Answers a packet of `length` bytes for a connection that we do not have. Tells whether it did.
    ///
    /// The answer is shorter, so we are no amplifier, and two hubs cannot keep answering each other.
    pub(super) fn answer(
        &mut self,
        (id, length): (&[u8], usize),
        path: RecvInfo,
        (socket, packets): (&Arc<Udp>, &mut Packets),
        now: Instant,
    ) -> bool {
        if now >= self.second_began + Duration::from_secs(1) {
            (self.second_began, self.sent_this_second) = (now, 0);
        }
        if length <= MIN_RESET_BYTES || self.sent_this_second == MAX_RESETS_PER_SECOND {
            return false;
        }
        self.sent_this_second += 1;
        let length = (length - 1).min(MAX_RESET_BYTES);
        let (noise, token) = packets.room(socket, length)[..length].split_at_mut(length - TOKEN_BYTES);
        fastrand::fill(noise);
        // The first bits of a short header.
        noise[0] = noise[0] & 0x3F | 0x40;
        token.copy_from_slice(&self.token(id).to_be_bytes());
        packets.commit(length, path.to, path.from);
        true
    }
}
