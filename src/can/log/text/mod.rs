//! Text logs. Each line's format is told from its shape and from the headers before it.

mod asc;
mod busmaster;
mod candump;
mod clock;
mod json;
mod lengths;
mod lines;
mod prefix;
mod python_can;
mod repair;
mod table;
#[cfg(test)]
mod tests;
mod trc;
mod words;

use std::collections::VecDeque;

use self::asc::Asc;
use self::busmaster::Busmaster;
use self::candump::Candump;
use self::lengths::Lengths;
use self::lines::{Line, Lines, MAX_LINE_BYTES};
use self::table::Table;
use self::trc::Trc;
use self::words::is_comment;
use super::error::{Cause, Fault, quote};
use super::input::Input;
use super::source::{Entry, Source, Warnings};
use crate::can::Frame;

/// A file with this many bad lines and no frame before them is not a log.
const MAX_HELD_LINES: usize = 10_000;
/// Nor is one with this many blank lines and comments in a row.
const MAX_IDLE_LINES: u64 = 1_000_000;
/// Up to this many lines above a table's header are its title.
const MAX_TITLE_LINES: usize = 4;
const FORMATS: &str =
    "candump, canhub, python-can, Vector ASC or BLF, PEAK TRC, SavvyCAN CSV, BUSMASTER, MDF 4 or pcap";

pub(super) struct Text {
    lines: Lines,
    line: Line,
    line_number: u64,
    parsers: Parsers,
    lengths: Lengths,
    /// Until a line is understood, the bad ones are held back: a file in an unknown format gets one message.
    is_recognised: bool,
    held: VecDeque<Result<Entry, Fault>>,
}

#[derive(Default)]
struct Parsers {
    candump: Candump,
    asc: Asc,
    trc: Trc,
    busmaster: Busmaster,
    table: Option<Table>,
}

impl Text {
    pub(super) fn new(input: Input) -> Self {
        Self {
            lines: Lines::new(input),
            line: Line::default(),
            line_number: 0,
            parsers: Parsers::default(),
            lengths: Lengths::new(),
            is_recognised: false,
            held: VecDeque::new(),
        }
    }

    /// What the next line holds, or why it holds nothing. `None` is the end.
    fn read(&mut self, warnings: &mut Warnings) -> Result<Option<Result<Entry, Cause>>, Fault> {
        if !self.lines.next(&mut self.line)? {
            return Ok(None);
        }
        self.line_number += 1;
        if self.line.is_overlong {
            return Ok(Some(Err(Cause::Other(format!(
                "no log has lines of more than {MAX_LINE_BYTES} bytes"
            )))));
        }
        if let Some(entry) = self.parsers.candump.parse_plain(&self.line.text) {
            return Ok(Some(Ok(entry)));
        }
        if let Some(table) = Table::from_header(&self.line.text) {
            if !self.is_recognised && self.held.len() <= MAX_TITLE_LINES {
                self.held.clear();
            }
            self.parsers.table = Some(table);
            return Ok(Some(Ok(Entry::Nothing)));
        }
        if let Some(table) = self.parsers.table.as_mut().filter(|table| table.claims(&self.line.text)) {
            return Ok(Some(table.parse(&self.line, warnings)));
        }
        repair::unwrap(&mut self.line.text);
        self.parsers.candump.look_ahead(&self.line.text, &mut self.lines);
        self.parsers.asc.look_ahead(&self.line.text, &mut self.lines);
        Ok(Some(self.parsers.parse(&self.line, warnings)))
    }

    fn watch_length(&mut self, frame: &Frame, warnings: &mut Warnings) {
        if self.line.is_unfinished
            && self.lengths.has_shrunk(frame)
            && self.line.text.trim_end_matches(|c: char| c.is_ascii_hexdigit()).ends_with('#')
        {
            warnings.warn(
                "its last frame may be cut short: the line has no end, and that id had more bytes before",
            );
        }
        self.lengths.note(frame);
    }

    /// One error for all the lines that are held. If most are at least in a known format, the first of those speaks.
    fn unknown_format(&mut self) -> Fault {
        let count = self.held.len();
        let mut faults: Vec<Fault> = self.held.drain(..).filter_map(Result::err).collect();
        let is_foreign = |fault: &Fault| matches!(fault, Fault::Line { cause: Cause::Unknown, .. });
        let is_mostly_foreign = faults.iter().filter(|fault| is_foreign(fault)).count() * 2 > count;
        let telling = faults.iter().position(|fault| is_foreign(fault) == is_mostly_foreign);
        match faults.swap_remove(telling.unwrap_or(0)) {
            Fault::Line { line, cause: Cause::Unknown, text } => Fault::invalid(format!(
                "its format is not known; canhub reads {FORMATS}. Line {line} is {text}"
            )),
            Fault::Line { line, cause, text } if count > 1 => Fault::invalid(format!(
                "none of its first {count} lines is understood; line {line}: {cause}; the line is {text}"
            )),
            fault => fault,
        }
    }
}

impl Source for Text {
    fn next(&mut self, warnings: &mut Warnings) -> Result<Option<Entry>, Fault> {
        for _ in 0..MAX_IDLE_LINES {
            if self.is_recognised
                && let Some(held) = self.held.pop_front()
            {
                return held.map(Some);
            }
            let parsed = match self.read(warnings)? {
                Some(Ok(Entry::Nothing)) => continue,
                Some(parsed) => parsed,
                None if self.held.is_empty() => return Ok(None),
                None => return Err(self.unknown_format()),
            };
            if let Ok(Entry::Frame { frame, .. }) = &parsed {
                self.watch_length(frame, warnings);
            }
            self.is_recognised |= matches!(parsed, Ok(_) | Err(Cause::Unsupported(_)));
            let parsed = parsed.map_err(|cause| Fault::Line {
                line: self.line_number,
                cause,
                text: quote(&self.line.text),
            });
            if self.is_recognised && self.held.is_empty() {
                return parsed.map(Some);
            }
            self.held.push_back(parsed);
            if !self.is_recognised && self.held.len() == MAX_HELD_LINES {
                return Err(self.unknown_format());
            }
        }
        let line = self.line_number;
        Err(Fault::invalid(format!(
            "the {MAX_IDLE_LINES} lines up to line {line} are blank or comments, so it is no log"
        )))
    }
}

impl Parsers {
    fn parse(&mut self, line: &Line, warnings: &mut Warnings) -> Result<Entry, Cause> {
        let text = line.text.as_str();
        if let Some(directive) = text.strip_prefix(";$") {
            return self.trc.directive(directive).map(|()| Entry::Nothing);
        }
        if text.is_empty() || is_comment(text) || text.starts_with("```") || table::is_separator_hint(text) {
            self.candump.note_command(text);
            return Ok(Entry::Nothing);
        }
        let entry = if text.starts_with('{') {
            json::parse(text)
        } else if text.starts_with(python_can::START) {
            python_can::parse(line)
        } else if self.busmaster.claims(text) {
            self.busmaster.parse(line)
        } else if self.trc.claims(text) {
            self.trc.parse(line)
        } else if self.asc.claims(text) {
            self.asc.parse(line, warnings)
        } else {
            self.candump.parse(line)
        };
        if entry.is_err() && candump::is_shell_line(text) {
            self.candump.note_command(text);
            return Ok(Entry::Nothing);
        }
        entry
    }
}
