//! `canhub topic`.

use crate::cli::Outcome;

/// Not available yet.
#[derive(argh::FromArgs)]
#[argh(subcommand, name = "topic")]
pub(super) struct Topic {}

impl Topic {
    pub(super) fn run(self) -> Outcome {
        Err("`canhub topic` is not available yet".into())
    }
}
