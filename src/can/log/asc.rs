//! Vector's ASC format.

use jiff::civil::Date;

use super::error::Cause;
use super::fields::{SECONDS, Words, bus_error, channel, civil_micros, micros, number};
use super::{Entry, Record};
use crate::can::{Frame, Id, Timestamp};

/// Bits of the flags column of a `CANFD` line, which may also hold a classic frame.
const REMOTE: u32 = 0x10;
const FD: u32 = 0x1000;

const HEADERS: [&str; 6] =
    ["date ", "base ", "internal events", "no internal events", "begin trig", "end trig"];
/// Words that mark an event as no frame, in one of the three columns after the time.
const EVENTS: [&str; 11] = [
    "Start",
    "Status:",
    "Statistic:",
    "J1939TP",
    "SV:",
    ":=",
    "OverloadFrame",
    "log",
    "Trigger",
    "TFS:",
    "Comment:",
];
/// In English and German.
const MONTHS: [&str; 12] = [
    "jan",
    "feb",
    "mar mär mrz m\u{FFFD}r",
    "apr",
    "may mai",
    "jun",
    "jul",
    "aug",
    "sep",
    "oct okt",
    "nov",
    "dec dez",
];

#[derive(Default)]
pub(super) struct Asc {
    /// Of ids and data. The `base` line sets it.
    radix: Option<u32>,
    /// Whether each time counts from the event before.
    deltas: bool,
    start: u64,
    elapsed: u64,
}

impl Asc {
    pub(super) fn claims(&self, line: &str) -> bool {
        let mut words = Words::new(line);
        let is_timed =
            words.accept(|word| micros(word, SECONDS).filter(|_| word.contains(['.', ',']))).is_some();
        is_header(line) || is_timed && (self.radix.is_some() || words.any(|word| direction(word).is_some()))
    }

    pub(super) fn parse(&mut self, line: &str) -> Result<Entry, Cause> {
        let mut words = Words::new(line);
        if is_header(line) {
            return self.header(words).map(|()| Entry::Nothing);
        }
        let missing =
            "this looks like Vector ASC, but the line `base hex timestamps absolute` is not above it";
        let radix = self.radix.ok_or_else(|| Cause::Other(missing.to_owned()))?;
        let time = words.expect("a time in seconds", |word| micros(word, SECONDS))?;
        self.elapsed = if self.deltas { self.elapsed.saturating_add(time) } else { time };
        if let Some(kind) = words.peek().and_then(foreign_bus) {
            return Err(Cause::Unsupported(kind));
        }
        if is_event(words.clone()) {
            return Ok(Entry::Event);
        }
        let is_fd_line = words.skip_word("CANFD");
        let interface = Some(words.expect("a channel number", channel)?);
        let frame = if words.clone().take(2).any(|word| word.eq_ignore_ascii_case("ErrorFrame")) {
            bus_error()?
        } else if is_fd_line {
            fd_line(words, radix)?
        } else {
            classic_line(words, radix)?
        };
        let time = Some(Timestamp::from_micros(self.start.saturating_add(self.elapsed)));
        Ok(Entry::Frame(Record { time, interface, frame }))
    }

    fn header(&mut self, mut words: Words<'_>) -> Result<(), Cause> {
        if words.skip_word("date") {
            // A date in another language costs only the time of day: the log then starts at zero.
            (self.start, self.elapsed) = (date(words).unwrap_or(0), 0);
        } else if words.skip_word("base") {
            self.radix =
                Some(words.expect("hex or dec", |word| match word.to_ascii_lowercase().as_str() {
                    "hex" => Some(16),
                    "dec" => Some(10),
                    _ => None,
                })?);
            self.deltas = words.any(|word| word.eq_ignore_ascii_case("relative"));
        }
        Ok(())
    }
}

fn is_header(line: &str) -> bool {
    HEADERS.iter().any(|start| line.get(..start.len()).is_some_and(|text| text.eq_ignore_ascii_case(start)))
}

/// A `TxRq` is a request to send, and the frame is logged again when it has gone out.
fn is_event(mut words: Words<'_>) -> bool {
    let is_frame = words.clone().take(3).any(|word| direction(word).is_some());
    let marks_event = |word: &str| word == "TxRq" || EVENTS.iter().any(|event| word.starts_with(event));
    !is_frame && words.by_ref().take(3).any(marks_event)
}

