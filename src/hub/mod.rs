//! The hub: its core, the router thread that drives it, and the store.

pub(crate) mod core;
mod listeners;
mod placement;
pub(crate) mod policy;
mod router;
mod store;
pub(crate) mod transit;

use std::io;
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::Duration;

use crossbeam_channel::Receiver;
pub(crate) use listeners::bind_with_defaults;
use nix::sys::resource::{Resource, getrlimit, setrlimit};
pub(crate) use placement::RouterCpu;
pub(crate) use store::Store;

use self::core::{Core, MAX_UNSTORED, Settings};
use self::placement::{Placement, pin};
use self::policy::{Change, Policy};
use self::router::{Input, Router};
use crate::base::{Stop, ThreadGroup, clock};
use crate::can::Timestamp;
use crate::net::server::{Binding, Server, ServerCounters};
use crate::net::trust::Identity;

pub(crate) const DEFAULT_MAX_PEERS: usize = 16_384;
pub(crate) const DEFAULT_CONNECTION_THREADS: usize = 2;
/// Files that the hub needs besides one for each peer.
const SPARE_FILES: u64 = 64;

#[derive(Debug, Clone, Copy)]
pub(crate) struct Threading {
    pub connection_threads: usize,
    pub router_cpu: RouterCpu,
    pub busy_poll: bool,
}

/// All that a hub is made from, opened already so that nothing is left to fail for the user's reasons.
pub(crate) struct Parts {
    pub settings: Settings,
    pub threading: Threading,
    pub store: (Store, Policy),
    pub identity: Identity,
    pub listeners: Vec<Binding>,
}

/// All that a hub counts, at one moment.
#[cfg(feature = "full")]
pub(crate) struct Inspection {
    pub snapshot: core::Snapshot,
    pub transit: transit::TransitTimes,
    pub loops: Arc<ServerCounters>,
}

/// A running hub.
pub(crate) struct Hub {
    router: Arc<Router>,
    router_thread: JoinHandle<()>,
    loops: Vec<JoinHandle<()>>,
    server: Arc<Server>,
}

impl Hub {
    /// Starts the threads. If any of them fails it raises the stop of `threads`.
    pub(crate) fn start(parts: Parts, threads: &ThreadGroup) -> io::Result<Self> {
        let Parts { settings, threading, store: (store, policy), identity, listeners } = parts;
        raise_file_limit(settings.max_peers);
        let (changes, unstored) = crossbeam_channel::bounded(MAX_UNSTORED);
        let counters = Arc::<ServerCounters>::default();
        let placement = Placement::new(threading.router_cpu);
        let router = Router::new(
            Core::new(settings, policy, clock::now(), Timestamp::now()),
            changes,
            counters.clone(),
            placement.shortcut_bytes(),
        );
        let (for_store, for_router) = (router.clone(), router.clone());
        threads.spawn("store", move || keep_store(store, &unstored, &for_store))?;
        let router_thread = threads.spawn("router", move || {
            if let Err(error) = pin(placement.router) {
                let remedy = "give --router-cpu a CPU that this process may use, or none";
                log::warn!("the router is not pinned: {error}; {remedy}");
            }
            for_router.run(threading.busy_poll);
            Ok(())
        })?;
        let server = Arc::new(Server {
            destination: router.clone(),
            threads: threads.clone(),
            halt: Stop::new()?,
            spare_threads: threading.connection_threads.into(),
            counters,
        });
        let mut loops = Vec::new();
        for listener in listeners {
            let (endpoint, is_exposed) = (listener.endpoint().clone(), listener.is_exposed());
            let name = format!("{} loop", endpoint.transport.scheme());
            let run = server.prepare(listener, &identity)?;
            // Where this fails, so has the router's, which says so.
            loops.push(threads.spawn(&name, move || {
                let _ = pin(placement.loops);
                run()
            })?);
            log::info!("listening on {endpoint}");
            if is_exposed {
                log::warn!(
                    "whoever reaches {endpoint} may write every bus; use tls:// or quic:// beyond this machine"
                );
            }
        }
        Ok(Self { router, router_thread, loops, server })
    }

    /// Lets another thread ask the router for its state. No answer within the limit gives `None`.
    #[cfg(feature = "full")]
    pub(crate) fn inspector(&self) -> impl Fn(Duration) -> Option<Inspection> + Send + use<> {
        let (router, loops) = (self.router.clone(), self.server.counters.clone());
        move |limit| {
            let (snapshot, transit) = router.inspect(limit)?;
            Some(Inspection { snapshot, transit, loops: loops.clone() })
        }
    }

    /// Says goodbye to the peers and ends the threads. A change that is not on the disk yet was not acknowledged.
    pub(crate) fn stop(self) {
        self.router.stop();
        let _ = self.router_thread.join();
        self.server.halt.raise();
        while !self.loops.iter().all(JoinHandle::is_finished) {
            self.router.discard_inputs();
            std::thread::sleep(Duration::from_millis(1));
        }
    }
}

/// Commits whatever has gathered in one transaction, so that a fleet's first contact costs few syncs.
fn keep_store(mut store: Store, unstored: &Receiver<Change>, router: &Router) -> io::Result<()> {
    for first in unstored {
        let changes: Vec<Change> = std::iter::once(first).chain(unstored.try_iter()).collect();
        router.send(Input::Stored(changes.len(), store.commit(&changes).map_err(|error| error.to_string())));
    }
    Ok(())
}

fn raise_file_limit(max_peers: usize) {
    let wanted = (max_peers as u64).saturating_add(SPARE_FILES);
    let Ok((soft, hard)) = getrlimit(Resource::RLIMIT_NOFILE) else { return };
    let limit = if setrlimit(Resource::RLIMIT_NOFILE, hard, hard).is_ok() { hard } else { soft };
    if limit < wanted {
        log::warn!(
            "the limit of {limit} open files is below --max-peers; for more TCP and TLS peers raise it (ulimit -n)"
        );
    }
}
