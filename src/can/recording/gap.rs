//! What a recording lacks.

use std::fmt;

use crate::can::Timestamp;

/// A time from which frames are missing, or may be.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct Gap {
    /// When it began, by the agent's clock at the time.
    pub from: Timestamp,
    /// When it ended. If the clock was set back meanwhile, this can be before `from`.
    pub until: Timestamp,
    /// Why.
    pub reason: GapReason,
    /// How many frames are missing before any filter, if that is known.
    pub frames: Option<u64>,
}

impl Gap {
    /// Takes in the gap that follows at once, if it has the same reason.
    pub(crate) fn absorb(&mut self, next: &Self) -> bool {
        if self.reason == next.reason {
            self.until = next.until;
            self.frames = self.frames.zip(next.frames).map(|(first, second)| first.saturating_add(second));
        }
        self.reason == next.reason
    }
}

impl fmt::Display for Gap {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "gap from {} to {}", self.from.calendar(), self.until.calendar())?;
        if let Some(frames) = self.frames {
            write!(out, " ({frames} frames)")?;
        }
        write!(out, ": {}", self.reason)
    }
}

/// Why a recording has a gap.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum GapReason {
    /// The agent was not running, or was not recording this bus.
    Stopped = 1,
    /// Newer frames have taken the room.
    Overwritten = 2,
    /// Frames came faster than the agent took them.
    Overrun = 3,
    /// The disk did not take them, or their file has been removed.
    NotWritten = 4,
    /// Their block is torn or damaged.
    Damaged = 5,
    /// The interface was down, missing or bus-off.
    BusDown = 6,
}

impl GapReason {
    /// A reason that a later program has added is still a gap.
    pub(crate) fn from_code(code: u8) -> Self {
        let known = [Self::Stopped, Self::Overwritten, Self::Overrun, Self::Damaged, Self::BusDown];
        known.into_iter().find(|reason| *reason as u8 == code).unwrap_or(Self::NotWritten)
    }

    /// A name for metrics and JSON, such as `not_written`.
    pub fn name(self) -> &'static str {
        self.words().0
    }

    fn words(self) -> (&'static str, &'static str) {
        match self {
            Self::Stopped => ("stopped", "the agent was stopped or not recording"),
            Self::Overwritten => ("overwritten", "overwritten; a larger --record-size keeps more"),
            Self::Overrun => ("overrun", "overrun; frames came faster than the agent took them"),
            Self::NotWritten => ("not_written", "the agent's disk did not take them, or has lost them"),
            Self::Damaged => ("damaged", "the recording is torn or damaged there"),
            Self::BusDown => ("bus_down", "the interface was down"),
        }
    }
}

impl fmt::Display for GapReason {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(self.words().1)
    }
}
