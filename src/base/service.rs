//! Readiness and the watchdog, for a process that systemd supervises. Elsewhere both do nothing.

use std::time::{Duration, Instant};

use sd_notify::NotifyState;

/// Says that start-up is over.
pub(crate) fn ready() {
    notify(NotifyState::Ready);
}

fn notify(state: NotifyState<'_>) {
    if let Err(error) = sd_notify::notify(&[state]) {
        log::warn!("cannot notify the service manager: {error}");
    }
}

/// Proves to the service manager that a loop still turns.
pub(crate) struct Watchdog {
    period: Option<Duration>,
    due: Instant,
}

impl Watchdog {
    pub(crate) fn new(now: Instant) -> Self {
        // A third of the limit survives one late wake-up.
        let period = sd_notify::watchdog_enabled().map(|limit| limit / 3);
        Self { period, due: now }
    }

    /// When `feed` next has work, if there is a watchdog at all.
    pub(crate) fn next_wake(&self) -> Option<Instant> {
        self.period.map(|_| self.due)
    }

    /// Call on every turn of the loop.
    pub(crate) fn feed(&mut self, now: Instant) {
        if let Some(period) = self.period
            && now >= self.due
        {
            self.due = now + period;
            notify(NotifyState::Watchdog);
        }
    }
}
