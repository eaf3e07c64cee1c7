//! `canhub nocan`.

use crate::cli::Outcome;

/// Not available yet.
#[derive(argh::FromArgs)]
#[argh(subcommand, name = "nocan")]
pub(super) struct Nocan {}

impl Nocan {
    pub(super) fn run(self) -> Outcome {
        Err("`canhub nocan` is not available yet".into())
    }
}
