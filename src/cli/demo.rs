//! `canhub demo`.

use std::path::Path;
use std::time::Duration;

use super::Outcome;
use super::client::dump::{Buses, Limit, dump};
use super::options::seconds;
use super::output::{Destination, Printer};
use crate::agent::{self, Agent, VEHICLE_DBC, recorder};
use crate::base::{Stop, ThreadGroup, clock};
use crate::can::dbc::{Database, Decoder};
use crate::client::{Endpoint, OpenOptions, Options, Session};
use crate::hub::{self, Hub, Parts, RouterCpu, Store, Threading};
use crate::net::DEFAULT_MAX_FRAME_AGE;
use crate::net::dial::DialPlan;
use crate::net::server::Binding;
use crate::net::trust::Identity;

const AGENT: &str = "demo";
const BUS: &str = "can0";
/// In the console it stands as the simulated bus's bitrate.
const BITRATE: u32 = 500_000;
const RECORDING_BYTES: u64 = 16 << 20;
const DEFAULT_DURATION: Duration = Duration::from_secs(5);

/// Show a simulated vehicle's frames, carried from an agent through a hub to a client over QUIC.
#[derive(argh::FromArgs)]
#[argh(
    subcommand,
    name = "demo",
    example = "{command_name} --seconds 3\n{command_name} --console",
    note = "It stays on this machine, needs no root and no CAN hardware, and leaves nothing behind."
)]
pub(super) struct Demo {
    /// how long to run, or 0 until interrupted (default: 5, and 0 with --console)
    #[argh(option, arg_name = "N", from_str_fn(seconds))]
    seconds: Option<Duration>,
    /// print a link to a console in the browser, instead of the frames
    #[argh(switch)]
    console: bool,
}

impl Demo {
    pub(super) fn run(self) -> Outcome {
        let (stop, state) = (Stop::on_signals()?, tempfile::Builder::new().prefix("canhub-demo").tempdir()?);
        let threads = ThreadGroup::new(stop.clone());

        let identity = Identity::load_or_create(state.path(), "hub")?;
        let (fingerprint, listener) =
            (identity.fingerprint(), Binding::bind(&"quic://127.0.0.1:0".parse()?)?);
        let url = listener.endpoint().clone();
        // Only through its unix socket can a hub be administered.
        let socket = Endpoint::unix(state.path().join("hub.sock"));
        let local = self.console.then(|| Binding::bind(&socket)).transpose()?;
        let listeners = [listener].into_iter().chain(local).collect();
        let max_frame_age = DEFAULT_MAX_FRAME_AGE;
        let settings = hub::core::Settings {
            max_peers: 16,
            require_known_agents: false,
            require_known_clients: false,
            max_frame_age,
        };
        let threading =
            Threading { connection_threads: 0, router_cpu: RouterCpu::Unpinned, busy_poll: false };
        let store = Store::open(state.path())?;
        let hub = Hub::start(Parts { settings, threading, store, identity, listeners }, &threads)?;

        let plan = DialPlan::new(std::slice::from_ref(&url), Some(state.path()), "agent", Some(fingerprint))?;
        let (name, interfaces) = (AGENT.to_owned(), vec![BUS.to_owned()]);
        let settings = agent::core::Settings {
            name,
            interfaces,
            max_frame_age,
            pace_rate: self.console.then_some(BITRATE),
            batch_time: None,
            fingerprint: None,
        };
        let (mut agent, agent_stop) =
            (Agent::new(settings, &[format!("{BUS}=sim").parse()?], plan, &threads)?, stop.clone());
        if self.console {
            let (folder, buses) = (state.path().join("recording"), vec![BUS.to_owned()]);
            agent.record(&recorder::Options { folder, capacity: RECORDING_BYTES, buses }, &threads)?;
        }
        let agent = threads.spawn("agent", move || agent.run(&agent_stop))?;

        let outcome = match self.console {
            true => self.serve_console(socket, state.path(), &stop),
            false => self
                .watch(Options::new().url(url).state_dir(state.path()).hub_fingerprint(fingerprint), &stop),
        };
        stop.raise();
        let _ = agent.join();
        hub.stop();
        threads.outcome()?;
        outcome
    }

    fn duration(&self) -> Option<Duration> {
        self.seconds.or((!self.console).then_some(DEFAULT_DURATION)).filter(|duration| !duration.is_zero())
    }

    #[cfg(feature = "full")]
    fn serve_console(&self, hub: Endpoint, state_dir: &Path, stop: &Stop) -> Outcome {
        use crate::can::dbc::LoadOptions;
        use crate::console::{Databases, Exposure, Settings};

        let dbc = state_dir.join("vehicle.dbc");
        std::fs::write(&dbc, VEHICLE_DBC)?;
        let settings = Settings {
            hub: Some(hub),
            client: Options::new().state_dir(state_dir),
            state_dir: state_dir.to_owned(),
            listen: ([127, 0, 0, 1], 0).into(),
            exposure: Exposure::default(),
            databases: Databases::load(LoadOptions::new(), vec![dbc.into()])?,
        };
        if let Some(duration) = self.duration() {
            let stop = stop.clone();
            std::thread::Builder::new().name("timer".to_owned()).spawn(move || {
                std::thread::sleep(duration);
                stop.raise();
            })?;
        }
        super::console::serve(settings, stop)
    }

    #[cfg(not(feature = "full"))]
    fn serve_console(&self, _: Endpoint, _: &Path, _: &Stop) -> Outcome {
        Err("this is the small build, which has no console; leave out --console, or use the full build"
            .into())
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
        let limit = Limit { frames: None, until: self.duration().map(|duration| clock::now() + duration) };
        let buses = Buses::one(&session, channel);
        dump(&mut session, buses, printer, limit, stop)
    }
}
