//! The broker, without I/O.
//!
//! A subscriber gets every message or is disconnected: hpfeeds has no way to tell of a gap. Publishers
//! are never slowed.

mod clients;
mod input;
#[cfg(test)]
mod tests;

use std::collections::{HashMap, VecDeque};
use std::rc::Rc;
use std::time::{Duration, Instant};

pub(super) use clients::ClientId;
use clients::{Clients, Login, Stage};

use super::packet::Packet;
use super::users::Users;
use crate::base::{Printable, Throttle, clock};
use crate::gateway::Counters;
use crate::gateway::bus::{Port, Topic};
use crate::gateway::request::Requests;

/// How long an expelled client has to read the reason.
const CLOSING_LIMIT: Duration = Duration::from_secs(5);
/// All clients together may have this many full backlogs.
const FULL_BACKLOGS: usize = 4;
const TOO_SLOW: &str = "Backpressure: this client reads too slowly";

pub(super) struct Policy {
    /// Given in INFO, and as the ident of messages from the bus.
    pub(super) name: String,
    pub(super) max_clients: usize,
    pub(super) backlog_bytes: usize,
    pub(super) login_time: Duration,
}

#[derive(Default)]
struct Stats {
    logins: u64,
    logins_refused: u64,
    logins_timed_out: u64,
    connections_refused: u64,
    published: u64,
    delivered: u64,
    not_permitted: u64,
    bad_message: u64,
    slow_subscriber: u64,
    too_large: u64,
}

pub(super) struct Broker {
    policy: Policy,
    users: Users,
    port: Port,
    requests: Requests,
    clients: Clients,
    /// Bounded by the users' rights, and without empty entries.
    subscribers: HashMap<Rc<str>, Vec<ClientId>>,
    /// No client's deadline is earlier.
    next_deadline: Option<Instant>,
    stats: Stats,
    warnings: Throttle,
}

impl Broker {
    pub(super) fn new(policy: Policy, users: Users, port: Port) -> Self {
        let (requests, clients, subscribers, stats, warnings) = Default::default();
        Self { policy, users, port, requests, clients, subscribers, next_deadline: None, stats, warnings }
    }

    /// Greets a new connection, if there is room for it. `nonce` must be unpredictable.
    pub(super) fn connect(&mut self, address: &str, nonce: [u8; 4], now: Instant) -> Option<ClientId> {
        if self.clients.len() >= self.policy.max_clients {
            self.stats.connections_refused += 1;
            self.warnings.warn(now, format_args!("hpfeeds: no room for {address}; raise `max_clients`"));
            return None;
        }
        let info = Packet::Info { name: &self.policy.name, nonce: &nonce }.encode().ok()?;
        let deadline = now + self.policy.login_time;
        let id = self.clients.insert(address.to_owned(), nonce, Stage::Greeted { deadline });
        self.clients.queue(id, &info);
        self.wake_by(deadline);
        Some(id)
    }

    pub(super) fn remove(&mut self, id: ClientId) {
        self.unsubscribe_all(id);
        self.clients.remove(id);
    }

    /// Delivers what has come from the bus.
    pub(super) fn relay(&mut self, now: Instant) {
        while let Some(message) = self.port.next_message() {
            self.announce(&message.topic, message.payload.as_bytes(), now);
        }
        while let Some((topic, json)) = self.requests.next_reply(&self.port) {
            self.announce(&topic, json.as_bytes(), now);
        }
    }

    /// Expels those who have not logged in, and gives the clients whose connections must end now.
    pub(super) fn expire(&mut self, now: Instant) -> Vec<ClientId> {
        if self.next_deadline.is_none_or(|deadline| now < deadline) {
            return Vec::new();
        }
        let overdue =
            self.clients.iter().filter(|(_, client)| client.deadline().is_some_and(|due| due <= now));
        let (ended, silent): (Vec<_>, _) =
            overdue.map(|(id, _)| id).partition(|id| self.clients[*id].is_expelled());
        for id in silent {
            self.stats.logins_timed_out += 1;
            self.expel(id, "Login deadline expired", now);
        }
        self.next_deadline = self.clients.iter().filter_map(|(_, client)| client.deadline()).min();
        ended
    }

    pub(super) fn next_deadline(&self) -> Option<Instant> {
        self.next_deadline
    }

    /// Applies a new table to those who are logged in, too.
    pub(super) fn set_users(&mut self, users: Users, now: Instant) {
        self.users = users;
        let logins: Vec<_> =
            self.clients.iter().filter_map(|(id, client)| Some((id, client.login()?.clone()))).collect();
        for (id, login) in logins {
            let ident = login.ident.clone();
            if let Some(user) = self.users.get(&ident).filter(|user| user.secret == login.user.secret) {
                self.clients[id].stage = Stage::LoggedIn(Rc::new(Login { ident, user: user.clone() }));
                self.review_subscriptions(id, now);
            } else {
                self.expel(id, &format!("Authentication revoked for {ident}"), now);
            }
        }
    }

    /// Asks for `id` to come out of `next_to_write`.
    pub(super) fn touch(&mut self, id: ClientId) {
        self.clients.touch(id);
    }

    pub(super) fn next_to_write(&mut self) -> Option<ClientId> {
        self.clients.next_touched()
    }

    pub(super) fn writes_waiting(&self) -> usize {
        self.clients.touched_count()
    }

    /// Lets `write` take from a client's output. Tells whether the client has had its last word.
    pub(super) fn write(&mut self, id: ClientId, write: impl FnOnce(&mut VecDeque<u8>)) -> bool {
        self.clients.write(id, write);
        self.clients[id].is_expelled() && self.clients[id].backlog() == 0
    }

