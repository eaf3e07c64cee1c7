//! `canhub admin`.

mod access;
mod bridges;
mod interfaces;
mod peers;

use std::error::Error;

use serde_json::{Map, Value, json};

use super::table::print_table;
use super::{Outcome, print};
use crate::client::admin::Admin as Connection;
use crate::client::{BusName, BusRef, InterfaceId, LossReason};
use crate::net::{Address, Endpoint, Transport, places};
use crate::wire::admin::{InterfaceEntry, Interfaces, PlainReply};
use crate::wire::extension::{DropEntry, Drops};
use crate::wire::{Message, Text};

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
}

/// Show the hub's counters. With --json, also its drops by reason.
#[derive(argh::FromArgs)]
#[argh(subcommand, name = "status", example = "{command_name}")]
struct Status {}

/// The connection, and how to show what it answers.
struct Console {
    hub: Connection,
    json: bool,
}

impl Admin {
    pub(super) fn run(self) -> Outcome {
        let endpoints = Endpoint::given_or_from_environment(self.connect.as_slice())?;
        let paths = match endpoints.first() {
            Some(Endpoint { address: Address::Path(path), transport: Transport::Unix }) => vec![path.clone()],
            Some(_) if self.connect.is_some() => {
                return Err(
                    "a hub is administered only on its own machine; give --connect unix://PATH, or none"
                        .into(),
                );
            }
            _ => places::local_sockets(),
        };
        let console = &mut Console { hub: Connection::connect(&paths)?, json: self.json };
        match self.command {
            Command::Status(_) => console.status(),
            Command::Peers(command) => command.run(console),
            Command::Agents(command) => command.run(console),
            Command::Clients(command) => command.run(console),
            Command::Interfaces(command) => command.run(console),
            Command::Interface(command) => command.run(console),
            Command::Pins(command) => command.run(console),
            Command::Acl(command) => command.run(console),
            Command::Bridges(command) => command.run(console),
        }
    }
}

impl Console {
    fn status(&mut self) -> Outcome {
        let status = self.hub.status()?;
        let [peers, agents, clients, interfaces] =
            [status.peers, status.agents, status.clients, status.interfaces].map(u16::from);
        let [received, forwarded, dropped, unroutable] =
            [status.received, status.forwarded, status.dropped, status.unroutable].map(u64::from);
        if !self.json {
            return print(&format!(
                "peers: {peers} (agents {agents}, clients {clients})\ninterfaces: {interfaces}\n\
                 frames: received {received}, forwarded {forwarded}, dropped {dropped}, unroutable {unroutable}"
            ));
        }
        let drops: Vec<DropEntry> = match self.hub.is_extended() {
            true => self.hub.table(|offset| Drops { offset: offset.into(), reserved: [0; 2] })?,
            false => Vec::new(),
        };
        let by_reason = |count: fn(&DropEntry) -> u64| -> Map<String, Value> {
            drops
                .iter()
                .filter_map(|row| Some((LossReason::from_code(row.reason)?.name().into(), count(row).into())))
                .collect()
        };
        let status = json!({
            "peers": peers, "agents": agents, "clients": clients, "interfaces": interfaces,
            "frames": {"received": received, "forwarded": forwarded, "dropped": dropped, "unroutable": unroutable},
            "dropped_by_hub": by_reason(|row| row.dropped.get()),
            "lost_elsewhere": by_reason(|row| row.reported.get()),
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

    /// Sends a change, and says `done` or fails with `refused`.
    fn change(&mut self, request: &impl Message, done: &str, refused: &str) -> Outcome {
        match self.hub.command(request)? {
            PlainReply::OK => self.confirm(done),
            PlainReply::REFUSED => Err(refused.into()),
            _ => Err("the hub could not store the change, and has not made it; see its log".into()),
        }
    }

    fn confirm(&self, done: &str) -> Outcome {
        print(&if self.json { json!({"ok": true, "message": done}).to_string() } else { done.to_owned() })
    }

    fn interfaces(&mut self) -> Result<Vec<InterfaceEntry>, Box<dyn Error>> {
        Ok(self.hub.table(|offset| Interfaces { offset: offset.into(), reserved: [0; 2] })?)
    }

    /// The name of a bus. Only one that is given by its number has to be there.
    fn resolve(&mut self, bus: BusRef) -> Result<BusName, Box<dyn Error>> {
        let id = match bus {
            BusRef::Name(name) => return Ok(name),
            BusRef::Id(id) => id,
        };
        let found =
            self.interfaces()?.into_iter().map(|row| row.common).find(|row| InterfaceId(row.id.get()) == id);
        let name = found.and_then(|row| BusName::from_fields(&row.agent, &row.interface));
        Ok(name.ok_or(format!("there is no interface {id}; `canhub admin interfaces` lists them"))?)
    }
}

/// A field of a reply, as a cell that is safe to print.
fn cell<const N: usize>(text: &Text<N>) -> Value {
    text.to_string().into()
}
