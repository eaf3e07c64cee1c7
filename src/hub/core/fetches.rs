//! Relays fetches between clients and agents' recorders. It checks the read grant, and reads no frame.
//!
//! A client's credit goes all the way to the agent, so the hub holds at most `CREDIT_BYTES` of each answer, and
//! a client that stops reading stops only its own fetch.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use foldhash::HashMap;

use super::bus::Buses;
use super::context::{Context, Event};
use crate::hub::policy::Change;
use crate::net::background::{Background, Receipts};
use crate::net::server::PeerId;
use crate::wire::control::capability;
use crate::wire::fetch::{
    AgentFetch, CREDIT_BYTES, Fetch, FetchCredit, FetchData, FetchEnd, FetchFound, FetchNumber, FetchReceipt,
    FetchStatus, MAX_AGENT_FETCHES, MAX_CLIENT_FETCHES, MAX_QUERY_BYTES, WithTail,
};
use crate::wire::history::{RecorderStatus, Recording};
use crate::wire::{self, BusName, InterfaceId, Malformed, Message, QUIET_CONTROL_BYTES, Text};

/// On the whole hub, which then holds 32 MiB of answers at most.
const MAX_FETCHES: usize = 512;
/// Between two queries to one agent, so that no client can fill its link by asking and cancelling.
const QUERY_PERIOD: Duration = Duration::from_millis(50);

/// One end of a fetch.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
struct End {
    peer: PeerId,
    number: FetchNumber,
}

/// A fetch on its client's side.
struct Delivery {
    number: FetchNumber,
    bus: BusName,
    /// Or else why the answer has ended, which the client hears after what is queued.
    source: Result<End, FetchStatus>,
    queue: VecDeque<u8>,
    /// Bytes sent to the client that it has not given credit for.
    uncredited: usize,
}

struct Client {
    /// They take turns, from the front.
    deliveries: VecDeque<Delivery>,
    link: Background,
}

/// A fetch on its agent's side.
struct Request {
    number: FetchNumber,
    client: End,
    /// The message, until it has been sent.
    unsent: Option<Vec<u8>>,
    /// What the agent may still send, and what it has yet to hear may be added.
    credit: usize,
    new_credit: usize,
}

#[derive(Default)]
struct Agent {
    requests: Vec<Request>,
    last_number: FetchNumber,
    query_due: Option<Instant>,
    receipts: Receipts,
    recording: Option<Recording>,
}

#[derive(Default)]
pub(super) struct Fetches {
    clients: HashMap<PeerId, Client>,
    agents: HashMap<PeerId, Agent>,
    count: usize,
}

impl Fetches {
    /// Whether the handlers below are for messages of this type.
    pub(super) fn handles(kind: u8) -> bool {
        (Fetch::KIND..=RecorderStatus::KIND).contains(&kind)
    }

    /// What an agent last said of its recorder.
    pub(super) fn recording(&self, agent: PeerId) -> Option<Recording> {
        self.agents.get(&agent)?.recording
    }

    pub(super) fn handle_client_message(
        &mut self,
        peer: PeerId,
        message: &[u8],
        buses: &mut Buses,
        cx: &mut Context,
    ) -> Result<(), Malformed> {
        match wire::kind(message) {
            Fetch::KIND => {
                let (request, query) = Fetch::decode_with(message)?;
                let client = End { peer, number: request.fetch };
                if self.delivery(client).is_some() {
                    return Err(Malformed { kind: Fetch::KIND, reason: "its number is in use" });
                }
                if let Err(status) = self.start(client, &request, query, buses, cx) {
                    cx.peers.send(peer, &FetchEnd::new(client.number, status));
                }
            }
            FetchCredit::KIND => {
                let credit = FetchCredit::decode(message)?;
                self.pass_credit(End { peer, number: credit.fetch }, credit.bytes.get() as usize, cx);
            }
            FetchEnd::KIND => self.remove(End { peer, number: FetchEnd::decode(message)?.fetch }, cx),
            FetchReceipt::KIND => {
                let (receipt, now) = (FetchReceipt::decode(message)?, cx.clock.now());
                self.clients
                    .get_mut(&peer)
                    .into_iter()
                    .for_each(|client| client.link.handle_receipt(receipt, now));
            }
            _ => cx.counters.ignored += 1,
        }
        Ok(())
    }