    pub(super) fn report(&self, counters: &mut Counters) {
        let stats = &self.stats;
        counters.gauge("clients", self.clients.len() as u64);
        counters.gauge("subscriptions", self.subscribers.values().map(|ids| ids.len() as u64).sum());
        counters.gauge("backlog_bytes", self.clients.total_backlog() as u64);
        counters.count("logins", stats.logins);
        counters.count("logins_refused", stats.logins_refused);
        counters.count("logins_timed_out", stats.logins_timed_out);
        counters.count("connections_refused", stats.connections_refused);
        counters.count("published", stats.published);
        counters.count("delivered", stats.delivered);
        counters.dropped("not_permitted", stats.not_permitted);
        counters.dropped("bad_message", stats.bad_message);
        counters.dropped("slow_subscriber", stats.slow_subscriber);
        counters.dropped("too_large", stats.too_large);
    }

    fn subscribe(&mut self, id: ClientId, channel: &str, now: Instant) {
        let channel: Rc<str> = channel.into();
        if !self.clients[id].channels.insert(channel.clone()) {
            return;
        }
        self.subscribers.entry(channel.clone()).or_default().push(id);
        let Ok(topic) = channel.parse::<Topic>() else { return };
        self.port.subscribe(&(&topic).into());
        if let Some(bytes) =
            self.port.retained(&topic).and_then(|value| self.encode(&topic, value.as_bytes()))
        {
            self.clients.queue(id, &bytes);
            self.stats.delivered += 1;
            self.enforce_backlogs(&[id], now);
        }
    }

    fn unsubscribe(&mut self, id: ClientId, channel: &str) {
        self.clients[id].channels.remove(channel);
        let Some(ids) = self.subscribers.get_mut(channel) else { return };
        ids.retain(|other| *other != id);
        if ids.is_empty() {
            self.subscribers.remove(channel);
            channel.parse::<Topic>().iter().for_each(|topic| self.port.unsubscribe(&topic.into()));
        }
    }

    fn unsubscribe_all(&mut self, id: ClientId) {
        for channel in std::mem::take(&mut self.clients[id].channels) {
            self.unsubscribe(id, &channel);
        }
    }

    /// Expels a client that holds a channel to which it no longer has a right.
    fn review_subscriptions(&mut self, id: ClientId, now: Instant) {
        let client = &self.clients[id];
        let Some(login) = client.login() else { return };
        if let Some(channel) =
            client.channels.iter().find(|channel| !login.user.subchans.contains(&***channel))
        {
            self.expel(id, &no_right("sub", &login.ident, channel), now);
        }
    }

    /// Publishes in the broker's own name.
    fn announce(&mut self, topic: &Topic, payload: &[u8], now: Instant) {
        if self.subscribers.contains_key(topic.as_str())
            && let Some(bytes) = self.encode(topic, payload)
        {
            self.fan_out(topic.as_str(), &bytes, 1, now);
        }
    }

    fn encode(&mut self, topic: &Topic, payload: &[u8]) -> Option<Vec<u8>> {
        let encoded = Packet::Publish { ident: &self.policy.name, channel: topic.as_str(), payload }.encode();
        self.stats.too_large += u64::from(encoded.is_err());
        encoded.ok()
    }

    /// Gives `bytes`, which are `count` messages, to each subscriber of `channel`.
    fn fan_out(&mut self, channel: &str, bytes: &[u8], count: u64, now: Instant) {
        let Some(ids) = self.subscribers.get(channel) else { return };
        ids.iter().for_each(|id| self.clients.queue(*id, bytes));
        self.stats.delivered += count * ids.len() as u64;
        if self.clients.total_backlog() > self.policy.backlog_bytes {
            self.enforce_backlogs(&ids.clone(), now);
        }
    }

    fn enforce_backlogs(&mut self, grown: &[ClientId], now: Instant) {
        for id in grown {
            if self.clients[*id].backlog() > self.policy.backlog_bytes {
                self.expel_as_slow(*id, now);
            }
        }
        while self.clients.total_backlog() > FULL_BACKLOGS * self.policy.backlog_bytes
            && let Some((slowest, _)) = self.clients.iter().max_by_key(|(_, client)| client.backlog())
        {
            self.expel_as_slow(slowest, now);
            self.clients.discard_output(slowest);
            self.clients.touch(slowest);
        }
    }

    fn expel_as_slow(&mut self, id: ClientId, now: Instant) {
        self.stats.slow_subscriber += u64::from(!self.clients[id].is_expelled());
        self.expel(id, TOO_SLOW, now);
    }

    /// Sends an ERROR, after which the connection ends.
    fn expel(&mut self, id: ClientId, text: &str, now: Instant) {
        let client = &mut self.clients[id];
        if client.is_expelled() {
            return;
        }
        let who = client.login().map(|login| format!(" ({})", Printable(&login.ident))).unwrap_or_default();
        self.warnings
            .warn(now, format_args!("hpfeeds: closing {}{who}: {}", client.address, Printable(text)));
        client.stage = Stage::Expelled { deadline: now + CLOSING_LIMIT };
        self.wake_by(now + CLOSING_LIMIT);
        self.unsubscribe_all(id);
        self.clients.queue(id, &Packet::Error { text }.encode().unwrap_or_default());
    }

    fn wake_by(&mut self, deadline: Instant) {
        self.next_deadline = clock::earliest([self.next_deadline, Some(deadline)]);
    }
}

fn no_right(verb: &str, ident: &str, channel: &str) -> String {
    format!("Authkey not allowed to {verb} here. ident={ident}, chan={channel:.255}")
}
