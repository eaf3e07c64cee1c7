//! Numbers as text, several times as fast as `write!`.

use crate::can::{Frame, Kind};

/// Appends the digits of numbers.
pub(super) trait Digits {
    fn decimal(&mut self, value: u64);
    /// Seconds with six decimals.
    fn seconds(&mut self, micros: u64);
    /// The last `digits` of up to eight.
    fn hex(&mut self, value: u32, digits: usize);
    fn hex_bytes(&mut self, bytes: &[u8]);
    /// With a space before each.
    fn spaced_hex_bytes(&mut self, bytes: &[u8]);
    /// As can-utils show it: three digits, or eight for an extended id or for an error frame with its flag.
    fn id(&mut self, frame: &Frame);
}

impl Digits for Vec<u8> {
    fn decimal(&mut self, value: u64) {
        self.extend_from_slice(itoa::Buffer::new().format(value).as_bytes());
    }

    fn seconds(&mut self, micros: u64) {
        self.decimal(micros / 1_000_000);
        let digit = |unit: u32| b'0' + ((micros % 1_000_000) as u32 / unit % 10) as u8;
        self.extend([b'.', digit(100_000), digit(10_000), digit(1000), digit(100), digit(10), digit(1)]);
    }

    fn hex(&mut self, value: u32, digits: usize) {
        self.extend_from_slice(&value.to_be_bytes().map(pair).as_flattened()[8 - digits..]);
    }

    fn hex_bytes(&mut self, bytes: &[u8]) {
        bytes.iter().for_each(|&byte| self.extend(pair(byte)));
    }

    fn spaced_hex_bytes(&mut self, bytes: &[u8]) {
        bytes.iter().map(|&byte| pair(byte)).for_each(|[high, low]| self.extend([b' ', high, low]));
    }

    fn id(&mut self, frame: &Frame) {
        match frame.kind() {
            Kind::Error => self.hex(frame.word(), 8),
            _ => self.hex(frame.id().value(), if frame.id().is_extended() { 8 } else { 3 }),
        }
    }
}

fn pair(byte: u8) -> [u8; 2] {
    [byte >> 4, byte & 0xF].map(|digit| b"0123456789ABCDEF"[usize::from(digit)])
}
