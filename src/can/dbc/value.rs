//! A signal's value, and its digits.

use std::fmt;
use std::io::Write;

use serde::{Serialize, Serializer};

use crate::base::Printable;

/// One signal of a frame. It serialises and displays without its name.
#[derive(Debug, Clone, Copy, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Signal<'a> {
    /// Its long name, if the file gives one.
    #[serde(skip)]
    pub name: &'a str,
    /// After scale and offset.
    pub value: Value,
    /// Absent if the file's is empty.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub unit: Option<&'a str>,
    /// What the value table calls the raw value. If that is no reading, `not available` or `error`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub label: Option<&'a str>,
}

impl Signal<'_> {
    pub(super) fn write_label(&self, out: &mut Vec<u8>) {
        match self.label {
            None => {}
            Some(label) if label.bytes().all(|byte| matches!(byte, b' '..=b'~')) => {
                [" (", label, ")"].iter().for_each(|piece| out.extend_from_slice(piece.as_bytes()));
            }
            Some(label) => drop(write!(out, " ({})", Printable(label))),
        }
    }
}

impl fmt::Display for Signal<'_> {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{}", self.value)?;
        if self.value.is_reading() {
            self.unit.map_or(Ok(()), |unit| write!(out, " {}", Printable(unit)))?;
            self.label.map_or(Ok(()), |label| write!(out, " ({})", Printable(label)))?;
        }
        Ok(())
    }
}

/// A value after scale and offset. It serialises as a number, or as `null` if it is none.
#[derive(Debug, Clone, Copy, PartialEq)]
#[non_exhaustive]
pub enum Value {
    /// Exact, even beyond the 53 bits of a float.
    Integer(i128),
    /// It displays with twelve digits, which hide that 3 times 0.1 is 0.30000000000000004.
    Float(f64),
    /// A J1939 sender does not have this parameter. It displays as `n/a`.
    NotAvailable,
    /// A J1939 sender reports a fault of this parameter. It displays as `error`.
    Error,
}

impl Value {
    /// The number, if it is a reading.
    pub fn as_f64(self) -> Option<f64> {
        match self {
            Self::Integer(value) => Some(value as f64),
            Self::Float(value) => Some(value),
            Self::NotAvailable | Self::Error => None,
        }
    }

    /// Whether it is a number.
    pub fn is_reading(self) -> bool {
        matches!(self, Self::Integer(_) | Self::Float(_))
    }

    /// Appends what it displays as.
    pub(crate) fn write(self, out: &mut Vec<u8>) {
        let mut digits = itoa::Buffer::new();
        let text = match self {
            Self::Integer(value) => match i64::try_from(value) {
                Ok(value) => digits.format(value),
                Err(_) => digits.format(value),
            },
            Self::Float(value) => {
                return write_quickly(value, out).unwrap_or_else(|| write_exactly(value, out));
            }
            Self::NotAvailable => "n/a",
            Self::Error => "error",
        };
        out.extend_from_slice(text.as_bytes());
    }

    /// Appends what it serialises as, and is quicker about the usual integers and tenths.
    pub(super) fn write_json(self, out: &mut Vec<u8>) {
        let mut digits = itoa::Buffer::new();
        match self {
            Self::Integer(value) if i64::try_from(value).is_ok() => {
                out.extend_from_slice(digits.format(value as i64).as_bytes());
            }
            Self::Float(value) if (value.abs() * 10.0) as u32 as f64 / 10.0 == value.abs() => {
                let tenths = (value.abs() * 10.0) as u32;
                out.extend(value.is_sign_negative().then_some(b'-'));
                out.extend_from_slice(digits.format(tenths / 10).as_bytes());
                out.extend_from_slice(&[b'.', b'0' + (tenths % 10) as u8]);
            }
            _ => serde_json::to_writer(out, &self).expect("a number can be written to memory"),
        }
    }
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
            Self::NotAvailable | Self::Error => serializer.serialize_none(),
        }
    }
}

