//! The gateway's own socket, where each client is a party on the bus with every topic open to it.

use std::path::{Path, PathBuf};
use std::rc::Rc;
use std::time::Instant;

use slab::Slab;

use super::pipe::Pipe;
use super::session::{FabricSession, Rule, Settings, Stats};
use crate::base::{Throttle, clock};
use crate::gateway::bus::TopicBus;
use crate::gateway::io::{PolledStream, listen};
use crate::gateway::{Counters, Edge, KeyError, Poller, Ready, Setup};
use crate::net::{Listener, Stream};

pub(super) const NODE: &str = "gateway";
/// Room for hpfeeds' largest payload in base64.
pub(super) const MAX_LINE: usize = 2 << 20;
const MAX_CLIENTS: usize = 64;

/// The `socket` key.
#[derive(serde::Deserialize)]
#[serde(transparent)]
pub(crate) struct SocketConfig(PathBuf);

impl SocketConfig {
    pub(crate) fn check(&self, folder: &Path) -> Result<(), KeyError> {
        listen::check_unix(&folder.join(&self.0), "socket")
    }

    pub(crate) fn start(&self, setup: &Setup) -> Result<Socket, KeyError> {
        let path = setup.folder.join(&self.0);
        let listener = listen::unix(&path, "socket", &setup.poller)?;
        log::info!("socket: listening on {}", path.display());
        Ok(Socket {
            listener,
            bus: setup.bus.clone(),
            poller: setup.poller.clone(),
            settings: Rc::new(settings()),
            clients: Slab::new(),
            of_former_clients: Stats::default(),
            refused_connections: 0,
            warnings: Throttle::default(),
        })
    }
}

pub(super) fn settings() -> Settings {
    Settings {
        name: "socket client".to_owned(),
        node: NODE.to_owned(),
        peer: None,
        import: vec![Rule::everything()],
        export: vec![Rule::everything()],
        call_in: vec![Rule::everything()],
        call_out: Vec::new(),
        max_line: MAX_LINE,
        liveness: None,
    }
}

pub(crate) struct Socket {
    listener: Listener,
    bus: TopicBus,
    poller: Poller,
    settings: Rc<Settings>,
    clients: Slab<(Pipe, FabricSession)>,
    of_former_clients: Stats,
    refused_connections: u64,
    warnings: Throttle,
}

impl Socket {
    fn admit(&mut self, stream: Stream, now: Instant) -> std::io::Result<()> {
        if self.clients.len() == MAX_CLIENTS {
            return Err(std::io::Error::other(format!("there are {MAX_CLIENTS} already")));
        }
        let stream = PolledStream::new(stream, &self.poller, self.clients.vacant_key())?;
        let mut session = FabricSession::new(self.settings.clone(), self.bus.port(), None, now);
        session.open(now);
        self.clients.insert((Pipe::new(stream, None, now), session));
        Ok(())
    }
}

impl Edge for Socket {
    fn turn(&mut self, now: Instant, ready: &[Ready]) {
        for ready in ready {
            self.clients.get_mut(ready.slot).into_iter().for_each(|(pipe, _)| pipe.note(ready));
        }
        listen::note(&mut self.listener, now, ready);
        if let Some(stream) = self.listener.accept(now)
            && let Err(error) = self.admit(stream, now)
        {
            self.refused_connections += 1;
            self.warnings.warn(now, format_args!("socket: cannot take a client: {error}"));
        }
        self.clients.retain(|_, (pipe, session)| {
            let stays =
                pipe.turn(session, now).is_ok() && session.failure().is_none() && !pipe.is_finished(session);
            if !stays {
                self.of_former_clients = self.of_former_clients.plus(session.stats());
            }
            stays
        });
    }

    fn next_wake(&self) -> Option<Instant> {
        let clients = self.clients.iter().map(|(_, (pipe, session))| pipe.next_wake(session));
        clock::earliest(clients.chain([self.listener.next_wake()]))
    }

    fn report(&self, counters: &mut Counters) {
        counters.gauge("clients", self.clients.len() as u64);
        counters.count("connections_refused", self.refused_connections);
        let stats = self.clients.iter().map(|(_, (_, session))| session.stats());
        stats.fold(self.of_former_clients, Stats::plus).report(counters);
    }
}
