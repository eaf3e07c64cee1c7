//! `canhub demo`.

use std::time::Duration;

use super::Outcome;
use super::client::dump::{Buses, Limit, dump};
use super::options::seconds;
use super::output::{Destination, Printer};
use crate::agent::{self, Agent, VEHICLE_DBC};
use crate::base::{Stop, ThreadGroup, clock};
use crate::can::dbc::{Database, Decoder};
use crate::client::{OpenOptions, Options, Session};
use crate::hub::{self, Hub, Parts, RouterCpu, Store, Threading};
use crate::net::DEFAULT_MAX_FRAME_AGE;
use crate::net::dial::DialPlan;
use crate::net::server::Binding;
use crate::net::trust::Identity;

const AGENT: &str = "demo";
const BUS: &str = "can0";

/// Show a simulated vehicle's frames, carried from an agent through a hub to a client over QUIC.
#[derive(argh::FromArgs)]
#[argh(
    subcommand,
    name = "demo",
    example = "{command_name} --seconds 3",
    note = "It stays on this machine, needs no root and no CAN hardware, and leaves nothing behind."
)]
pub(super) struct Demo {
    /// how long to run, or 0 until interrupted (default: 5)
    #[argh(option, arg_name = "N", default = "Duration::from_secs(5)", from_str_fn(seconds))]
    seconds: Duration,
}

impl Demo {
    pub(super) fn run(self) -> Outcome {
        let (stop, state) = (Stop::on_signals()?, tempfile::Builder::new().prefix("canhub-demo").tempdir()?);
        let threads = ThreadGroup::new(stop.clone());

        let identity = Identity::load_or_create(state.path(), "hub")?;
        let (fingerprint, listener) =
            (identity.fingerprint(), Binding::bind(&"quic://127.0.0.1:0".parse()?)?);
        let url = listener.endpoint().clone();
        let max_frame_age = DEFAULT_MAX_FRAME_AGE;
        let settings = hub::core::Settings { max_peers: 16, require_known_agents: false, max_frame_age };
        let threading =
            Threading { connection_threads: 0, router_cpu: RouterCpu::Unpinned, busy_poll: false };
        let store = Store::open(state.path())?;
        let hub =
            Hub::start(Parts { settings, threading, store, identity, listeners: vec![listener] }, &threads)?;

        let plan = DialPlan::new(std::slice::from_ref(&url), Some(state.path()), "agent", Some(fingerprint))?;
        let (name, interfaces) = (AGENT.to_owned(), vec![BUS.to_owned()]);
        let settings = agent::core::Settings {
            name,
            interfaces,
            max_frame_age,
            pace_rate: None,
            batch_time: None,
            fingerprint: None,
        };
        let (agent, agent_stop) =
            (Agent::new(settings, &[format!("{BUS}=sim").parse()?], plan, &threads)?, stop.clone());
        let agent = threads.spawn("agent", move || agent.run(&agent_stop))?;

        let outcome =
            self.watch(Options::new().url(url).state_dir(state.path()).hub_fingerprint(fingerprint), &stop);
        stop.raise();
        let _ = agent.join();
        hub.stop();
        threads.outcome()?;
        outcome
    }

    fn watch(&self, options: Options, stop: &Stop) -> Outcome {
        let mut session = Session::new(options)?;
        session.connect()?;
        let channel = session.open(format!("{AGENT}/{BUS}").parse()?, OpenOptions::new())?;
        // The agent is connecting at the same time.
        session.wait_for(Duration::from_secs(15), |session| {
            session.status(channel)?.was_opened.then_some(Ok(()))
        })?;
        while session.next_event().is_some() {}
        let printer = Printer::new(
            Destination::default(),
            Some(Decoder::new(Database::parse("vehicle.dbc", VEHICLE_DBC)?)),
        )?;
        let limit =
            Limit { frames: None, until: (!self.seconds.is_zero()).then(|| clock::now() + self.seconds) };
        let buses = Buses::one(&session, channel);
        dump(&mut session, buses, printer, limit, stop)
    }
}
