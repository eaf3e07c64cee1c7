//! `canhub client cannelloni`.

use super::Context;
use crate::cli::Outcome;

/// Not available yet.
#[derive(argh::FromArgs)]
#[argh(subcommand, name = "cannelloni")]
pub(super) struct Cannelloni {}

impl Cannelloni {
    pub(super) fn run(self, _: Context) -> Outcome {
        Err("`canhub client cannelloni` is not available yet".into())
    }
}
