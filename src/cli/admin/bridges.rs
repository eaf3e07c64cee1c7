//! `canhub admin bridges`.

use super::Shell;
use crate::can::Filter;
use crate::cli::{Outcome, complain};
use crate::client::{BusName, BusRef, admin};
use crate::hub::policy::unpinned_source;

/// List the rules that copy one bus's frames to another, or change them.
#[derive(argh::FromArgs)]
#[argh(
    subcommand,
    name = "bridges",
    example = "{command_name} add rig/can0 lab/can0 100:700",
    note = "A bridge goes one way, waits for its buses by name, and never carries a frame that has crossed one."
)]
pub(super) struct Bridges {
    #[argh(subcommand)]
    command: Option<Command>,
}

/// The same as `bridges`, with the columns of upstream can-hub.
#[derive(argh::FromArgs)]
#[argh(subcommand, name = "bridge", example = "{command_name}")]
pub(super) struct Bridge {
    #[argh(subcommand)]
    command: Option<Command>,
}

#[derive(argh::FromArgs)]
#[argh(subcommand)]
enum Command {
    Add(Add),
    Delete(Delete),
}

/// Add a bridge, or replace its filters.
#[derive(argh::FromArgs)]
#[argh(subcommand, name = "add", example = "{command_name} rig/can0 lab/can0 100:700")]
struct Add {
    /// the bus to read
    #[argh(positional, arg_name = "FROM")]
    from: BusRef,
    /// the bus to write
    #[argh(positional, arg_name = "TO")]
    to: BusRef,
    /// copy only frames that pass one of these filters, at most 16: ID, ID:MASK, or ID~MASK for the others
    #[argh(positional, arg_name = "FILTER")]
    filters: Vec<Filter>,
}

/// Remove a bridge.
#[derive(argh::FromArgs)]
#[argh(subcommand, name = "delete", example = "{command_name} rig/can0 lab/can0")]
struct Delete {
    /// the bus that it reads
    #[argh(positional, arg_name = "FROM")]
    from: BusRef,
    /// the bus that it writes
    #[argh(positional, arg_name = "TO")]
    to: BusRef,
}

impl Bridges {
    pub(super) fn run(self, shell: &mut Shell) -> Outcome {
        match self.command {
            None => list(shell),
            Some(Command::Add(Add { from, to, filters })) => {
                let (from, to) = (shell.hub.resolve(from)?, shell.hub.resolve(to)?);
                shell.hub.add_bridge(&from, &to, &filters)?;
                warn_if_unpinned(shell, &from, &to)?;
                shell.confirm(&format!("bridged {from} to {to}"))
            }
            Some(Command::Delete(Delete { from, to })) => {
                let (from, to) = (shell.hub.resolve(from)?, shell.hub.resolve(to)?);
                shell.hub.delete_bridge(&from, &to)?;
                shell.confirm(&format!("removed the bridge from {from} to {to}"))
            }
        }
    }
}

fn list(shell: &mut Shell) -> Outcome {
    let rows = shell.hub.bridges()?.into_iter().map(|bridge| {
        let filters: Vec<String> = bridge.filters.iter().map(Filter::to_string).collect();
        [
            bridge.from.to_string().into(),
            bridge.to.to_string().into(),
            filters.join(",").into(),
            state(&bridge).into(),
            bridge.forwarded.into(),
            bridge.dropped.into(),
        ]
    });
    shell.print(["from", "to", "filters", "state", "forwarded", "dropped"], rows)
}

impl Bridge {
    pub(super) fn run(self, shell: &mut Shell) -> Outcome {
        if self.command.is_some() {
            return Bridges { command: self.command }.run(shell);
        }
        let rows = shell.hub.bridges()?.into_iter().map(|bridge| {
            let (from, to) = (bridge.from.to_string().into(), bridge.to.to_string().into());
            [
                from,
                to,
                state(&bridge).into(),
                bridge.forwarded.into(),
                bridge.dropped.into(),
                ids(&bridge.filters).into(),
            ]
        });
        shell.print(["source", "destination", "state", "forwarded", "dropped", "ids"], rows)
    }
}

fn state(bridge: &admin::Bridge) -> &'static str {
    if bridge.is_active { "active" } else { "waiting" }
}

pub(super) fn ids(filters: &[Filter]) -> String {
    if filters.is_empty() {
        "all".to_owned()
    } else {
        filters.iter().map(Filter::to_string).collect::<Vec<_>>().join(",")
    }
}

pub(super) fn warn_if_unpinned(
    shell: &mut Shell,
    source: &BusName,
    target: &impl std::fmt::Display,
) -> Outcome {
    if !shell.hub.pins()?.iter().any(|pin| pin.agent == source.agent()) {
        complain(&format!("warning: {}", unpinned_source(source.agent(), target)));
    }
    Ok(())
}
