//! The node manager of one bus, without I/O.

mod book;
mod job;
mod requests;
#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, VecDeque};
use std::time::{Duration, Instant, UNIX_EPOCH};

pub(super) use book::AddressBook;
pub(super) use job::JobError;
use job::{Job, Next};
pub(super) use requests::Refusal;
use requests::Unconfirmed;

use super::event::ChannelStatus;
use super::message::{Assembler, FAILED, Function, Message, Subject};
use super::network::{Channel, ChannelId, NodeId, NodeInfo, NodeState, Udid};
use crate::base::clock::earliest;
use crate::can::{Frame, Timestamp};
use crate::gateway::bus::CallId;

const FIRST_DRIVER_WITH_PING: u8 = 3;
const LONGEST_SWEEP: Duration = Duration::from_secs(1);
/// Nodes that have an address but are not present are pinged once in this many ping intervals.
const INTERVALS_PER_ROLL_CALL: u32 = 6;
/// A bootloader starts its application after 10 s of silence.
const HOLD_INTERVAL: Duration = Duration::from_secs(4);

#[derive(Debug, Clone, Copy)]
pub(super) struct Settings {
    pub writable: bool,
    /// A node is pinged after this much silence, and given up after twice as much.
    pub ping_interval: Option<Duration>,
}

/// A connection of the event server. Never used twice.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct ClientId(pub u64);

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Requester {
    Client(ClientId),
    Call(CallId),
}

#[derive(Debug, Clone, PartialEq)]
pub(super) enum Notice {
    Node(NodeInfo),
    /// `time` is that of the value, if there is one. Without a requester, a node did it.
    Channel {
        status: ChannelStatus,
        channel: Channel,
        time: Option<Timestamp>,
        by: Option<Requester>,
    },
    /// Whether the bus echoed a requester's message in time.
    Carried(Requester, bool),
    Progress {
        node: NodeId,
        percent: u8,
        bytes: u32,
    },
    /// A download that succeeded has its data.
    JobEnded {
        node: NodeId,
        bytes: u32,
        outcome: Result<Option<Vec<u8>>, JobError>,
    },
    AddressRefused(Udid),
    ChannelRefused(NodeId),
}

#[derive(Debug, Clone, Copy, Default)]
pub(super) struct Counters {
    pub values: u64,
    pub jobs: u64,
    pub failed_jobs: u64,
    /// Frames of another protocol.
    pub foreign: u64,
    /// Whole messages from no known node, for no known channel, or that make no sense.
    pub unexpected: u64,
    pub unconfirmed: u64,
}

struct Presence {
    state: NodeState,
    last_seen: Timestamp,
    heard: Instant,
    /// When it was first pinged since then.
    pinged: Option<Instant>,
}

/// The timers that run while the bus is there.
struct Timers {
    sweep: Instant,
    roll_call: Instant,
}

pub(super) struct Manager {
    settings: Settings,
    book: AddressBook,
    /// The book bounds these two.
    present: BTreeMap<NodeId, Presence>,
    values: BTreeMap<ChannelId, (Vec<u8>, Timestamp)>,
    timers: Option<Timers>,
    job: Option<Job>,
    unconfirmed: VecDeque<Unconfirmed>,
    /// An echo is overdue, and none has come since. A reliable channel would keep further orders until the
    /// bus recovers and then deliver them all, stale, so they are refused.
    is_stuck: bool,
    assembler: Assembler,
    echoes: Assembler,
    /// The driver empties these two after every input.
    frames: VecDeque<Frame>,
    notices: VecDeque<Notice>,
    counters: Counters,
}

impl Manager {
    pub(super) fn new(settings: Settings, book: AddressBook) -> Self {
        Self {
            settings,
            book,
            present: BTreeMap::new(),
            values: BTreeMap::new(),
            timers: None,
            job: None,
            unconfirmed: VecDeque::new(),
            is_stuck: false,
            assembler: Assembler::default(),
            echoes: Assembler::default(),
            frames: VecDeque::new(),
            notices: VecDeque::new(),
            counters: Counters::default(),
        }
    }

