//! Going back from a fallback URL to an earlier one, when that is healthy and nobody would be cut off.
//!
//! `schedule` decides and `probe` talks to the earlier hub, both without I/O. This file gives the probe its connection.

mod probe;
mod schedule;

use std::io;
use std::time::{Duration, Instant};

use mio::{Registry, Token};

use self::probe::Probe;
use self::schedule::{Schedule, Step};
use super::core::Core;
use crate::base::clock;
use crate::net::Endpoint;
use crate::net::dial::{DialPlan, Dialer};

/// The default of `--failback`.
pub(crate) const DEFAULT_HEALTHY_TIME: Duration = Duration::from_secs(60);
/// Between leaving and dialling. If both URLs are one hub's, it must see the old connection end before the name is
/// asked for again: it replaces a connection by itself only if both have the key, which plain TCP does not.
pub(super) const SWITCH_PAUSE: Duration = Duration::from_millis(250);

pub(super) struct Failback {
    schedule: Schedule,
    registry: Registry,
    token: Token,
    /// The URLs before the present one, while the agent is registered at a fallback.
    earlier: Option<DialPlan>,
    probing: Option<(Dialer, Probe)>,
    /// The core's count at the last turn.
    written: u64,
}

impl Failback {
    /// `healthy_time` is how long an earlier hub must have answered.
    pub(super) fn new(
        healthy_time: Duration,
        is_metered: bool,
        registry: &Registry,
        token: Token,
    ) -> io::Result<Self> {
        Ok(Self {
            schedule: Schedule::new(healthy_time, is_metered, fastrand::f64()),
            registry: registry.try_clone()?,
            token,
            earlier: None,
            probing: None,
            written: 0,
        })
    }

    pub(super) fn handle_registered(&mut self, dialer: &Dialer, now: Instant) {
        self.earlier = dialer.plan().before(dialer.endpoint());
        self.schedule.handle_registered(self.earlier.as_ref().map_or(0, |plan| plan.endpoints().len()), now);
    }

    /// The agent's own dialler now starts at the first URL anyway.
    pub(super) fn handle_disconnected(&mut self) {
        (self.earlier, self.probing) = (None, None);
    }

    /// Takes an event for our token.
    pub(super) fn notice(&mut self, event: &mio::event::Event) {
        self.probing.iter_mut().for_each(|(dialer, _)| dialer.notice(event));
    }

    /// The schedule needs no wake of its own, since a registered agent turns every second.
    pub(super) fn next_wake(&self, now: Instant) -> Option<Instant> {
        self.probing.as_ref().map(|(dialer, _)| dialer.next_wake(now))
    }

    /// Call after each turn of the agent. It gives the URL to go back to, when it is time.
    pub(super) fn turn(&mut self, core: &Core) -> Option<Endpoint> {
        let (earlier, now) = (self.earlier.as_ref()?, clock::now());
        // The hub stops counting a writer at its CLOSE, while its last frames may still be coming.
        let has_written = std::mem::replace(&mut self.written, core.written()) != self.written;
        if let Some((dialer, probe)) = &mut self.probing
            && let Err(reason) = drive(dialer, probe)
        {
            log::info!("{} is not back yet: {reason}", dialer.endpoint());
            probe.handle_disconnected();
            if dialer.hang_up(now) {
                self.probing = None;
                self.schedule.handle_probe_failed(now);
            }
        }
        let healthy_for = self.probing.as_ref().map_or(Duration::ZERO, |(_, probe)| probe.healthy_for());
        match self.schedule.poll(has_written || core.is_in_use(now), healthy_for, now)? {
            Step::StartProbe => match Dialer::new(earlier.clone(), &self.registry, self.token, now) {
                Ok(dialer) => self.probing = Some((dialer, Probe::new(self.schedule.required()))),
                Err(error) => {
                    log::warn!("cannot look whether the first hub is back: {error}");
                    self.schedule.handle_probe_failed(now);
                }
            },
            Step::StopProbe => {
                let (dialer, _) = self.probing.take()?;
                log::info!("{} is back, but the buses are in use here", dialer.endpoint());
            }
            Step::Return => {
                let (dialer, _) = self.probing.take()?;
                let rank = earlier.place_of(dialer.endpoint())?;
                self.schedule.handle_returning(rank, now);
                self.handle_disconnected();
                return Some(dialer.endpoint().clone());
            }
        }
        None
    }
}

/// An error is why the probe's connection, or the attempt at one, is over.
fn drive(dialer: &mut Dialer, probe: &mut Probe) -> Result<(), String> {
    dialer.read_into(probe, Probe::handle_connected, Probe::handle_arrival)?;
    let now = clock::now();
    probe.handle_timeouts(now).map_err(|reason| reason.to_string())?;
    dialer.write(|sink| probe.flush(sink, now));
    Ok(())
}
