//! The last release beside this one.
//!
//! The ignored tests run the release itself, which `scripts/compat.sh` builds. The others read `saved`, which
//! holds what it wrote when `scripts/compat.sh --save` was run.

mod flags;
mod mixes;
#[cfg(feature = "full")]
mod state;

use std::path::PathBuf;
use std::process::Command;

use crate::harness::{canhub, project_path, with_program};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Version {
    Old,
    New,
}

impl Version {
    const BOTH: [Self; 2] = [Self::Old, Self::New];

    fn program(self) -> PathBuf {
        match self {
            Self::Old => release().join("canhub"),
            Self::New => env!("CARGO_BIN_EXE_canhub").into(),
        }
    }

    /// `command`, which the harness made, for this version's program.
    fn of(self, command: Command) -> Command {
        with_program(&self.program(), &command)
    }

    fn canhub(self, arguments: &[&str]) -> Command {
        self.of(canhub(arguments))
    }
}

/// The folder with the release's `canhub`, and the `etc` of its package.
fn release() -> PathBuf {
    std::env::var_os("CANHUB_RELEASE").expect("run these tests with scripts/compat.sh").into()
}

fn saved(name: &str) -> PathBuf {
    project_path("tests/suite/compat/saved").join(name)
}

fn is_saving() -> bool {
    std::env::var_os("CANHUB_SAVE").is_some()
}

#[cfg(feature = "full")]
fn read(path: impl AsRef<std::path::Path>) -> String {
    std::fs::read_to_string(&path).unwrap_or_else(|error| panic!("{}: {error}", path.as_ref().display()))
}
