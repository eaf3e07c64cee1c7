//! `canhub admin interfaces` and `interface`.

use super::{Console, cell};
use crate::cli::Outcome;
use crate::client::BusRef;
use crate::wire::Text;
use crate::wire::admin::{Configure, InterfaceEntry, PlainReply};
use crate::wire::control::Ifconfig;

/// List the buses, with their traffic.
#[derive(argh::FromArgs)]
#[argh(subcommand, name = "interfaces", example = "{command_name}")]
pub(super) struct Interfaces {}

impl Interfaces {
    pub(super) fn run(self, console: &mut Console) -> Outcome {
        print_interfaces(console, None)
    }
}

pub(super) fn print_interfaces(console: &mut Console, agent: Option<&str>) -> Outcome {
    let chosen =
        console.interfaces()?.into_iter().filter(|row| agent.is_none() || row.common.agent.get() == agent);
    let rows = chosen.map(|InterfaceEntry { common: row, tx_dropped }| {
        [
            row.id.get().into(),
            cell(&row.agent),
            cell(&row.interface),
            row.subscribers.into(),
            row.frames.get().into(),
            tx_dropped.get().into(),
        ]
    });
    console.print(["id", "agent", "interface", "subscribers", "frames", "tx-dropped"], rows)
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
    pub(super) fn run(self, console: &mut Console) -> Outcome {
        let (bus, operation, bitrate, result) = match self.command {
            Command::Set(Set { setting, .. }) if setting != "bitrate" => {
                return Err(
                    "only the bitrate can be set, as in `interface set truck42/can0 bitrate 250000`".into()
                );
            }
            Command::Set(Set { bus, bitrate, .. }) => {
                (bus, Ifconfig::SET_BITRATE, bitrate.get(), format!("up at {bitrate} bit/s"))
            }
            Command::Up(Up { bus }) => (bus, Ifconfig::UP, 0, "up".to_owned()),
            Command::Down(Down { bus }) => (bus, Ifconfig::DOWN, 0, "down".to_owned()),
        };
        let name = console.resolve(bus)?;
        let (agent, interface) = (Text::new(name.agent()), Text::new(name.interface()));
        let failure = match console.hub.command(&Configure {
            agent,
            interface,
            operation,
            reserved: [0; 3],
            bitrate: bitrate.into(),
        })? {
            PlainReply::OK => return console.confirm(&format!("{name} is {result}")),
            PlainReply::REFUSED => format!("unknown interface {name}; `canhub admin interfaces` lists them"),
            PlainReply::AGENT_UNREACHABLE => format!(
                "agent unreachable: {} did not answer, and may or may not have made the change",
                name.agent()
            ),
            _ => format!("apply failed on {name}; the agent's log has the kernel's reason"),
        };
        Err(failure.into())
    }
}
