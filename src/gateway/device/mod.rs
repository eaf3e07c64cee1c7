//! What the LiquidCAN and NoCAN sides share: the link to a hub bus, and the running of simulated nodes.

mod outbox;

use std::time::{Duration, Instant};

pub(super) use outbox::Outbox;

use crate::can::Frame;

/// A simulated node with its application.
pub(crate) trait Device {
    fn handle_frame(&mut self, frame: &Frame, now: Instant);
    fn handle_timeout(&mut self, now: Instant);
    fn next_wake(&self) -> Option<Instant>;
    fn poll_frame(&mut self) -> Option<Frame>;
}

/// The next time of a cycle that was `due`. It does not drift, and periods that were missed are skipped.
pub(super) fn next_period(due: Instant, period: Duration, now: Instant) -> Instant {
    Some(due + period).filter(|&next| next > now).unwrap_or(now + period)
}
