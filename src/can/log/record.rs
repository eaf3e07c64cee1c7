//! One frame of a log.

use std::sync::Arc;

use crate::can::{Frame, Timestamp};

/// One frame of a log.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Record {
    /// When it was seen, if the log says.
    pub time: Option<Timestamp>,
    /// On which bus, if the log says. Where buses are numbered from 1, the first is `can0`.
    pub interface: Option<Arc<str>>,
    /// The frame.
    pub frame: Frame,
}

impl Record {
    /// The interface's name, which is empty if the log gives none.
    pub fn interface_name(&self) -> &str {
        self.interface.as_deref().unwrap_or("")
    }
}
