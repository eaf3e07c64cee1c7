//! `canhub admin peers`, `agents` and `clients`.

use super::{Shell, optional};
use crate::cli::{Outcome, print};
use crate::client::admin::{Agent, PeerId, Role, Transport};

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
    #[argh(positional, arg_name = "ID")]
    id: PeerId,
}

impl Peers {
    pub(super) fn run(self, shell: &mut Shell) -> Outcome {
        if let Some(KickPeer { id }) = self.kick {
            shell.hub.kick_peer(id)?;
            return shell.confirm(&format!("kicked {id}"));
        }
        let rows = shell.hub.peers()?.into_iter().map(|peer| {
            let uptime = peer.uptime.as_secs();
            [
                peer.id.to_string().into(),
                peer.role.map_or("unknown", Role::name).into(),
                peer.transport.map(Transport::scheme).into(),
                peer.name.into(),
                peer.origin.into(),
                if shell.json { uptime.into() } else { format!("{uptime}s").into() },
                peer.forwarded.into(),
                peer.dropped.into(),
                optional(peer.fingerprint),
            ]
        });
        shell.print(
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

impl Agents {
    pub(super) fn run(self, shell: &mut Shell) -> Outcome {
        match self.command {
            None => {
                let agents = shell.hub.agents()?;
                print_agents(shell, agents)
            }
            Some(AgentCommand::Show(Show { name })) => show_agent(shell, &name),
            Some(AgentCommand::Kick(Kick { name })) => {
                shell.hub.kick_agent(&name)?;
                shell.confirm(&format!("kicked {name}"))
            }
        }
    }
}

fn print_agents(shell: &Shell, agents: Vec<Agent>) -> Outcome {
    let rows = agents.into_iter().map(|Agent { id, name, interfaces, fingerprint, link }| {
        let [bytes_in, bytes_out] =
            [link.map(|link| link.bytes_in), link.map(|link| link.bytes_out)].map(Into::into);
        let round_trip = link.map(|link| link.round_trip.as_micros() as u64).into();
        [
            id.to_string().into(),
            name.into(),
            interfaces.into(),
            optional(fingerprint),
            bytes_in,
            bytes_out,
            round_trip,
        ]
    });
    // Scripts read the table's columns, so only JSON has more.
    if shell.json {
        return shell.print(
            ["peer-id", "name", "interfaces", "fingerprint", "bytes-in", "bytes-out", "round-trip-us"],
            rows,
        );
    }
    shell.print(
        ["peer-id", "name", "interfaces", "fingerprint"],
        rows.map(|[id, name, count, key, ..]| [id, name, count, key]),
    )
}

fn show_agent(shell: &mut Shell, name: &str) -> Outcome {
    let agent = shell.hub.agent(name)?;
    print_agents(shell, vec![agent])?;
    // JSON stays one document; `interfaces` and `clients` give the rest.
    if shell.json {
        return Ok(());
    }
    print("")?;
    super::interfaces::print_interfaces(shell, Some(name))?;
    print("")?;
    print_clients(shell, Some(name))
}

/// List the clients' open channels.
#[derive(argh::FromArgs)]
#[argh(subcommand, name = "clients", example = "{command_name}")]
pub(super) struct Clients {}

impl Clients {
    pub(super) fn run(self, shell: &mut Shell) -> Outcome {
        print_clients(shell, None)
    }
}

fn print_clients(shell: &mut Shell, agent: Option<&str>) -> Outcome {
    let rows = shell.hub.client_channels(agent)?.into_iter().map(|row| {
        [
            row.client.to_string().into(),
            row.channel.into(),
            row.interface_id.map(|id| id.0).into(),
            row.agent.into(),
            row.interface.into(),
            row.forwarded.into(),
            row.dropped.into(),
        ]
    });
    shell.print(["peer-id", "channel", "interface-id", "agent", "interface", "forwarded", "dropped"], rows)
}
