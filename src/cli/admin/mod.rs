//! `canhub admin`.

mod access;
mod bridges;
mod groups;
mod interfaces;
mod peers;
mod pending;
mod transactions;

use serde_json::{Map, Value, json};

use super::table::print_table;
use super::{Outcome, print};
use crate::client::Endpoint;
use crate::client::admin::{self, Losses};

/// Inspect and steer the hub on this machine.
#[derive(argh::FromArgs)]
#[argh(
    subcommand,
    name = "admin",
    example = "{command_name} acl add '*' truck42/can0 rw",
    note = "A change is on the hub's disk, and in force, by the time that the command succeeds."
)]
pub(super) struct Admin {
    /// the hub's socket, as unix://PATH (default: $CANHUB_URL if that is one, then the local socket)
    #[argh(option, arg_name = "URL")]
    connect: Option<Endpoint>,
    /// print JSON instead of tables
    #[argh(switch)]
    json: bool,
    #[argh(subcommand)]
    command: Command,
}

#[derive(argh::FromArgs)]
#[argh(subcommand)]
enum Command {
    Status(Status),
    Peers(peers::Peers),
    Agents(peers::Agents),
    Clients(peers::Clients),
    Interfaces(interfaces::Interfaces),
    Interface(interfaces::Interface),
    Pins(access::Pins),
    Acl(access::Acl),
    Bridges(bridges::Bridges),
    Bridge(bridges::Bridge),
    Group(groups::Group),
    Pending(pending::Pending),
    Transactions(transactions::Transactions),
}

/// Show the hub's counters. With --json, also its drops by reason and its transactions.
#[derive(argh::FromArgs)]
#[argh(subcommand, name = "status", example = "{command_name}")]
struct Status {}

/// The connection, and how to show what it answers.
struct Shell {
    hub: admin::Admin,
    json: bool,
}

impl Admin {
    pub(super) fn run(self) -> Outcome {
        let shell = &mut Shell { hub: admin::Admin::connect(self.connect.as_ref())?, json: self.json };
        match self.command {
            Command::Status(_) => shell.status(),
            Command::Peers(command) => command.run(shell),
            Command::Agents(command) => command.run(shell),
            Command::Clients(command) => command.run(shell),
            Command::Interfaces(command) => command.run(shell),
            Command::Interface(command) => command.run(shell),
            Command::Pins(command) => command.run(shell),
            Command::Acl(command) => command.run(shell),
            Command::Bridges(command) => command.run(shell),
            Command::Bridge(command) => command.run(shell),
            Command::Group(command) => command.run(shell),
            Command::Pending(command) => command.run(shell),
            Command::Transactions(command) => command.run(shell),
        }
    }
}

impl Shell {
    fn status(&mut self) -> Outcome {
        let admin::Status {
            peers,
            agents,
            clients,
            interfaces,
            received,
            forwarded,
            dropped,
            unroutable,
            dropped_packets,
            transactions,
            ..
        } = self.hub.status()?;
        if !self.json {
            return print(&format!(
                "peers: {peers} (agents {agents}, clients {clients})\ninterfaces: {interfaces}\n\
                 frames: received {received}, forwarded {forwarded}, dropped {dropped}, unroutable {unroutable}"
            ));
        }
        let losses = self.hub.losses()?;
        let by_reason = |count: fn(&Losses) -> u64| -> Map<String, Value> {
            losses.iter().map(|row| (row.reason.name().into(), count(row).into())).collect()
        };
        let status = json!({
            "peers": peers, "agents": agents, "clients": clients, "interfaces": interfaces,
            "frames": {"received": received, "forwarded": forwarded, "dropped": dropped, "unroutable": unroutable},
            "packets_dropped_by_kernel": dropped_packets,
            "transactions": {
                "granted": transactions.granted, "done": transactions.done, "aborted": transactions.aborted,
                "refused": transactions.refused, "steps": transactions.steps,
            },
            "dropped_by_hub": by_reason(|row| row.by_hub),
            "lost_elsewhere": by_reason(|row| row.elsewhere),
        });
        print(&status.to_string())
    }

    fn print<const N: usize>(
        &self,
        headers: [&str; N],
        rows: impl IntoIterator<Item = [Value; N]>,
    ) -> Outcome {
        print_table(headers, rows, self.json)
    }

    fn confirm(&self, done: &str) -> Outcome {
        print(&if self.json { json!({"ok": true, "message": done}).to_string() } else { done.to_owned() })
    }
}

/// A cell that may be empty.
fn optional(value: Option<impl ToString>) -> Value {
    value.map(|value| value.to_string()).into()
}
