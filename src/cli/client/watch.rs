//! `canhub client watch`.

use super::Context;
use crate::cli::Outcome;

/// Not available yet.
#[derive(argh::FromArgs)]
#[argh(subcommand, name = "watch")]
pub(super) struct Watch {}

impl Watch {
    pub(super) fn run(self, _: Context) -> Outcome {
        Err("`canhub client watch` is not available yet".into())
    }
}
