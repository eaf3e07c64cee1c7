//! `canhub sim`.

use crate::cli::Outcome;

/// Not available yet.
#[derive(argh::FromArgs)]
#[argh(subcommand, name = "sim")]
pub(super) struct Sim {}

impl Sim {
    pub(super) fn run(self) -> Outcome {
        Err("`canhub sim` is not available yet".into())
    }
}