    pub(super) fn handle_agent_message(
        &mut self,
        peer: PeerId,
        message: &[u8],
        cx: &mut Context,
    ) -> Result<(), Malformed> {
        let agent = self.agents.entry(peer).or_default();
        match wire::kind(message) {
            FetchData::KIND => {
                let (data, bytes) = FetchData::decode_with(message)?;
                agent.receipts.note();
                // What was on its way when a fetch was closed has no taker.
                let Some(request) = agent.request(data.fetch) else { return Ok(()) };
                let too_much = Malformed { kind: FetchData::KIND, reason: "it exceeds its credit" };
                request.credit = request.credit.checked_sub(bytes.len()).ok_or(too_much)?;
                let client = request.client;
                self.delivery(client).into_iter().for_each(|delivery| delivery.queue.extend(bytes));
                cx.peers.touch(client.peer);
            }
            FetchEnd::KIND => {
                let end = FetchEnd::decode(message)?;
                let status = FetchStatus::from_code(end.status).unwrap_or(FetchStatus::Invalid);
                if let Some(request) = agent.remove(end.fetch) {
                    self.end_answer(request.client, status, cx);
                }
            }
            RecorderStatus::KIND => agent.recording = Some(RecorderStatus::decode(message)?.into()),
            _ => cx.counters.ignored += 1,
        }
        Ok(())
    }

    fn delivery(&mut self, client: End) -> Option<&mut Delivery> {
        self.clients
            .get_mut(&client.peer)?
            .deliveries
            .iter_mut()
            .find(|delivery| delivery.number == client.number)
    }

    fn start(
        &mut self,
        client: End,
        request: &Fetch,
        query: &[u8],
        buses: &mut Buses,
        cx: &mut Context,
    ) -> Result<(), FetchStatus> {
        let name = BusName::from_fields(&request.agent, &request.interface);
        let bus = match &name {
            Some(name) => buses.find(name),
            None => buses.get_mut(InterfaceId(request.id.get())),
        };
        let (bus, peer) = bus
            .and_then(|bus| Some((bus.name.clone(), bus.attachment()?.agent.peer)))
            .ok_or(FetchStatus::NoSuchBus)?;
        let (agent_name, interface) = (Text::new(bus.agent()), Text::new(bus.interface()));
        if name.is_none() {
            cx.peers.send(client.peer, &FetchFound { fetch: client.number, agent: agent_name, interface });
        }
        if !may_read(client.peer, &bus, cx) {
            return Err(FetchStatus::ReadDenied);
        }
        if !cx.peers.touch(peer).is_some_and(|agent| agent.can(capability::FETCH)) {
            return Err(FetchStatus::Unsupported);
        }
        if query.len() > MAX_QUERY_BYTES {
            return Err(FetchStatus::Invalid);
        }
        let new_client = || Client { deliveries: VecDeque::new(), link: Background::new(cx.clock.now()) };
        let deliveries = &mut self.clients.entry(client.peer).or_insert_with(new_client).deliveries;
        let agent = self.agents.entry(peer).or_default();
        if self.count == MAX_FETCHES
            || deliveries.len() == MAX_CLIENT_FETCHES
            || agent.requests.len() == MAX_AGENT_FETCHES
        {
            return Err(FetchStatus::TooMany);
        }
        let (number, mut message) = (agent.last_number.advance(), Vec::new());
        AgentFetch { fetch: number, interface }.encode_with(query, &mut message);
        agent.requests.push(Request { number, client, unsent: Some(message), credit: 0, new_credit: 0 });
        let source = Ok(End { peer, number });
        deliveries.push_back(Delivery {
            number: client.number,
            bus,
            source,
            queue: VecDeque::new(),
            uncredited: 0,
        });
        self.count += 1;
        Ok(())
    }

    fn pass_credit(&mut self, client: End, bytes: usize, cx: &mut Context) {
        let Some(delivery) = self.delivery(client) else { return };
        let bytes = bytes.min(delivery.uncredited);
        delivery.uncredited -= bytes;
        if let Ok(source) = delivery.source
            && let Some(request) =
                self.agents.get_mut(&source.peer).and_then(|agent| agent.request(source.number))
        {
            request.new_credit += bytes;
            cx.peers.touch(source.peer);
        }
    }

    fn end_answer(&mut self, client: End, status: FetchStatus, cx: &mut Context) {
        self.delivery(client).into_iter().for_each(|delivery| delivery.source = Err(status));
        cx.peers.touch(client.peer);
    }

    /// Forgets a fetch with all that is queued for it, and stops its agent.
    fn remove(&mut self, client: End, cx: &mut Context) {
        let Some(Client { deliveries, .. }) = self.clients.get_mut(&client.peer) else { return };
        let place = deliveries.iter().position(|delivery| delivery.number == client.number);
        let Some(delivery) = place.and_then(|place| deliveries.remove(place)) else { return };
        self.count -= 1;
        if let Ok(source) = delivery.source
            && let Some(request) =
                self.agents.get_mut(&source.peer).and_then(|agent| agent.remove(source.number))
            && request.unsent.is_none()
        {
            cx.peers.send(source.peer, &FetchEnd::new(source.number, FetchStatus::Closed));
        }
    }

