//! Lines of text from bytes, in any encoding and with any line ending.

use std::collections::VecDeque;
use std::io::{self, BufRead, BufReader};

use encoding_rs_io::DecodeReaderBytesBuilder;

use super::repair;
use super::words::Words;
use crate::base::utf16;
use crate::can::log::input::Input;

/// Room for a JSON line with hundreds of signals.
pub(super) const MAX_LINE_BYTES: usize = 256 << 10;
/// A longer line is passed over, but only up to here. The file may have no end.
const MAX_SKIPPED_BYTES: usize = 16 << 20;
const MAX_AHEAD_BYTES: usize = 4 << 20;

#[derive(Default)]
pub(super) struct Line {
    /// As a person would see it: trimmed, and without colour codes.
    pub text: String,
    /// Whether the line was longer than `MAX_LINE_BYTES`.
    pub is_overlong: bool,
    /// Whether the file ended before the line did, so that the line may be cut short.
    pub is_unfinished: bool,
}

impl Line {
    pub(super) fn words(&self) -> Words<'_> {
        Words::new(&self.text).of_unfinished_line(self.is_unfinished)
    }
}

pub(super) struct Lines {
    input: Box<dyn BufRead + Send>,
    bytes: Vec<u8>,
    after_carriage_return: bool,
    /// Read by `peek` and not yet given out. An error is the last of them.
    ahead: VecDeque<io::Result<Line>>,
}

impl Lines {
    pub(super) fn new(input: Input) -> Self {
        let input: Box<dyn BufRead + Send> = match utf16(input.magic()) {
            encoding @ Some(_) => {
                Box::new(BufReader::new(DecodeReaderBytesBuilder::new().encoding(encoding).build(input)))
            }
            None => Box::new(input),
        };
        Self { input, bytes: Vec::new(), after_carriage_return: false, ahead: VecDeque::new() }
    }

    /// Overwrites `line` with the next one, and tells whether there was one.
    pub(super) fn next(&mut self, line: &mut Line) -> io::Result<bool> {
        let Some(ahead) = self.ahead.pop_front() else { return self.read(line) };
        *line = ahead?;
        Ok(true)
    }

    /// Shows `look` up to `count` of the lines that `next` has still to give, until it finds something.
    pub(super) fn peek<T>(&mut self, count: usize, mut look: impl FnMut(&str) -> Option<T>) -> Option<T> {
        let mut bytes = 0;
        for index in 0..count {
            if index == self.ahead.len() {
                let mut line = Line::default();
                let read = self.read(&mut line).map(|is_read| is_read.then_some(line));
                self.ahead.push_back(read.transpose()?);
            }
            let text = &self.ahead[index].as_ref().ok()?.text;
            bytes += text.len();
            match look(text) {
                None if bytes < MAX_AHEAD_BYTES => {}
                found => return found,
            }
        }
        None
    }

    fn read(&mut self, line: &mut Line) -> io::Result<bool> {
        self.bytes.clear();
        let (mut total, mut ended) = (0, false);
        while !ended {
            let buffer = match self.input.fill_buf()? {
                [] if total == 0 => return Ok(false),
                [] => break,
                buffer => buffer,
            };
            let start = usize::from(self.after_carriage_return && buffer[0] == b'\n');
            let buffer = &buffer[start..];
            let end = memchr::memchr2(b'\n', b'\r', buffer);
            let length = end.unwrap_or(buffer.len());
            self.bytes.extend_from_slice(&buffer[..length.min(MAX_LINE_BYTES - self.bytes.len())]);
            self.after_carriage_return = buffer.get(length) == Some(&b'\r');
            (total, ended) = (total + length, end.is_some());
            self.input.consume(start + length + usize::from(ended));
            if total > MAX_SKIPPED_BYTES {
                let reason =
                    format!("it has a line of more than {} MiB, which is too large", MAX_SKIPPED_BYTES >> 20);
                return Err(io::Error::new(io::ErrorKind::InvalidData, reason));
            }
        }
        (line.is_overlong, line.is_unfinished) = (total > MAX_LINE_BYTES, !ended);
        repair::clean(&self.bytes, &mut line.text);
        Ok(true)
    }
}