fn direction(word: &str) -> Option<()> {
    (word.eq_ignore_ascii_case("Rx") || word.eq_ignore_ascii_case("Tx")).then_some(())
}

fn foreign_bus(word: &str) -> Option<&'static str> {
    match word.trim_end_matches(|c: char| c.is_ascii_digit()) {
        "CANXL" => Some("a CAN XL"),
        "Li" | "L" => Some("a LIN"),
        "Fr" => Some("a FlexRay"),
        "ETH" => Some("an Ethernet"),
        _ => None,
    }
}

/// `Thu Apr 28 10:44:52.480 am 2022`, in which the milliseconds and `am` are optional.
fn date(mut words: Words<'_>) -> Option<u64> {
    let name = words.nth(1)?.to_lowercase();
    let month = MONTHS.iter().position(|names| names.split(' ').any(|known| known == name))? + 1;
    let day = number(words.next()?, 10)?;
    let mut clock = words.next()?.split(':');
    let (mut hour, minute): (u8, u8) = (number(clock.next()?, 10)?, number(clock.next()?, 10)?);
    if words.skip_word("am") {
        hour %= 12;
    } else if words.skip_word("pm") {
        hour = hour % 12 + 12;
    }
    let midnight = civil_micros(Date::new(number(words.next()?, 10)?, month as i8, day).ok()?.into())?;
    let minutes = u64::from(hour) * 60 + u64::from(minute);
    (midnight + minutes * 60_000_000).checked_add(micros(clock.next()?, SECONDS)?)
}

fn id(word: &str, radix: u32) -> Option<(u32, bool)> {
    let digits = word.trim_end_matches(['x', 'X']);
    Some((number(digits, radix)?, digits.len() < word.len()))
}

fn length_code(word: &str) -> Option<usize> {
    number(word, if word.len() == 1 { 16 } else { 10 }).filter(|&code| code < 16)
}

/// `ID Rx d DLC DATA...` or `ID Rx r [DLC]`. Where a name stands for the id, `ID = N` ends the line.
fn classic_line(mut words: Words<'_>, radix: u32) -> Result<Frame, Cause> {
    let mut trailer = words.clone().skip_while(|word| *word != "ID");
    let (value, extended) =
        words.expect("an id", |word| id(word, radix).or_else(|| id(trailer.nth(2)?, 10)))?;
    let id = Id::new(value, extended)?;
    words.expect("Rx or Tx", direction)?;
    if words.skip_word("r") {
        return Ok(Frame::remote(id, words.accept(length_code).unwrap_or(0).min(8))?);
    }
    if !words.skip_word("d") {
        return Err(Cause::expected("d for data or r for remote", words.peek()));
    }
    let length = words.expect("a length code", length_code)?.min(8);
    let data = words.bytes(length, |word| data_byte(word, radix))?;
    words.remark()?;
    Ok(Frame::new(id, &data)?)
}

/// Hex bytes always have two digits, so one alone is a line that was cut short.
fn data_byte(word: &str, radix: u32) -> Option<u8> {
    number(word, radix).filter(|_| radix == 10 || word.len() == 2)
}

/// `Rx ID [NAME] BRS ESI DLC LENGTH DATA... DURATION BITS FLAGS ...`
fn fd_line(mut words: Words<'_>, radix: u32) -> Result<Frame, Cause> {
    let bit = |word: &str| matches!(word, "0" | "1").then_some(word == "1");
    words.expect("Rx or Tx", direction)?;
    let (value, extended) = words.expect("an id", |word| id(word, radix))?;
    let id = Id::new(value, extended)?;
    words.accept(|name| bit(name).is_none().then_some(()));
    let bit_rate_switch = words.expect("0 or 1 for BRS", bit)?;
    let error_passive = words.expect("0 or 1 for ESI", bit)?;
    let code = words.expect("a length code", length_code)?;
    let length = words.expect("a length", |word| number(word, 10))?;
    let data = words.bytes(length, |word| data_byte(word, radix))?;
    let flags = words.nth(2).and_then(|word| number(word, 16)).unwrap_or(FD);
    Ok(if flags & FD != 0 || length > 8 || bit_rate_switch || error_passive {
        Frame::fd(id, &data)?.with_bit_rate_switch(bit_rate_switch).with_error_passive(error_passive)
    } else if flags & REMOTE != 0 {
        Frame::remote(id, code.min(8))?
    } else {
        Frame::new(id, &data)?
    })
}
