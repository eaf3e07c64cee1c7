//! The nodes of `canhub sim liquidcan`: tanks that fill through a valve.

use std::time::{Duration, Instant};

use super::{Definition, Error, Event, Level, Node, NodeId, Parameter, Value};
use crate::can::Frame;
use crate::gateway::device::Device;

const AMBIENT_BAR: f32 = 1.0;
const SUPPLY_BAR: f32 = 60.0;
/// The share of the way to the supply's pressure that an open valve, or to ambient that the vent, goes in a second.
const FLOW: f32 = 0.2;
const SLOW_PERIOD: Duration = Duration::from_secs(1);
/// Any numbers would do: the protocol defines neither hash.
const FIRMWARE_HASH: u32 = 1;
const PROTOCOL_HASH: u32 = 0x0001_0500;

pub(crate) struct Tank {
    node: Node,
    bar: f32,
    samples: u32,
    started: Instant,
    stepped: Instant,
}

impl Tank {
    /// A tank that reports its pressure every `period`.
    pub(crate) fn new(
        id: NodeId,
        period: Duration,
        safe_after: Duration,
        now: Instant,
    ) -> Result<Self, Error> {
        let definition = Definition::new(&format!("tank{id}"))
            .hashes(FIRMWARE_HASH, PROTOCOL_HASH)
            .safe_after(safe_after)
            .telemetry("pressure", Value::F32(AMBIENT_BAR), period)
            .telemetry("sample", Value::U32(0), period)
            .telemetry("temperature", Value::I16(0), SLOW_PERIOD)
            .telemetry("uptime", Value::I32(0), SLOW_PERIOD)
            .parameter(
                Parameter::new("valve", Value::U8(0)).limits(Value::U8(0), Value::U8(100)).safe(Value::U8(0)),
            )
            .parameter(Parameter::new("vent", Value::Bool(false)))
            .parameter(Parameter::new("limit", Value::U16(50)))
            .parameter(Parameter::new("trim", Value::I8(0)));
        Ok(Self {
            node: Node::new(id, definition, now)?,
            bar: AMBIENT_BAR,
            samples: 0,
            started: now,
            stepped: now,
        })
    }

    fn parameter(&self, name: &str) -> f32 {
        self.node.value(name).map_or(0.0, |value| value.as_f64() as f32)
    }

    fn step(&mut self, now: Instant) {
        let seconds = now.duration_since(std::mem::replace(&mut self.stepped, now)).as_secs_f32().min(1.0);
        let (valve, vent) = (self.parameter("valve") / 100.0, self.parameter("vent"));
        self.bar += FLOW * seconds * (valve * (SUPPLY_BAR - self.bar) + vent * (AMBIENT_BAR - self.bar));
        if valve > 0.0 && self.bar > self.parameter("limit") && self.node.set("valve", Value::U8(0)).is_ok() {
            self.node.report(Level::Warning, "pressure over the limit; valve closed");
        }
    }

    fn react(&mut self) {
        let id = self.node.id();
        while let Some(event) = self.node.poll_event() {
            match event {
                Event::EnteredSafeState => {
                    log::warn!("node {id} has no heartbeats, and is in its safe state")
                }
                Event::LeftSafeState => {
                    log::info!("node {id} has heartbeats");
                    self.node.report(Level::Info, "ready");
                }
                Event::Written { field, value, .. } => {
                    log::info!("node {id}: {field} is set to {}", value.to_json())
                }
                Event::Answered { .. } => {}
            }
        }
    }
}

impl Device for Tank {
    fn handle_frame(&mut self, frame: &Frame, now: Instant) {
        self.node.handle_frame(frame, now);
        self.react();
    }

    fn handle_timeout(&mut self, now: Instant) {
        self.step(now);
        let trim_bar = self.parameter("trim") / 10.0;
        self.node.handle_timeout_with(now, |field| match field {
            "pressure" => Some(Value::F32(self.bar + trim_bar)),
            "sample" => {
                self.samples = self.samples.wrapping_add(1);
                Some(Value::U32(self.samples))
            }
            "temperature" => Some(Value::I16(20 + (self.bar / 4.0) as i16)),
            _ => now.duration_since(self.started).as_secs().try_into().ok().map(Value::I32),
        });
        self.react();
    }

    fn next_wake(&self) -> Option<Instant> {
        self.node.next_wake()
    }

    fn poll_frame(&mut self) -> Option<Frame> {
        self.node.poll_frame()
    }
}
