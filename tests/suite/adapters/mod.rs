//! The tools and adapters of `canhub client`, on a real hub.

mod cannelloni;
mod dump;
mod kernel;
mod play;
mod socketcand;
#[cfg(feature = "full")]
mod watch;

use std::net::SocketAddr;

use canhub::client::OpenOptions;

use crate::harness::{Hub, Process, Tap};

const BUS: &str = "rig/can0";

/// A hub, and an agent with the silent bus `BUS`.
struct Rig {
    hub: Hub,
    agent: Process,
}

impl Rig {
    fn start() -> Self {
        let hub = Hub::start();
        Self { agent: hub.agent("unix", "rig", &["can0=virtual"]), hub }
    }

    fn restart_agent(&mut self) {
        self.agent.kill();
        self.agent = self.hub.agent("unix", "rig", &["can0=virtual"]);
    }

    fn tap(&self) -> Tap {
        self.hub.open("unix", BUS, OpenOptions::new().write(true).reliable(true).echo(true))
    }

    /// An adapter, and where it listens.
    fn serve(&self, scheme: &str, arguments: &[&str]) -> (Process, SocketAddr) {
        let process = Process::start(self.hub.client(scheme, arguments));
        let address = process.await_log("listening on ").parse().unwrap();
        (process, address)
    }
}

/// The next `count` frames of the bus, in cansend notation.
fn next_frames(tap: &mut Tap, count: usize) -> Vec<String> {
    (0..count).map(|_| tap.receive().frame.to_string()).collect()
}
