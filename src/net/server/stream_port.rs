//! A stream connection, shared by the loop that reads it and the router that writes it.

use std::sync::Arc;
use std::time::{Duration, Instant};

use mio::{Registry, Token};
use parking_lot::Mutex;

use super::ServerCounters;
use super::closing::ClosingSlot;
use crate::base::clock;
use crate::net::Sink;
use crate::net::framed::FramedStream;

/// How long a peer that has stopped reading may take to reach the message that says why it was dropped.
const CLOSING_LIMIT: Duration = Duration::from_secs(30);

pub(crate) struct StreamPort {
    pub(super) state: Mutex<StreamState>,
    registry: Arc<Registry>,
    token: Token,
    counters: Arc<ServerCounters>,
}

pub(super) struct StreamState {
    pub connection: FramedStream,
    /// Set once the router has closed the port.
    pub closes_by: Option<Instant>,
    closing_slot: Option<ClosingSlot>,
}

// A failed change of interest leaves the peer unserved until it is dropped as too slow or as silent.
impl StreamPort {
    pub(super) fn new(
        connection: FramedStream,
        registry: Arc<Registry>,
        token: Token,
        counters: Arc<ServerCounters>,
    ) -> Arc<Self> {
        let state = Mutex::new(StreamState { connection, closes_by: None, closing_slot: None });
        Arc::new(Self { state, registry, token, counters })
    }

    pub(super) fn write(&self, write: impl FnOnce(&mut dyn Sink)) {
        let connection = &mut self.state.lock().connection;
        write(connection);
        if connection.is_blocked() {
            let _ = connection.watch(&self.registry, self.token);
        }
    }

    pub(super) fn pause(&self, paused: bool) {
        let connection = &mut self.state.lock().connection;
        connection.paused = paused;
        if !paused {
            let _ = connection.rearm(&self.registry, self.token);
        }
    }

    pub(super) fn close(&self, last_messages: &[u8]) {
        let mut state = self.state.lock();
        state.connection.send_last(last_messages);
        state.closing_slot = ClosingSlot::take(&self.counters);
        if state.closing_slot.is_none() {
            state.connection.cut_off();
        }
        state.closes_by = Some(clock::now() + CLOSING_LIMIT);
        let _ = state.connection.rearm(&self.registry, self.token);
    }
}
