//! candump's log and screen formats, and our text format, which is the screen's without an interface.

use std::sync::Arc;

use super::clock::{self, Clock, Days};
use super::lines::{Line, Lines};
use super::prefix::{
    after_time, has_frame, has_time, prefix_seconds, split_prefix, split_stamp, stamp_micros,
};
use super::words::{SECONDS, Words, bracketed_length, byte, micros, number};
use crate::can::log::error::Cause;
use crate::can::log::source::Entry;
use crate::can::{ERROR_FLAG, Frame, Id, Kind, REMOTE_FLAG};

const PROGRAMS: [&str; 4] = ["candump", "canhub", "can-hub-client", "log2long"];
/// How many lines are looked at to tell gaps from times since the start.
const LINES_AHEAD: usize = 32;
const MAX_KNOWN_INTERFACES: usize = 16;

#[derive(Default)]
pub(super) struct Candump {
    /// Whether short stamps count from the frame before (`-td`, `ts -i`) and not from the first, once known.
    deltas: Option<bool>,
    sum_of_deltas: i64,
    days: Days,
    /// The first few, which saves making a name for each line.
    interfaces: Vec<Arc<str>>,
    after_error_frame: bool,
}

impl Candump {
    /// Learns what the stamps mean from a pasted command, if `line` is one.
    pub(super) fn note_command(&mut self, line: &str) {
        let mut words = Words::new(line).skip_while(|word| program(word) != "candump");
        while let Some(word) = words.next() {
            let Some((_, mode)) = word.strip_prefix('-').and_then(|flags| flags.split_once('t')) else {
                continue;
            };
            let mode = if mode.is_empty() { words.next() } else { Some(mode) };
            self.deltas = Some(mode == Some("d"));
        }
    }

    /// `-td` and `-tz` look alike, but times since the first frame rise, and gaps go up and down.
    pub(super) fn look_ahead(&mut self, line: &str, lines: &mut Lines) {
        if self.deltas.is_some() || relative_stamp(line).is_none() {
            return;
        }
        let mut stamps = Vec::new();
        lines.peek::<()>(LINES_AHEAD, |line| {
            stamps.extend(relative_stamp(line));
            None
        });
        // Coarse stamps of either kind are often equal, so that alone proves nothing.
        let [falls, ties] =
            [i64::lt, i64::eq].map(|test| stamps.windows(2).filter(|pair| test(&pair[1], &pair[0])).count());
        let deltas = falls >= 2 && (falls + ties) * 4 >= stamps.len();
        if deltas {
            log::debug!("the stamps go up and down, so they are read as the gaps that candump -td shows");
        }
        self.deltas = Some(deltas);
    }

    /// A short cut for the line that most logs consist of: `(1.000000) can0 123#DEAD`, perhaps with `R` or `T`.
    pub(super) fn parse_plain(&mut self, line: &str) -> Option<Entry> {
        let (seconds, rest) = digits::<10>(line.as_bytes().strip_prefix(b"(")?, 1..=12)?;
        let (fraction, rest) = digits::<10>(rest.strip_prefix(b".")?, 6..=6)?;
        let rest = rest.strip_prefix(b") ")?;
        let after = |name: &str| rest.strip_prefix(name.as_bytes())?.strip_prefix(b" ");
        let (interface, notation) = self.interfaces.iter().find_map(|name| Some((name, after(name)?)))?;
        let (value, rest) = digits::<16>(notation, 3..=8)?;
        let id = match notation.len() - rest.len() {
            3 => Id::standard(value as u32),
            8 => Id::extended(value as u32),
            _ => return None,
        };
        let hex = rest.strip_prefix(b"#")?;
        let (data, rest) = digits::<16>(hex, 0..=16)?;
        let count = hex.len() - rest.len();
        if !count.is_multiple_of(2) || !matches!(rest, b"" | b" R" | b" T") {
            return None;
        }
        let frame = Frame::new(id.ok()?, &data.to_be_bytes()[8 - count / 2..]).ok()?;
        self.after_error_frame = false;
        Some(Entry::Frame {
            time: Some((seconds * 1_000_000 + fraction) as i64),
            interface: Some(interface.clone()),
            frame,
        })
    }

