//! The event server in front of a manager, without I/O.

mod client_state;
mod requests;
#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, VecDeque};
use std::time::{Duration, Instant};

use client_state::Awaited;
pub(super) use client_state::{ClientState, MAX_TOKEN_BYTES};

use super::event::{Ack, ChannelStatus, Event, Firmware, PROGRESS_DONE, PROGRESS_FAILED, STATUS_POWERED};
use super::image::{APPLICATION_START, Block};
use super::manager::{ClientId, JobError, Manager, Notice, Requester};
use super::network::NodeId;
use crate::base::clock::earliest;

pub(super) const MAX_CLIENTS: usize = 64;
const POWER_STATUS_INTERVAL: Duration = Duration::from_secs(10);
/// Keeps a turn short, however much a client has sent.
const REQUESTS_PER_TURN: usize = 8;
/// The longest time between two turns, unless the process is frozen or the machine asleep.
const TURN_INTERVAL: Duration = Duration::from_secs(1);
/// After a longer gap, orders that waited in a socket are stale.
const STALL: Duration = Duration::from_secs(5);
/// How long it takes to read what gathered in the sockets.
const RECOVERY: Duration = Duration::from_secs(1);

pub(super) struct Settings {
    pub token: String,
    /// RFC 3339.
    pub started_at: String,
    pub can_switch_power: bool,
}

/// What the driver has to deal with.
#[derive(Debug, Clone, PartialEq)]
pub(super) enum Report {
    Notice(Notice),
    /// To be answered by `power_switched`.
    SwitchPower(bool),
    /// Why a client was refused or dropped.
    ClientError(ClientId, String),
}

#[derive(Debug, Clone, Copy, Default)]
pub(super) struct Counters {
    pub wrong_tokens: u64,
    pub refused: u64,
    pub protocol_errors: u64,
    pub slow_readers: u64,
    pub timed_out: u64,
    pub over_limit: u64,
}

#[derive(Clone, Copy)]
struct JobOwner {
    client: ClientId,
    limit: u32,
}

pub(super) struct Server {
    /// Call `turn` after giving it input.
    pub manager: Manager,
    pub counters: Counters,
    settings: Settings,
    clients: BTreeMap<ClientId, ClientState>,
    connections: u64,
    job_owner: Option<JobOwner>,
    switching: Option<(ClientId, bool)>,
    switched_off: bool,
    /// What subscribers were last told.
    powered: bool,
    next_power_status: Instant,
    last_turn: Instant,
    /// Orders are refused before this time.
    recovered: Instant,
    /// The driver empties it after every turn.
    reports: VecDeque<Report>,
}

impl Server {
    pub(super) fn new(manager: Manager, settings: Settings, now: Instant) -> Self {
        Self {
            manager,
            counters: Counters::default(),
            settings,
            clients: BTreeMap::new(),
            connections: 0,
            job_owner: None,
            switching: None,
            switched_off: false,
            powered: false,
            next_power_status: now + POWER_STATUS_INTERVAL,
            last_turn: now,
            recovered: now,
            reports: VecDeque::new(),
        }
    }

    /// Admits a client, unless there are too many.
    pub(super) fn connect(&mut self, now: Instant) -> Option<ClientId> {
        if self.clients.len() == MAX_CLIENTS {
            self.counters.over_limit += 1;
            return None;
        }
        self.connections += 1;
        self.clients.insert(ClientId(self.connections), ClientState::new(now));
        Some(ClientId(self.connections))
    }

    pub(super) fn client_state(&mut self, client: ClientId) -> Option<&mut ClientState> {
        self.clients.get_mut(&client)
    }

    pub(super) fn wants_input(&self, client: ClientId) -> bool {
        self.clients.get(&client).is_some_and(ClientState::wants_input)
    }

    pub(super) fn disconnect(&mut self, client: ClientId, now: Instant) {
        self.clients.remove(&client);
        if self.job_owner.is_some_and(|owner| owner.client == client) {
            self.manager.abandon_job();
            self.relay_notices(now);
        }
    }

    /// Runs the timers, passes the manager's news on, and answers a few requests of each client.
    pub(super) fn turn(&mut self, now: Instant) {
        if now > std::mem::replace(&mut self.last_turn, now) + STALL {
            self.recovered = now + RECOVERY;
        }
        self.manager.handle_timeout(now);
        self.relay_notices(now);
        if self.powered != self.is_powered() {
            self.powered = !self.powered;
            self.broadcast(&Event::Power(self.powered), None, now);
        }
        if now >= self.next_power_status {
            self.next_power_status = now + POWER_STATUS_INTERVAL;
            self.broadcast_power_status(now);
        }
        for (client, state) in &mut self.clients {
            if state.deadline.is_some_and(|deadline| now >= deadline) {
                state.abort(now);
                self.counters.timed_out += 1;
                self.reports.push_back(Report::ClientError(
                    *client,
                    "it took too long to log in or to leave".to_owned(),
                ));
            }
        }
        for _ in 0..REQUESTS_PER_TURN {
            let ready: Vec<_> =
                self.clients.iter().filter(|(_, it)| it.has_work()).map(|(id, _)| *id).collect();
            for client in ready {
                self.serve_one(client, now);
                self.relay_notices(now);
            }
        }
    }

