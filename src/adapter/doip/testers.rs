//! The testers' connections: routing activation, alive checks and inactivity. No I/O.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use super::message::{Activation, Address, Codec, Nack, Reply, Request};
use crate::base::Throttle;

/// Testers with routing activated. A few more may be connected, to be told so or to take a dead one's place.
const MAX_ACTIVE: usize = 8;
pub(super) const MAX_CONNECTIONS: usize = 2 * MAX_ACTIVE;
/// The standard's times: to activate routing, to answer an alive check, and to say anything at all.
const ACTIVATION_LIMIT: Duration = Duration::from_secs(2);
const ALIVE_LIMIT: Duration = Duration::from_millis(500);
const INACTIVITY_LIMIT: Duration = Duration::from_secs(300);
/// A tester that leaves this much unread is disconnected.
const MAX_OUTPUT_BYTES: usize = 256 << 10;
/// The default, and the one that regulations require.
const ACTIVATION_TYPES: [u8; 2] = [0, 1];

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct TesterId(pub u64);

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum State {
    Connected,
    /// It waits for the alive checks of the testers that are in its way.
    Activating(Address),
    Active(Address),
    /// Its output is all that is left.
    Closed,
}

struct Tester {
    state: State,
    codec: Codec,
    /// When it is closed for its silence.
    deadline: Instant,
    owes_alive_response: bool,
}

/// A diagnostic message from a tester whose routing is active.
pub(super) struct Diagnostic {
    pub target: Address,
    pub data: Vec<u8>,
}

pub(super) struct Testers {
    /// Our own address.
    entity: Address,
    testers: BTreeMap<TesterId, Tester>,
    warnings: Throttle,
}

impl Testers {
    pub(super) fn new(entity: Address) -> Self {
        Self { entity, testers: BTreeMap::new(), warnings: Throttle::default() }
    }

    pub(super) fn handle_connected(&mut self, id: TesterId, now: Instant) {
        let (state, deadline) = (State::Connected, now + ACTIVATION_LIMIT);
        self.testers.insert(id, Tester { state, codec: Codec::new(), deadline, owes_alive_response: false });
    }

    pub(super) fn remove(&mut self, id: TesterId) {
        self.testers.remove(&id);
    }

    pub(super) fn handle_input(&mut self, id: TesterId, bytes: &[u8]) {
        if let Some(tester) = self.testers.get_mut(&id).filter(|tester| tester.state != State::Closed) {
            tester.codec.feed(bytes);
        }
    }

    /// Answers a tester's messages, up to the next one that is for an ECU.
    pub(super) fn next_diagnostic(&mut self, id: TesterId, now: Instant) -> Option<Diagnostic> {
        loop {
            let tester = self.testers.get_mut(&id).filter(|tester| tester.state != State::Closed)?;
            let request = tester.codec.next_request()?;
            if matches!(tester.state, State::Active(_)) {
                (tester.deadline, tester.owes_alive_response) = (now + INACTIVITY_LIMIT, false);
            }
            match (request, tester.state) {
                (Err(error), _) => {
                    tester.reply(Reply::HeaderError(error));
                    if error.ends_connection() {
                        tester.state = State::Closed;
                    }
                    self.warnings.warn(now, format_args!("refused a tester's message: {error}"));
                }
                (Ok(Request::Activate { source, kind }), _) => self.activate(id, source, kind, now),
                (Ok(Request::AliveCheck), _) => tester.reply(Reply::AliveResponse(self.entity)),
                (Ok(Request::AliveResponse(source)), State::Active(known)) if source != known => {
                    tester.state = State::Closed
                }
                (Ok(Request::AliveResponse(_) | Request::Acknowledgement), _) => {}
                (Ok(Request::Diagnostic { source, target, data }), state)
                    if state == State::Active(source) =>
                {
                    return Some(Diagnostic { target, data });
                }
                (Ok(Request::Diagnostic { source, target, .. }), _) => {
                    tester.reply(Reply::Acknowledgement {
                        ecu: target,
                        tester: source,
                        result: Err(Nack::InvalidSource),
                    });
                    tester.state = State::Closed;
                    self.warnings.warn(now, format_args!("tester {source} must activate routing first"));
                }
            }
        }
    }

