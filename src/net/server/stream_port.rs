//! A stream connection, shared by the loop that reads it and the router that writes it.

use std::sync::Arc;
use std::time::{Duration, Instant};

use mio::{Registry, Token};
use parking_lot::Mutex;

use crate::base::clock;
use crate::net::Sink;
use crate::net::stream::StreamConnection;

/// How long a peer that has stopped reading may take to reach the message that says why it was dropped.
const FAREWELL_LIMIT: Duration = Duration::from_secs(30);

pub(crate) struct StreamPort {
    pub(super) state: Mutex<StreamState>,
    registry: Arc<Registry>,
    token: Token,
}

pub(super) struct StreamState {
    pub connection: StreamConnection,
    /// Set once the router has closed the port.
    pub closes_by: Option<Instant>,
}

// A failed change of interest leaves the peer unserved until it is dropped as too slow or as silent.
impl StreamPort {
    pub(super) fn new(connection: StreamConnection, registry: Arc<Registry>, token: Token) -> Arc<Self> {
        Arc::new(Self { state: Mutex::new(StreamState { connection, closes_by: None }), registry, token })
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
            let _ = connection.nudge(&self.registry, self.token);
        }
    }

    pub(super) fn close(&self, farewell: &[u8]) {
        let mut state = self.state.lock();
        state.connection.say_farewell(farewell);
        state.closes_by = Some(clock::now() + FAREWELL_LIMIT);
        let _ = state.connection.nudge(&self.registry, self.token);
    }
}
