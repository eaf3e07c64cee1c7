//! `canhub admin interfaces` and `interface`.

use super::Shell;
use crate::cli::Outcome;
use crate::client::BusRef;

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

/// Change a SocketCAN interface on its agent, which needs CAP_NET_ADMIN for that.
#[derive(argh::FromArgs)]
#[argh(subcommand, name = "interface", example = "{command_name} set truck42/can0 bitrate 250000")]
pub(super) struct Interface {
    #[argh(subcommand)]
    command: Command,
}

#[derive(argh::FromArgs)]
#[argh(subcommand)]
enum Command {
    Set(Set),
    Up(Up),
    Down(Down),
}

/// Take an interface down, set its bitrate, and bring it up.
#[derive(argh::FromArgs)]
#[argh(subcommand, name = "set", example = "{command_name} truck42/can0 bitrate 250000")]
struct Set {
    /// the bus
    #[argh(positional, arg_name = "IFACE")]
    bus: BusRef,
    /// the word `bitrate`
    #[argh(positional, arg_name = "bitrate")]
    setting: String,
    /// in bit/s
    #[argh(positional, arg_name = "BPS")]
    bitrate: std::num::NonZeroU32,
}

/// Bring an interface up.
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
            Command::Set(Set { setting, .. }) if setting != "bitrate" => {
                return Err(
                    "only the bitrate can be set, as in `interface set truck42/can0 bitrate 250000`".into()
                );
            }
            Command::Set(Set { bus, bitrate, .. }) => {
                let name = hub.resolve(bus)?;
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
