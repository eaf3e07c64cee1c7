//! `canhub agent`.

use std::path::PathBuf;
use std::time::Duration;

use super::Outcome;
use super::options::{frame_age, show_identity};
use crate::agent::core::Settings;
use crate::agent::{self, BusSpec};
use crate::base::{Stop, ThreadGroup, service};
use crate::net::dial::DialPlan;
use crate::net::trust::Fingerprint;
use crate::net::{DEFAULT_MAX_FRAME_AGE, Endpoint};
use crate::wire::{MAX_INTERFACES, check_agent_name};

/// Offer this machine's CAN buses to a hub.
#[derive(argh::FromArgs)]
#[argh(
    subcommand,
    name = "agent",
    example = "{command_name} --connect quic://hub.example.com --connect tls://hub.example.com --name truck42 can0 can1",
    note = "A BUS is a SocketCAN interface, or one that needs no hardware:
  NAME=virtual      silent, and echoes what clients send
  NAME=sim          a vehicle's cyclic traffic
  NAME=replay:FILE  a log at its recorded pace, over and over"
)]
pub(super) struct Agent {
    /// the hub; repeat it for others to try in order (default: $CANHUB_URL, then the local socket)
    #[argh(option, arg_name = "URL")]
    connect: Vec<Endpoint>,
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
    /// print the agent's fingerprint, for `canhub admin pins add`, and exit
    #[argh(switch)]
    show_identity: bool,
    /// up to 16 buses
    #[argh(positional, arg_name = "BUS")]
    buses: Vec<BusSpec>,
}

impl Agent {
    pub(super) fn run(self) -> Outcome {
        if self.show_identity {
            return show_identity(self.state_dir.as_deref(), "agent");
        }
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

        let stop = Stop::on_signals()?;
        let endpoints = Endpoint::given_or_from_environment(&self.connect)?;
        let plan = DialPlan::new(&endpoints, self.state_dir.as_deref(), "agent", self.hub_fingerprint)?;
        let (max_frame_age, pace_rate, fingerprint) =
            (self.max_frame_age, self.pace_rate, plan.fingerprint());
        let settings = Settings { name, interfaces, max_frame_age, pace_rate, fingerprint };
        let threads = ThreadGroup::new(stop.clone());
        let agent = agent::Agent::new(settings, &self.buses, plan, &threads)?;
        service::ready();
        agent.run(&stop)?;
        Ok(threads.outcome()?)
    }
}