    pub(super) fn parse(&mut self, line: &Line) -> Result<Entry, Cause> {
        let (prefix, text) = split_prefix(&line.text);
        if line.text.contains("DROPCOUNT:") && !has_frame(text) {
            return Ok(Entry::Event);
        }
        if self.after_error_frame && is_error_description(text) {
            return Ok(Entry::Nothing);
        }
        let (time, rest) = match split_stamp(text) {
            Some((stamp, rest)) => (Some(stamp_micros(stamp)?), rest),
            None => (self.prefix_micros(prefix), text),
        };
        let time = self.accumulate(time, &line.text);
        let mut words = Words::new(rest).of_unfinished_line(line.is_unfinished);
        let interface = (!begins_frame(&words)).then(|| words.next()).flatten();
        let flags = extra_columns(&mut words);
        if !begins_frame(&words) {
            let expected = "a frame such as 123#DEAD or 123 [2] DE AD";
            return Err(time.map_or(Cause::Unknown, |_| Cause::expected(expected, words.peek())));
        }
        let frame = match words.accept(|word| word.split_once('#').map(|(id, _)| (word, id))) {
            Some((notation, id)) => notation_frame(notation, id)?,
            None => screen_frame(&mut words, flags)?,
        };
        // The column of `candump -a` may hold any text.
        if !words.peek().is_some_and(|word| word.starts_with(['\'', '`'])) {
            words.remark()?;
        }
        self.after_error_frame = frame.kind() == Kind::Error;
        Ok(Entry::Frame { time, interface: interface.map(|name| self.interface(name)), frame })
    }

    fn interface(&mut self, name: &str) -> Arc<str> {
        if let Some(known) = self.interfaces.iter().find(|known| ***known == *name) {
            return known.clone();
        }
        let name = Arc::<str>::from(name);
        self.interfaces.extend((self.interfaces.len() < MAX_KNOWN_INTERFACES).then(|| name.clone()));
        name
    }

    fn prefix_micros(&mut self, prefix: &str) -> Option<i64> {
        match Clock::find(prefix, clock::decimals) {
            Some(Clock { midnight: Some(midnight), time_of_day }) => Some(midnight + time_of_day),
            Some(Clock { midnight: None, time_of_day }) => Some(self.days.advance(time_of_day)),
            None => prefix_seconds(prefix),
        }
    }

    fn accumulate(&mut self, time: Option<i64>, line: &str) -> Option<i64> {
        if self.deltas != Some(true) || relative_stamp(line).is_none() {
            return time;
        }
        self.sum_of_deltas = self.sum_of_deltas.saturating_add(time?);
        Some(self.sum_of_deltas)
    }
}

/// The value of the digits that `bytes` begins with, if their count is within `count`, and the rest.
fn digits<const RADIX: u8>(bytes: &[u8], count: std::ops::RangeInclusive<usize>) -> Option<(u64, &[u8])> {
    const VALUES: [u8; 256] = {
        let (mut values, mut byte) = ([u8::MAX; 256], 0);
        while byte < values.len() {
            if let Some(value) = (byte as u8 as char).to_digit(16) {
                values[byte] = value as u8;
            }
            byte += 1;
        }
        values
    };
    let (mut value, mut rest) = (0_u64, bytes);
    while let [first, others @ ..] = rest
        && VALUES[usize::from(*first)] < RADIX
    {
        (value, rest) =
            (value.wrapping_mul(RADIX.into()).wrapping_add(VALUES[usize::from(*first)].into()), others);
    }
    count.contains(&(bytes.len() - rest.len())).then_some((value, rest))
}

/// A stamp that may be a gap: as the screen shows it under `-td` and `-tz`, with fewer digits than a time since 1970
/// has, or within the first minute from `ts -i` and `ts -s`.
fn relative_stamp(line: &str) -> Option<i64> {
    if line.starts_with("00:00:") && !line.contains('(') && has_frame(line) {
        return clock::time_of_day(Words::new(line).next()?, clock::decimals);
    }
    if !line.contains('(') || !line.contains('[') {
        return None;
    }
    let (text, rest) = split_stamp(split_prefix(line).1)?;
    let mut words = Words::new(rest);
    let has_interface = (3..9).contains(&text.find('.')?) && !begins_frame(&words);
    (has_interface && words.any(|word| bracketed_length(word).is_some())).then(|| micros(text, SECONDS))?
}

fn program(word: &str) -> &str {
    word.rsplit(['/', '$', '#']).next().unwrap_or(word)
}

/// Whether `line`, which is no frame, is a shell's prompt or a command that records a log.
pub(super) fn is_shell_line(line: &str) -> bool {
    let rest = if line.starts_with('[') || Words::new(line).next().is_some_and(|word| word.contains(':')) {
        after_time(line).trim_start_matches("^C")
    } else {
        line
    };
    let first = Words::new(rest).next().unwrap_or_default();
    let is_prompt =
        ["", "$", "%", "PS"].contains(&first) || first.contains('@') && rest.contains(['$', '#', '%']);
    let is_command = Words::new(rest).take(4).any(|word| PROGRAMS.contains(&program(word)));
    (is_prompt || is_command) && !has_trace_of_frame(rest)
}

/// A damaged frame must be reported, whatever its interface is called and whatever stands beside it.
fn has_trace_of_frame(line: &str) -> bool {
    let is_id = |text: &str| matches!(text.len(), 3 | 8) && number::<u32>(text, 16).is_some();
    split_stamp(line).is_some_and(|(stamp, _)| micros(stamp, SECONDS).is_some())
        || Words::new(line).take(2).any(|word| word.split_once('#').is_some_and(|(id, _)| is_id(id)))
        || Words::new(line).any(|word| bracketed_length(word).is_some())
}