    pub(super) fn bus_found(&mut self, now: Instant) {
        self.timers = Some(Timers { sweep: now, roll_call: now });
        if self.settings.ping_interval.is_none() {
            self.ping_absent();
        }
    }

    pub(super) fn bus_lost(&mut self) {
        (self.timers, self.is_stuck) = (None, false);
        self.assembler.interrupt();
        self.echoes.interrupt();
        self.forget_nodes();
        self.frames.clear();
        while self.give_up_oldest() {}
    }

    /// For when nothing can be known about any node. Their addresses and channels stay.
    pub(super) fn forget_nodes(&mut self) {
        while let Some(&node) = self.present.keys().next() {
            self.forget(node, NodeState::Unknown);
        }
        self.follow(Next::End(Err(JobError::BusLost)));
    }

    pub(super) fn handle_frame(&mut self, frame: &Frame, time: Timestamp, now: Instant) {
        self.counters.foreign += u64::from(Message::header(frame).is_none());
        let Some(message) = self.assembler.push(frame, now) else { return };
        let understood = match (message.node, message.subject) {
            (NodeId::NONE, Subject::System(Function::ADDRESS_REQUEST, driver)) => {
                message.data.try_into().ok().map(|udid| self.assign(Udid(udid), driver, now))
            }
            _ => self.handle_message(message, time, now),
        };
        self.counters.unexpected += u64::from(understood.is_none());
    }

    fn assign(&mut self, udid: Udid, driver_version: u8, now: Instant) {
        let assigned = (udid != Udid::default()).then(|| self.book.assign(udid, driver_version));
        let Some(node) = assigned.flatten() else {
            return self.notices.push_back(Notice::AddressRefused(udid));
        };
        if let Some(next) = self.job_of(node).map(|job| job.node_restarted(now)) {
            self.follow(next);
        }
        self.send(&Message::system(NodeId::NONE, Function::ADDRESS_CONFIGURE, node.0, &udid.0));
    }

    /// Gives `None` for what no node of ours would send, which is then no sign of life either.
    fn handle_message(&mut self, message: Message, time: Timestamp, now: Instant) -> Option<()> {
        let (node, udid) = (message.node, self.book.node(message.node)?.udid);
        let name = || Some(book::expand(str::from_utf8(&message.data).ok()?, node, udid));
        let mut state = None;
        match message.subject {
            Subject::Publish(channel) => self.store_value(channel, message.data.clone(), time, None)?,
            Subject::System(Function::ADDRESS_ACK, id) if id == node.0 => state = Some(NodeState::Connected),
            Subject::System(Function::BOOT_ACK, 0) if message.data == udid.0 => {
                state = Some(self.booted(node))
            }
            Subject::System(Function::REGISTER, 0) => self.register(node, name()),
            Subject::System(Function::LOOKUP, 0) => {
                self.answer(node, Function::LOOKUP, name().and_then(|name| self.book.channel_id(&name)));
            }
            // The channel stays, since other nodes may use it.
            Subject::System(Function::UNREGISTER, 0) => self.tell(node, Function::UNREGISTER.ack()),
            Subject::System(
                Function::PING_ACK | Function::SUBSCRIBE | Function::UNSUBSCRIBE | Function::DEBUG_TEXT,
                0,
            ) => {}
            Subject::System(function, 0 | 1 | FAILED) if function.is_bootloader_ack() => {}
            Subject::System(..) => return None,
        }
        // A node that kept running while we were away needs no new handshake.
        let known = self.present.get(&node).map(|presence| presence.state);
        let resumed =
            if self.book.is_half_written(node) { NodeState::Bootloader } else { NodeState::Connected };
        self.present.insert(
            node,
            Presence { state: known.unwrap_or(resumed), last_seen: time, heard: now, pinged: None },
        );
        if let Some(state) = state.or(known.is_none().then_some(resumed)) {
            self.set_state(node, state);
        }
        if let Some(next) = self.job_of(node).map(|job| job.handle(&message, now)) {
            self.follow(next);
        }
        Some(())
    }

