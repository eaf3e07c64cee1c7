//! The event server's connections.

use std::io::ErrorKind;
use std::time::Instant;

use slab::Slab;

use crate::gateway::io::{PolledStream, listen};
use crate::gateway::nocan::manager::ClientId;
use crate::gateway::nocan::server::{MAX_CLIENTS, Server};
use crate::gateway::{Poller, Ready};
use crate::net::Listener;

const READ_BYTES: usize = 32 << 10;

struct Connection {
    client: ClientId,
    stream: PolledStream,
}

pub(super) struct Sockets {
    listener: Listener,
    poller: Poller,
    /// By slot. The server bounds their number.
    connections: Slab<Connection>,
}

impl Sockets {
    pub(super) fn new(listener: Listener, poller: Poller) -> Self {
        Self { listener, poller, connections: Slab::new() }
    }

    /// Accepts clients, and reads once from each that the server wants to hear.
    pub(super) fn read(&mut self, server: &mut Server, now: Instant, ready: &[Ready]) {
        for ready in ready {
            self.connections.get_mut(ready.slot).into_iter().for_each(|it| it.stream.note(ready));
        }
        listen::note(&mut self.listener, now, ready);
        for _ in 0..MAX_CLIENTS {
            let Some(stream) = self.listener.accept(now) else { break };
            let slot = self.connections.vacant_entry();
            if let Ok(stream) = PolledStream::new(stream, &self.poller, slot.key())
                && let Some(client) = server.connect(now)
            {
                slot.insert(Connection { client, stream });
            }
        }
        let mut buffer = [0; READ_BYTES];
        for (_, Connection { client, stream }) in &mut self.connections {
            let Some(state) = server.client_state(*client).filter(|state| state.wants_input()) else {
                continue;
            };
            match stream.read(&mut buffer) {
                Ok([]) => {}
                Ok(bytes) => state.receive(bytes),
                Err(error) => {
                    if error.kind() != ErrorKind::UnexpectedEof {
                        log::debug!("nocan: lost {}: {error}", stream.peer());
                    }
                    state.receive(&[]);
                }
            }
        }
    }

    /// Writes what the server has for each client, and lets go of those that are done.
    pub(super) fn write(&mut self, server: &mut Server, now: Instant) {
        self.connections.retain(|_, Connection { client, stream }| {
            let Some(state) = server.client_state(*client) else { return false };
            stream.write(state.output());
            if stream.is_broken() {
                state.output().clear();
            }
            if state.is_finished() {
                stream.finish();
            }
            let is_over = state.is_over();
            if is_over {
                server.disconnect(*client, now);
            }
            !is_over
        });
    }

    /// Whether `read` would find something now.
    pub(super) fn has_input(&self, server: &Server) -> bool {
        self.connections.iter().any(|(_, it)| it.stream.is_readable() && server.wants_input(it.client))
    }

    pub(super) fn next_wake(&self) -> Option<Instant> {
        self.listener.next_wake()
    }

    pub(super) fn peer(&self, client: ClientId) -> String {
        let connection = self.connections.iter().find(|(_, it)| it.client == client);
        connection.map(|(_, it)| it.stream.peer()).unwrap_or_default()
    }

    pub(super) fn count(&self) -> usize {
        self.connections.len()
    }
}
