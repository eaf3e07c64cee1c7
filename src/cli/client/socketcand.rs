//! `canhub client socketcand`.

use super::Context;
use crate::cli::Outcome;

/// Not available yet.
#[derive(argh::FromArgs)]
#[argh(subcommand, name = "socketcand")]
pub(super) struct Socketcand {}

impl Socketcand {
    pub(super) fn run(self, _: Context) -> Outcome {
        Err("`canhub client socketcand` is not available yet".into())
    }
}
