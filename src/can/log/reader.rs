//! The reader, which tells each line's format from its shape and from the headers before it.

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

use super::asc::Asc;
use super::candump::{self, Candump};
use super::error::{Cause, Error, quote};
use super::fields::is_comment;
use super::lines::{Line, Lines, MAX_LINE_BYTES};
use super::trc::Trc;
use super::{Entry, Record, json};

/// How many lines are looked at to tell `candump -td` from `candump -tz`.
const LINES_AHEAD: usize = 32;

/// The records of a log, in constant memory. A bad line gives an error, and reading may go on after it.
pub(crate) struct Reader {
    file: String,
    /// `None` once the file has failed.
    lines: Option<Lines>,
    line: Line,
    line_number: u64,
    events: u64,
    candump: Candump,
    asc: Asc,
    trc: Trc,
}

impl Reader {
    pub(crate) fn open(path: impl AsRef<Path>) -> Result<Self, Error> {
        let file = path.as_ref().display().to_string();
        match File::open(path) {
            Ok(input) => Self::new(&file, input),
            Err(source) => Err(Error::File { file, source }),
        }
    }

    /// Reads `input`, which errors call `name`.
    pub(crate) fn new(name: &str, input: impl Read + Send + 'static) -> Result<Self, Error> {
        let lines = Lines::new(input).map_err(|source| Error::File { file: name.to_owned(), source })?;
        Ok(Self {
            file: name.to_owned(),
            lines: Some(lines),
            line: Line::default(),
            line_number: 0,
            events: 0,
            candump: Candump::default(),
            asc: Asc::default(),
            trc: Trc::default(),
        })
    }

    /// How many lines so far told of something other than a frame: statistics, status, dropped frames.
    pub(crate) fn events(&self) -> u64 {
        self.events
    }

    fn advance(&mut self) -> io::Result<bool> {
        let Some(lines) = &mut self.lines else { return Ok(false) };
        if !lines.next(&mut self.line)? {
            return Ok(false);
        }
        self.line_number += 1;
        if self.candump.must_look_ahead(&self.line.text) {
            self.candump.look_ahead(lines.peek(LINES_AHEAD)?);
        }
        Ok(true)
    }

    fn parse(&mut self) -> Result<Entry, Cause> {
        // A terminal shows the key that ended a recording.
        let text = self.line.text.trim_start_matches("^C").trim_end_matches("^C").trim();
        if self.line.cut {
            return Err(Cause::Other(format!("no log has lines of more than {MAX_LINE_BYTES} bytes")));
        }
        if let Some(directive) = text.strip_prefix(";$") {
            return self.trc.directive(directive).map(|()| Entry::Nothing);
        }
        if text.is_empty() || is_comment(text) || text.starts_with("```") {
            self.candump.note_command(text);
            return Ok(Entry::Nothing);
        }
        let entry = if text.starts_with('{') {
            json::parse(text).map(Entry::Frame)
        } else if self.trc.claims(text) {
            self.trc.parse(text)
        } else if self.asc.claims(text) {
            self.asc.parse(text)
        } else {
            self.candump.parse(text)
        };
        if entry.is_err() && candump::is_shell_line(text) {
            self.candump.note_command(text);
            return Ok(Entry::Nothing);
        }
        entry
    }
}

impl Iterator for Reader {
    type Item = Result<Record, Error>;

    fn next(&mut self) -> Option<Self::Item> {
        loop {
            match self.advance() {
                Ok(true) => {}
                Ok(false) => return None,
                Err(source) => {
                    self.lines = None;
                    return Some(Err(Error::File { file: self.file.clone(), source }));
                }
            }
            match self.parse() {
                Ok(Entry::Frame(record)) => return Some(Ok(record)),
                Ok(Entry::Event) => self.events += 1,
                Ok(Entry::Nothing) => {}
                Err(cause) => {
                    let (file, text) = (self.file.clone(), quote(&self.line.text));
                    return Some(Err(Error::Line { file, line: self.line_number, cause, text }));
                }
            }
        }
    }
}
