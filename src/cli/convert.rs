//! `canhub convert`.

use crate::cli::Outcome;

/// Not available yet.
#[derive(argh::FromArgs)]
#[argh(subcommand, name = "convert")]
pub(super) struct Convert {}

impl Convert {
    pub(super) fn run(self) -> Outcome {
        Err("`canhub convert` is not available yet".into())
    }
}