    fn activate(&mut self, id: TesterId, source: Address, kind: u8, now: Instant) {
        let Some(tester) = self.testers.get_mut(&id) else { return };
        match tester.state {
            _ if !ACTIVATION_TYPES.contains(&kind) => {
                self.conclude(id, source, Activation::UnsupportedType, now)
            }
            State::Active(known) if known == source => self.conclude(id, source, Activation::Done, now),
            State::Active(_) => self.conclude(id, source, Activation::OtherAddress, now),
            State::Activating(_) | State::Closed => {}
            State::Connected => {
                (tester.state, tester.deadline) = (State::Activating(source), now + ACTIVATION_LIMIT);
                for rival in self.rivals(source).1 {
                    self.testers.entry(rival).and_modify(|rival| rival.check_alive(now));
                }
                self.decide(id, source, now);
            }
        }
    }

    /// The testers that are in the way of a new one with this address, and why.
    fn rivals(&self, source: Address) -> (Activation, Vec<TesterId>) {
        let active: Vec<TesterId> =
            self.testers.keys().copied().filter(|&id| self.address(id).is_some()).collect();
        match active.iter().find(|&&id| self.address(id) == Some(source)) {
            Some(&twin) => (Activation::AddressInUse, vec![twin]),
            None if active.len() >= MAX_ACTIVE => (Activation::NoFreeSocket, active),
            None => (Activation::Done, Vec::new()),
        }
    }

    fn decide(&mut self, id: TesterId, source: Address, now: Instant) {
        let (result, rivals) = self.rivals(source);
        if !rivals.iter().filter_map(|rival| self.testers.get(rival)).any(|rival| rival.owes_alive_response) {
            self.conclude(id, source, result, now);
        }
    }

    fn conclude(&mut self, id: TesterId, source: Address, result: Activation, now: Instant) {
        let Some(tester) = self.testers.get_mut(&id) else { return };
        let state = if result == Activation::Done { State::Active(source) } else { State::Closed };
        (tester.state, tester.deadline) = (state, now + INACTIVITY_LIMIT);
        tester.reply(Reply::Activation { tester: source, entity: self.entity, result });
    }

    pub(super) fn handle_timeouts(&mut self, now: Instant) {
        for tester in self.testers.values_mut().filter(|tester| now >= tester.deadline) {
            tester.state = State::Closed;
        }
        let activating = |(&id, tester): (&TesterId, &Tester)| match tester.state {
            State::Activating(source) => Some((id, source)),
            _ => None,
        };
        for (id, source) in self.testers.iter().filter_map(activating).collect::<Vec<_>>() {
            self.decide(id, source, now);
        }
    }

    pub(super) fn next_wake(&self) -> Option<Instant> {
        self.testers
            .values()
            .filter(|tester| tester.state != State::Closed)
            .map(|tester| tester.deadline)
            .min()
    }

    /// A tester's address, while its routing is active.
    pub(super) fn address(&self, id: TesterId) -> Option<Address> {
        if let State::Active(address) = self.testers.get(&id)?.state { Some(address) } else { None }
    }

    /// Sends an active tester the reply that `make` builds from its address.
    pub(super) fn reply<'a>(&mut self, id: TesterId, make: impl FnOnce(Address) -> Reply<'a>) {
        if let (Some(address), Some(tester)) = (self.address(id), self.testers.get_mut(&id)) {
            tester.reply(make(address));
        }
    }

    /// What waits to be written to a tester, and whether its connection ends after that.
    pub(super) fn output(&mut self, id: TesterId) -> Option<(&mut Vec<u8>, bool)> {
        self.testers.get_mut(&id).map(|tester| (&mut tester.codec.output, tester.state == State::Closed))
    }
}

impl Tester {
    fn reply(&mut self, reply: Reply<'_>) {
        self.codec.reply(reply);
        if self.codec.output.len() > MAX_OUTPUT_BYTES {
            self.state = State::Closed;
        }
    }

    fn check_alive(&mut self, now: Instant) {
        if !std::mem::replace(&mut self.owes_alive_response, true) {
            self.deadline = now + ALIVE_LIMIT;
            self.reply(Reply::AliveCheck);
        }
    }
}
