//! The columns that the formats have in common.

use std::str::SplitWhitespace;
use std::sync::Arc;

use jiff::civil::DateTime;
use jiff::tz::Offset;

use super::error::Cause;
use crate::can::Frame;

/// The digits of a fraction that reach down to microseconds.
pub(super) const SECONDS: u32 = 6;
pub(super) const MILLISECONDS: u32 = 3;

/// `CAN_ERR_BUSERROR`, which is all that an error frame of Vector's or PEAK's has in common with Linux's.
const BUS_ERROR: u32 = 0x80;

/// The words of a line that are still to be read.
#[derive(Clone)]
pub(super) struct Words<'a>(SplitWhitespace<'a>);

impl<'a> Words<'a> {
    pub(super) fn new(line: &'a str) -> Self {
        Self(line.split_whitespace())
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

    /// Takes `length` words, each of them a byte.
    pub(super) fn bytes(
        &mut self,
        length: usize,
        parse: impl Fn(&str) -> Option<u8>,
    ) -> Result<Vec<u8>, Cause> {
        let data: Vec<u8> = std::iter::from_fn(|| self.accept(&parse)).take(length).collect();
        match self.peek() {
            _ if data.len() == length => Ok(data),
            None => Err(Cause::Length { stated: length, found: data.len() }),
            found => Err(Cause::expected("a data byte", found)),
        }
    }

    /// Passes over a remark, but not over what may be more of this frame or the whole of another.
    pub(super) fn remark(self) -> Result<(), Cause> {
        let is_data =
            |word: &str| word.len().is_multiple_of(2) && word.bytes().all(|b| b.is_ascii_hexdigit());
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
        self.0.next()
    }
}

pub(super) fn is_comment(text: &str) -> bool {
    text.starts_with(['#', ';']) || text.starts_with("//")
}

/// Digits and nothing else: `from_str_radix` alone would take a sign.
pub(super) fn number<T: TryFrom<u64>>(text: &str, radix: u32) -> Option<T> {
    u64::from_str_radix(text, radix).ok().filter(|_| !text.starts_with('+'))?.try_into().ok()
}

pub(super) fn hex_byte(text: &str) -> Option<u8> {
    number(text, 16).filter(|_| text.len() == 2)
}

/// The digits of candump's `[8]`.
pub(super) fn bracketed_length(word: &str) -> Option<&str> {
    word.strip_prefix('[')?.strip_suffix(']').filter(|digits| number::<u16>(digits, 10).is_some())
}

/// A decimal number of `SECONDS` or `MILLISECONDS` as microseconds. Finer digits are cut off.
pub(super) fn micros(text: &str, unit: u32) -> Option<u64> {
    let (whole, fraction) = text.split_once(['.', ',']).unwrap_or((text, ""));
    if !fraction.bytes().all(|byte| byte.is_ascii_digit()) {
        return None;
    }
    let mut digits = fraction.bytes().map(|digit| digit - b'0').chain([0; 6]).take(unit as usize);
    digits.try_fold(number(whole, 10)?, |sum: u64, digit| sum.checked_mul(10)?.checked_add(digit.into()))
}

/// Microseconds since 1970. No format says in which zone its dates are, so they are taken as UTC.
pub(super) fn civil_micros(time: DateTime) -> Option<u64> {
    Offset::UTC.to_timestamp(time).ok()?.as_microsecond().try_into().ok()
}

/// The bytes that a CAN FD length code stands for.
pub(super) fn fd_length(code: usize) -> Option<usize> {
    [0, 1, 2, 3, 4, 5, 6, 7, 8, 12, 16, 20, 24, 32, 48, 64].get(code).copied()
}

pub(super) fn bus_error() -> Result<Frame, Cause> {
    Ok(Frame::error(BUS_ERROR, &[0; 8])?)
}

/// The name that can-utils gives to a channel numbered from 1.
pub(super) fn channel(word: &str) -> Option<Arc<str>> {
    Some(format!("can{}", number::<u16>(word, 10)?.checked_sub(1)?).into())
}
