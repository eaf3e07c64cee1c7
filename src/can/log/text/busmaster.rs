//! BUSMASTER's log, as that program and SavvyCAN write it.

use super::clock::{self, Clock, Days};
use super::lines::Line;
use super::words::{Words, direction, id_by_size, number, without_0x};
use crate::can::Frame;
use crate::can::log::error::Cause;
use crate::can::log::fields::{Channels, bus_error, data_frame};
use crate::can::log::source::Entry;

const HEADER_MARK: &str = "***";

#[derive(Default)]
pub(super) struct Busmaster {
    has_header: bool,
    is_decimal: bool,
    mode: Mode,
    midnight: i64,
    /// The time of day at the start, and under `Mode::Relative` at the last frame.
    start: i64,
    days: Days,
    /// BUSMASTER counts tenths of a millisecond, in four digits. SavvyCAN writes milliseconds.
    counts_tenths: bool,
    channels: Channels,
}

/// What a line's time counts from.
#[derive(Default, Clone, Copy)]
enum Mode {
    /// Midnight.
    #[default]
    System,
    /// The start.
    Absolute,
    /// The frame before.
    Relative,
}

impl Busmaster {
    pub(super) fn claims(&self, line: &str) -> bool {
        let mut words = Words::new(line);
        let is_timed =
            words.next().is_some_and(|word| word.bytes().filter(|&byte| byte == b':').count() == 3);
        let is_header = line.starts_with(HEADER_MARK) && (self.has_header || line.contains("BUSMASTER"));
        let is_frame = self.has_header || words.accept(direction).is_some() && !line.contains('[');
        is_header || is_timed && is_frame
    }

    /// `10:00:00:0100 Rx 1 0x123 s 2 11 22`, where the type is `s` or `x`, with `r` for a remote frame.
    pub(super) fn parse(&mut self, line: &Line) -> Result<Entry, Cause> {
        if line.text.starts_with(HEADER_MARK) {
            return self.header(line.text.trim_matches('*').trim()).map(|()| Entry::Nothing);
        }
        let mut words = line.words();
        let time = Some(words.expect("a time such as 10:00:00:0000", |word| self.time(word))?);
        words.expect("Rx or Tx", direction)?;
        let channel = words.expect("a channel number", |word| number(word, 10))?;
        let is_error = words.clone().take(2).any(|word| word.starts_with("ERR"));
        let frame = if is_error { bus_error()? } else { self.frame(words)? };
        Ok(Entry::Frame { time, interface: Some(self.channels.name(channel)), frame })
    }

    fn header(&mut self, text: &str) -> Result<(), Cause> {
        match text {
            "HEX" | "DEC" => self.is_decimal = text == "DEC",
            "SYSTEM MODE" => self.mode = Mode::System,
            "ABSOLUTE MODE" => self.mode = Mode::Absolute,
            "RELATIVE MODE" => self.mode = Mode::Relative,
            _ => {}
        }
        self.has_header = true;
        if let Some(start) = text.strip_prefix("START DATE AND TIME") {
            let clock = Clock::find(start, clock::milliseconds);
            let parts = clock.and_then(|clock| Some((clock.midnight?, clock.time_of_day)));
            (self.midnight, self.start) =
                parts.ok_or_else(|| Cause::expected("day:month:year and a time", Some(start)))?;
            self.days = Days::default();
            self.days.advance(self.start);
        }
        Ok(())
    }

    fn time(&mut self, word: &str) -> Option<i64> {
        self.counts_tenths |= word.rsplit(':').next()?.len() == 4;
        let unit = if self.counts_tenths { 100 } else { 1000 };
        let time = clock::time_of_day(word, |digits| Some(i64::from(number::<u16>(digits, 10)?) * unit))?;
        Some(self.midnight.saturating_add(match self.mode {
            Mode::System => self.days.advance(time),
            Mode::Absolute => self.start.saturating_add(time),
            Mode::Relative => {
                self.start = self.start.saturating_add(time);
                self.start
            }
        }))
    }

    fn frame(&self, mut words: Words<'_>) -> Result<Frame, Cause> {
        let radix = if self.is_decimal { 10 } else { 16 };
        let value = words.expect("an id", |word| {
            let digits = without_0x(word);
            number(digits, if digits.len() < word.len() { 16 } else { radix })
        })?;
        let (is_extended, is_remote) = words.expect("s, x, sr or xr", |word| match word {
            "s" | "x" | "sr" | "xr" => Some((word.starts_with('x'), word.ends_with('r'))),
            _ => None,
        })?;
        let id = id_by_size(value, is_extended)?;
        let length = words.expect("a length", |word| number(word, 10))?;
        if is_remote {
            return Ok(Frame::remote(id, length)?);
        }
        let data = words.bytes(length, radix)?;
        words.remark()?;
        data_frame(id, &data)
    }
}
