//! candump's log and screen formats, and our text format, which is the screen's without an interface.

use std::sync::Arc;

use super::error::Cause;
use super::fields::{SECONDS, Words, bracketed_length, civil_micros, hex_byte, micros, number};
use super::{Entry, Record};
use crate::can::frame::MAX_STANDARD_ID;
use crate::can::{ERROR_FLAG, Frame, Id, Kind, Timestamp};

const PROGRAMS: [&str; 4] = ["candump", "canhub", "can-hub-client", "log2long"];

#[derive(Default)]
pub(super) struct Candump {
    /// Whether short stamps count from the frame before (`-td`) and not from the first (`-tz`), once known.
    deltas: Option<bool>,
    sum_of_deltas: u64,
    /// The last interface, which most lines share.
    interface: Option<Arc<str>>,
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

    pub(super) fn must_look_ahead(&self, line: &str) -> bool {
        self.deltas.is_none() && relative_stamp(line).is_some()
    }

    /// `-td` and `-tz` look alike, but times since the first frame rise, and gaps go up and down.
    pub(super) fn look_ahead<'a>(&mut self, lines: impl Iterator<Item = &'a str>) {
        let stamps: Vec<u64> = lines.filter_map(relative_stamp).collect();
        // Coarse stamps of either kind are often equal, so that alone proves nothing.
        let [falls, ties] =
            [u64::lt, u64::eq].map(|test| stamps.windows(2).filter(|pair| test(&pair[1], &pair[0])).count());
        let deltas = falls >= 2 && (falls + ties) * 4 >= stamps.len();
        if deltas {
            log::debug!("the stamps go up and down, so they are read as the gaps that candump -td shows");
        }
        self.deltas = Some(deltas);
    }

    pub(super) fn parse(&mut self, line: &str) -> Result<Entry, Cause> {
        if line.starts_with("DROPCOUNT:") {
            return Ok(Entry::Event);
        }
        if self.after_error_frame && is_error_description(line) {
            return Ok(Entry::Nothing);
        }
        let (time, rest) = self.stamp(line)?;
        let mut words = Words::new(rest);
        let interface = (!begins_frame(&words)).then(|| words.next()).flatten();
        let flags = extra_columns(&mut words);
        if !begins_frame(&words) {
            let expected = "a frame such as 123#DEAD or 123 [2] DE AD";
            return Err(time.map_or(Cause::Unknown, |_| Cause::expected(expected, words.peek())));
        }
        let frame = match words.accept(|word| word.contains('#').then_some(word)) {
            Some(notation) => notation.parse()?,
            None => screen_frame(&mut words, flags)?,
        };
        // The column of `candump -a` may hold any text.
        if !words.peek().is_some_and(|word| word.starts_with(['\'', '`'])) {
            words.remark()?;
        }
        self.after_error_frame = frame.kind() == Kind::Error;
        if interface != self.interface.as_deref() {
            self.interface = interface.map(Arc::from);
        }
        Ok(Entry::Frame(Record { time, interface: self.interface.clone(), frame }))
    }

    fn stamp<'a>(&mut self, line: &'a str) -> Result<(Option<Timestamp>, &'a str), Cause> {
        let Some((text, rest)) = split_stamp(line) else { return Ok((None, line)) };
        let time = micros(text.trim(), SECONDS).or_else(|| civil_micros(text.parse().ok()?));
        let mut time =
            time.ok_or_else(|| Cause::expected("a time in seconds, or a date and time", Some(text)))?;
        if self.deltas == Some(true) && relative_stamp(line).is_some() {
            self.sum_of_deltas = self.sum_of_deltas.saturating_add(time);
            time = self.sum_of_deltas;
        }
        Ok((Some(Timestamp::from_micros(time)), rest))
    }
}

fn split_stamp(line: &str) -> Option<(&str, &str)> {
    line.strip_prefix('(')?.split_once(')')
}

/// A stamp as the screen shows it under `-td` and `-tz`, with fewer digits than a time since 1970 has.
fn relative_stamp(line: &str) -> Option<u64> {
    let (text, rest) = split_stamp(line)?;
    let mut words = Words::new(rest);
    let has_interface = (3..9).contains(&text.find('.')?) && !begins_frame(&words);
    (has_interface && words.any(|word| bracketed_length(word).is_some())).then(|| micros(text, SECONDS))?
}

fn program(word: &str) -> &str {
    word.rsplit(['/', '$', '#']).next().unwrap_or(word)
}

/// Whether `line`, which is no frame, is a shell's prompt or a command that records a log.
pub(super) fn is_shell_line(line: &str) -> bool {
    let first = Words::new(line).next().unwrap_or_default();
    let is_prompt =
        ["$", "%", "PS"].contains(&first) || first.contains('@') && line.contains(['$', '#', '%']);
    let is_command = Words::new(line).take(4).any(|word| PROGRAMS.contains(&program(word)));
    (is_prompt || is_command) && !has_trace_of_frame(line)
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
    let name = line.split('{').next().unwrap_or(line);
    name.contains('-') && name.bytes().all(|byte| byte.is_ascii_lowercase() || byte == b'-')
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

fn screen_frame(words: &mut Words<'_>, flags: FdFlags) -> Result<Frame, Cause> {
    let id = words.next().unwrap_or_default();
    let (length, is_fd) = screen_length(words)?;
    let word = screen_id(id)?;
    let frame = if words.skip_word("remote") {
        words.skip_word("request");
        Frame::from_word(word | crate::can::REMOTE_FLAG, is_fd, &vec![0; length])?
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
    Ok(match (text.len(), number::<u32>(text, 16)) {
        (3, Some(value)) => Id::standard(value)?.word(),
        (8, Some(value)) if value >> 29 == ERROR_FLAG >> 29 => value,
        (8, Some(value)) => Id::extended(value)?.word(),
        (4..8, Some(value)) if value > MAX_STANDARD_ID => Id::extended(value)?.word(),
        _ => return Err(Cause::expected("an id of 3 hex digits, or 8 for an extended one", Some(text))),
    })
}

/// Bytes in hex or in binary (`-i`), or last to first with backticks between them (`-S`).
fn screen_data(words: &mut Words<'_>, length: usize) -> Result<Vec<u8>, Cause> {
    let byte = |text: &str| if text.len() == 8 { number(text, 2) } else { hex_byte(text) };
    if length == 0 || !words.peek().is_some_and(|word| word.contains('`')) {
        return words.bytes(length, byte);
    }
    let data: Vec<u8> = words.expect("data bytes", |word| word.rsplit('`').map(byte).collect())?;
    if data.len() != length {
        return Err(Cause::Length { stated: length, found: data.len() });
    }
    Ok(data)
}
