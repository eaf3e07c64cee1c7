//! The options and checks that `convert`, `play` and a `replay:` bus have in common.

use std::path::Path;
use std::sync::Arc;

use super::{Error, Record};
use crate::base::Printable;

/// Bad lines beyond this many are only counted.
const MAX_REPORTED_LINES: u64 = 20;
/// How many interfaces are remembered, to be named in a message.
const MAX_NAMES: usize = 16;
const ANY: &str = "any";

/// What the user wants of a log.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub(crate) struct Choice {
    /// One interface, or `any`.
    pub interface: Option<String>,
    pub skips_bad_lines: bool,
    pub spelling: Spelling,
}

/// How the user writes a `Choice`, so that a remedy can be typed as it stands.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(crate) enum Spelling {
    #[default]
    Flags,
    /// After the file of a `replay:` bus.
    Suffixes,
}

impl Spelling {
    fn interface(self, name: &str) -> String {
        match self {
            Self::Flags => format!("--interface {name}"),
            Self::Suffixes => format!("replay:FILE,interface={name}"),
        }
    }

    pub(crate) fn skip_bad_lines(self) -> &'static str {
        match self {
            Self::Flags => "--skip-bad-lines",
            Self::Suffixes => "replay:FILE,skip-bad-lines",
        }
    }
}

/// Why a log is not used, or not used further.
#[derive(Debug, thiserror::Error)]
pub(crate) enum Refusal {
    #[error(transparent)]
    Log(#[from] Error),
    #[error("{0}")]
    Check(String),
}

/// Applies a `Choice` to the records of one log.
pub(crate) struct Selection {
    file: String,
    choice: Choice,
    /// Shows a bad line to the user.
    report: fn(&str),
    seen: Vec<Arc<str>>,
    admitted: u64,
    bad_lines: u64,
    is_truncated: bool,
}

impl Selection {
    pub(crate) fn new(file: &Path, choice: Choice, report: fn(&str)) -> Self {
        let file = file.display().to_string();
        Self { file, choice, report, seen: Vec::new(), admitted: 0, bad_lines: 0, is_truncated: false }
    }

    /// Gives a record if it is wanted. A local error is reported and counted, and any other is returned.
    pub(crate) fn take(&mut self, record: Result<Record, Error>) -> Result<Option<Record>, Error> {
        match record {
            Ok(record) => return Ok(self.admits(&record).then_some(record)),
            Err(error @ Error::Truncated { .. }) => {
                self.is_truncated = true;
                (self.report)(&error.to_string());
            }
            Err(error) if error.is_local() => {
                self.bad_lines += 1;
                if self.bad_lines <= MAX_REPORTED_LINES {
                    (self.report)(&error.to_string());
                }
            }
            Err(error) => return Err(error),
        }
        Ok(None)
    }

    fn admits(&mut self, record: &Record) -> bool {
        if let Some(name) = &record.interface
            && self.seen.len() < MAX_NAMES
            && !self.seen.iter().any(|seen| Arc::ptr_eq(seen, name) || seen == name)
        {
            self.seen.push(name.clone());
        }
        let admits = self.wanted().is_none_or(|wanted| record.interface.as_deref() == Some(wanted));
        self.admitted += u64::from(admits);
        admits
    }

    fn wanted(&self) -> Option<&str> {
        self.choice.interface.as_deref().filter(|name| *name != ANY)
    }

    pub(crate) fn admitted(&self) -> u64 {
        self.admitted
    }

    /// The interfaces that have come together although the user did not ask for `any`, if there are several.
    pub(crate) fn mixed(&self) -> Option<String> {
        (self.choice.interface.is_none() && self.seen.len() > 1).then(|| self.names())
    }

    fn names(&self) -> String {
        Printable(&self.seen.join(", ")).to_string()
    }

    /// Frames of one bus may mean something else on another.
    pub(super) fn require_one_interface(&self) -> Result<(), Refusal> {
        let Some(names) = self.mixed() else { return Ok(()) };
        let [one, all] = ["NAME", ANY].map(|name| self.choice.spelling.interface(name));
        Err(Refusal::Check(format!(
            "{} has several interfaces ({names}); pick one with {one}, or {all}",
            self.file
        )))
    }

    /// Fails if a part of the log was bad, unless that was allowed. `outcome` says what became of the rest.
    pub(crate) fn require_whole(&self, outcome: &str) -> Result<(), Refusal> {
        let (file, option) = (&self.file, self.choice.spelling.skip_bad_lines());
        let flaw = match (self.bad_lines, self.is_truncated) {
            (0, false) => return Ok(()),
            (0, true) => "its end is missing".to_owned(),
            (count, _) => format!("lines not understood: {count}"),
        };
        if self.choice.skips_bad_lines {
            (self.report)(&format!("{file}: {flaw}; the rest is used"));
            return Ok(());
        }
        Err(Refusal::Check(format!("{file}: {flaw}; {outcome}. {option} accepts such a log")))
    }

    pub(crate) fn require_frames(&self) -> Result<(), Refusal> {
        let file = &self.file;
        Err(Refusal::Check(match self.wanted() {
            _ if self.admitted > 0 => return Ok(()),
            Some(wanted) if self.seen.is_empty() => {
                format!("{file} names no interfaces; leave out {}", self.choice.spelling.interface(wanted))
            }
            Some(wanted) => format!("{file} has no frames of {wanted}; its interfaces are {}", self.names()),
            None => format!("{file} holds no frames"),
        }))
    }
}