    pub(super) fn handle_event(&mut self, event: &Event, cx: &mut Context) {
        match event {
            &Event::PeerGone(peer) => {
                for request in self.agents.remove(&peer).into_iter().flat_map(|agent| agent.requests) {
                    self.end_answer(request.client, FetchStatus::AgentGone, cx);
                }
                while let Some(delivery) =
                    self.clients.get(&peer).and_then(|client| client.deliveries.front())
                {
                    self.remove(End { peer, number: delivery.number }, cx);
                }
                self.clients.remove(&peer);
            }
            Event::RulesChanged(Change::Grant(scope, _) | Change::Revoke(scope)) => {
                let mut denied = Vec::new();
                for (&peer, client) in &self.clients {
                    let is_denied = |delivery: &&Delivery| {
                        scope.covers(&delivery.bus) && !may_read(peer, &delivery.bus, cx)
                    };
                    denied.extend(
                        client
                            .deliveries
                            .iter()
                            .filter(is_denied)
                            .map(|delivery| End { peer, number: delivery.number }),
                    );
                }
                for client in denied {
                    self.remove(client, cx);
                    cx.peers.send(client.peer, &FetchEnd::new(client.number, FetchStatus::ReadDenied));
                }
            }
            _ => {}
        }
    }

    /// Queues what is due for a peer that has just been flushed, and has it flushed again if there was any.
    pub(super) fn handle_flushed(&mut self, id: PeerId, cx: &mut Context) {
        let (client, agent) = (self.clients.get_mut(&id), self.agents.get_mut(&id));
        let is_concerned = client.is_some() || agent.is_some();
        let (now, Some(peer)) = (cx.clock.now(), is_concerned.then(|| cx.peers.get_mut(id)).flatten()) else {
            return;
        };
        let (is_idle, out) = (peer.outbox.is_empty(), peer.outbox.control());
        let before = out.len();
        // A connection that is behind is flushed again when it has room.
        let due = match (client, agent) {
            (Some(client), _) if is_idle => {
                let fetches = client.deliveries.len();
                let due = client.send(out, now);
                self.count -= fetches - client.deliveries.len();
                due
            }
            (_, Some(agent)) if before < QUIET_CONTROL_BYTES => agent.send(out, now),
            _ => None,
        };
        if out.len() > before {
            cx.peers.touch(id);
        }
        due.into_iter().for_each(|due| cx.peers.wake_at(id, due));
    }

    #[cfg(any(test, fuzzing))]
    pub(super) fn is_empty(&self) -> bool {
        self.count == 0 && self.clients.is_empty() && self.agents.is_empty()
    }
}

fn may_read(client: PeerId, bus: &BusName, cx: &Context) -> bool {
    cx.peers.get(client).is_some_and(|client| cx.rules.access(client.info.fingerprint, bus).read)
}

impl Client {
    /// Appends what the link has room for. Tells when there will be room for more.
    fn send(&mut self, out: &mut Vec<u8>, now: Instant) -> Option<Instant> {
        let is_waiting = |delivery: &Delivery| !delivery.queue.is_empty();
        while let Some(place) = self.deliveries.iter().position(is_waiting)
            && let Some(length) = self.link.take(self.deliveries[place].queue.len(), now)
        {
            let delivery = &mut self.deliveries[place];
            FetchData { fetch: delivery.number }
                .encode_with(&delivery.queue.make_contiguous()[..length], out);
            delivery.queue.drain(..length);
            delivery.uncredited += length;
            self.deliveries.rotate_left(place + 1);
        }
        self.deliveries.retain(|delivery| {
            let end = delivery.source.err().filter(|_| !is_waiting(delivery));
            end.inspect(|&status| FetchEnd::new(delivery.number, status).encode(out)).is_none()
        });
        self.link.next_wake(now).filter(|_| self.deliveries.iter().any(is_waiting))
    }
}

impl Agent {
    fn request(&mut self, number: FetchNumber) -> Option<&mut Request> {
        self.requests.iter_mut().find(|request| request.number == number)
    }

    fn remove(&mut self, number: FetchNumber) -> Option<Request> {
        Some(self.requests.remove(self.requests.iter().position(|request| request.number == number)?))
    }

    /// Appends receipts, credit and a query that is due. Tells when the next query may go.
    fn send(&mut self, out: &mut Vec<u8>, now: Instant) -> Option<Instant> {
        self.receipts.encode_owed(out);
        for request in &mut self.requests {
            if self.query_due.is_none_or(|due| due <= now)
                && let Some(mut query) = request.unsent.take()
            {
                out.append(&mut query);
                (request.credit, self.query_due) = (CREDIT_BYTES, Some(now + QUERY_PERIOD));
            }
            if request.new_credit >= CREDIT_BYTES / 4 {
                let bytes = std::mem::take(&mut request.new_credit);
                request.credit += bytes;
                FetchCredit { fetch: request.number, bytes: (bytes as u32).into() }.encode(out);
            }
        }
        self.query_due.filter(|_| self.requests.iter().any(|request| request.unsent.is_some()))
    }
}
