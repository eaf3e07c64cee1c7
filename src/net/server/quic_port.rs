//! A QUIC connection, shared by the loop that reads it and the router that writes it.

use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::closing::ClosingSlot;
use super::quic_timers::Timers;
use super::{ServerCounters, sweep};
use crate::net::quic::QuicConnection;
use crate::net::{Lane, Packets, Sink};
use crate::wire::Channel;

/// Closing discards what has not arrived, so the last message gets this long to be resent.
const CLOSING_LIMIT: Duration = Duration::from_millis(500);

pub(crate) struct QuicPort {
    pub(super) state: Mutex<QuicState>,
    timers: Arc<Timers>,
    key: usize,
    counters: Arc<ServerCounters>,
}

pub(super) struct QuicState {
    pub connection: QuicConnection,
    /// The connection's live entry in the heap.
    scheduled: Option<Instant>,
    /// When it really has work, which may have moved later since.
    due: Instant,
    /// A lane may have been resumed, and no packet will announce what it holds.
    pub must_read: bool,
    /// Set once the router has closed the port.
    pub closing: Option<Closing>,
}

pub(super) struct Closing {
    unsent: Vec<u8>,
    pub reason: String,
    pub deadline: Instant,
    _slot: Option<ClosingSlot>,
}

impl QuicState {
    pub(super) fn send_last_messages(&mut self, packets: &mut Packets) {
        if let Some(Closing { unsent, .. }) =
            self.closing.as_mut().filter(|closing| !closing.unsent.is_empty())
        {
            let taken = self.connection.write(packets, |sink| sink.send(Lane::Main, unsent));
            unsent.drain(..taken);
        }
    }
}

impl QuicPort {
    pub(super) fn new(
        connection: QuicConnection,
        timers: Arc<Timers>,
        key: usize,
        counters: Arc<ServerCounters>,
    ) -> Arc<Self> {
        Arc::new(Self {
            state: Mutex::new(QuicState {
                connection,
                scheduled: None,
                due: Instant::now(),
                must_read: false,
                closing: None,
            }),
            timers,
            key,
            counters,
        })
    }

    /// Has the loop come back in time. A deadline that has moved later is found out when the old one comes.
    pub(super) fn schedule(&self, state: &mut QuicState, now: Instant) {
        let wake = if state.must_read { now } else { state.connection.next_wake() };
        self.schedule_at(
            state,
            state.closing.as_ref().map_or(wake, |closing| wake.min(closing.deadline)),
            now,
        );
    }

    /// Takes an entry that has come up in the heap, and tells whether the connection has work.
    pub(super) fn is_due(&self, state: &mut QuicState, entry: Instant, now: Instant) -> bool {
        if state.scheduled.take_if(|scheduled| *scheduled == entry).is_none() {
            return false;
        }
        if now < state.due {
            self.schedule_at(state, state.due, now);
        }
        now >= state.due
    }

    /// A deadline beyond the next sweep waits outside the heap.
    fn schedule_at(&self, state: &mut QuicState, due: Instant, now: Instant) {
        state.due = due;
        if state.scheduled.is_none_or(|scheduled| due < scheduled) && due <= now + sweep::PERIOD {
            self.timers.set(*state.scheduled.insert(due), self.key);
        }
    }

    pub(super) fn write(&self, packets: &mut Packets, write: impl FnOnce(&mut dyn Sink)) {
        let mut state = self.state.lock();
        state.connection.write(packets, write);
        self.schedule(&mut state, Instant::now());
    }

    pub(super) fn pause(&self, channel: Channel, paused: bool) {
        let (mut state, now) = (self.state.lock(), Instant::now());
        state.connection.pause(channel, paused);
        state.must_read = true;
        self.schedule(&mut state, now);
    }

    pub(super) fn close(&self, unsent: Vec<u8>, reason: &str, packets: &mut Packets) {
        let (mut state, now) = (self.state.lock(), Instant::now());
        let _slot = ClosingSlot::take(&self.counters);
        let deadline = if _slot.is_some() { now + CLOSING_LIMIT } else { now };
        state.closing = Some(Closing { unsent, reason: reason.to_owned(), deadline, _slot });
        // What paused lanes hold is read and thrown away.
        state.connection.resume_all();
        state.send_last_messages(packets);
        self.schedule(&mut state, now);
    }
}
