//! Carries topics between the bus and a broker, without I/O.
//!
//! Everything goes at QoS 0 in a clean session, so no call is ever repeated or delivered after a break.
//! Retained values are sent again on each connection.

use std::collections::VecDeque;
use std::time::Instant;

use serde_json::json;

use super::catch_up::CatchUp;
use super::settings::Settings;
use super::wire::{Incoming, Wire};
use crate::base::{Printable, Throttle};
use crate::gateway::Counters;
use crate::gateway::bus::{CallError, Kind, Payload, Port, Topic, TopicBus};
use crate::gateway::export::Export;
use crate::gateway::request::Requests;

const ONLINE: &str = r#"{"online":true}"#;
const OFFLINE: &str = r#"{"online":false}"#;
/// Exports wait on the bus, where they can still merge, while this much is unsent.
const BATCH_BYTES: usize = 64 << 10;
/// The broker is not heard while this much is unsent, since calls would add their replies.
const MAX_OUTPUT_BYTES: usize = 4 << 20;

#[derive(Default)]
struct Stats {
    connections: u64,
    exported: u64,
    imported: u64,
    calls: u64,
    imports_refused: u64,
    bad_topic: u64,
    retained_call: u64,
    stale_call: u64,
    unconfirmed: u64,
    unsendable: u64,
    reply_lost: u64,
}

pub(super) struct Bridge {
    settings: Settings,
    port: Port,
    /// Retains `mqtt/state`.
    status_port: Port,
    wire: Option<Wire>,
    is_connected: bool,
    /// Set while the broker may still be sending the values that it had kept.
    catch_up: Option<CatchUp>,
    export: Export,
    requests: Requests,
    stats: Stats,
    warnings: Throttle,
}

impl Bridge {
    pub(super) fn new(settings: Settings, bus: &TopicBus) -> Self {
        let (port, status_port) = (bus.port(), bus.port());
        let (export, requests, stats, warnings) = Default::default();
        let mut bridge = Self {
            settings,
            port,
            status_port,
            wire: None,
            is_connected: false,
            catch_up: None,
            export,
            requests,
            stats,
            warnings,
        };
        bridge.close("not connected yet");
        bridge
    }

    /// A transport has come.
    pub(super) fn open(&mut self, now: Instant) -> Result<(), String> {
        let will_topic = self.settings.on_broker(self.settings.status.as_str());
        let wire = Wire::new(&self.settings, &will_topic, OFFLINE, now);
        self.wire = Some(wire.map_err(|error| format!("cannot form the login ({error:?})"))?);
        Ok(())
    }

    /// The transport has gone, or cannot be had.
    pub(super) fn close(&mut self, reason: &str) {
        self.stats.unconfirmed += self.wire.take().map_or(0, |wire| wire.unconfirmed());
        self.is_connected = false;
        self.export.pause(&self.port);
        self.announce(json!({"state": "down", "reason": reason}));
    }

    pub(super) fn is_connected(&self) -> bool {
        self.is_connected
    }

    pub(super) fn wants_input(&self) -> bool {
        self.wire.as_ref().is_some_and(|wire| wire.output.len() < MAX_OUTPUT_BYTES)
    }

    /// After an error from this or from `tick`, the transport must be closed.
    pub(super) fn receive(&mut self, mut bytes: &[u8], now: Instant) -> Result<(), String> {
        while let Some(incoming) = self.wire.as_mut().and_then(|wire| wire.receive(&mut bytes, now)) {
            match incoming {
                Incoming::Accepted => self.begin(now)?,
                Incoming::Subscribed(refusals) => self.complete(&refusals),
                Incoming::Status => self.catch_up = None,
                Incoming::Message(message) => {
                    self.import(message.topic_name(), message.payload().as_slice(), message.retain(), now);
                }
                Incoming::Pong => self.export.handle_pong(),
                Incoming::Failure(reason) => return Err(reason),
            }
        }
        Ok(())
    }

    /// Runs the keep-alive, and takes replies and a batch of exports from the bus.
    pub(super) fn tick(&mut self, now: Instant) -> Result<(), String> {
        while let Some((topic, json)) = self.requests.next_reply(&self.port) {
            self.stats.reply_lost += u64::from(!self.is_connected);
            self.publish(&topic, json.as_bytes(), false, now);
        }
        while self.has_room()
            && let Some(message) = self.export.next(&self.port)
        {
            self.stats.exported += 1;
            self.publish(&message.topic, message.payload.as_bytes(), message.kind != Kind::Plain, now);
        }
        let is_alive = self.wire.as_mut().is_none_or(|wire| wire.tick(now));
        is_alive.then_some(()).ok_or_else(|| "the broker does not answer".to_owned())
    }

    /// Whether `tick` has more to take at once.
    pub(super) fn has_work(&self) -> bool {
        self.has_room() && self.export.has_next(&self.port)
    }

    pub(super) fn next_wake(&self) -> Option<Instant> {
        self.wire.as_ref().map(Wire::next_wake)
    }

    pub(super) fn output(&mut self) -> Option<&mut VecDeque<u8>> {
        self.wire.as_mut().map(|wire| &mut wire.output)
    }

    pub(super) fn disconnect(&mut self) {
        // Hanging up without it has the same effect.
        let _ = self.wire.as_mut().map(Wire::disconnect);
    }

