//! What clients say. The texts of refusals are the Python broker's, which scripts may look for.

use std::rc::Rc;
use std::time::Instant;

use subtle::ConstantTimeEq;

use super::clients::{Login, Stage};
use super::{Broker, ClientId};
use crate::base::Printable;
use crate::gateway::bus::{Payload, Topic};
use crate::gateway::hpfeeds::packet::{self, HEADER_BYTES, Header, Packet, PacketError};
use crate::gateway::request::Requests;

enum Refusal {
    Login(String),
    Rights(String),
    Protocol(String),
}

impl From<PacketError> for Refusal {
    fn from(error: PacketError) -> Self {
        Self::Protocol(format!("Bad message: {error}"))
    }
}

impl Broker {
    pub(crate) fn receive(&mut self, id: ClientId, bytes: &[u8], now: Instant) {
        let Err(refusal) = self.reassemble(id, bytes, now) else { return };
        let (counter, text) = match refusal {
            Refusal::Login(text) => (&mut self.stats.logins_refused, text),
            Refusal::Rights(text) => (&mut self.stats.not_permitted, text),
            Refusal::Protocol(text) => (&mut self.stats.bad_message, text),
        };
        *counter += 1;
        self.expel(id, &text, now);
    }

    /// Works on `bytes` in place. Only a message that straddles two reads is copied.
    fn reassemble(&mut self, id: ClientId, mut bytes: &[u8], now: Instant) -> Result<(), Refusal> {
        let mut partial = std::mem::take(&mut self.clients[id].partial);
        while !partial.is_empty() && !bytes.is_empty() {
            let wanted = Header::parse(&partial)?.map_or(HEADER_BYTES, |header| header.length);
            let (piece, rest) = bytes.split_at(bytes.len().min(wanted - partial.len()));
            partial.extend_from_slice(piece);
            bytes = rest;
            if self.consume(id, &partial, now)?.is_empty() {
                partial = Vec::new();
            }
        }
        partial.extend_from_slice(self.consume(id, bytes, now)?);
        self.clients[id].partial = partial;
        Ok(())
    }

    /// Handles the whole messages in `bytes`, and gives back the rest.
    fn consume<'b>(&mut self, id: ClientId, mut bytes: &'b [u8], now: Instant) -> Result<&'b [u8], Refusal> {
        while !self.clients[id].is_expelled() {
            let Some(header) = Header::parse(bytes)? else { return Ok(bytes) };
            let login = self.clients[id].login().cloned();
            // Before the body comes, so that a stranger cannot make us hold a megabyte.
            if login.is_none() && !header.is_auth() {
                return Err(Refusal::Login("First message was not AUTH".to_owned()));
            }
            if bytes.len() < header.length {
                return Ok(bytes);
            }
            let mut used = header.length;
            match (Packet::parse(header, bytes)?, login) {
                (Packet::Auth { ident, digest }, _) => self.log_in(id, ident, digest, now)?,
                (Packet::Publish { ident, channel, payload }, Some(login)) => {
                    check_publisher(&login, ident, channel)?;
                    used = self.publish(
                        channel,
                        &bytes[HEADER_BYTES..header.length - payload.len()],
                        bytes,
                        now,
                    );
                }
                (Packet::Subscribe { channel, .. }, Some(login)) => {
                    if !login.user.subchans.contains(channel) {
                        return Err(Refusal::Rights(super::no_right("sub", &login.ident, channel)));
                    }
                    self.subscribe(id, channel, now);
                }
                (Packet::Unsubscribe { channel, .. }, _) => self.unsubscribe(id, channel),
                _ => return Err(Refusal::Protocol("Only a broker sends ERROR and INFO".to_owned())),
            }
            bytes = &bytes[used..];
        }
        Ok(&[])
    }

    fn log_in(&mut self, id: ClientId, ident: &str, digest: &[u8], now: Instant) -> Result<(), Refusal> {
        let (user, client) = (self.users.get(ident), &mut self.clients[id]);
        // An unknown ident takes as long as a wrong secret.
        let expected = packet::digest(&client.nonce, user.map_or("", |user| user.secret.expose()));
        let proven = bool::from(expected.as_ref().ct_eq(digest));
        let user = user
            .filter(|_| proven)
            .ok_or_else(|| Refusal::Login(format!("Authentication failed for {ident}")))?;
        client.stage = Stage::LoggedIn(Rc::new(Login { ident: ident.to_owned(), user: user.clone() }));
        log::debug!("hpfeeds: {} logged in as {}", client.address, Printable(ident));
        self.stats.logins += 1;
        self.review_subscriptions(id, now);
        Ok(())
    }

    /// Publishes the messages at the start of `bytes` that carry the same `names`, and tells their length.
    ///
    /// Such a run is checked once, and reaches each subscriber as one copy of the publisher's own bytes.
    fn publish(&mut self, channel: &str, names: &[u8], bytes: &[u8], now: Instant) -> usize {
        let topic = channel.parse::<Topic>().ok();
        let is_call = topic.as_ref().is_some_and(|topic| Requests::is_call(&self.port, topic));
        let topic = topic.filter(|topic| is_call || self.port.is_wanted(topic));
        let (mut length, mut count) = (0, 0);
        while let Some(payload) = payload_under(names, &bytes[length..]) {
            length += HEADER_BYTES + names.len() + payload.len();
            count += 1;
            match &topic {
                Some(topic) if is_call => self.requests.call(&self.port, topic, payload, now),
                Some(topic) => self.port.publish(topic, Payload::bytes(payload)),
                None => {}
            }
        }
        self.stats.published += count;
        self.fan_out(channel, &bytes[..length], count, now);
        length
    }
}

fn check_publisher(login: &Login, ident: &str, channel: &str) -> Result<(), Refusal> {
    if ident != login.ident {
        return Err(Refusal::Rights(format!("Invalid authkey in message, ident={ident}")));
    }
    if !login.user.pubchans.contains(channel) {
        return Err(Refusal::Rights(super::no_right("pub", ident, channel)));
    }
    Ok(())
}

/// The payload of the first message in `bytes`, if that is a whole PUBLISH with these names.
fn payload_under<'b>(names: &[u8], bytes: &'b [u8]) -> Option<&'b [u8]> {
    let header = Header::parse(bytes).ok()?.filter(|header| header.is_publish())?;
    bytes.get(HEADER_BYTES..header.length)?.strip_prefix(names)
}
