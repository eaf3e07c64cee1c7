//! `canhub client list`.

use super::Context;
use crate::cli::Outcome;
use crate::cli::table::print_table;
use crate::client::{Client, Interface};

/// List the buses that the hub's agents offer.
#[derive(argh::FromArgs)]
#[argh(subcommand, name = "list", example = "{command_name}")]
pub(super) struct List {
    /// print JSON instead of a table
    #[argh(switch)]
    json: bool,
}

impl List {
    pub(super) fn run(self, context: Context) -> Outcome {
        let row =
            |Interface { id, name }: Interface| [id.0.into(), name.agent().into(), name.interface().into()];
        print_table(
            ["id", "agent", "interface"],
            Client::connect(context.options)?.list()?.into_iter().map(row),
            self.json,
        )
    }
}
