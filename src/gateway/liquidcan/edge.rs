//! A `[[liquidcan]]` section, and the edge that runs its server.

use std::path::Path;
use std::time::{Duration, Instant};

use super::server::{Server, Settings};
use super::topics::Topics;
use crate::base::clock::earliest;
use crate::client::{BusEvent, OpenOptions, RemoteBus};
use crate::gateway::bus::CallId;
use crate::gateway::device::{self, EVENTS_PER_TURN};
use crate::gateway::{Counters, Edge, KeyError, Ready, Setup};

#[derive(serde::Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Config {
    name: String,
    bus: String,
    #[serde(default)]
    writable: bool,
    heartbeat_ms: Option<u32>,
    missed_heartbeats: Option<u32>,
    call_timeout_ms: Option<u32>,
    #[serde(default)]
    bit_rate_switch: bool,
    reliable: Option<bool>,
}

impl Config {
    pub(crate) fn bus(&self) -> &str {
        &self.bus
    }

    pub(crate) fn name(&self) -> &str {
        &self.name
    }

    pub(crate) fn check(&self, _folder: &Path) -> Result<(), KeyError> {
        device::check_network(&self.name, &self.bus)?;
        self.settings()?;
        self.call_timeout().map(drop)
    }

    pub(crate) fn start(&self, setup: &Setup) -> Result<Network, KeyError> {
        let (label, name) = (format!("liquidcan {}", self.name), device::parse_bus(&self.bus)?);
        let bus = if self.reliable.unwrap_or(true) {
            setup.remote_bus(&label, name, OpenOptions::new().reliable(true))?.with_lossy_writer()
        } else {
            setup.remote_bus(&label, name, OpenOptions::new().write(true).echo(false))?
        };
        Ok(Network {
            bus,
            server: Server::new(self.settings()?),
            topics: Topics::new(setup.bus.port(), &self.name, self.writable, self.call_timeout()?),
        })
    }

    fn settings(&self) -> Result<Settings, KeyError> {
        let period_ms =
            KeyError::unless_within("heartbeat_ms", self.heartbeat_ms.unwrap_or(1000), 10..=60_000)?;
        let missed =
            KeyError::unless_within("missed_heartbeats", self.missed_heartbeats.unwrap_or(5), 1..=1000)?;
        Ok(Settings {
            heartbeat_period: Duration::from_millis(period_ms.into()),
            missed_heartbeats: missed,
            bit_rate_switch: self.bit_rate_switch,
        })
    }

    /// Less than the topic bus gives a call.
    fn call_timeout(&self) -> Result<Duration, KeyError> {
        KeyError::unless_within("call_timeout_ms", self.call_timeout_ms.unwrap_or(2000), 10..=4000)
            .map(|millis| Duration::from_millis(millis.into()))
    }
}

pub(crate) struct Network {
    bus: RemoteBus,
    server: Server<CallId>,
    topics: Topics,
}

impl Edge for Network {
    fn turn(&mut self, now: Instant, _ready: &[Ready]) {
        // No amount of telemetry delays a heartbeat by more than one batch.
        for event in self.bus.events().take(EVENTS_PER_TURN) {
            match event {
                BusEvent::Online => self.server.bus_found(now),
                BusEvent::Offline(_) => self.server.bus_lost(),
                BusEvent::Frame(got) if !got.own => self.server.handle_frame(&got.frame, got.time, now),
                BusEvent::Frame(_) | BusEvent::StillOffline(_) | BusEvent::Gap => {}
            }
        }
        self.server.handle_timeout(now);
        self.topics.take_calls(&mut self.server, now);
        self.bus.send_all(std::iter::from_fn(|| self.server.poll_frame()));
        self.topics.relay_events(&mut self.server, now);
    }

    fn next_wake(&self) -> Option<Instant> {
        earliest([self.bus.next_wake(), self.server.next_wake()])
    }

    fn report(&self, counters: &mut Counters) {
        let server = self.server.counters();
        counters.gauge("nodes_online", self.server.nodes_online() as u64);
        counters.count("registrations", server.registrations);
        counters.count("broken_registrations", server.broken_registrations);
        counters.count("updates", server.updates);
        counters.count("calls_timed_out", server.timeouts);
        counters.count("foreign_frames", server.foreign);
        counters.count("unexpected_messages", server.unexpected);
        counters.dropped("unregistered", server.undecodable);
        counters.dropped("malformed", server.malformed);
        device::report(&self.bus, counters);
    }

    /// What readers last hear is that nobody watches over the nodes any more.
    fn stop(&mut self, now: Instant) {
        self.server.bus_lost();
        self.topics.expect_silence();
        self.topics.relay_events(&mut self.server, now);
    }
}
