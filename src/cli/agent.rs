//! `canhub agent`.

use std::path::PathBuf;
use std::time::Duration;

use super::Outcome;
use super::options::{frame_age, record_size, seconds, show_identity};
use crate::agent::core::Settings;
use crate::agent::{self, BusSpec, failback, recorder};
use crate::base::{Stop, ThreadGroup, service};
use crate::net::dial::DialPlan;
use crate::net::trust::Fingerprint;
use crate::net::{DEFAULT_MAX_FRAME_AGE, Endpoint};
use crate::wire::{MAX_INTERFACES, check_agent_name};

const DEFAULT_RECORD_BYTES: u64 = 1 << 30;
const DEFAULT_BATCH_TIME: Duration = Duration::from_millis(100);

/// Offer this machine's CAN buses to a hub.
#[derive(argh::FromArgs)]
#[argh(
    subcommand,
    name = "agent",
    example = "{command_name} --connect quic://hub.example.com --connect tls://hub.example.com --name truck42 can0 can1",
    note = "A BUS is a SocketCAN interface, or one that needs no hardware:
  NAME=virtual      silent, and echoes what clients send
  NAME=sim          a vehicle's cyclic traffic
  NAME=replay:FILE  a log at its recorded pace, over and over. FILE,interface=NAME picks one
                    of its interfaces (or any), and FILE,skip-bad-lines replays what is understood"
)]
pub(super) struct Agent {
    /// the hub; repeat it for others to try in order (default: $CANHUB_URL, then the local socket)
    #[argh(option, arg_name = "URL")]
    connect: Vec<Endpoint>,
    /// go back to an earlier --connect when it has answered for this long and nobody is using the buses, or 0 for never (default: 60)
    #[argh(option, arg_name = "SECONDS", default = "failback::DEFAULT_HEALTHY_TIME", from_str_fn(seconds))]
    failback: Duration,
    /// the agent's name, the first part of its buses' names
    #[argh(option)]
    name: Option<String>,
    /// where the identity and known_hubs are (default: /var/lib/can-hub, or ~/.local/state/can-hub)
    #[argh(option, arg_name = "DIR")]
    state_dir: Option<PathBuf>,
    /// accept only the hub with this fingerprint, instead of trusting the first that answers
    #[argh(option, arg_name = "FP")]
    hub_fingerprint: Option<Fingerprint>,
    /// have the hub send no more than this many bit/s to each bus, or 0 for no limit (default: its bitrate)
    #[argh(option, arg_name = "BPS")]
    pace_rate: Option<u32>,
    /// drop a lossy frame that is this many milliseconds old instead of sending it (default: 500)
    #[argh(option, arg_name = "MS", default = "DEFAULT_MAX_FRAME_AGE", from_str_fn(frame_age))]
    max_frame_age: Duration,
    /// keep every frame in a ring of files in this folder, for `canhub client dump --since`
    #[argh(option, arg_name = "DIR")]
    record: Option<PathBuf>,
    /// how large that ring may grow, with K, M or G (default: 1G)
    #[argh(option, arg_name = "SIZE", from_str_fn(record_size))]
    record_size: Option<u64>,
    /// save bytes on a cellular link: send frames in compact batches, and fall quiet while no channel is open
    #[argh(switch)]
    metered: bool,
    /// with --metered, how many milliseconds a frame may wait for its batch (default: 100)
    #[argh(option, arg_name = "MS")]
    batch: Option<u32>,
    /// print the agent's fingerprint, for `canhub admin pins add`, and exit
    #[argh(switch)]
    show_identity: bool,
    /// up to 16 buses
    #[argh(positional, arg_name = "BUS")]
    buses: Vec<BusSpec>,
}

impl Agent {
    /// A frame that has waited for its batch must still have time to wait for the link.
    fn batch_time(&self) -> Result<Option<Duration>, String> {
        let longest = self.max_frame_age / 2;
        match self.batch.map(|millis| Duration::from_millis(millis.into())) {
            None => Ok(self.metered.then_some(DEFAULT_BATCH_TIME.min(longest))),
            Some(_) if !self.metered => {
                Err("--batch applies only to a metered link; add --metered".to_owned())
            }
            Some(time) if time > longest => Err(format!(
                "frames would go stale waiting for their batch; give --max-frame-age {} or a shorter --batch",
                2 * time.as_millis()
            )),
            time => Ok(time),
        }
    }

    pub(super) fn run(self) -> Outcome {
        if self.show_identity {
            return show_identity(self.state_dir.as_deref(), "agent");
        }
        let batch_time = self.batch_time()?;
        let name = self.name.ok_or("the agent needs a name; give one, as in --name truck42")?;
        check_agent_name(&name)?;
        let interfaces: Vec<String> = self.buses.iter().map(|bus| bus.name.clone()).collect();
        if !(1..=MAX_INTERFACES).contains(&interfaces.len()) {
            return Err("give from 1 to 16 buses, such as can0, or can0=sim to try without hardware".into());
        }
        if let Some(twice) =
            interfaces.iter().find(|name| interfaces.iter().filter(|other| other == name).count() > 1)
        {
            return Err(format!("the bus {twice} is given twice; each needs a name of its own").into());
        }
        if self.record_size.is_some() && self.record.is_none() {
            return Err("--record-size is the size of a recording; give --record DIR too".into());
        }
        let capacity = self.record_size.unwrap_or(DEFAULT_RECORD_BYTES);
        let recording =
            self.record.map(|folder| recorder::Options { folder, capacity, buses: interfaces.clone() });

        let stop = Stop::on_signals()?;
        let endpoints = Endpoint::given_or_from_environment(&self.connect)?;
        let plan = DialPlan::new(&endpoints, self.state_dir.as_deref(), "agent", self.hub_fingerprint)?;
        plan.warn_of_other_keys();
        let (max_frame_age, pace_rate, fingerprint) =
            (self.max_frame_age, self.pace_rate, plan.fingerprint());
        let settings = Settings { name, interfaces, max_frame_age, pace_rate, batch_time, fingerprint };
        let threads = ThreadGroup::new(stop.clone());
        let mut agent = agent::Agent::new(settings, &self.buses, plan, &threads)?;
        recording.iter().try_for_each(|options| agent.record(options, &threads))?;
        if endpoints.len() > 1 && !self.failback.is_zero() {
            agent.fail_back(self.failback, self.metered)?;
        }
        service::ready();
        agent.run(&stop)?;
        Ok(threads.outcome()?)
    }
}