    fn booted(&mut self, node: NodeId) -> NodeState {
        if self.job_of(node).is_some() {
            return NodeState::Programming;
        }
        self.release(node);
        NodeState::Bootloader
    }

    /// Lets a bootloader start its application, if that is whole.
    fn release(&mut self, node: NodeId) {
        if !self.book.is_half_written(node) {
            self.tell(node, Function::LEAVE);
        }
    }

    fn register(&mut self, node: NodeId, name: Option<String>) {
        let id = name.and_then(|name| self.book.register(&name));
        self.answer(node, Function::REGISTER, id);
        match id {
            Some(id) => self.announce(ChannelStatus::Created, id, None),
            None => self.notices.push_back(Notice::ChannelRefused(node)),
        }
    }

    fn answer(&mut self, node: NodeId, request: Function, channel: Option<ChannelId>) {
        self.send(&match channel {
            Some(id) => Message::system(node, request.ack(), 0, &id.0.to_be_bytes()),
            None => Message::system(node, request.ack(), FAILED, &[]),
        });
    }

    fn store_value(
        &mut self,
        id: ChannelId,
        value: Vec<u8>,
        time: Timestamp,
        by: Option<Requester>,
    ) -> Option<()> {
        self.book.channel_name(id)?;
        self.values.insert(id, (value, time));
        self.counters.values += 1;
        self.announce(ChannelStatus::Updated, id, by);
        Some(())
    }

    fn announce(&mut self, status: ChannelStatus, id: ChannelId, by: Option<Requester>) {
        let time = self.values.get(&id).map(|(_, time)| *time);
        self.notices.extend(self.channel(id).map(|channel| Notice::Channel { status, channel, time, by }));
    }

    fn set_state(&mut self, node: NodeId, state: NodeState) {
        self.present.entry(node).and_modify(|presence| presence.state = state);
        self.notices.extend(self.node(node).map(Notice::Node));
    }

    fn forget(&mut self, node: NodeId, state: NodeState) {
        self.set_state(node, state);
        self.present.remove(&node);
    }

    fn send(&mut self, message: &Message) {
        self.frames.extend(message.frames());
    }

    fn tell(&mut self, node: NodeId, function: Function) {
        self.send(&Message::system(node, function, 0, &[]));
    }

    pub(super) fn handle_timeout(&mut self, now: Instant) {
        while self.unconfirmed.front().is_some_and(|oldest| now >= oldest.deadline) {
            self.give_up_oldest();
            self.is_stuck = true;
        }
        if let Some(next) = self.job.as_mut().map(|job| job.handle_timeout(now)) {
            self.follow(next);
        }
        let Some(timers) = self.timers.as_mut().filter(|timers| now >= timers.sweep) else { return };
        let interval = self.settings.ping_interval;
        timers.sweep = now + interval.map_or(LONGEST_SWEEP, |interval| LONGEST_SWEEP.min(interval / 2));
        if let Some(interval) = interval.filter(|_| now >= timers.roll_call) {
            timers.roll_call = now + interval * INTERVALS_PER_ROLL_CALL;
            self.ping_absent();
        }
        if self.is_stuck {
            // It is for no node. Its echo shows that the bus carries our frames again.
            self.tell(NodeId::NONE, Function::PING);
        }
        for node in self.present.keys().copied().collect::<Vec<_>>() {
            self.check_on(node, now);
        }
    }

    fn give_up_oldest(&mut self) -> bool {
        let Some(oldest) = self.unconfirmed.pop_front() else { return false };
        self.counters.unconfirmed += 1;
        self.notices.push_back(Notice::Carried(oldest.requester, false));
        true
    }

