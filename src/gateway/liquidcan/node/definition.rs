//! What a node is made of.

use std::ops::RangeInclusive;
use std::time::Duration;

use super::Error;
use crate::gateway::liquidcan::id::FieldId;
use crate::gateway::liquidcan::message::{
    Announcement, Field, FieldKind, LookupOrder, MAX_FIELD_NAME, MAX_NODE_NAME,
};
use crate::gateway::liquidcan::{NodeId, Value};

const MAX_FIELDS_OF_A_KIND: usize = 127;
pub(super) const TELEMETRY_BIT: u8 = 0x80;
const TIMES: RangeInclusive<Duration> = Duration::from_micros(100)..=Duration::from_secs(24 * 60 * 60);

/// A value that the server and other nodes may change.
#[derive(Debug, Clone)]
#[must_use]
pub struct Parameter {
    name: String,
    initial: Value,
    safe: Option<Value>,
    limits: Option<(Value, Value)>,
}

impl Parameter {
    /// A parameter with the type of `initial`.
    pub fn new(name: &str, initial: Value) -> Self {
        Self { name: name.to_owned(), initial, safe: None, limits: None }
    }

    /// Holds the parameter at `value` whenever the node is in its safe state, as it is at first.
    pub fn safe(self, value: Value) -> Self {
        Self { safe: Some(value), ..self }
    }

    /// Clamps what is written from outside. The writer reads back the clamped value.
    pub fn limits(self, least: Value, most: Value) -> Self {
        Self { limits: Some((least, most)), ..self }
    }
}

/// A node's name, fields and settings. Fields get their ids in the order of their names.
#[derive(Debug, Clone)]
#[must_use]
pub struct Definition {
    name: String,
    firmware_hash: u32,
    protocol_hash: u32,
    telemetry: Vec<(Parameter, Duration)>,
    parameters: Vec<Parameter>,
    pub(super) safe_after: Duration,
    pub(super) lookup_order: LookupOrder,
    pub(super) bit_rate_switch: bool,
}

impl Definition {
    /// A node with no fields, whose name has up to 52 ASCII characters.
    pub fn new(name: &str) -> Self {
        Self {
            name: name.to_owned(),
            firmware_hash: 0,
            protocol_hash: 0,
            telemetry: Vec::new(),
            parameters: Vec::new(),
            safe_after: Duration::from_secs(5),
            lookup_order: LookupOrder::default(),
            bit_rate_switch: false,
        }
    }

    /// Adds a value that is sent every `period`. Values with the same period share frames.
    pub fn telemetry(mut self, name: &str, initial: Value, period: Duration) -> Self {
        self.telemetry.push((Parameter::new(name, initial), period));
        self
    }

    /// Adds a parameter.
    pub fn parameter(mut self, parameter: Parameter) -> Self {
        self.parameters.push(parameter);
        self
    }

    /// Sets the numbers that identify the firmware and the protocol version. Both default to zero.
    pub fn hashes(self, firmware: u32, protocol: u32) -> Self {
        Self { firmware_hash: firmware, protocol_hash: protocol, ..self }
    }

    /// Sets how long the node goes without a heartbeat before it enters its safe state. The default is 5 s.
    pub fn safe_after(self, silence: Duration) -> Self {
        Self { safe_after: silence, ..self }
    }

    /// Sets the byte order of its answers to lookups.
    pub fn lookup_order(self, order: LookupOrder) -> Self {
        Self { lookup_order: order, ..self }
    }

    /// Sets whether its frames use the faster data rate. By default they do not.
    pub fn bit_rate_switch(self, on: bool) -> Self {
        Self { bit_rate_switch: on, ..self }
    }

    /// The announcement, and the fields in the order in which they register.
    pub(super) fn build(mut self) -> Result<(Announcement, Vec<Slot>), Error> {
        check_name(&self.name, MAX_NODE_NAME)?;
        if self.telemetry.len().max(self.parameters.len()) > MAX_FIELDS_OF_A_KIND {
            return Err(Error::TooManyFields);
        }
        let mut times = self.telemetry.iter().map(|(_, period)| *period).chain([self.safe_after]);
        if let Some(time) = times.find(|time| !TIMES.contains(time)) {
            return Err(Error::TimeOutOfRange(time));
        }
        self.telemetry.sort_by(|(one, _), (other, _)| one.name.cmp(&other.name));
        self.parameters.sort_by(|one, other| one.name.cmp(&other.name));
        let announcement = Announcement {
            telemetry_count: self.telemetry.len() as u8,
            parameter_count: self.parameters.len() as u8,
            firmware_hash: self.firmware_hash,
            protocol_hash: self.protocol_hash,
            name: self.name,
        };
        let telemetry = self.telemetry.into_iter().zip(1..).map(|((it, period), n)| (it, n, Some(period)));
        let parameters = self.parameters.into_iter().zip(1..).map(|(it, number)| (it, number, None));
        let mut slots: Vec<Slot> = Vec::new();
        for (parameter, number, period) in telemetry.chain(parameters) {
            if slots.iter().any(|slot| slot.field.name == parameter.name) {
                return Err(Error::DuplicateField(parameter.name));
            }
            slots.push(Slot::new(parameter, number, period)?);
        }
        Ok((announcement, slots))
    }
}

pub(super) fn check_name(name: &str, limit: usize) -> Result<(), Error> {
    let legal = (1..=limit).contains(&name.len()) && name.is_ascii() && !name.contains('\0');
    if legal { Ok(()) } else { Err(Error::BadName { name: name.to_owned(), limit }) }
}

/// A field of a running node.
#[derive(Debug)]
pub(super) struct Slot {
    pub field: Field,
    pub value: Value,
    pub period: Option<Duration>,
    pub safe: Option<Value>,
    pub locked_by: Option<NodeId>,
    limits: Option<(Value, Value)>,
}

impl Slot {
    fn new(parameter: Parameter, number: u8, period: Option<Duration>) -> Result<Self, Error> {
        let Parameter { name, initial, safe, limits } = parameter;
        check_name(&name, MAX_FIELD_NAME)?;
        let (id, kind) = match period {
            Some(_) => (FieldId(number | TELEMETRY_BIT), FieldKind::Telemetry),
            None => (FieldId(number), FieldKind::Parameter),
        };
        let field = Field { id, kind, data_type: initial.data_type(), name };
        let slot = Self { field, value: safe.unwrap_or(initial), period, safe, locked_by: None, limits };
        let mut others = limits.into_iter().flat_map(<[Value; 2]>::from).chain(safe);
        others.try_for_each(|value| slot.check_type(value))?;
        // A range is also empty if either end is NaN.
        if limits.is_some_and(|(least, most)| (least.as_f64()..=most.as_f64()).is_empty()) {
            return Err(Error::BadLimits(slot.field.name));
        }
        Ok(slot)
    }

    pub(super) fn check_type(&self, value: Value) -> Result<(), Error> {
        if value.data_type() == self.field.data_type {
            return Ok(());
        }
        Err(Error::WrongType { field: self.field.name.clone(), expected: self.field.data_type })
    }

    pub(super) fn clamp(&self, value: Value) -> Value {
        match self.limits {
            Some(_) if value.as_f64().is_nan() => self.value,
            Some((least, _)) if value.as_f64() < least.as_f64() => least,
            Some((_, most)) if value.as_f64() > most.as_f64() => most,
            _ => value,
        }
    }
}
