//! The words of a line, and the numbers in them.

use std::str::SplitAsciiWhitespace;

use crate::can::log::error::Cause;
use crate::can::{Frame, Id};

/// The digits of a fraction that reach down to microseconds.
pub(super) const SECONDS: u32 = 6;
pub(super) const MILLISECONDS: u32 = 3;

/// The words of a line that are still to be read.
#[derive(Clone)]
pub(super) struct Words<'a> {
    rest: SplitAsciiWhitespace<'a>,
    is_unfinished: bool,
}

impl<'a> Words<'a> {
    pub(super) fn new(line: &'a str) -> Self {
        Self { rest: line.split_ascii_whitespace(), is_unfinished: false }
    }

    pub(super) fn of_unfinished_line(self, is_unfinished: bool) -> Self {
        Self { is_unfinished, ..self }
    }

    pub(super) fn peek(&self) -> Option<&'a str> {
        self.clone().next()
    }

    /// Takes the next word if `parse` makes something of it.
    pub(super) fn accept<T>(&mut self, parse: impl FnOnce(&'a str) -> Option<T>) -> Option<T> {
        let mut rest = self.clone();
        let value = parse(rest.next()?)?;
        *self = rest;
        Some(value)
    }

    /// Takes the next word if it is `word`, in either case.
    pub(super) fn skip_word(&mut self, word: &str) -> bool {
        self.accept(|next| next.eq_ignore_ascii_case(word).then_some(())).is_some()
    }

    pub(super) fn expect<T>(
        &mut self,
        expected: &'static str,
        parse: impl FnOnce(&'a str) -> Option<T>,
    ) -> Result<T, Cause> {
        self.accept(parse).ok_or_else(|| Cause::expected(expected, self.peek()))
    }

    /// Takes `length` words, each of them a byte, with or without its leading zeros.
    pub(super) fn bytes(&mut self, length: usize, radix: u32) -> Result<Vec<u8>, Cause> {
        let (start, mut data) = (self.clone(), Vec::with_capacity(length.min(64)));
        data.extend(std::iter::from_fn(|| self.accept(|word| byte(word, radix))).take(length));
        match self.peek() {
            None if data.len() < length => Err(Cause::Length { stated: length, found: data.len() }),
            found if data.len() < length => Err(Cause::expected("a data byte", found)),
            None if radix == 16 && start.ends_in_half_a_byte() => {
                Err(Cause::expected("a data byte", start.last()))
            }
            _ => Ok(data),
        }
    }

    /// One digit at the end is a byte cut short if the file ends there, or if the other bytes have kept their zeros.
    fn ends_in_half_a_byte(&self) -> bool {
        self.clone().last().is_some_and(|last| last.len() == 1) && {
            let has = |test: fn(&str) -> bool| self.clone().any(test);
            let stripped = self.clone().filter(|word| word.len() == 1).count() > 1;
            has(is_zero_padded) || self.is_unfinished && !stripped
        }
    }

    /// Passes over a remark, but not over what may be more of this frame or the whole of another.
    pub(super) fn remark(self) -> Result<(), Cause> {
        let is_data = |word: &str| {
            let is_hex = word.len().is_multiple_of(2) && word.bytes().all(|b| b.is_ascii_hexdigit());
            is_hex || number::<u8>(word, 10).is_some() && self.clone().all(|word| byte(word, 16).is_some())
        };
        let is_frame = |word: &str| bracketed_length(word).is_some() || word.parse::<Frame>().is_ok();
        if self.peek().is_some_and(is_data) || self.take_while(|word| !is_comment(word)).any(is_frame) {
            return Err(Cause::Surplus);
        }
        Ok(())
    }
}

impl<'a> Iterator for Words<'a> {
    type Item = &'a str;

    fn next(&mut self) -> Option<&'a str> {
        self.rest.next()
    }
}

pub(super) fn is_comment(text: &str) -> bool {
    text.starts_with(['#', ';']) || text.starts_with("//")
}

/// Digits and nothing else: `from_str_radix` alone would take a sign.
pub(super) fn number<T: TryFrom<u64>>(text: &str, radix: u32) -> Option<T> {
    u64::from_str_radix(text, radix).ok().filter(|_| !text.starts_with('+'))?.try_into().ok()
}

pub(super) fn without_0x(text: &str) -> &str {
    text.strip_prefix("0x").or_else(|| text.strip_prefix("0X")).unwrap_or(text)
}

pub(super) fn byte(text: &str, radix: u32) -> Option<u8> {
    match radix {
        16 => Some(without_0x(text)).filter(|digits| digits.len() <= 2).and_then(|digits| number(digits, 16)),
        _ => number(text, radix),
    }
}

/// `07`, which neither a spreadsheet nor a decimal log would have left so.
pub(super) fn is_zero_padded(word: &str) -> bool {
    matches!(word.as_bytes(), [b'0', b'0'..=b'9'])
}

/// An id whose mark of being extended may have been left out: one that needs more than 11 bits is.
pub(super) fn id_by_size(value: u32, is_marked: bool) -> Result<Id, Cause> {
    Ok(Id::new(value, is_marked || Id::standard(value).is_err())?)
}

pub(super) fn direction(word: &str) -> Option<()> {
    (word.eq_ignore_ascii_case("Rx") || word.eq_ignore_ascii_case("Tx")).then_some(())
}

/// The digits of candump's `[8]`.
pub(super) fn bracketed_length(word: &str) -> Option<&str> {
    word.strip_prefix('[')?.strip_suffix(']').filter(|digits| number::<u16>(digits, 10).is_some())
}

/// A decimal number of `SECONDS` or `MILLISECONDS`, perhaps negative, as microseconds. Finer digits are cut off.
pub(super) fn micros(text: &str, unit: u32) -> Option<i64> {
    let (sign, text) = text.strip_prefix('-').map_or((1, text), |rest| (-1, rest));
    if text.contains(['e', 'E']) {
        return scientific_micros(text, unit).map(|micros| sign * micros);
    }
    let (whole, fraction) = text.split_once(['.', ',']).unwrap_or((text, ""));
    if !fraction.bytes().all(|byte| byte.is_ascii_digit()) {
        return None;
    }
    let mut digits = fraction.bytes().map(|digit| digit - b'0').chain([0; 6]).take(unit as usize);
    let micros =
        digits.try_fold(number(whole, 10)?, |sum: u64, digit| sum.checked_mul(10)?.checked_add(digit.into()));
    Some(sign * i64::try_from(micros?).unwrap_or(i64::MAX))
}

/// `1e-06` from Python, or `1.5E+03` from a spreadsheet. Without the exponent's sign it could be an id.
fn scientific_micros(text: &str, unit: u32) -> Option<i64> {
    let is_scientific = text.starts_with(|c: char| c.is_ascii_digit()) && text.contains(['+', '-']);
    let value: f64 = text.replace(',', ".").parse().ok().filter(|_| is_scientific)?;
    Some((value * f64::from(10_u32.pow(unit))).round())
        .filter(|&micros| micros < i64::MAX as f64)
        .map(|micros| micros as i64)
}
