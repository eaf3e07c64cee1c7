//! The server of one network, without I/O.

mod call;
mod layout;
mod peer;
#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, VecDeque};
use std::time::{Duration, Instant};

pub(super) use call::{Action, Answer, CallError, Request};
pub(super) use peer::Peer;

use super::id::{NodeId, Route};
use super::message::{DecodeError, Level, Message};
use super::value::Value;
use crate::can::{Frame, Timestamp};
use crate::gateway::device::next_period;

/// How often discovery is repeated while nobody has registered.
const DISCOVERY_INTERVAL: Duration = Duration::from_secs(5);

#[derive(Debug, Clone, Copy)]
pub(super) struct Settings {
    pub heartbeat_period: Duration,
    /// This many unanswered heartbeats in a row mark a node offline.
    pub missed_heartbeats: u32,
    pub bit_rate_switch: bool,
}

/// `C` is whatever the driver knows a caller by.
#[derive(Debug, Clone, PartialEq)]
pub(super) enum Event<C> {
    /// The node's layout, locks or presence changed.
    Node(NodeId),
    FieldGone(NodeId, String),
    Value {
        node: NodeId,
        field: String,
        value: Value,
        time: Timestamp,
    },
    Status(NodeId, Level, String),
    /// `node` registered with another protocol hash than `other` has.
    HashesDiffer {
        node: (NodeId, u32),
        other: (NodeId, u32),
    },
    Answer(C, Result<Answer, CallError>),
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(super) struct Counters {
    pub registrations: u64,
    /// Registrations that were incomplete or doubtful, and were asked for again.
    pub broken_registrations: u64,
    /// Telemetry frames that were decoded.
    pub updates: u64,
    /// Values that were dropped because their node or group had not registered.
    pub undecodable: u64,
    pub malformed: u64,
    /// Well-formed messages that made no sense at the time, and those of unknown types.
    pub unexpected: u64,
    /// Frames of another protocol.
    pub foreign: u64,
    pub timeouts: u64,
}

/// The driver empties both queues after every input, which bounds them.
struct Output<C> {
    settings: Settings,
    frames: VecDeque<Frame>,
    events: VecDeque<Event<C>>,
    counters: Counters,
    /// A node that is new, changed or back, whose protocol hash is yet to be compared.
    registered: Option<NodeId>,
}

impl<C> Output<C> {
    fn send(&mut self, receiver: NodeId, message: &Message) {
        let frame = message.to_frame(Route::new(NodeId::SERVER, receiver));
        self.frames.push_back(frame.with_bit_rate_switch(self.settings.bit_rate_switch));
    }

    fn compare_hashes(&mut self, peers: &BTreeMap<NodeId, Peer<C>>) -> Option<()> {
        let hash = |id: NodeId| Some((id, peers.get(&id)?.layout.as_ref()?.node.protocol_hash));
        let node = hash(self.registered.take()?)?;
        let online = peers.iter().filter(|(_, peer)| peer.online);
        let other = online.filter_map(|(id, _)| hash(*id)).find(|other| other.1 != node.1)?;
        self.events.push_back(Event::HashesDiffer { node, other });
        Some(())
    }
}

/// The timers that run while the bus is there.
struct Schedule {
    heartbeat: Instant,
    last_discovery: Instant,
}

pub(super) struct Server<C> {
    /// At most the 29 that have an address.
    peers: BTreeMap<NodeId, Peer<C>>,
    schedule: Option<Schedule>,
    out: Output<C>,
}

impl<C> Server<C> {
    pub(super) fn new(settings: Settings) -> Self {
        let (frames, events) = (VecDeque::new(), VecDeque::new());
        let out = Output { settings, frames, events, counters: Counters::default(), registered: None };
        Self { peers: BTreeMap::new(), schedule: None, out }
    }

    pub(super) fn bus_found(&mut self, now: Instant) {
        self.schedule = Some(Schedule { heartbeat: now, last_discovery: now });
        self.discover(now);
    }

    pub(super) fn bus_lost(&mut self) {
        self.schedule = None;
        self.out.frames.clear();
        self.peers.values_mut().for_each(|peer| peer.go_offline(&mut self.out));
    }

    fn discover(&mut self, now: Instant) {
        self.out.send(NodeId::BROADCAST, &Message::InfoRequest);
        self.peers.values_mut().for_each(|peer| peer.was_asked(now));
    }

    pub(super) fn handle_frame(&mut self, frame: &Frame, time: Timestamp, now: Instant) {
        let Some(schedule) = &self.schedule else { return self.out.counters.unexpected += 1 };
        match Message::from_frame(frame) {
            Ok((route, message)) if route.reaches(NodeId::SERVER) => {
                let next_ask = Peer::<C>::after_asking(schedule.last_discovery);
                let peer =
                    self.peers.entry(route.sender).or_insert_with(|| Peer::new(route.sender, next_ask));
                peer.handle(message, time, now, &mut self.out);
                self.out.compare_hashes(&self.peers);
            }
            // Nodes talk to each other.
            Ok(_) => {}
            Err(DecodeError::Foreign) => self.out.counters.foreign += 1,
            Err(DecodeError::UnknownType) => self.out.counters.unexpected += 1,
            Err(DecodeError::Malformed) => self.out.counters.malformed += 1,
        }
    }

    /// Starts a call, which ends in exactly one [`Event::Answer`].
    pub(super) fn call(&mut self, caller: C, node: NodeId, request: &Request, now: Instant) {
        match self.peers.get_mut(&node) {
            Some(peer) => peer.call(caller, request, now, &mut self.out),
            None => self.out.events.push_back(Event::Answer(caller, Err(CallError::UnknownNode))),
        }
    }

    pub(super) fn handle_timeout(&mut self, now: Instant) {
        let Some(schedule) = &mut self.schedule else { return };
        if now >= schedule.heartbeat {
            schedule.heartbeat = next_period(schedule.heartbeat, self.out.settings.heartbeat_period, now);
            self.peers.values_mut().for_each(|peer| peer.beat(now, &mut self.out));
            if now >= schedule.last_discovery + DISCOVERY_INTERVAL
                && !self.peers.values().any(|peer| peer.online)
            {
                schedule.last_discovery = now;
                self.discover(now);
            }
        }
        while let Some(peer) =
            self.peers.values_mut().find(|peer| peer.next_wake().is_some_and(|due| now >= due))
        {
            peer.handle_timeout(now, &mut self.out);
            self.out.compare_hashes(&self.peers);
        }
    }

    pub(super) fn next_wake(&self) -> Option<Instant> {
        let heartbeat = self.schedule.as_ref()?.heartbeat;
        self.peers.values().filter_map(Peer::next_wake).chain([heartbeat]).min()
    }

    pub(super) fn poll_frame(&mut self) -> Option<Frame> {
        self.out.frames.pop_front()
    }

    pub(super) fn poll_event(&mut self) -> Option<Event<C>> {
        self.out.events.pop_front()
    }

    pub(super) fn peer(&self, node: NodeId) -> Option<&Peer<C>> {
        self.peers.get(&node)
    }

    pub(super) fn nodes_online(&self) -> usize {
        self.peers.values().filter(|peer| peer.online).count()
    }

    pub(super) fn counters(&self) -> Counters {
        self.out.counters
    }
}
