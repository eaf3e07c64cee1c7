//! `canhub admin group`.

use serde_json::{Value, json};

use super::Shell;
use super::bridges::{ids, warn_if_unpinned};
use crate::can::Filter;
use crate::cli::{Outcome, print};
use crate::client::BusRef;
use crate::client::admin::{self, Direction};

/// List the groups, which join several buses as if they were one, or change them.
#[derive(argh::FromArgs)]
#[argh(
    subcommand,
    name = "group",
    example = "{command_name} add lab\n{command_name} join lab rig/can0",
    note = "A group is also the bus group/NAME, which clients open under the grants for that name."
)]
pub(super) struct Group {
    #[argh(subcommand)]
    command: Option<Command>,
}

#[derive(argh::FromArgs)]
#[argh(subcommand)]
enum Command {
    Add(Add),
    Delete(Delete),
    Join(Join),
    Leave(Leave),
}

/// Add a group, or replace its filters.
#[derive(argh::FromArgs)]
#[argh(subcommand, name = "add", example = "{command_name} lab 100:700")]
struct Add {
    /// its name: 1 to 15 letters, digits, dots, underscores or hyphens
    #[argh(positional, arg_name = "NAME")]
    name: String,
    /// carry only the members' frames that pass one of these filters, at most 16
    #[argh(positional, arg_name = "ID[:MASK]")]
    filters: Vec<Filter>,
}

/// Remove a group.
#[derive(argh::FromArgs)]
#[argh(subcommand, name = "delete", example = "{command_name} lab")]
struct Delete {
    /// the group
    #[argh(positional, arg_name = "NAME")]
    name: String,
}

/// Add a bus to a group, or replace its direction and filters.
#[derive(argh::FromArgs)]
#[argh(
    subcommand,
    name = "join",
    example = "{command_name} lab rig/can0\n{command_name} lab truck42/can0 sends 100:700"
)]
struct Join {
    /// the group
    #[argh(positional, arg_name = "NAME")]
    name: String,
    /// the bus
    #[argh(positional, arg_name = "IFACE")]
    bus: BusRef,
    /// the word `sends` or `receives` for one direction only, then up to 8 filters ID[:MASK] on what the bus sends
    #[argh(positional, arg_name = "WORD")]
    words: Vec<String>,
}

/// Take a bus out of a group.
#[derive(argh::FromArgs)]
#[argh(subcommand, name = "leave", example = "{command_name} lab rig/can0")]
struct Leave {
    /// the group
    #[argh(positional, arg_name = "NAME")]
    name: String,
    /// the bus
    #[argh(positional, arg_name = "IFACE")]
    bus: BusRef,
}

impl Group {
    pub(super) fn run(self, shell: &mut Shell) -> Outcome {
        match self.command {
            None if shell.json => {
                print(&shell.hub.groups()?.iter().map(as_json).collect::<Value>().to_string())
            }
            None => shell.hub.groups()?.iter().try_for_each(print_group),
            Some(Command::Add(Add { name, filters })) => {
                shell.hub.set_group(&name, &filters)?;
                shell.confirm(&format!("added the group {name}"))
            }
            Some(Command::Delete(Delete { name })) => {
                shell.hub.delete_group(&name)?;
                shell.confirm(&format!("removed the group {name}"))
            }
            Some(Command::Join(join)) => join.run(shell),
            Some(Command::Leave(Leave { name, bus })) => {
                let bus = shell.hub.resolve(bus)?;
                shell.hub.leave_group(&name, &bus)?;
                shell.confirm(&format!("{bus} has left {name}"))
            }
        }
    }
}

impl Join {
    fn run(self, shell: &mut Shell) -> Outcome {
        let direction: Option<Direction> = self.words.first().and_then(|word| word.parse().ok());
        let filter = |word: &String| {
            word.parse().map_err(|error| format!("{word} is not sends, receives or a filter: {error}"))
        };
        let filters = self
            .words
            .iter()
            .skip(direction.iter().count())
            .map(filter)
            .collect::<Result<Vec<Filter>, _>>()?;
        let (bus, direction) = (shell.hub.resolve(self.bus)?, direction.unwrap_or(Direction::Both));
        shell.hub.join_group(&self.name, &bus, direction, &filters)?;
        if direction != Direction::Receives {
            warn_if_unpinned(shell, &bus, &format!("the group {}", self.name))?;
        }
        shell.confirm(&format!("{bus} has joined {}", self.name))
    }
}

fn print_group(group: &admin::Group) -> Outcome {
    print(&format!(
        "{} forwarded {} dropped {} ids {}",
        group.name,
        group.forwarded,
        group.dropped,
        ids(&group.filters)
    ))?;
    group.members.iter().try_for_each(|member| {
        let state = if member.is_online { "online" } else { "offline" };
        print(&format!("  {} {state} {} ids {}", member.bus, member.direction, ids(&member.filters)))
    })
}

fn as_json(group: &admin::Group) -> Value {
    let filters = |filters: &[Filter]| filters.iter().map(Filter::to_string).collect::<Value>();
    let member = |member: &admin::Member| {
        json!({
            "bus": member.bus.to_string(), "online": member.is_online,
            "direction": member.direction.to_string(), "filters": filters(&member.filters),
        })
    };
    json!({
        "name": group.name, "filters": filters(&group.filters), "forwarded": group.forwarded, "dropped": group.dropped,
        "members": group.members.iter().map(member).collect::<Value>(),
    })
}
