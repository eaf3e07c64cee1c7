//! `canhub sim`.

use std::path::PathBuf;
use std::time::Duration;

use argh::FromArgs;

use crate::base::{Stop, clock};
use crate::cli::Outcome;
use crate::client::{BusRef, Endpoint, Fingerprint, OpenOptions, Options, RemoteBus, Session};
use crate::gateway::device::{self, Device};
use crate::gateway::liquidcan::{NodeId, Tank};
use crate::gateway::nocan::Sensor;

/// Run simulated LiquidCAN or NoCAN nodes on a hub bus.
#[derive(FromArgs)]
#[argh(
    subcommand,
    name = "sim",
    example = "{command_name} --connect quic://hub.example.com liquidcan rig/can0",
    note = "The nodes write to the bus. For one with no hardware, run `canhub agent --name rig can0=virtual`."
)]
pub(super) struct Sim {
    /// the hub; repeat it for others, which are tried when one is down or lacks the bus (default: $CANHUB_URL, then the local socket)
    #[argh(option, arg_name = "URL")]
    connect: Vec<Endpoint>,
    /// where the identity and known_hubs are, as for `canhub client`
    #[argh(option, arg_name = "DIR")]
    state_dir: Option<PathBuf>,
    /// accept only the hub with this fingerprint
    #[argh(option, arg_name = "FP")]
    hub_fingerprint: Option<Fingerprint>,
    /// use a lossy channel, for a hub or agent that has no reliable ones
    #[argh(switch)]
    lossy: bool,
    #[argh(subcommand)]
    network: Network,
}

#[derive(FromArgs)]
#[argh(subcommand)]
enum Network {
    Liquidcan(Liquidcan),
    Nocan(Nocan),
}

/// Run a test stand of tanks that fill through a valve.
#[derive(FromArgs)]
#[argh(
    subcommand,
    name = "liquidcan",
    example = "{command_name} rig/can0 --nodes 29 --rate 100",
    note = "Each node sends `pressure` in bar and a counter `sample` at the given rate, and `temperature` and \
            `uptime` each second. Its parameters are `valve` (0 to 100, and 0 in the safe state), `vent`, `limit` \
            (the pressure at which it shuts the valve) and `trim` (tenths of a bar added to the reading)."
)]
struct Liquidcan {
    /// the bus, as AGENT/INTERFACE or by its number
    #[argh(positional, arg_name = "IFACE")]
    bus: BusRef,
    /// how many nodes (default: 3)
    #[argh(option, arg_name = "N", default = "3")]
    nodes: u8,
    /// the id of the first node; the others follow it (default: 2)
    #[argh(option, arg_name = "ID", default = "2")]
    first: u8,
    /// readings of the pressure in a second, 0.01 to 1000 (default: 10)
    #[argh(option, arg_name = "HZ", default = "10.0")]
    rate: f64,
    /// milliseconds without a heartbeat before a node enters its safe state (default: 5000)
    #[argh(option, arg_name = "MS", default = "5000")]
    safe_after: u32,
}

/// Run nodes with a thermometer, a lamp, a bootloader and flash.
#[derive(FromArgs)]
#[argh(
    subcommand,
    name = "nocan",
    example = "{command_name} pi/can0 --nodes 5",
    note = "Node N publishes nodeN/temperature each second, and repeats on nodeN/led/state what it hears on \
            nodeN/led. Firmware is kept in memory and is not executed."
)]
struct Nocan {
    /// the bus, as AGENT/INTERFACE or by its number
    #[argh(positional, arg_name = "IFACE")]
    bus: BusRef,
    /// how many nodes (default: 3)
    #[argh(option, arg_name = "N", default = "3")]
    nodes: u8,
    /// the serial number of the first node, in hex; the others follow it (default: 1)
    #[argh(option, arg_name = "UDID", default = "1", from_str_fn(parse_udid))]
    udid: u64,
}

fn parse_udid(text: &str) -> Result<u64, String> {
    let udid = u64::from_str_radix(&text.replace(':', ""), 16).ok().filter(|&udid| udid != 0);
    udid.ok_or_else(|| "give up to 16 hex digits, not all zero".to_owned())
}

impl Sim {
    pub(super) fn run(self) -> Outcome {
        match &self.network {
            Network::Liquidcan(stand) => self.simulate(&stand.bus, stand.tanks()?),
            Network::Nocan(house) => self.simulate(&house.bus, house.sensors()?),
        }
    }

    fn simulate(&self, bus: &BusRef, mut devices: Vec<impl Device>) -> Outcome {
        let mut options = self.connect.iter().cloned().fold(Options::new().label("sim"), Options::url);
        options = self.state_dir.iter().fold(options, Options::state_dir);
        let mut session =
            Session::new(self.hub_fingerprint.into_iter().fold(options, Options::hub_fingerprint))?;
        session.connect()?;
        let options = OpenOptions::new().write(true).echo(false).reliable(!self.lossy);
        Ok(device::simulate(
            RemoteBus::new(session, bus.clone(), options),
            &mut devices,
            &Stop::on_signals()?,
        )?)
    }
}

impl Liquidcan {
    fn tanks(&self) -> Result<Vec<Tank>, String> {
        let ids: Option<Vec<_>> =
            (0..self.nodes).map(|index| NodeId::new(self.first.saturating_add(index))).collect();
        let ids =
            ids.filter(|ids| !ids.is_empty()).ok_or("--first and --nodes must give ids from 2 to 30")?;
        if !(0.01..=1000.0).contains(&self.rate) {
            return Err("--rate must be from 0.01 to 1000".to_owned());
        }
        let (period, safe_after) =
            (Duration::from_secs_f64(1.0 / self.rate), Duration::from_millis(self.safe_after.into()));
        let tank = |id| {
            Tank::new(id, period, safe_after, clock::now()).map_err(|error| format!("--safe-after: {error}"))
        };
        ids.into_iter().map(tank).collect()
    }
}

impl Nocan {
    fn sensors(&self) -> Result<Vec<Sensor>, String> {
        if !(1..=127).contains(&self.nodes) {
            return Err("--nodes must be 1 to 127".to_owned());
        }
        let last = self
            .udid
            .checked_add(u64::from(self.nodes) - 1)
            .ok_or("--udid leaves no room for the other nodes")?;
        (self.udid..=last)
            .map(|udid| Sensor::new(udid, clock::now()).map_err(|error| error.to_string()))
            .collect()
    }
}