impl fmt::Display for Value {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut text = Vec::new();
        self.write(&mut text);
        out.write_str(&String::from_utf8_lossy(&text))
    }
}

fn write_exactly(value: f64, out: &mut Vec<u8>) {
    let rounded = format!("{value:.11e}").parse().unwrap_or(value);
    let is_plain = rounded == 0.0 || (1e-6..1e15).contains(&f64::abs(rounded));
    // Writing to memory cannot fail.
    let _ = if is_plain { write!(out, "{rounded}") } else { write!(out, "{rounded:e}") };
}

/// The same text by integer arithmetic, for values of a usual size that do not lie halfway between two results.
fn write_quickly(value: f64, out: &mut Vec<u8>) -> Option<()> {
    const POWERS: [f64; 17] =
        [1e0, 1e1, 1e2, 1e3, 1e4, 1e5, 1e6, 1e7, 1e8, 1e9, 1e10, 1e11, 1e12, 1e13, 1e14, 1e15, 1e16];
    let (mut whole, mut decimals) = (0, 0);
    if value != 0.0 {
        decimals = POWERS.iter().position(|power| value.abs() * power >= 1e11)?;
        let scaled = Some(value.abs() * POWERS[decimals]).filter(|&scaled| scaled < 1e12)?;
        whole = (scaled + 0.5) as u64;
        if (scaled - whole as f64).abs() > 0.499 {
            return None;
        }
        for (zeros, power) in [(8, 100_000_000), (4, 10_000), (2, 100), (1, 10), (1, 10)] {
            if decimals >= zeros && whole % power == 0 {
                (whole, decimals) = (whole / power, decimals - zeros);
            }
        }
    }
    let mut digits = itoa::Buffer::new();
    let digits = digits.format(whole).as_bytes();
    let (before, after) = digits.split_at(digits.len().saturating_sub(decimals));
    out.extend(value.is_sign_negative().then_some(b'-'));
    out.extend_from_slice(if before.is_empty() { b"0" } else { before });
    if decimals > 0 {
        out.push(b'.');
        out.resize(out.len() + decimals - after.len(), b'0');
        out.extend_from_slice(after);
    }
    Some(())
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn floats_have_twelve_digits_and_no_trailing_zeros() {
        for (value, text) in [
            (3.0 * 0.1, "0.3"),
            (0.0, "0"),
            (-1000.0, "-1000"),
            (0.000_01, "0.00001"),
            (0.999_999_999_999_9, "1"),
            (2.0 / 3.0, "0.666666666667"),
            (1.5e-9, "1.5e-9"),
            (123_456_789_012_345.0, "123456789012000"),
            (f64::NAN, "NaN"),
        ] {
            assert_eq!(Value::Float(value).to_string(), text);
        }
    }

    proptest! {
        #![proptest_config(ProptestConfig::with_cases(5000))]
        #[test]
        fn the_quick_digits_are_the_exact_ones(raw in any::<i64>(), shift in 0..64, power in -18..4, halves in 0..12) {
            let value = (raw >> shift) as f64 * 10_f64.powi(power) / 2_f64.powi(halves);
            let mut exact = Vec::new();
            write_exactly(value, &mut exact);
            prop_assert_eq!(Value::Float(value).to_string(), String::from_utf8(exact).unwrap());
        }

        #[test]
        fn the_quick_json_is_serdes(raw in any::<i128>(), shift in 60..128, float in any::<f64>()) {
            let (raw, tenths) = (raw >> shift, (raw >> shift) as f64);
            let floats = [tenths / 10.0, -tenths * 0.1, tenths / 4.0, float, f64::NAN].map(Value::Float);
            for value in floats.into_iter().chain([Value::Integer(raw), Value::Error]) {
                let mut quick = Vec::new();
                value.write_json(&mut quick);
                prop_assert_eq!(quick, serde_json::to_vec(&value).unwrap());
            }
        }
    }
}
