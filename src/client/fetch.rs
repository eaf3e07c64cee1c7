//! What to fetch from an agent's recorder, and what comes.

use std::time::Duration;

use super::{Error, Gap, Recording, When};
use crate::can::{Filter, Frame, Timestamp};
use crate::wire::history::{Extent, Query, Selection};

/// A fetch. It stays the same across reconnections, and is never given to another fetch.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct FetchId(pub(super) u64);

/// Which recorded frames are wanted. The agent applies all of it, so nothing else crosses its link.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct FetchOptions {
    since: When,
    until: Option<When>,
    selection: Selection,
}

impl FetchOptions {
    /// Every data frame from `since` on, running on into live frames.
    pub fn new(since: When) -> Self {
        Self { since, until: None, selection: Selection::default() }
    }

    /// Ends the fetch at this time, which may be in the future.
    #[must_use]
    pub fn until(mut self, until: When) -> Self {
        self.until = Some(until);
        self
    }

    /// Fetches only frames that pass one of these, at most 16. None passes everything.
    #[must_use]
    pub fn filters(mut self, filters: &[Filter]) -> Self {
        self.selection.filters = filters.to_vec();
        self
    }

    /// Whether to fetch the controller's error frames, which no filter holds back.
    #[must_use]
    pub fn error_frames(mut self, error_frames: bool) -> Self {
        self.selection.error_frames = error_frames;
        self
    }

    /// Fetches at most one frame of each id in this time.
    #[must_use]
    pub fn every(mut self, every: Duration) -> Self {
        self.selection.every = every;
        self
    }

    pub(crate) fn is_bounded(&self) -> bool {
        self.until.is_some()
    }
}

impl From<FetchOptions> for Query {
    fn from(FetchOptions { since, until, selection }: FetchOptions) -> Self {
        Self { extent: Extent::Times { since, until }, selection }
    }
}

/// What a fetch gives, in order. Each frame of the time asked for comes once, or lies in a `Gap`.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub enum Fetched {
    /// What the recorder holds. This comes first.
    Recording(Recording),
    /// What the times that were asked for mean on the agent's clock.
    Started {
        /// Where the fetch starts.
        since: Timestamp,
        /// Where it ends, if it does.
        until: Option<Timestamp>,
    },
    /// A frame that was on the bus.
    Frame {
        /// When, by the agent's clock at the time.
        time: Timestamp,
        /// The frame.
        frame: Frame,
    },
    /// Frames are missing here for good.
    Gap(Gap),
    /// All up to this time has been given, even if no frame passed the filters.
    Progress(Timestamp),
    /// All that was recorded has been given. Frames now follow the bus by about a tenth of a second.
    Live,
    /// The hub or the agent is out of reach. Nothing is lost by that: the fetch goes on where it was.
    Interrupted(Error),
    /// It goes on.
    Resumed,
    /// The end has been reached, and the fetch is closed.
    Finished,
}
