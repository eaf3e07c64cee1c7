//! Why a log, or one part of it, cannot be read.

use std::io;

use crate::base::Printable;
use crate::can::{FrameError, ParseFrameError};

/// How much of the user's text an error repeats.
const QUOTED_CHARACTERS: usize = 80;

/// Why a log, or one part of it, cannot be read.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The file cannot be opened, is no log, or is damaged. Nothing more comes from it.
    #[error("cannot read {file}: {source}")]
    #[non_exhaustive]
    File {
        /// Its name.
        file: String,
        /// What is wrong.
        source: io::Error,
    },
    /// A line of a text log is not understood. Reading goes on with the next.
    #[error("{file}, line {line}: {cause}; the line is {text}")]
    #[non_exhaustive]
    Line {
        /// The file's name.
        file: String,
        /// From 1.
        line: u64,
        /// What is wrong.
        cause: String,
        /// The start of the line, fit for a terminal.
        text: String,
    },
    /// A record of a binary log is not understood. Reading goes on with the next.
    #[error("{file}, after frame {frames}: {cause}")]
    #[non_exhaustive]
    Record {
        /// The file's name.
        file: String,
        /// How many frames came before it.
        frames: u64,
        /// What is wrong.
        cause: String,
    },
    /// The file ends too early. Every whole frame of it has been given.
    #[error("{file} is truncated: it ends at byte {bytes}, after {frames} whole frames")]
    #[non_exhaustive]
    Truncated {
        /// The file's name.
        file: String,
        /// Its length.
        bytes: u64,
        /// How many frames it gave.
        frames: u64,
    },
}

impl Error {
    /// Whether the fault is in one place, and the frames around it are sound.
    pub fn is_local(&self) -> bool {
        !matches!(self, Self::File { .. })
    }
}

/// An `Error` as a parser knows it, without the file's name and the count of frames.
#[derive(Debug)]
pub(super) enum Fault {
    File(io::Error),
    Line { line: u64, cause: Cause, text: String },
    Record(Cause),
    Truncated(EarlyEnd),
}

/// A file's length, if it is too short. It travels through `Read` inside an `io::Error`.
#[derive(Debug, Clone, Copy, thiserror::Error)]
#[error("it ends early, at byte {0}")]
pub(super) struct EarlyEnd(pub u64);

impl Fault {
    pub(super) fn invalid(reason: impl Into<String>) -> Self {
        Self::File(io::Error::new(io::ErrorKind::InvalidData, reason.into()))
    }

    pub(super) fn into_error(self, file: &str, frames: u64) -> Error {
        let file = file.to_owned();
        match self {
            Self::File(source) => Error::File { file, source },
            Self::Line { line, cause, text } => Error::Line { file, line, cause: cause.to_string(), text },
            Self::Record(cause) => Error::Record { file, frames, cause: cause.to_string() },
            Self::Truncated(EarlyEnd(bytes)) => Error::Truncated { file, bytes, frames },
        }
    }
}

impl From<io::Error> for Fault {
    fn from(error: io::Error) -> Self {
        error.downcast().map_or_else(Self::File, Self::Truncated)
    }
}

impl From<Cause> for Fault {
    fn from(cause: Cause) -> Self {
        Self::Record(cause)
    }
}

/// Why one line or record is no frame.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub(super) enum Cause {
    #[error(
        "this is no frame of a candump log or of another that canhub reads (a remark needs a # before it)"
    )]
    Unknown,
    #[error("expected {expected}, found {found}")]
    Expected { expected: &'static str, found: String },
    #[error("the length is given as {stated}, but the data has {found} bytes")]
    Length { stated: usize, found: usize },
    #[error("more data follows the frame (a remark needs a # before it)")]
    Surplus,
    #[error("a record is too short for its frame")]
    TooShort,
    #[error("this is {0} frame, which canhub cannot carry")]
    Unsupported(&'static str),
    #[error("{0}")]
    Other(String),
    #[error(transparent)]
    Notation(#[from] ParseFrameError),
    #[error(transparent)]
    Frame(#[from] FrameError),
}

impl Cause {
    pub(super) fn expected(expected: &'static str, found: Option<&str>) -> Self {
        Self::Expected { expected, found: found.map_or_else(|| "the end of the line".to_owned(), quote) }
    }
}

/// The start of `text`, fit for a terminal.
pub(super) fn quote(text: &str) -> String {
    match text.char_indices().nth(QUOTED_CHARACTERS) {
        Some((end, _)) => format!("`{}...`", Printable(&text[..end])),
        None => format!("`{}`", Printable(text)),
    }
}