/// What `candump -e` puts under an error frame: `bus-off`, `controller-problem{rx-overflow}`.
fn is_error_description(line: &str) -> bool {
    let (prefix, name) =
        line.split('{').next().unwrap_or(line).rsplit_once([' ', '\t']).unwrap_or(("", line));
    let name = name.split('{').next().unwrap_or(name);
    let is_name = name.contains('-') && name.bytes().all(|byte| byte.is_ascii_lowercase() || byte == b'-');
    is_name && (prefix.is_empty() || has_time(prefix)) && !has_frame(line)
}

fn begins_frame(words: &Words<'_>) -> bool {
    let mut words = words.clone();
    words.next().is_some_and(|word| word.contains('#'))
        || words.next().is_some_and(|word| word.starts_with(['[', '{']))
}

#[derive(Default, Clone, Copy)]
struct FdFlags {
    bit_rate_switch: bool,
    error_passive: bool,
}

/// The columns of `candump -x`: `RX B E`, with a dash for a flag that is not set.
fn extra_columns(words: &mut Words<'_>) -> FdFlags {
    if !words.skip_word("RX") && !words.skip_word("TX") {
        return FdFlags::default();
    }
    let mut flag = |letter| !words.skip_word("-") && words.skip_word(letter);
    FdFlags { bit_rate_switch: flag("B"), error_passive: flag("E") }
}

/// How many digits an id had before it lost its leading zeros. `0123` could have been either.
fn full_width(id: &str) -> Option<usize> {
    match (id.len(), number::<u32>(id, 16)?) {
        (1..=3, _) => Some(3),
        (4..8, value) => Id::standard(value).is_err().then_some(8),
        (length, _) => (length == 8).then_some(8),
    }
}

fn notation_frame(notation: &str, id: &str) -> Result<Frame, Cause> {
    Ok(match full_width(id).filter(|&width| width > id.len() && !notation.contains(':')) {
        Some(width) => format!("{}{notation}", "0".repeat(width - id.len())).parse()?,
        None => notation.parse()?,
    })
}

fn screen_frame(words: &mut Words<'_>, flags: FdFlags) -> Result<Frame, Cause> {
    let id = words.next().unwrap_or_default();
    let (length, is_fd) = screen_length(words)?;
    let word = screen_id(id)?;
    let frame = if words.skip_word("remote") {
        words.skip_word("request");
        Frame::from_word(word | REMOTE_FLAG, is_fd, &vec![0; length])?
    } else {
        Frame::from_word(word, is_fd, &screen_data(words, length)?)?
    };
    Ok(frame
        .with_bit_rate_switch(words.skip_word("BRS") || flags.bit_rate_switch)
        .with_error_passive(words.skip_word("ESI") || flags.error_passive))
}

/// The length, and whether the frame is FD: `[8]` is classic, `[08]` FD, and `{C}` a classic length code.
fn screen_length(words: &mut Words<'_>) -> Result<(usize, bool), Cause> {
    if words.peek().and_then(bracketed_length).is_some_and(|digits| digits.len() > 2) {
        return Err(Cause::Unsupported("a CAN XL"));
    }
    words.expect("a length such as [8]", |word| match bracketed_length(word) {
        Some(digits) => Some((number(digits, 10)?, digits.len() == 2)),
        None => {
            let code: usize = number(word.strip_prefix('{')?.strip_suffix('}')?, 16)?;
            (code < 16).then_some((code.min(8), false))
        }
    })
}

/// SocketCAN's identifier word.
fn screen_id(text: &str) -> Result<u32, Cause> {
    Ok(match full_width(text).zip(number::<u32>(text, 16)) {
        Some((3, value)) => Id::standard(value)?.word(),
        Some((_, value)) if value >> 29 == ERROR_FLAG >> 29 => value,
        Some((_, value)) => Id::extended(value)?.word(),
        None => return Err(Cause::expected("an id of 3 hex digits, or 8 for an extended one", Some(text))),
    })
}

/// Bytes in hex or in binary (`-i`), or last to first with backticks between them (`-S`).
fn screen_data(words: &mut Words<'_>, length: usize) -> Result<Vec<u8>, Cause> {
    let first = words.peek().filter(|_| length > 0).unwrap_or_default();
    if !first.contains('`') {
        return words.bytes(length, if first.len() == 8 { 2 } else { 16 });
    }
    let any_byte = |text: &str| byte(text, if text.len() == 8 { 2 } else { 16 }).filter(|_| text.len() > 1);
    let data: Vec<u8> = words.expect("data bytes", |word| word.rsplit('`').map(any_byte).collect())?;
    if data.len() != length {
        return Err(Cause::Length { stated: length, found: data.len() });
    }
    Ok(data)
}
