//! Vector's ASC format, as CANoe, python-can, SavvyCAN, BUSMASTER and Kvaser write it.

use super::clock::{self, Clock};
use super::lines::{Line, Lines};
use super::prefix::has_frame;
use super::words::{SECONDS, Words, byte, direction, id_by_size, is_zero_padded, micros, number, without_0x};
use crate::can::log::error::{Cause, quote};
use crate::can::log::fields::{Channels, bus_error, data_frame, fd_frame, fd_length, vector_flags};
use crate::can::log::source::{Entry, Warnings};
use crate::can::{Frame, Id};

/// The first words of header lines.
const HEADERS: [&[&str]; 6] =
    [&["date"], &["base"], &["internal", "event"], &["no", "internal"], &["begin", "trig"], &["end", "trig"]];
/// Words that mark an event as no frame, in one of the three columns after the time.
const EVENTS: [&str; 14] = [
    "Start",
    "Stop",
    "End",
    "Status:",
    "Statistic",
    "J1939TP",
    "SV:",
    ":=",
    "OverloadFrame",
    "log",
    "Log",
    "Trigger",
    "TFS:",
    "Comment:",
];
/// How far a decimal log is searched for a sign of how its FD lines are written.
const LINES_AHEAD: usize = 20_000;
/// In September 2001. An offset beyond this, from a start beyond it, is itself a time since 1970.
const LONG_AGO_MICROS: i64 = 1_000_000_000_000_000;

#[derive(Default)]
pub(super) struct Asc {
    /// Of ids and data. The `base` line sets it.
    radix: Option<u32>,
    /// Under `base dec`, some versions of CANoe keep the `CANFD` lines in hex.
    fd_radix: Evidence,
    /// Whether each time counts from the event before.
    deltas: bool,
    start: i64,
    /// The date of a trigger block that has had no line yet.
    trigger: Option<i64>,
    elapsed: i64,
    channels: Channels,
}

#[derive(Default, Clone, Copy, PartialEq, Eq)]
enum Evidence {
    #[default]
    NotSought,
    Lacking,
    Radix(u32),
}

impl Asc {
    pub(super) fn claims(&self, line: &str) -> bool {
        let mut words = Words::new(line);
        let Some(time) = words.accept(|word| micros(word, SECONDS).map(|_| word)) else {
            return is_header(line);
        };
        let is_candump = || line.contains(['[', '#']) && has_frame(line);
        (self.radix.is_some() || time.contains(['.', ',']) && words.any(|word| direction(word).is_some()))
            && !is_candump()
    }

    pub(super) fn look_ahead(&mut self, line: &str, lines: &mut Lines) {
        if self.radix == Some(10) && self.fd_radix == Evidence::NotSought && line.contains("CANFD") {
            let radix = radix_shown(line).or_else(|| lines.peek(LINES_AHEAD, radix_shown));
            self.fd_radix = radix.map_or(Evidence::Lacking, Evidence::Radix);
        }
    }

    pub(super) fn parse(&mut self, line: &Line, warnings: &mut Warnings) -> Result<Entry, Cause> {
        let mut words = line.words();
        let Some(time) = words.accept(|word| micros(word, SECONDS)) else {
            return self.header(&line.text, warnings).map(|()| Entry::Nothing);
        };
        let missing =
            "this looks like Vector ASC, but the line `base hex timestamps absolute` is not above it";
        let radix = self.radix.ok_or_else(|| Cause::Other(missing.to_owned()))?;
        self.elapsed = if self.deltas { self.elapsed.saturating_add(time) } else { time };
        // python-can's `date` is when the file was made, which may be years after the frames.
        if let Some(trigger) = self.trigger.take().filter(|_| time == 0 && words.peek() == Some("Start")) {
            (self.start, self.elapsed) = (trigger, 0);
        }
        if let Some(kind) = words.peek().and_then(foreign_bus) {
            return Err(Cause::Unsupported(kind));
        }
        if is_event(words.clone()) {
            return Ok(Entry::Event);
        }
        let is_fd_line = words.skip_word("CANFD");
        let channel = words.expect("a channel number", |word| number(word, 10))?;
        let frame = if words.clone().take(2).any(|word| word.eq_ignore_ascii_case("ErrorFrame")) {
            bus_error()?
        } else if is_fd_line {
            fd_line(words, if radix == 16 { 16 } else { self.fd_radix(&line.text, warnings) })?
        } else {
            classic_line(words, radix)?
        };
        // python-can leaves the time of a frame that is older than its first as it is.
        let start = if self.start.min(self.elapsed) > LONG_AGO_MICROS { 0 } else { self.start };
        let time = Some(start.saturating_add(self.elapsed));
        Ok(Entry::Frame { time, interface: Some(self.channels.name(channel)), frame })
    }

