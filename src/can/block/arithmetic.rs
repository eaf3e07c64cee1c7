//! A binary arithmetic coder: a bit that was expected costs a small part of a bit.

const PRECISION: u32 = 12;
const ONE: u16 = 1 << PRECISION;
/// By how many places an estimate shifts its error, after so many bits: it learns fast, and then settles.
const SHIFTS: [u8; 16] = [1, 2, 2, 3, 3, 3, 3, 4, 4, 4, 4, 4, 4, 4, 4, 5];

/// How likely a bit is to be set, in 4,096ths, above four bits that count how often it was seen.
#[derive(Debug, Clone, Copy)]
pub(super) struct Estimate(u16);

impl Estimate {
    pub(super) const EVEN: Self = Self((ONE / 2) << 4);

    fn chance(self) -> u16 {
        self.0 >> 4
    }

    /// The chance never reaches 0 or 1, so every bit can be coded.
    fn learn(&mut self, bit: bool) {
        let (chance, seen) = (self.chance(), self.0 & 15);
        let shift = SHIFTS[usize::from(seen)];
        let chance = if bit { chance + ((ONE - chance) >> shift) } else { chance - (chance >> shift) };
        self.0 = chance << 4 | (seen + 1).min(15);
    }
}

/// Either direction. A [`Writer`] returns the value that it is given; a [`Reader`] ignores it and returns
/// what it reads. So the model is written once, and the two ends cannot differ.
pub(super) trait Coder {
    fn code(&mut self, chance: u16, bit: bool) -> bool;

    fn bit(&mut self, estimate: &mut Estimate, bit: bool) -> bool {
        let bit = self.code(estimate.chance(), bit);
        estimate.learn(bit);
        bit
    }

    /// The low `width` bits of a value of which nothing is expected.
    fn plain(&mut self, width: u32, value: u64) -> u64 {
        (0..width).rev().fold(0, |high, at| high << 1 | u64::from(self.code(ONE / 2, value >> at & 1 != 0)))
    }

    /// A value below `N`, which is a power of two. Each bit is estimated from those above it.
    fn symbol<const N: usize>(&mut self, tree: &mut [Estimate; N], value: usize) -> usize {
        let step = |node: usize, at| node << 1 | usize::from(self.bit(&mut tree[node], value >> at & 1 != 0));
        (0..N.ilog2()).rev().fold(1, step) - N
    }
}

/// The values that the bits so far allow, both ends included.
#[derive(Debug)]
struct Interval {
    low: u32,
    high: u32,
}

impl Default for Interval {
    fn default() -> Self {
        Self { low: 0, high: u32::MAX }
    }
}

impl Interval {
    /// The last value that stands for a set bit.
    fn split(&self, chance: u16) -> u32 {
        self.low + ((u64::from(self.high - self.low) * u64::from(chance)) >> PRECISION) as u32
    }

    fn narrow(&mut self, split: u32, bit: bool) {
        (self.low, self.high) = if bit { (self.low, split) } else { (split + 1, self.high) };
    }

    /// Takes off the top byte, if both ends agree on it.
    fn shift(&mut self) -> Option<u8> {
        let top = self.low >> 24;
        if top != self.high >> 24 {
            return None;
        }
        (self.low, self.high) = (self.low << 8, self.high << 8 | 0xFF);
        Some(top as u8)
    }
}

#[derive(Debug, Default)]
pub(super) struct Writer {
    interval: Interval,
    bytes: Vec<u8>,
}

impl Writer {
    /// How many bytes `finish` would append.
    pub(super) fn size(&self) -> usize {
        self.bytes.len() + 1
    }

    /// Appends what was coded and starts again. The last byte, followed by zeros, lies within the interval.
    pub(super) fn finish(&mut self, out: &mut Vec<u8>) {
        out.append(&mut self.bytes);
        out.push((std::mem::take(&mut self.interval).low >> 24) as u8 + 1);
    }
}

impl Coder for Writer {
    fn code(&mut self, chance: u16, bit: bool) -> bool {
        self.interval.narrow(self.interval.split(chance), bit);
        while let Some(byte) = self.interval.shift() {
            self.bytes.push(byte);
        }
        bit
    }
}

pub(super) struct Reader<'a> {
    interval: Interval,
    value: u32,
    bytes: &'a [u8],
    position: usize,
}

impl<'a> Reader<'a> {
    pub(super) fn new(bytes: &'a [u8]) -> Self {
        let mut reader = Self { interval: Interval::default(), value: 0, bytes, position: 0 };
        (0..4).for_each(|_| reader.advance());
        reader
    }

    fn advance(&mut self) {
        self.value = self.value << 8 | u32::from(self.bytes.get(self.position).copied().unwrap_or(0));
        self.position += 1;
    }

    /// How many bytes are left beyond those that a writer of the same bits made. `None` if some are missing.
    pub(super) fn spare(&self) -> Option<usize> {
        (self.bytes.len() + 3).checked_sub(self.position)
    }
}

impl Coder for Reader<'_> {
    fn code(&mut self, chance: u16, _: bool) -> bool {
        let split = self.interval.split(chance);
        let bit = self.value <= split;
        self.interval.narrow(split, bit);
        while self.interval.shift().is_some() {
            self.advance();
        }
        bit
    }
}
