//! Where a signal lies in a frame, and what its bits mean.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;

use super::{Signal, Value};
use crate::base::Printable;

#[derive(Debug)]
pub(super) struct Layout {
    pub name: String,
    pub unit: String,
    pub bits: Bits,
    pub number: Number,
    pub scale: Scale,
    pub labels: BTreeMap<i128, String>,
    pub reserved: Reserved,
    pub selector: Option<Selector>,
    pub text: Affixes,
    pub json: Affixes,
}

/// What stands around a signal's value in a line of output.
#[derive(Debug)]
pub(super) struct Affixes {
    pub before: String,
    pub after: String,
}

impl Affixes {
    pub(super) fn text(name: &str, unit: &str) -> Self {
        let after = if unit.is_empty() { String::new() } else { format!(" {}", Printable(unit)) };
        Self { before: format!(" {}=", Printable(name)), after }
    }

    /// `before` begins with the comma that all signals but the first need.
    pub(super) fn json(name: &str, unit: &str) -> Self {
        let after = if unit.is_empty() { String::new() } else { format!(r#","unit":{}"#, quoted(unit)) };
        Self { before: format!(r#",{}:{{"value":"#, quoted(name)), after }
    }
}

pub(super) fn quoted(text: &str) -> String {
    serde_json::Value::from(text).to_string()
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Number {
    Unsigned,
    Signed,
    Float32,
    Float64,
}

#[derive(Debug, Clone, Copy)]
pub(super) struct Scale {
    factor: f64,
    offset: f64,
    /// The factor and the offset, if both are whole.
    whole: Option<[i128; 2]>,
    is_identity: bool,
}

impl Scale {
    pub(super) fn new(factor: f64, offset: f64) -> Self {
        let whole = as_whole(factor).zip(as_whole(offset)).map(Into::into);
        Self { factor, offset, whole, is_identity: whole == Some([1, 0]) }
    }

    fn of_float(&self, raw: f64) -> Value {
        Value::Float(raw * self.factor + self.offset)
    }

    fn of_integer(&self, raw: i128, as_float: f64) -> Value {
        let exact = match self.whole {
            // Most signals are not scaled, and checked 128-bit arithmetic is slow.
            _ if self.is_identity => Some(raw),
            whole => whole.and_then(|[factor, offset]| raw.checked_mul(factor)?.checked_add(offset)),
        };
        exact.map_or_else(|| self.of_float(as_float), Value::Integer)
    }
}

/// The raw values at the top of an unsigned J1939 signal that are no readings.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Reserved {
    Nothing,
    /// All ones mean "not available".
    AllOnes,
    /// A top byte of FE means an error. FF, and the unassigned FB to FD, mean "not available".
    TopByte,
}

/// The condition under which a multiplexed signal is present. Following selectors never leads in a circle.
#[derive(Debug)]
pub(super) struct Selector {
    /// The multiplexer's place among the signals of the message.
    pub multiplexer: usize,
    pub values: Vec<RangeInclusive<u64>>,
}

/// From 1 to 64 bits, which span at most nine bytes.
#[derive(Debug, Clone)]
pub(super) struct Bits {
    bytes: RangeInclusive<usize>,
    big_endian: bool,
    /// How many bits of those bytes lie below the signal's lowest.
    shift: usize,
    pub size: usize,
}

impl Bits {
    /// `start` is the lowest bit of a little-endian signal, and the highest of a big-endian one.
    pub(super) fn new(start: u16, size: u16, big_endian: bool) -> Option<Self> {
        let (start, size) =
            (usize::from(start), Some(usize::from(size)).filter(|size| (1..=64).contains(size))?);
        // Big-endian bits are consecutive when each byte's are counted from the top.
        let first = if big_endian { start ^ 7 } else { start };
        let last = first + size - 1;
        let shift = if big_endian { 7 - last % 8 } else { first % 8 };
        Some(Self { bytes: first / 8..=last / 8, big_endian, shift, size })
    }

    pub(super) fn all_ones(&self) -> u64 {
        u64::MAX >> (64 - self.size)
    }

    #[inline]
    fn read(&self, data: &[u8]) -> Option<u64> {
        // Most frames are one word, which needs no loop.
        if let (Some(&word), last @ ..8) = (data.first_chunk(), *self.bytes.end()) {
            let (word, bytes_below) = match self.big_endian {
                true => (u64::from_be_bytes(word), 7 - last),
                false => (u64::from_le_bytes(word), *self.bytes.start()),
            };
            return Some(word >> (8 * bytes_below + self.shift) & self.all_ones());
        }
        let bytes = data.get(self.bytes.clone())?.iter();
        let append = |word: u128, &byte: &u8| word << 8 | u128::from(byte);
        let word = if self.big_endian { bytes.fold(0, append) } else { bytes.rfold(0, append) };
        Some((word >> self.shift) as u64 & self.all_ones())
    }
}

impl Layout {
    pub(super) fn unit(&self) -> Option<&str> {
        Some(&*self.unit).filter(|unit| !unit.is_empty())
    }

    /// Whether each multiplexer above this signal, among its message's `signals`, selects it.
    pub(super) fn is_selected(&self, signals: &[Self], data: &[u8]) -> bool {
        let mut signal = self;
        while let Some(Selector { multiplexer, values }) = &signal.selector {
            signal = &signals[*multiplexer];
            if !signal.bits.read(data).is_some_and(|raw| values.iter().any(|range| range.contains(&raw))) {
                return false;
            }
        }
        true
    }

    #[inline(always)]
    pub(super) fn read(&self, data: &[u8]) -> Option<Signal<'_>> {
        let bits = self.bits.read(data)?;
        let (value, label) =
            if self.is_plain() { (Value::Integer(bits.into()), None) } else { self.interpret(bits) };
        Some(Signal { name: &self.name, value, unit: self.unit(), label })
    }

    /// The value, if it is one digit without a unit or a label. Most signals are such flags, and need no `Signal` made.
    pub(super) fn read_digit(&self, data: &[u8]) -> Option<u8> {
        if !self.is_plain() || !self.unit.is_empty() {
            return None;
        }
        self.bits.read(data).filter(|bits| *bits <= 9).map(|digit| digit as u8)
    }

    /// Whether its bits are its value, as those of most signals are.
    fn is_plain(&self) -> bool {
        (self.number, self.reserved) == (Number::Unsigned, Reserved::Nothing)
            && self.scale.is_identity
            && self.labels.is_empty()
    }

    /// The value, and its label.
    #[inline(never)]
    fn interpret(&self, bits: u64) -> (Value, Option<&str>) {
        let integer = |raw: i128, as_float| (self.scale.of_integer(raw, as_float), Some(raw));
        let float = |raw: f64| (self.scale.of_float(raw), as_whole(raw));
        let unused = 64 - self.bits.size;
        let signed = (bits << unused) as i64 >> unused;
        let (value, whole) = match self.number {
            Number::Unsigned => integer(bits.into(), bits as f64),
            Number::Signed => integer(signed.into(), signed as f64),
            Number::Float32 => float(f32::from_bits(bits as u32).into()),
            Number::Float64 => float(f64::from_bits(bits)),
        };
        let label = whole.and_then(|raw| self.labels.get(&raw)).map(String::as_str);
        let not_available = (Value::NotAvailable, Some("not available"));
        match self.reserved {
            Reserved::AllOnes if bits == self.bits.all_ones() => not_available,
            Reserved::TopByte => match bits >> (self.bits.size - 8) {
                0xFF => not_available,
                0xFE => (Value::Error, Some("error")),
                // A parameter may give these a meaning, as a gear does to "park".
                0xFB.. if label.is_none() => not_available,
                _ => (value, label),
            },
            Reserved::AllOnes | Reserved::Nothing => (value, label),
        }
    }
}

fn as_whole(number: f64) -> Option<i128> {
    (number.fract() == 0.0 && number.abs() < 1e30).then_some(number as i128)
}
