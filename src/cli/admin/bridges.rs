//! `canhub admin bridges`.

use super::Console;
use crate::can::Filter;
use crate::cli::Outcome;
use crate::client::{BusRef, Error};
use crate::wire::MAX_FILTERS;
use crate::wire::extension::{self, BridgeAdd, BridgeDelete, BridgeEntry, BridgeRule};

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
    /// copy only frames that pass one of these filters, at most 16
    #[argh(positional, arg_name = "ID[:MASK]")]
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
    pub(super) fn run(self, console: &mut Console) -> Outcome {
        if !console.hub.is_extended() {
            return Err("this hub is not canhub, and has none of its bridges".into());
        }
        match self.command {
            None => list(console),
            Some(Command::Add(Add { filters, .. })) if filters.len() > MAX_FILTERS => {
                Err(Error::TooManyFilters.into())
            }
            Some(Command::Add(Add { from, to, filters })) => {
                let (from, to) = (console.resolve(from)?, console.resolve(to)?);
                if from == to {
                    return Err("a bridge joins two different buses; every frame would be doubled".into());
                }
                let request = BridgeAdd { rule: BridgeRule::between(&from, &to).with_filters(&filters) };
                console.change(
                    &request,
                    &format!("bridged {from} to {to}"),
                    "the hub holds as many bridges as it can; delete some",
                )
            }
            Some(Command::Delete(Delete { from, to })) => {
                let (from, to) = (console.resolve(from)?, console.resolve(to)?);
                let refused =
                    format!("there is no bridge from {from} to {to}; `canhub admin bridges` lists them");
                let request = BridgeDelete { rule: BridgeRule::between(&from, &to) };
                console.change(&request, &format!("removed the bridge from {from} to {to}"), &refused)
            }
        }
    }
}

fn list(console: &mut Console) -> Outcome {
    let bridges: Vec<BridgeEntry> =
        console.hub.table(|offset| extension::Bridges { offset: offset.into(), reserved: [0; 2] })?;
    let rows = bridges.iter().map(|BridgeEntry { rule, active, forwarded, dropped, .. }| {
        let filters: Vec<String> = rule.filters().unwrap_or_default().iter().map(Filter::to_string).collect();
        [
            format!("{}/{}", rule.from_agent, rule.from_interface).into(),
            format!("{}/{}", rule.to_agent, rule.to_interface).into(),
            filters.join(",").into(),
            if *active != 0 { "active" } else { "waiting" }.into(),
            forwarded.get().into(),
            dropped.get().into(),
        ]
    });
    console.print(["from", "to", "filters", "state", "forwarded", "dropped"], rows)
}
