//! A token bucket that holds frames to a bus's rate.

use std::time::{Duration, Instant};

use crate::can::interface::FdRates;
use crate::wire::control::Pace;
use crate::wire::messages;

/// The bus time that may be sent at once. Less would starve the bus whenever a wake-up is late.
const BURST: Duration = Duration::from_millis(20);
/// Waiting for this much bus time at once keeps the wake-ups to a few hundred a second.
const STEP: Duration = Duration::from_millis(2);
const MICROS_PER_SECOND: u64 = 1_000_000;

#[derive(Debug)]
pub(super) struct Pacer {
    bits_per_second: u64,
    /// When the bus will have carried all that was sent.
    busy_until: Instant,
}

impl Pacer {
    /// `bits_per_second` is above zero.
    pub(super) fn new(bits_per_second: u32, now: Instant) -> Self {
        Self { bits_per_second: bits_per_second.into(), busy_until: now }
    }

    pub(super) fn set_rate(&mut self, bits_per_second: u32) {
        self.bits_per_second = bits_per_second.into();
    }

    /// How many bits may start now. A frame that starts within them may end beyond.
    pub(super) fn allowance(&self, now: Instant) -> u64 {
        let room = (now + BURST).saturating_duration_since(self.busy_until.max(now));
        (room.as_micros() as u64 * self.bits_per_second).div_ceil(MICROS_PER_SECOND)
    }

    pub(super) fn charge(&mut self, frames: &[u8], fd_rates: Option<FdRates>, now: Instant) {
        let bits: u64 = messages(frames).map(|frame| Pace::bits(frame, fd_rates)).sum();
        let nanos = (bits * MICROS_PER_SECOND * 1000).div_ceil(self.bits_per_second);
        self.busy_until = self.busy_until.max(now) + Duration::from_nanos(nanos);
    }

    /// When there will be a worthwhile allowance again.
    pub(super) fn next_wake(&self, now: Instant) -> Instant {
        now + self.busy_until.saturating_duration_since(now + BURST) + STEP
    }
}
