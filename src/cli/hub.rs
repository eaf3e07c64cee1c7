//! `canhub hub`.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

use super::options::frame_age;
use super::{Outcome, print};
use crate::base::{Stop, ThreadGroup, service};
use crate::hub::core::Settings;
use crate::hub::{self, Parts, RouterCpu, Store, Threading};
use crate::net::trust::{Identity, TrustError};
use crate::net::{DEFAULT_MAX_FRAME_AGE, Endpoint, places};
#[cfg(feature = "full")]
use crate::status::{HttpListener, HubSite};

/// Run a hub, which agents and clients connect to.
#[derive(argh::FromArgs)]
#[argh(
    subcommand,
    name = "hub",
    example = "{command_name} --listen quic://7227 --listen tls://443 --require-known-agents\n{command_name} --http 9227",
    note = "With no --listen, it listens on quic://7227, tls://7227, tcp://127.0.0.1:7228 and the local socket.
A network --listen replaces the first three, and a unix one the last. tcp:// and unix:// ask for no
identity, and whoever reaches them may write every bus."
)]
pub(super) struct Hub {
    /// quic://[IP:]PORT, tls://[IP:]PORT, tcp://[IP:]PORT or unix://PATH; repeat it for several
    #[argh(option, arg_name = "URL")]
    listen: Vec<Endpoint>,
    /// where the identity, pins and grants are (default: /var/lib/can-hub, or ~/.local/state/can-hub)
    #[argh(option, arg_name = "DIR")]
    state_dir: Option<PathBuf>,
    /// a PEM certificate to present instead of the state directory's; needs --key
    #[argh(option, arg_name = "FILE")]
    cert: Option<PathBuf>,
    /// the PEM key of --cert
    #[argh(option, arg_name = "FILE")]
    key: Option<PathBuf>,
    /// admit only agents added with `canhub admin pins add`, instead of pinning a name on first use
    #[argh(switch)]
    require_known_agents: bool,
    /// the same, and turn away clients whose key no grant names; `canhub admin pending` lists both
    #[argh(switch)]
    require_known_peers: bool,
    /// the most agents and clients at once (default: 16384)
    #[argh(option, arg_name = "N", default = "hub::DEFAULT_MAX_PEERS", from_str_fn(peer_count))]
    max_peers: usize,
    /// serve a status page, /metrics and /healthz on [IP:]PORT; a bare port is on loopback (default: off)
    #[argh(option, arg_name = "ADDR", from_str_fn(http_address))]
    #[cfg_attr(not(feature = "full"), allow(dead_code, reason = "the small build refuses it"))]
    http: Option<SocketAddr>,
    /// drop a lossy frame that has waited this many milliseconds (default: 500)
    #[argh(option, arg_name = "MS", default = "DEFAULT_MAX_FRAME_AGE", from_str_fn(frame_age))]
    max_frame_age: Duration,
    /// how many stream connections get a thread of their own, or `all` (default: 2)
    #[argh(option, arg_name = "N", default = "hub::DEFAULT_CONNECTION_THREADS", from_str_fn(thread_count))]
    connection_threads: usize,
    /// the CPU to pin the router to, and with two CPUs the listeners too, or `none` (default: the last one allowed)
    #[argh(option, arg_name = "N", default = "RouterCpu::Last", from_str_fn(router_cpu))]
    router_cpu: RouterCpu,
    /// spin instead of sleeping when idle, which takes a whole core and lowers the delay
    #[argh(switch)]
    busy_poll: bool,
    /// print the hub's fingerprint, for --hub-fingerprint, and exit
    #[argh(switch)]
    show_identity: bool,
}

#[cfg(feature = "full")]
fn http_address(text: &str) -> Result<SocketAddr, String> {
    super::options::listen_address(text)
}

#[cfg(not(feature = "full"))]
fn http_address(_: &str) -> Result<SocketAddr, String> {
    Err("this is the small build, which serves no HTTP; use `canhub admin status`, or the full build"
        .to_owned())
}

fn peer_count(text: &str) -> Result<usize, String> {
    text.parse().ok().filter(|&count| count > 0).ok_or_else(|| "give a number above 0".to_owned())
}

fn thread_count(text: &str) -> Result<usize, String> {
    if text == "all" {
        Ok(usize::MAX / 2)
    } else {
        text.parse::<u32>().map(|count| count as usize).map_err(|_| "give a number, or all".to_owned())
    }
}

fn router_cpu(text: &str) -> Result<RouterCpu, String> {
    if text == "none" {
        Ok(RouterCpu::Unpinned)
    } else {
        text.parse().map(RouterCpu::Exactly).map_err(|_| "give a CPU's number, or none".to_owned())
    }
}

impl Hub {
    pub(super) fn run(self) -> Outcome {
        if self.cert.is_some() != self.key.is_some() {
            return Err(
                "--cert and --key go together; give both, or neither for an identity of the hub's own".into(),
            );
        }
        let state_dir = places::state_dir(self.state_dir.as_deref())?;
        if self.show_identity {
            return print(&self.identity(&state_dir)?.fingerprint().to_string());
        }
        let stop = Stop::on_signals()?;
        let store = Store::open(&state_dir)?;
        let identity = self.identity(&state_dir)?;
        let listeners = hub::bind_with_defaults(&self.listen)?;
        if listeners.is_empty() {
            return Err("there is nothing to listen on; see the warnings above, and give --listen".into());
        }
        #[cfg(feature = "full")]
        let http = self.http.map(HttpListener::bind).transpose()?;
        log::info!(
            "the hub's fingerprint is {}, and its state is in {}",
            identity.fingerprint(),
            state_dir.display()
        );

        let Self {
            max_peers,
            require_known_agents,
            require_known_peers,
            max_frame_age,
            connection_threads,
            router_cpu,
            busy_poll,
            ..
        } = self;
        let settings = Settings {
            max_peers,
            require_known_agents: require_known_agents || require_known_peers,
            require_known_clients: require_known_peers,
            max_frame_age,
        };
        let threading = Threading { connection_threads, router_cpu, busy_poll };
        let threads = ThreadGroup::new(stop.clone());
        let running = hub::Hub::start(Parts { settings, threading, store, identity, listeners }, &threads)?;
        #[cfg(feature = "full")]
        if let Some(http) = http {
            http.serve(HubSite::new(running.inspector()), &threads, &stop)?;
        }
        service::ready();
        log::info!("the hub is ready");
        while !stop.wait(None) {}
        running.stop();
        Ok(threads.outcome()?)
    }

    fn identity(&self, state_dir: &std::path::Path) -> Result<Identity, TrustError> {
        match (&self.cert, &self.key) {
            (Some(certificate), Some(key)) => Identity::load(certificate, key),
            _ => Identity::load_or_create(state_dir, "hub"),
        }
    }
}