    fn header(&mut self, line: &str, warnings: &mut Warnings) -> Result<(), Cause> {
        let date = || {
            Clock::find(line, clock::milliseconds).and_then(|clock| Some(clock.midnight? + clock.time_of_day))
        };
        let mut words = Words::new(line);
        if words.skip_word("date") {
            let start = date();
            if start.is_none() {
                warnings.warn("its date is not understood, so its times start at zero");
            }
            (self.start, self.elapsed) = (start.unwrap_or(0), 0);
        } else if words.skip_word("begin") {
            self.trigger = date();
        } else if words.skip_word("base") {
            self.radix =
                Some(words.expect("hex or dec", |word| match word.to_ascii_lowercase().as_str() {
                    "hex" => Some(16),
                    "dec" => Some(10),
                    _ => None,
                })?);
            self.deltas = words.any(|word| word.eq_ignore_ascii_case("relative"));
            self.fd_radix = Evidence::NotSought;
        }
        Ok(())
    }

    fn fd_radix(&mut self, line: &str, warnings: &mut Warnings) -> u32 {
        match (radix_shown(line), self.fd_radix) {
            (Some(shown), before) => {
                if before != Evidence::Radix(shown) && (shown, before) != (10, Evidence::Lacking) {
                    warnings.warn(
                        "its CANFD lines turn out to mix hex and decimal, so some may have been misread",
                    );
                }
                self.fd_radix = Evidence::Radix(shown);
                shown
            }
            (None, Evidence::Radix(radix)) => radix,
            (None, _) => {
                warnings.warn(
                    "nothing shows whether its CANFD lines are decimal, as `base dec` says, or hex, as some versions \
                     of CANoe write them; they are read as decimal. Export the log in hex to be sure",
                );
                10
            }
        }
    }
}

fn is_header(line: &str) -> bool {
    let begins = |word: &str, start: &str| {
        word.get(..start.len()).is_some_and(|text| text.eq_ignore_ascii_case(start))
    };
    HEADERS.iter().any(|header| {
        let mut words = Words::new(line);
        words.skip_word(header[0])
            && words.next().is_some_and(|word| header.get(1).is_none_or(|start| begins(word, start)))
    })
}

