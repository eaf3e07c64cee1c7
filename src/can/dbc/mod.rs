//! Signals, as a DBC file describes them.

mod load;
mod signal;
#[cfg(test)]
mod tests;

use std::collections::HashMap;
use std::fmt;

use serde::{Serialize, Serializer};

use super::{Frame, Id, Kind};
use crate::base::Printable;
use signal::Layout;

/// The messages of one DBC file.
#[derive(Debug)]
pub(crate) struct Database {
    messages: HashMap<Id, Message>,
}

#[derive(Debug)]
struct Message {
    name: String,
    signals: Vec<Layout>,
}

impl Database {
    /// The signals of a data frame whose id is known, but for those that its multiplexers do not select
    /// and those that lie beyond its end.
    pub(crate) fn decode(&self, frame: &Frame) -> Option<Decoded<'_>> {
        if !matches!(frame.kind(), Kind::Classic | Kind::Fd) {
            return None;
        }
        let Message { name, signals } = self.messages.get(&frame.id())?;
        let selected = signals.iter().filter(|signal| signal.is_selected(signals, frame.data()));
        Some(Decoded {
            message: name,
            signals: selected.filter_map(|signal| signal.read(frame.data())).collect(),
        })
    }
}

/// What a frame means. It displays as `Engine: Speed=88.5 km/h, Gear=3 (Drive)`.
#[derive(Debug, PartialEq)]
pub(crate) struct Decoded<'a> {
    pub message: &'a str,
    /// In the order of the file.
    pub signals: Vec<Signal<'a>>,
}

impl fmt::Display for Decoded<'_> {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{}", Printable(self.message))?;
        self.signals.iter().enumerate().try_for_each(|(index, signal)| {
            write!(out, "{} {}={signal}", if index == 0 { ':' } else { ',' }, Printable(signal.name))
        })
    }
}

/// One signal of a frame. It serialises and displays without its name.
#[derive(Debug, PartialEq, Serialize)]
pub(crate) struct Signal<'a> {
    #[serde(skip)]
    pub name: &'a str,
    pub value: Value,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub unit: Option<&'a str>,
    /// What the value table calls the raw value.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub label: Option<&'a str>,
}

impl fmt::Display for Signal<'_> {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{}", self.value)?;
        self.unit.map_or(Ok(()), |unit| write!(out, " {}", Printable(unit)))?;
        self.label.map_or(Ok(()), |label| write!(out, " ({})", Printable(label)))
    }
}

/// A value after scale and offset. Whole numbers stay exact, even beyond the 53 bits of a float.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum Value {
    Integer(i128),
    /// JSON has `null` for one that is infinite or not a number.
    Float(f64),
}

impl Serialize for Value {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        match *self {
            Self::Float(value) => serializer.serialize_f64(value),
            Self::Integer(value) => match (i64::try_from(value), u64::try_from(value)) {
                (Ok(value), _) => serializer.serialize_i64(value),
                (_, Ok(value)) => serializer.serialize_u64(value),
                _ => serializer.serialize_f64(value as f64),
            },
        }
    }
}

/// Twelve digits, which hide that 3 times 0.1 is 0.30000000000000004.
impl fmt::Display for Value {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Self::Integer(value) => write!(out, "{value}"),
            Self::Float(value) => {
                let rounded = format!("{value:.11e}").parse().unwrap_or(value);
                let is_plain = rounded == 0.0 || (1e-6..1e15).contains(&f64::abs(rounded));
                if is_plain { write!(out, "{rounded}") } else { write!(out, "{rounded:e}") }
            }
        }
    }
}

/// Loads `input` as a DBC file and decodes a frame of each length for each of its messages.
#[cfg(any(test, fuzzing))]
pub(crate) fn fuzz(input: &[u8]) {
    let Ok(database) = Database::parse("fuzz", &load::decode_text(input)) else { return };
    for (&id, message) in &database.messages {
        for length in [0, 3, 8, 64] {
            let data: Vec<u8> = input.iter().rev().copied().cycle().take(length).collect();
            let decoded = database.decode(&Frame::fd(id, &data).unwrap()).unwrap();
            assert!(decoded.signals.len() <= message.signals.len());
            assert!(!decoded.to_string().contains('\n'));
        }
    }
}
