//! Deciding whether a QUIC packet from a stranger starts a connection.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Instant;

use quiche::{ConnectionId, Header, RecvInfo};
use ring::hmac;

use super::quic_reset::Resets;
use super::{HANDSHAKE_LIMIT, MAX_HANDSHAKES};
use crate::net::Packets;
use crate::net::quic::{Connection, MIN_PACKET_BYTES};
use crate::net::udp::Udp;

pub(super) const ID_BYTES: usize = 16;
/// With this many handshakes unfinished, a stranger must first prove that its address is its own.
const HANDSHAKES_BEFORE_RETRY: usize = 64;
const TAG_BYTES: usize = 32;

/// The id by which a peer's packets name their connection.
pub(super) type LocalId = [u8; ID_BYTES];

pub(super) enum Verdict {
    Accept(LocalId, Box<Connection>),
    /// A Retry has been sent.
    ProveAddress,
    Ignore,
}

pub(super) struct Admission {
    config: quiche::Config,
    secret: hmac::Key,
    started: Instant,
    pub resets: Resets,
}

impl Admission {
    pub(super) fn new(config: quiche::Config, resets: Resets, now: Instant) -> std::io::Result<Self> {
        let secret = hmac::Key::generate(hmac::HMAC_SHA256, &ring::rand::SystemRandom::new())
            .map_err(|_| std::io::Error::other("the system has no source of random numbers"))?;
        Ok(Self { config, secret, started: now, resets })
    }

    /// Our id for the connection whose first packets went to `chosen`, an id of the peer's making.
    pub(super) fn derive_id(&self, chosen: &[u8]) -> LocalId {
        let mut id = LocalId::default();
        id.copy_from_slice(&hmac::sign(&self.secret, chosen).as_ref()[..ID_BYTES]);
        id
    }

    pub(super) fn consider(
        &mut self,
        (header, length): (&Header<'_>, usize),
        path: RecvInfo,
        handshakes: usize,
        (socket, packets): (&Arc<Udp>, &mut Packets),
        now: Instant,
    ) -> Verdict {
        // Answering a short packet would make us an amplifier.
        if length < MIN_PACKET_BYTES || handshakes >= MAX_HANDSHAKES {
            return Verdict::Ignore;
        }
        let mut answer = |write: &dyn Fn(&mut [u8]) -> quiche::Result<usize>| {
            if let Ok(length) = write(packets.room(socket, MIN_PACKET_BYTES)) {
                packets.commit(length, path.to, path.from);
            }
        };
        if header.ty != quiche::Type::VersionNegotiation && !quiche::version_is_supported(header.version) {
            answer(&|room| quiche::negotiate_version(&header.scid, &header.dcid, room));
            return Verdict::Ignore;
        }
        if header.ty != quiche::Type::Initial {
            return Verdict::Ignore;
        }
        let original = header.token.as_deref().and_then(|token| self.redeem(token, path.from, now));
        let id = self.derive_id(original.unwrap_or(&header.dcid));
        let our_id = ConnectionId::from_ref(&id);
        if original.is_none() && handshakes >= HANDSHAKES_BEFORE_RETRY {
            let token = self.token(&header.dcid, path.from, now);
            answer(&|room| quiche::retry(&header.scid, &header.dcid, &our_id, &token, header.version, room));
            return Verdict::ProveAddress;
        }
        if original.is_some() && header.dcid != our_id {
            return Verdict::Ignore;
        }
        self.config.set_stateless_reset_token(Some(self.resets.token(&id)));
        quiche::accept_with_buf_factory(
            &our_id,
            original.map(ConnectionId::from_ref).as_ref(),
            path.to,
            path.from,
            &mut self.config,
        )
        .map_or(Verdict::Ignore, |connection| Verdict::Accept(id, Box::new(connection)))
    }

    fn seconds(&self, now: Instant) -> u64 {
        now.saturating_duration_since(self.started).as_secs()
    }

    /// A signature, the time, and the id that the peer first chose.
    fn token(&self, original: &[u8], peer: SocketAddr, now: Instant) -> Vec<u8> {
        let content = [&self.seconds(now).to_le_bytes(), original].concat();
        [hmac::sign(&self.secret, &signed(&content, peer)).as_ref(), &content].concat()
    }

    fn redeem<'a>(&self, token: &'a [u8], peer: SocketAddr, now: Instant) -> Option<&'a [u8]> {
        let (tag, content) = token.split_at_checked(TAG_BYTES)?;
        hmac::verify(&self.secret, &signed(content, peer), tag).ok()?;
        let (issued, original) = content.split_first_chunk()?;
        let age = self.seconds(now).saturating_sub(u64::from_le_bytes(*issued));
        (age <= HANDSHAKE_LIMIT.as_secs()).then_some(original)
    }
}

/// Longer than any connection id, so that `derive_id` never signs the same bytes.
fn signed(content: &[u8], peer: SocketAddr) -> Vec<u8> {
    [format!("retry token for the address {peer} ").as_bytes(), content].concat()
}
