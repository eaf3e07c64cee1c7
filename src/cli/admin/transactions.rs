//! `canhub admin transactions`.

use std::time::Duration;

use super::{Shell, optional};
use crate::cli::Outcome;

/// List the transactions and ISO-TP sockets that run at the buses.
#[derive(argh::FromArgs)]
#[argh(
    subcommand,
    name = "transactions",
    example = "{command_name}",
    note = "To stop one, disconnect its client with `canhub admin peers kick`, or take its write grant away."
)]
pub(super) struct Transactions {}

impl Transactions {
    pub(super) fn run(self, shell: &mut Shell) -> Outcome {
        let millis = |span: Duration| span.as_millis() as u64;
        let rows = shell.hub.transactions()?.into_iter().map(|row| {
            let kind = match (row.is_socket, row.is_exclusive) {
                (true, _) => "isotp",
                (false, true) => "exclusive",
                (false, false) => "shared",
            };
            [
                row.bus.to_string().into(),
                optional(row.client),
                kind.into(),
                if row.is_active { "active" } else { "pending" }.into(),
                row.completed_steps.into(),
                row.bytes_in_flight.into(),
                millis(row.age).into(),
                row.since_progress.map(millis).into(),
            ]
        });
        shell.print(
            ["bus", "peer-id", "kind", "state", "steps", "bytes-in-flight", "age-ms", "quiet-ms"],
            rows,
        )
    }
}