    fn answers_pings(&self, node: NodeId) -> bool {
        self.book.node(node).is_some_and(|entry| entry.driver_version >= FIRST_DRIVER_WITH_PING)
    }

    fn ping_absent(&mut self) {
        let absent = self.book.nodes().map(|(node, _)| node).filter(|node| !self.present.contains_key(node));
        for node in absent.filter(|node| self.answers_pings(*node)).collect::<Vec<_>>() {
            self.tell(node, Function::PING);
        }
    }

    fn check_on(&mut self, node: NodeId, now: Instant) {
        let interval = self.settings.ping_interval.filter(|_| self.answers_pings(node));
        let has_job = self.job_of(node).is_some();
        let Some(presence) = self.present.get_mut(&node).filter(|_| !has_job) else { return };
        let silence = now.duration_since(presence.heard);
        if let Some(interval) = interval.filter(|interval| silence > *interval) {
            // Counted from the ping, since after a stall of ours a quiet node has not had one.
            if now >= *presence.pinged.get_or_insert(now) + interval {
                return self.forget(node, NodeState::Unresponsive);
            }
            self.tell(node, Function::PING);
        }
        // Pings stop at the node's CAN controller, so they would not keep the bootloader waiting.
        if self.book.is_half_written(node) && silence > self.hold_interval() {
            self.tell(node, Function::SIGNATURE);
        }
    }

    fn hold_interval(&self) -> Duration {
        self.settings.ping_interval.map_or(HOLD_INTERVAL, |interval| interval.min(HOLD_INTERVAL))
    }

    pub(super) fn next_wake(&self) -> Option<Instant> {
        earliest([
            self.timers.as_ref().map(|timers| timers.sweep),
            self.job.as_ref().map(|job| job.deadline),
            self.unconfirmed.front().map(|oldest| oldest.deadline),
        ])
    }

    pub(super) fn poll_frame(&mut self) -> Option<Frame> {
        self.frames.pop_front()
    }

    pub(super) fn poll_notice(&mut self) -> Option<Notice> {
        self.notices.pop_front()
    }

    /// The book, if it has changed. It should be on disk before the frames that rest on the change are sent.
    pub(super) fn poll_book(&mut self) -> Option<&AddressBook> {
        std::mem::take(&mut self.book.changed).then_some(&self.book)
    }

    pub(super) fn has_bus(&self) -> bool {
        self.timers.is_some()
    }

    pub(super) fn node(&self, id: NodeId) -> Option<NodeInfo> {
        let (Presence { state, last_seen, .. }, entry) = self.present.get(&id).zip(self.book.node(id))?;
        let last_seen = UNIX_EPOCH + Duration::from_micros(last_seen.as_micros());
        Some(NodeInfo { id, state: *state, udid: entry.udid, last_seen })
    }

    pub(super) fn nodes(&self) -> Vec<NodeInfo> {
        self.present.keys().filter_map(|id| self.node(*id)).collect()
    }

    /// A name wins over the id, as in the original server.
    pub(super) fn find_channel(&self, id: ChannelId, name: &str) -> Option<ChannelId> {
        if name.is_empty() { self.book.channel_name(id).map(|_| id) } else { self.book.channel_id(name) }
    }

    pub(super) fn channel(&self, id: ChannelId) -> Option<Channel> {
        let value = self.values.get(&id).map(|(value, _)| value.clone()).unwrap_or_default();
        Some(Channel { id, name: self.book.channel_name(id)?.to_owned(), value })
    }

    pub(super) fn channels(&self) -> Vec<Channel> {
        self.book.channel_ids().filter_map(|id| self.channel(id)).collect()
    }

    /// The counters, and how many messages could not be joined from their frames.
    pub(super) fn counters(&self) -> (Counters, u64) {
        (self.counters, self.assembler.broken)
    }
}
