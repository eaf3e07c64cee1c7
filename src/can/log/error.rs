//! Why a log, or one line of it, cannot be read.

use std::io;

use crate::base::Printable;
use crate::can::{FrameError, ParseFrameError};

/// How much of the user's text an error repeats.
const QUOTED_CHARACTERS: usize = 80;

#[derive(Debug, thiserror::Error)]
pub(crate) enum Error {
    /// Nothing more comes from the file.
    #[error("cannot read {file}: {source}")]
    File { file: String, source: io::Error },
    /// Reading goes on with the next line.
    #[error("{file}, line {line}: {cause}; the line is {text}")]
    Line { file: String, line: u64, cause: Cause, text: String },
}

#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub(crate) enum Cause {
    #[error(
        "this is no frame of a candump, canhub, Vector ASC or PEAK TRC log (a remark needs a # before it)"
    )]
    Unknown,
    #[error("expected {expected}, found {found}")]
    Expected { expected: &'static str, found: String },
    #[error("the length is given as {stated}, but the data has {found} bytes")]
    Length { stated: usize, found: usize },
    #[error("more data follows the frame (a remark needs a # before it)")]
    Surplus,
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
