//! `canhub client attach`.

use super::Context;
use crate::cli::Outcome;

/// Not available yet.
#[derive(argh::FromArgs)]
#[argh(subcommand, name = "attach")]
pub(super) struct Attach {}

impl Attach {
    pub(super) fn run(self, _: Context) -> Outcome {
        Err("`canhub client attach` is not available yet".into())
    }
}
