//! A QUIC connection, shared by the loop that reads it and the router that writes it.

use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::ServerCounters;
use super::closing::ClosingSlot;
use super::quic_timers::Timers;
use crate::net::quic::QuicConnection;
use crate::net::{Lane, Packets, Sink};
use crate::wire::Channel;

/// How often the loop looks at every connection. Deadlines further off than this wait outside the heap.
pub(super) const SWEEP_PERIOD: Duration = Duration::from_secs(1);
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
    pub scheduled: Option<Instant>,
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
            state: Mutex::new(QuicState { connection, scheduled: None, closing: None }),
            timers,
            key,
            counters,
        })
    }

    /// Has the loop come back in time. A deadline that has moved later is found out when the old one comes.
    pub(super) fn schedule(&self, state: &mut QuicState, now: Instant) {
        let wake = state.connection.next_wake();
        self.schedule_at(
            state,
            state.closing.as_ref().map_or(wake, |closing| wake.min(closing.deadline)),
            now,
        );
    }

    fn schedule_at(&self, state: &mut QuicState, due: Instant, now: Instant) {
        if state.scheduled.is_none_or(|scheduled| due < scheduled) && due <= now + SWEEP_PERIOD {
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
        self.schedule_at(&mut state, now, now);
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
