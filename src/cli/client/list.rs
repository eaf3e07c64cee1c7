//! `canhub client list`.

use super::Context;
use crate::cli::Outcome;
use crate::cli::table::print_table;
use crate::client::{Interface, Session, list_each_hub, merge_lists};

/// List the buses that the hub's agents offer.
#[derive(argh::FromArgs)]
#[argh(
    subcommand,
    name = "list",
    example = "{command_name}",
    note = "With several hubs it lists the buses of all. Only those of the first that answers have a number; the others show 0."
)]
pub(super) struct List {
    /// print JSON instead of a table
    #[argh(switch)]
    json: bool,
}

impl List {
    pub(super) fn run(self, context: Context) -> Outcome {
        let row =
            |Interface { id, name }: Interface| [id.0.into(), name.agent().into(), name.interface().into()];
        let buses = merge_lists(list_each_hub(&Session::new(context.options)?)?)?;
        print_table(["id", "agent", "interface"], buses.into_iter().map(row), self.json)
    }
}
