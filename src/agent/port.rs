//! What the parts of the agent know of a bus without doing I/O.

use crate::wire::extension::LossReason;

/// A bus's place on the command line.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct BusIndex(pub usize);

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct BusStatus {
    pub is_up: bool,
    pub carries_fd: bool,
    /// In bit/s; 0 if the bus has none.
    pub bitrate: u32,
}

impl BusStatus {
    pub(crate) const ABSENT: Self = Self { is_up: false, carries_fd: false, bitrate: 0 };
    pub(crate) const VIRTUAL: Self = Self { is_up: true, carries_fd: true, bitrate: 0 };
}

/// What a bus did with the frames of one write.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Written {
    /// Their echoes will follow.
    Taken,
    /// It took this many of several, and at least one. Try the rest later.
    Partly(usize),
    /// Try the same frames again later.
    Busy,
    /// The first is refused, and the rest were not tried.
    Refused(LossReason),
}
