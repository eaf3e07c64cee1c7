//! What the hub knows of the link to an agent.

use std::time::{Duration, Instant};

use crate::net::outbox::Outbox;
use crate::net::{Sink, Usage};
use crate::wire::block::{METERED_PERIOD, QUIET_PERIOD, Receipt};
use crate::wire::demand::AgentPath;

/// Our agents speak every second or two, so one that has not for this long is gone or hung.
const SILENCE: Duration = Duration::from_secs(8);
const USAGE_PERIOD: Duration = Duration::from_millis(500);

pub(in crate::hub::core) struct Link {
    pub heard_at: Instant,
    pub path: Option<AgentPath>,
    pub usage: Option<Usage>,
    measured_at: Option<Instant>,
    is_metered: bool,
    /// It is metered, and has been told that nobody uses its buses.
    is_quiet: bool,
    /// The weight of the blocks since the last receipt.
    unreceipted: usize,
}

impl Link {
    pub(crate) fn new(is_metered: bool, now: Instant) -> Self {
        Self {
            heard_at: now,
            path: None,
            usage: None,
            measured_at: None,
            is_metered,
            is_quiet: false,
            unreceipted: 0,
        }
    }

    /// How often one of our agents reports its traffic.
    pub(crate) fn report_period(&self) -> Duration {
        match (self.is_quiet, self.is_metered) {
            (true, _) => QUIET_PERIOD,
            (_, true) => METERED_PERIOD,
            _ => Duration::from_secs(1),
        }
    }

    pub(crate) fn is_silent(&self, now: Instant) -> bool {
        now > self.heard_at
            + SILENCE
            + if self.is_quiet { QUIET_PERIOD + METERED_PERIOD } else { Duration::ZERO }
    }

    /// Whether much has come since the link was last measured, which a flush does.
    pub(crate) fn needs_measuring(&self) -> bool {
        self.measured_at.is_none_or(|at| self.heard_at >= at + USAGE_PERIOD)
    }

    /// Call it after each flush, saying whether anybody uses one of the agent's buses.
    pub(crate) fn handle_flushed(&mut self, is_in_use: bool, sink: &mut dyn Sink, now: Instant) {
        let is_quiet = self.is_metered && !is_in_use;
        if std::mem::replace(&mut self.is_quiet, is_quiet) != is_quiet {
            // It has had no reason to speak so far.
            self.heard_at = if is_quiet { self.heard_at } else { now };
            sink.set_quiet(is_quiet);
        }
        if self.needs_measuring() {
            (self.usage, self.measured_at) = (sink.usage(), Some(now));
        }
    }

    /// A block is being routed.
    pub(crate) fn handle_block(&mut self, weight: usize, lateness: Duration, outbox: &mut Outbox) {
        self.unreceipted += weight;
        if self.unreceipted >= Receipt::EVERY {
            outbox.send(&Receipt {
                weight: (std::mem::take(&mut self.unreceipted) as u16).into(),
                lateness_millis: u16::try_from(lateness.as_millis()).unwrap_or(u16::MAX).into(),
            });
        }
    }
}
