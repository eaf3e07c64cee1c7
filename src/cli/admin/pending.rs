//! `canhub admin pending`.

use serde_json::Value;

use super::Shell;
use crate::cli::{Outcome, print};
use crate::client::admin;

/// List the keys that the hub has turned away, with the command that would admit each.
#[derive(argh::FromArgs)]
#[argh(
    subcommand,
    name = "pending",
    example = "{command_name}",
    note = "Anybody can appear here under any name. Compare a fingerprint with its owner's --show-identity first."
)]
pub(super) struct Pending {}

impl Pending {
    pub(super) fn run(self, shell: &mut Shell) -> Outcome {
        let pending = shell.hub.pending()?;
        let row = |key: &admin::Pending| -> [Value; 8] {
            let seconds = key.last_seen.as_secs();
            [
                key.role.name().into(),
                key.name.clone().into(),
                key.origin.clone().into(),
                key.reason.to_string().into(),
                key.attempts.into(),
                if shell.json { seconds.into() } else { format!("{seconds}s").into() },
                key.fingerprint.to_string().into(),
                key.command().into(),
            ]
        };
        let headers = ["role", "name", "origin", "reason", "attempts", "last-seen", "fingerprint", "command"];
        if shell.json {
            return shell.print(headers, pending.iter().map(row));
        }
        // A command holds spaces, so it cannot be a column.
        let [columns @ .., _] = headers;
        shell.print(columns, pending.iter().map(row).map(|[cells @ .., _]| cells))?;
        if !pending.is_empty() {
            print("\nTo admit them:")?;
        }
        pending.iter().try_for_each(|key| print(&format!("  {}", key.command())))
    }
}