/// A `TxRq` is a request to send, and the frame is logged again when it has gone out.
fn is_event(mut words: Words<'_>) -> bool {
    let is_frame = words.clone().take(4).any(|word| direction(word).is_some());
    let marks_event = |word: &str| word == "TxRq" || EVENTS.iter().any(|event| word.starts_with(event));
    !is_frame && words.by_ref().take(3).any(marks_event)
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

/// An extended id ends in `x`. If that is left out, one of four digits or more is known by its size.
fn id(word: &str, radix: u32) -> Result<Id, Cause> {
    let digits = word.trim_end_matches(['x', 'X']);
    let (is_marked, bare) = (digits.len() < word.len(), without_0x(digits));
    let is_name = word.starts_with(|c: char| !c.is_ascii_digit());
    let name = || {
        Cause::Other(format!(
            "{} is a name with no `ID =` after it; export the log with numbers",
            quote(word)
        ))
    };
    match number(bare, if bare.len() < digits.len() { 16 } else { radix }) {
        Some(value) if is_name => Id::new(value, is_marked).map_err(|_| name()),
        Some(value) if radix == 16 && bare.len() > 3 => id_by_size(value, is_marked),
        Some(value) => Ok(Id::new(value, is_marked)?),
        None if is_name => Err(name()),
        None => Err(Cause::expected("an id", Some(word))),
    }
}

fn length_code(word: &str) -> Option<usize> {
    number(word, if word.len() == 1 { 16 } else { 10 }).filter(|&code| code < 16)
}

/// `ID Rx d DLC DATA...` or `ID Rx r [DLC]`. A name may stand for the id, and may look like hex, as `DD` does.
/// `ID = N` at the end then decides.
fn classic_line(mut words: Words<'_>, radix: u32) -> Result<Frame, Cause> {
    let word = words.expect("an id", Some)?;
    let may_be_name = word.starts_with(|c: char| !c.is_ascii_digit());
    let id = match may_be_name.then(|| trailing_id(words.clone())).flatten() {
        Some(decimal) => id(decimal, 10)?,
        None => id(word, radix)?,
    };
    if words.accept(direction).is_none() {
        words.accept(|name| name.starts_with(char::is_alphabetic).then_some(()));
        words.expect("Rx or Tx", direction)?;
    }
    if words.skip_word("r") {
        return Ok(Frame::remote(id, words.accept(length_code).unwrap_or(0).min(8))?);
    }
    if !words.skip_word("d") {
        return Err(Cause::expected("d for data or r for remote", words.peek()));
    }
    // SavvyCAN writes an FD frame in this form too, with its length in bytes.
    let stated = words.peek().filter(|word| word.len() == 2).and_then(|word| number::<usize>(word, 10));
    let fd_length =
        stated.filter(|&length| words.clone().skip(1).map_while(|word| byte(word, radix)).count() == length);
    let length =
        words.expect("a length code", |word| fd_length.or(length_code(word).map(|code| code.min(8))))?;
    let data = words.bytes(length, radix)?;
    words.remark()?;
    data_frame(id, &data)
}

fn trailing_id(words: Words<'_>) -> Option<&str> {
    let mut trailer = words.skip_while(|word| *word != "ID" && !word.starts_with("ID="));
    let attached = trailer.next()?.strip_prefix("ID=").filter(|digits| !digits.is_empty());
    attached.or_else(|| trailer.map(|word| word.trim_start_matches('=')).find(|word| !word.is_empty()))
}

/// The columns of a `CANFD` line up to its data: `Rx ID [NAME] BRS ESI DLC LENGTH`.
struct FdColumns<'a> {
    id: &'a str,
    bit_rate_switch: bool,
    error_passive: bool,
    code: usize,
    length: usize,
}

impl<'a> FdColumns<'a> {
    fn take(words: &mut Words<'a>) -> Result<Self, Cause> {
        let bit = |word: &str| matches!(word, "0" | "1").then_some(word == "1");
        words.expect("Rx or Tx", direction)?;
        let id = words.expect("an id", Some)?;
        words.accept(|name| bit(name).is_none().then_some(()));
        Ok(Self {
            id,
            bit_rate_switch: words.expect("0 or 1 for BRS", bit)?,
            error_passive: words.expect("0 or 1 for ESI", bit)?,
            code: words.expect("a length code", length_code)?,
            length: words.expect("a length", |word| number(word, 10))?,
        })
    }
}

/// The data is followed by `DURATION BITS FLAGS ...`.
fn fd_line(mut words: Words<'_>, radix: u32) -> Result<Frame, Cause> {
    let FdColumns { id: word, bit_rate_switch, error_passive, code, length } = FdColumns::take(&mut words)?;
    let (id, data) = (id(word, radix)?, words.bytes(length, radix)?);
    let flags = words.nth(2).and_then(|word| number(word, 16)).unwrap_or(vector_flags::FD);
    if flags & vector_flags::FD != 0 || length > 8 || bit_rate_switch || error_passive {
        fd_frame(id, &data, bit_rate_switch, error_passive)
    } else if flags & vector_flags::REMOTE != 0 {
        Ok(Frame::remote(id, fd_length(code).unwrap_or(0).min(8))?)
    } else {
        Ok(Frame::new(id, &data)?)
    }
}

/// What a `CANFD` line shows of its radix: letters and padded bytes are hex, and bytes of one or three digits decimal.
fn radix_shown(line: &str) -> Option<u32> {
    let mut words = Words::new(line);
    words.nth(1).filter(|word| word.eq_ignore_ascii_case("CANFD"))?;
    words.next();
    let columns = FdColumns::take(&mut words).ok()?;
    let mut data = words.take(columns.length);
    let has_letter = |word: &str| number::<u32>(word, 16).is_some() && number::<u32>(word, 10).is_none();
    let digits = columns.id.trim_end_matches(['x', 'X']);
    if has_letter(digits) || data.clone().any(|word| has_letter(word) || is_zero_padded(word)) {
        return Some(16);
    }
    let fits_hex = number(digits, 16).is_some_and(|value| Id::new(value, digits != columns.id).is_ok());
    (!fits_hex || data.any(|word| word.len() != 2)).then_some(10)
}
