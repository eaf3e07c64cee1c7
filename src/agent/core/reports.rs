//! How often the hub hears from us when there are no frames to send.

use std::time::{Duration, Instant};

use crate::wire::block::{METERED_PERIOD, QUIET_PERIOD};
use crate::wire::control::InterfaceStatus;
use crate::wire::demand::AgentPath;

/// What the hub was last told, so that a metered link carries little but changes.
#[derive(Default)]
pub(super) struct Reports {
    /// Whether the agent is metered, and the hub can deal with that.
    pub is_metered: bool,
    /// Whether the hub has said that nobody uses any bus.
    pub is_unused: bool,
    kept_alive_at: Option<Instant>,
    status: Option<InterfaceStatus>,
    round_trip: Option<Duration>,
}

impl Reports {
    pub(super) fn is_quiet(&self) -> bool {
        self.is_metered && self.is_unused
    }

    /// Whether to ask the time and report the traffic. Call it once a second.
    pub(super) fn take_keep_alive(&mut self, now: Instant) -> bool {
        let period = if self.is_quiet() { QUIET_PERIOD } else { METERED_PERIOD };
        let is_due = !self.is_metered || self.kept_alive_at.is_none_or(|last| now >= last + period);
        if is_due {
            self.kept_alive_at = Some(now);
        }
        is_due
    }

    pub(super) fn is_worth_sending(&mut self, status: &InterfaceStatus) -> bool {
        !self.is_metered || self.status.replace(*status).as_ref() != Some(status)
    }

    /// The message about the path, if it is the first or the round trip has changed much.
    pub(super) fn take_path(&mut self, round_trip: Duration, max_frame_age: Duration) -> Option<AgentPath> {
        let is_known = |told: Duration| told.abs_diff(round_trip) <= told / 4 + Duration::from_millis(20);
        if self.round_trip.is_some_and(is_known) {
            return None;
        }
        self.round_trip = Some(round_trip);
        Some(AgentPath {
            round_trip_millis: u16::try_from(round_trip.as_millis()).unwrap_or(u16::MAX).into(),
            max_frame_age_millis: u32::try_from(max_frame_age.as_millis()).unwrap_or(u32::MAX).into(),
            ..AgentPath::default()
        })
    }
}
