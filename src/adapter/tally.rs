//! What has passed between an adapter and one bus.

use std::fmt;
use std::time::Instant;

use crate::base::{Throttle, clock};
use crate::client::KeptBus;
use crate::net::{DEFAULT_MAX_FRAME_AGE, StallWatch};

#[derive(Default)]
pub(super) struct Tally {
    pub sent: u64,
    pub received: u64,
    pub dropped: u64,
    warnings: Throttle,
}

impl Tally {
    /// Whether a frame that is read now, from either side, is recent. If not, it is counted as dropped.
    pub(super) fn admits(&mut self, bus: &KeptBus, stalls: &mut StallWatch, now: Instant) -> bool {
        stalls.observe(now);
        let is_recent = stalls.backlog(now) <= DEFAULT_MAX_FRAME_AGE;
        if !is_recent {
            self.count_drops(bus, 1, "it waited while this process was not running");
        }
        is_recent
    }

    pub(super) fn count_drops(&mut self, bus: &KeptBus, frames: u64, reason: impl fmt::Display) {
        if frames > 0 {
            self.dropped = self.dropped.saturating_add(frames);
            let plural = if frames == 1 { "" } else { "s" };
            self.warn(bus, format_args!("dropped {frames} frame{plural}: {reason}"));
        }
    }

    pub(super) fn warn(&mut self, bus: &KeptBus, message: fmt::Arguments<'_>) {
        self.warnings.warn(clock::now(), format_args!("{}: {message}", bus.name()));
    }

    pub(super) fn summary(&self, bus: &KeptBus) -> String {
        let dropped = self.dropped.saturating_add(bus.lost_incoming).saturating_add(bus.lost_outgoing);
        format!("{}: {} frames sent, {} received, {dropped} dropped", bus.name(), self.sent, self.received)
    }
}
