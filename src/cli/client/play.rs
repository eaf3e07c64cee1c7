//! `canhub client play`.

use super::Context;
use crate::cli::Outcome;

/// Not available yet.
#[derive(argh::FromArgs)]
#[argh(subcommand, name = "play")]
pub(super) struct Play {}

impl Play {
    pub(super) fn run(self, _: Context) -> Outcome {
        Err("`canhub client play` is not available yet".into())
    }
}