    /// Passes the last news on, and takes no more requests.
    pub(super) fn close_all(&mut self, now: Instant) {
        self.relay_notices(now);
        self.clients.values_mut().for_each(|state| state.close(now));
    }

    /// Whether `turn` would answer a request now.
    pub(super) fn has_work(&self) -> bool {
        self.clients.values().any(ClientState::has_work)
    }

    pub(super) fn next_wake(&self) -> Option<Instant> {
        let deadlines = self.clients.values().map(|state| state.deadline);
        let own = self.next_power_status.min(self.last_turn + TURN_INTERVAL);
        earliest(deadlines.chain([self.manager.next_wake(), Some(own)]))
    }

    pub(super) fn poll_report(&mut self) -> Option<Report> {
        self.reports.pop_front()
    }

    /// Ends a [`Report::SwitchPower`].
    pub(super) fn power_switched(&mut self, succeeded: bool, now: Instant) {
        let Some((client, on)) = self.switching.take() else { return };
        if succeeded {
            self.switched_off = !on;
            self.powered = self.is_powered();
            self.broadcast(&Event::Power(on), None, now);
            if !on {
                self.manager.forget_nodes();
            }
        }
        self.resume(client, succeeded, now);
    }

    fn is_powered(&self) -> bool {
        self.manager.has_bus() && !self.switched_off
    }

    fn broadcast_power_status(&mut self, now: Instant) {
        let status = if self.is_powered() { STATUS_POWERED } else { 0 };
        self.broadcast(
            &Event::PowerStatus { status, volts: 0.0, current_sense: 0, reference_volts: 0.0 },
            None,
            now,
        );
    }

    fn relay_notices(&mut self, now: Instant) {
        while let Some(notice) = self.manager.poll_notice() {
            match &notice {
                Notice::Node(node) => self.broadcast(&Event::Node(*node), None, now),
                Notice::Channel { status, channel, by, .. }
                    if by.is_none() || *status == ChannelStatus::Updated =>
                {
                    self.broadcast(&Event::Channel(*status, channel.clone()), *by, now);
                }
                Notice::Carried(Requester::Client(client), carried) => self.resume(*client, *carried, now),
                Notice::Progress { node, percent, bytes } => self.tell_progress(*node, *percent, *bytes, now),
                Notice::JobEnded { node, bytes, outcome } => self.end_job(*node, *bytes, outcome, now),
                _ => {}
            }
            self.reports.push_back(Report::Notice(notice));
        }
    }

    fn resume(&mut self, client: ClientId, succeeded: bool, now: Instant) {
        let Some(awaited) = self.clients.get_mut(&client).and_then(|state| state.awaits.take()) else {
            return;
        };
        match (awaited, succeeded) {
            (Awaited::Publish, true) => {}
            (_, true) => self.reply(client, &Event::Ack(Ack::Success), now),
            (_, false) => self.reply(client, &Event::Ack(Ack::Failure), now),
        }
        // What the client has queued behind it would be stale by now.
        if awaited == Awaited::Publish && !succeeded {
            self.close(client, now);
        }
    }

    fn tell_progress(&mut self, node: NodeId, percent: u8, bytes: u32, now: Instant) {
        if let Some(owner) = self.job_owner {
            self.reply(owner.client, &Event::Progress { node, percent, bytes }, now);
        }
    }

    fn end_job(
        &mut self,
        node: NodeId,
        bytes: u32,
        outcome: &Result<Option<Vec<u8>>, JobError>,
        now: Instant,
    ) {
        if outcome.is_ok() {
            self.tell_progress(node, 100, bytes, now);
        }
        self.tell_progress(node, if outcome.is_ok() { PROGRESS_DONE } else { PROGRESS_FAILED }, 0, now);
        if let (Some(JobOwner { client, limit }), Ok(Some(data))) = (self.job_owner.take(), outcome) {
            let blocks = vec![Block { address: APPLICATION_START, data: data.clone() }];
            self.reply(client, &Event::Download(Firmware { node, limit, blocks }), now);
        }
    }

    fn reply(&mut self, client: ClientId, event: &Event, now: Instant) {
        self.deliver(&event.encode(), now, |id, _| id == client);
    }

    fn broadcast(&mut self, event: &Event, except: Option<Requester>, now: Instant) {
        let packet = event.encode();
        self.deliver(&packet, now, |id, state| {
            state.subscribes_to(&packet) && except != Some(Requester::Client(id))
        });
    }

    fn deliver(&mut self, packet: &[u8], now: Instant, is_for: impl Fn(ClientId, &ClientState) -> bool) {
        for (client, state) in &mut self.clients {
            if is_for(*client, state) && !state.send(packet, now) {
                self.counters.slow_readers += 1;
                self.reports.push_back(Report::ClientError(
                    *client,
                    "it reads too slowly, and is dropped".to_owned(),
                ));
            }
        }
    }

    fn close(&mut self, client: ClientId, now: Instant) {
        self.clients.entry(client).and_modify(|state| state.close(now));
    }
}
