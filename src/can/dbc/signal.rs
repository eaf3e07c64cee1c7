//! Where a signal lies in a frame, and what its bits mean.

use std::collections::HashMap;
use std::ops::RangeInclusive;

use super::{Signal, Value};

#[derive(Debug)]
pub(super) struct Layout {
    pub name: String,
    pub unit: String,
    pub bits: Bits,
    pub encoding: Encoding,
    pub factor: f64,
    pub offset: f64,
    pub labels: HashMap<i128, String>,
    pub selector: Option<Selector>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Encoding {
    Unsigned,
    Signed,
    Float32,
    Float64,
}

/// The condition under which a multiplexed signal is present. Following selectors never leads in a circle.
#[derive(Debug)]
pub(super) struct Selector {
    /// The multiplexer's place among the signals of the message.
    pub multiplexer: usize,
    pub values: Vec<RangeInclusive<u64>>,
}

/// From 1 to 64 bits, which span at most nine bytes.
#[derive(Debug)]
pub(super) struct Bits {
    bytes: RangeInclusive<usize>,
    big_endian: bool,
    /// How many bits of those bytes lie below the signal's lowest.
    shift: usize,
    size: usize,
}

impl Bits {
    /// `start` is the lowest bit of a little-endian signal, and the highest of a big-endian one.
    pub(super) fn new(start: u64, size: u64, big_endian: bool) -> Option<Self> {
        let start = usize::from(u16::try_from(start).ok()?);
        let size = usize::try_from(size).ok().filter(|size| (1..=64).contains(size))?;
        // Big-endian bits are consecutive when each byte's are counted from the top.
        let first = if big_endian { start ^ 7 } else { start };
        let last = first + size - 1;
        let shift = if big_endian { 7 - last % 8 } else { first % 8 };
        Some(Self { bytes: first / 8..=last / 8, big_endian, shift, size })
    }

    fn read(&self, data: &[u8]) -> Option<u64> {
        let bytes = data.get(self.bytes.clone())?.iter();
        let append = |word: u128, &byte: &u8| word << 8 | u128::from(byte);
        let word = if self.big_endian { bytes.fold(0, append) } else { bytes.rfold(0, append) };
        Some((word >> self.shift) as u64 & u64::MAX >> (64 - self.size))
    }
}

impl Layout {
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

    pub(super) fn read(&self, data: &[u8]) -> Option<Signal<'_>> {
        let bits = self.bits.read(data)?;
        let unused = 64 - self.bits.size;
        let (raw, whole) = match self.encoding {
            Encoding::Unsigned => (bits as f64, Some(i128::from(bits))),
            Encoding::Signed => {
                let raw = (bits << unused) as i64 >> unused;
                (raw as f64, Some(i128::from(raw)))
            }
            Encoding::Float32 => (f64::from(f32::from_bits(bits as u32)), None),
            Encoding::Float64 => (f64::from_bits(bits), None),
        };
        let exact = || whole?.checked_mul(as_whole(self.factor)?)?.checked_add(as_whole(self.offset)?);
        Some(Signal {
            name: &self.name,
            value: exact().map_or(Value::Float(raw * self.factor + self.offset), Value::Integer),
            unit: Some(self.unit.as_str()).filter(|unit| !unit.is_empty()),
            label: whole.or_else(|| as_whole(raw)).and_then(|raw| self.labels.get(&raw)).map(String::as_str),
        })
    }
}

fn as_whole(number: f64) -> Option<i128> {
    (number.fract() == 0.0 && number.abs() < 1e30).then_some(number as i128)
}
