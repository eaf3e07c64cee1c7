//! `canhub admin interfaces` and `interface`.

use std::num::NonZeroU32;

use super::Shell;
use crate::cli::Outcome;
use crate::cli::client::settings::print_info;
use crate::client::{BusRef, InterfaceSettings};

/// List the buses, with their traffic.
#[derive(argh::FromArgs)]
#[argh(subcommand, name = "interfaces", example = "{command_name}")]
pub(super) struct Interfaces {}

impl Interfaces {
    pub(super) fn run(self, shell: &mut Shell) -> Outcome {
        print_interfaces(shell, None)
    }
}

pub(super) fn print_interfaces(shell: &mut Shell, agent: Option<&str>) -> Outcome {
    let chosen =
        shell.hub.interfaces()?.into_iter().filter(|row| agent.is_none_or(|agent| row.agent == agent));
    let rows = chosen.map(|row| {
        [
            row.id.0.into(),
            row.agent.into(),
            row.interface.into(),
            row.subscribers.into(),
            row.frames.into(),
            row.tx_dropped.into(),
        ]
    });
    shell.print(["id", "agent", "interface", "subscribers", "frames", "tx-dropped"], rows)
}

/// Show or change a SocketCAN interface on its agent, which needs CAP_NET_ADMIN for a change.
#[derive(argh::FromArgs)]
#[argh(subcommand, name = "interface", example = "{command_name} set truck42/can0 bitrate 250000")]
pub(super) struct Interface {
    #[argh(subcommand)]
    command: Command,
}

#[derive(argh::FromArgs)]
#[argh(subcommand)]
enum Command {
    Show(Show),
    Set(Set),
    Up(Up),
    Down(Down),
}

/// Show an interface's settings, its controller's state and error counters, and what its echoes prove.
#[derive(argh::FromArgs)]
#[argh(subcommand, name = "show", example = "{command_name} truck42/can0")]
struct Show {
    /// the bus
    #[argh(positional, arg_name = "IFACE")]
    bus: BusRef,
}

/// Change an interface's settings, all of them or none.
#[derive(argh::FromArgs)]
#[argh(
    subcommand,
    name = "set",
    example = "{command_name} truck42/can0 bitrate 500k fd on dbitrate 2M",
    note = "`canhub client configure --help` lists the words. A bitrate alone also brings the link up."
)]
struct Set {
    /// the bus
    #[argh(positional, arg_name = "IFACE")]
    bus: BusRef,
    /// settings and their values
    #[argh(positional, arg_name = "WORD")]
    words: Vec<String>,
}

/// Bring an interface up, or restart one that is bus-off.
#[derive(argh::FromArgs)]
#[argh(subcommand, name = "up", example = "{command_name} truck42/can0")]
struct Up {
    /// the bus
    #[argh(positional, arg_name = "IFACE")]
    bus: BusRef,
}

/// Take an interface down.
#[derive(argh::FromArgs)]
#[argh(subcommand, name = "down", example = "{command_name} truck42/can0")]
struct Down {
    /// the bus
    #[argh(positional, arg_name = "IFACE")]
    bus: BusRef,
}

impl Interface {
    pub(super) fn run(self, shell: &mut Shell) -> Outcome {
        let hub = &mut shell.hub;
        let done = match self.command {
            Command::Show(Show { bus }) => {
                let name = hub.resolve(bus)?;
                return print_info(&hub.show(&name)?, shell.json);
            }
            Command::Set(Set { bus, words }) => {
                let change: InterfaceSettings = words.join(" ").parse()?;
                let name = hub.resolve(bus)?;
                let is_alone =
                    change == InterfaceSettings { bitrate: change.bitrate, ..InterfaceSettings::default() };
                // That much every hub and agent can do.
                let Some(bitrate) = change.bitrate.and_then(NonZeroU32::new).filter(|_| is_alone) else {
                    return print_info(&hub.configure(&name, &change)?.into(), shell.json);
                };
                hub.set_bitrate(&name, bitrate)?;
                format!("{name} is up at {bitrate} bit/s")
            }
            Command::Up(Up { bus }) => {
                let name = hub.resolve(bus)?;
                hub.bring_up(&name)?;
                format!("{name} is up")
            }
            Command::Down(Down { bus }) => {
                let name = hub.resolve(bus)?;
                hub.take_down(&name)?;
                format!("{name} is down")
            }
        };
        shell.confirm(&done)
    }
}