    pub(super) fn report(&self, counters: &mut Counters) {
        let (stats, losses) = (&self.stats, self.port.losses());
        counters.gauge("connected", self.is_connected.into());
        counters.count("connections", stats.connections);
        counters.count("exported", stats.exported);
        counters.count("imported", stats.imported);
        counters.count("calls", stats.calls);
        counters.count("imports_refused", stats.imports_refused);
        counters.count("merged", losses.merged);
        counters.dropped("slow_broker", losses.dropped);
        counters.dropped("disconnected", self.export.abandoned + stats.reply_lost);
        counters.dropped("unconfirmed", stats.unconfirmed);
        counters.dropped("bad_topic", stats.bad_topic);
        counters.dropped("retained_call", stats.retained_call);
        counters.dropped("stale_call", stats.stale_call);
        counters.dropped("unsendable", stats.unsendable);
    }

    fn has_room(&self) -> bool {
        self.is_connected && self.wire.as_ref().is_some_and(|wire| wire.output.len() < BATCH_BYTES)
    }

    fn begin(&mut self, now: Instant) -> Result<(), String> {
        self.is_connected = true;
        self.stats.connections += 1;
        if let Some(wire) = self.wire.as_mut().filter(|_| !self.settings.import.is_empty()) {
            let filters =
                self.settings.import.iter().map(|pattern| self.settings.on_broker(pattern.as_str()));
            wire.subscribe(filters).map_err(|error| format!("cannot subscribe ({error:?})"))?;
            wire.carries_calls = self.settings.import.iter().any(|pattern| self.port.is_any_served(pattern));
            wire.ping(now);
        } else {
            self.complete(&[]);
        }
        // After the subscription, so that whoever sees us online can call us.
        self.publish(&self.settings.status.clone(), ONLINE.as_bytes(), true, now);
        self.export.resume(&self.port, &self.settings.export);
        self.start_catch_up(now)
    }

    /// Stored values matter only if some topic is both imported and exported.
    fn start_catch_up(&mut self, now: Instant) -> Result<(), String> {
        let Settings { import, export, status, .. } = &self.settings;
        let is_shared = import.iter().any(|pattern| export.iter().any(|other| other.overlaps(pattern)));
        let Some(wire) = self.wire.as_mut().filter(|_| is_shared) else { return Ok(()) };
        self.catch_up = Some(CatchUp::new(now));
        wire.subscribe_to_status(self.settings.on_broker(status.as_str()), self.settings.imports(status))
            .map_err(|error| format!("cannot subscribe ({error:?})"))
    }

    fn complete(&mut self, refusals: &[Option<String>]) {
        for (pattern, reason) in self.settings.import.iter().zip(refusals) {
            if let Some(reason) = reason {
                self.stats.imports_refused += 1;
                log::warn!(
                    "mqtt: the broker refuses the import {pattern} ({reason}); check its access rules"
                );
            }
        }
        log::info!("mqtt: connected as {}", Printable(&self.settings.client_id));
        self.announce(json!({"state": "ready"}));
    }

    fn import(&mut self, name: &str, payload: &[u8], retained: bool, now: Instant) {
        let topic = name.strip_prefix(&self.settings.prefix).and_then(|name| name.parse::<Topic>().ok());
        let Some(topic) = topic.filter(|topic| self.settings.imports(topic)) else {
            self.stats.bad_topic += 1;
            let name = format!("{name:.200}");
            return self
                .warnings
                .warn(now, format_args!("mqtt: {} is not a topic to import", Printable(&name)));
        };
        match (Requests::is_call(&self.port, &topic), retained) {
            (true, true) => self.stats.retained_call += 1,
            (true, false) if self.wire.as_ref().is_some_and(|wire| wire.is_lagging(now)) => {
                self.stats.stale_call += 1;
                let (topic, json) = Requests::reply(&topic, Err(CallError::Stale));
                self.publish(&topic, json.as_bytes(), false, now);
            }
            (true, false) => {
                self.stats.calls += 1;
                self.requests.call(&self.port, &topic, payload, now);
            }
            (false, true) => self.import_value(&topic, payload, now),
            (false, false) => {
                self.stats.imported += 1;
                self.port.publish(&topic, Payload::bytes(payload));
            }
        }
    }

    fn import_value(&mut self, topic: &Topic, payload: &[u8], now: Instant) {
        // On connecting, the broker's copy of what we export comes back, and may be older than ours.
        let is_exported = self.settings.export.iter().any(|pattern| pattern.matches(topic));
        let is_ours = || self.export.has_given(topic) || self.port.retained(topic).is_some();
        let is_outdated =
            |catch_up: &mut CatchUp| is_exported && is_ours() && catch_up.may_be_stored(topic, now);
        if *topic == self.settings.status || self.catch_up.as_mut().is_some_and(is_outdated) {
            return;
        }
        self.export.forget(topic);
        self.stats.imported += 1;
        if payload.is_empty() {
            self.port.unretain(topic)
        } else {
            self.port.retain(topic, Payload::bytes(payload))
        }
    }

    fn publish(&mut self, topic: &Topic, payload: &[u8], retain: bool, now: Instant) {
        let Some(wire) = self.wire.as_mut().filter(|_| self.is_connected) else { return };
        if let Err(error) = wire.publish(&self.settings.on_broker(topic.as_str()), payload, retain) {
            self.stats.unsendable += 1;
            self.warnings.warn(now, format_args!("mqtt: cannot publish {topic} ({error:?})"));
        }
    }

    fn announce(&self, state: serde_json::Value) {
        let (topic, state) = (Topic::new(["mqtt", "state"]), Payload::json(state));
        if self.port.retained(&topic).as_ref() != Some(&state) {
            self.status_port.retain(&topic, state);
        }
    }
}
