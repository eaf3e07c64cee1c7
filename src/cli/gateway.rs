//! `canhub gateway`.

use crate::cli::Outcome;

/// Not available yet.
#[derive(argh::FromArgs)]
#[argh(subcommand, name = "gateway")]
pub(super) struct Gateway {}

impl Gateway {
    pub(super) fn run(self) -> Outcome {
        Err("`canhub gateway` is not available yet".into())
    }
}
