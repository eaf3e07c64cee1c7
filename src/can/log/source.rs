//! What the reader asks of each format's parser.

use std::sync::Arc;

use super::error::Fault;
use crate::can::Frame;

pub(super) trait Source: Send {
    /// `None` is the end. After a fault of the whole file, it is not called again.
    fn next(&mut self, warnings: &mut Warnings) -> Result<Option<Entry>, Fault>;
}

/// What a line or a record holds.
pub(super) enum Entry {
    Frame {
        /// Microseconds since 1970, or since a trigger, before which they are negative.
        time: Option<i64>,
        interface: Option<Arc<str>>,
        frame: Frame,
    },
    /// Something that happened and is no CAN frame, such as a status report.
    Event,
    /// A header or a comment.
    Nothing,
}

/// Logs the doubts about one file, each of them once.
pub(super) struct Warnings {
    pub file: String,
    /// For a file that has been read before.
    pub is_muted: bool,
    pub given: Vec<&'static str>,
}

impl Warnings {
    pub(super) fn new(file: &str) -> Self {
        Self { file: file.to_owned(), is_muted: false, given: Vec::new() }
    }

    pub(super) fn warn(&mut self, warning: &'static str) {
        if !self.given.contains(&warning) {
            self.given.push(warning);
            if !self.is_muted {
                log::warn!("{}: {warning}", self.file);
            }
        }
    }
}
