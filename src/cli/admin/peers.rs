//! `canhub admin peers`, `agents` and `clients`.

use serde_json::Value;

use super::{Console, cell};
use crate::cli::{Outcome, print};
use crate::net::Transport;
use crate::net::server::PeerId;
use crate::wire::admin::{self, AgentEntry, ClientEntry, PeerEntry};
use crate::wire::control::role;
use crate::wire::{Channel, Text, check_agent_name};

/// List every connection, or end one.
#[derive(argh::FromArgs)]
#[argh(subcommand, name = "peers", example = "{command_name} kick 0x0000002A")]
pub(super) struct Peers {
    #[argh(subcommand)]
    kick: Option<KickPeer>,
}

/// Disconnect a peer. It may connect again.
#[derive(argh::FromArgs)]
#[argh(subcommand, name = "kick", example = "{command_name} 0x0000002A")]
struct KickPeer {
    /// as the list shows it, or in decimal
    #[argh(positional, arg_name = "ID", from_str_fn(peer_id))]
    id: PeerId,
}

fn peer_id(text: &str) -> Result<PeerId, String> {
    let id = text
        .to_ascii_lowercase()
        .strip_prefix("0x")
        .map_or_else(|| text.parse(), |hex| u32::from_str_radix(hex, 16));
    id.map(|id| PeerId(id.into())).map_err(|_| "give a peer id as `canhub admin peers` shows it".to_owned())
}

fn id_cell(id: impl Into<u32>) -> Value {
    PeerId(id.into().into()).to_string().into()
}

impl Peers {
    pub(super) fn run(self, console: &mut Console) -> Outcome {
        if let Some(KickPeer { id }) = self.kick {
            let refused = format!("there is no peer {id}; `canhub admin peers` lists them");
            return console.change(
                &admin::KickPeer { id: id.short().into() },
                &format!("kicked {id}"),
                &refused,
            );
        }
        let peers: Vec<PeerEntry> =
            console.hub.table(|offset| admin::Peers { offset: offset.into(), reserved: [0; 2] })?;
        let rows = peers.iter().map(|peer| {
            let via = Transport::ALL.into_iter().find(|&transport| transport as u8 == peer.transport);
            let uptime = peer.uptime_seconds.get();
            [
                id_cell(peer.id),
                role::name(peer.role).unwrap_or("unknown").into(),
                via.map(Transport::scheme).into(),
                cell(&peer.name),
                cell(&peer.origin),
                if console.json { uptime.into() } else { format!("{uptime}s").into() },
                peer.forwarded.get().into(),
                peer.dropped.get().into(),
                cell(&peer.fingerprint),
            ]
        });
        console.print(
            ["peer-id", "role", "via", "name", "origin", "uptime", "forwarded", "dropped", "fingerprint"],
            rows,
        )
    }
}

/// List the connected agents, look at one, or disconnect one.
#[derive(argh::FromArgs)]
#[argh(subcommand, name = "agents", example = "{command_name} show truck42")]
pub(super) struct Agents {
    #[argh(subcommand)]
    command: Option<AgentCommand>,
}

#[derive(argh::FromArgs)]
#[argh(subcommand)]
enum AgentCommand {
    Show(Show),
    Kick(Kick),
}

/// Show an agent, its interfaces, and the clients that have them open.
#[derive(argh::FromArgs)]
#[argh(subcommand, name = "show", example = "{command_name} truck42")]
struct Show {
    /// the agent
    #[argh(positional, arg_name = "NAME")]
    name: String,
}

/// Disconnect an agent. It will connect again, unless its pin forbids that.
#[derive(argh::FromArgs)]
#[argh(subcommand, name = "kick", example = "{command_name} truck42")]
struct Kick {
    /// the agent
    #[argh(positional, arg_name = "NAME")]
    name: String,
}

fn no_agent(name: &str) -> String {
    format!("no agent {name} is connected; `canhub admin agents` lists those that are")
}

impl Agents {
    pub(super) fn run(self, console: &mut Console) -> Outcome {
        let name = match &self.command {
            None => "",
            Some(AgentCommand::Show(Show { name })) => check_agent_name(name)?,
            Some(AgentCommand::Kick(Kick { name })) => {
                let request = admin::Kick { agent: Text::new(check_agent_name(name)?) };
                return console.change(&request, &format!("kicked {name}"), &no_agent(name));
            }
        };
        let request =
            |offset: u16| admin::Agents { offset: offset.into(), reserved: [0; 2], agent: Text::new(name) };
        let agents: Vec<AgentEntry> = console.hub.table(request)?;
        if agents.is_empty() && !name.is_empty() {
            return Err(no_agent(name).into());
        }
        let rows = agents.iter().map(|agent| {
            [id_cell(agent.id), cell(&agent.agent), agent.interfaces.into(), cell(&agent.fingerprint)]
        });
        console.print(["peer-id", "name", "interfaces", "fingerprint"], rows)?;
        // JSON stays one document; `interfaces` and `clients` give the rest.
        if name.is_empty() || console.json {
            return Ok(());
        }
        print("")?;
        super::interfaces::print_interfaces(console, Some(name))?;
        print("")?;
        print_clients(console, name)
    }
}

/// List the clients' open channels.
#[derive(argh::FromArgs)]
#[argh(subcommand, name = "clients", example = "{command_name}")]
pub(super) struct Clients {}

impl Clients {
    pub(super) fn run(self, console: &mut Console) -> Outcome {
        print_clients(console, "")
    }
}

/// An empty `agent` means all.
fn print_clients(console: &mut Console, agent: &str) -> Outcome {
    let request =
        |offset: u16| admin::Clients { offset: offset.into(), reserved: [0; 2], agent: Text::new(agent) };
    let channels: Vec<ClientEntry> = console.hub.table(request)?;
    let rows = channels.iter().map(|row| {
        let if_open = |number: u32| Value::from((row.channel != Channel::NONE).then_some(number));
        [
            id_cell(row.id),
            if_open(row.channel.0.into()),
            if_open(row.interface_id.get()),
            cell(&row.agent),
            cell(&row.interface),
            row.forwarded.get().into(),
            row.dropped.get().into(),
        ]
    });
    console.print(["peer-id", "channel", "interface-id", "agent", "interface", "forwarded", "dropped"], rows)
}
