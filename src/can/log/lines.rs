//! Lines of text from bytes, in any encoding and with any line ending.

use std::collections::VecDeque;
use std::io::{self, BufRead, BufReader, Cursor, Read};

use encoding_rs_io::DecodeReaderBytesBuilder;

use crate::base::utf16;

/// Room for a JSON line with hundreds of signals.
pub(super) const MAX_LINE_BYTES: usize = 256 << 10;
const BUFFER_BYTES: usize = 64 << 10;
const MAGIC_BYTES: u64 = 4;

/// Files that people take for logs: how each begins, what it is, and the way to a log.
const FOREIGN: [(&[u8], &str); 12] = [
    (b"LOGG", "a Vector BLF file; export it as ASC"),
    (b"MDF ", "an MDF file; export it as ASC"),
    (b"\x1f\x8b", "compressed with gzip; unpack it first"),
    (b"\xfd7zX", "compressed with xz; unpack it first"),
    (b"\x28\xb5\x2f\xfd", "compressed with zstd; unpack it first"),
    (b"PK\x03\x04", "a zip archive; unpack it first"),
    (b"\xd4\xc3\xb2\xa1", "a pcap capture; save it as a candump log"),
    (b"\x4d\x3c\xb2\xa1", "a pcap capture; save it as a candump log"),
    (b"\x0a\x0d\x0d\x0a", "a pcapng capture; save it as a candump log"),
    (b"{\\rt", "rich text; save it as plain text"),
    (b"\xff\xfe\0\0", "UTF-32 text; save it as UTF-8"),
    (b"\0\0\xfe\xff", "UTF-32 text; save it as UTF-8"),
];

#[derive(Default)]
pub(super) struct Line {
    /// Trimmed, and without colour codes.
    pub text: String,
    /// Whether the line was longer than `MAX_LINE_BYTES`.
    pub cut: bool,
}

pub(super) struct Lines {
    input: BufReader<Box<dyn Read + Send>>,
    bytes: Vec<u8>,
    after_carriage_return: bool,
    /// Read by `peek` and not yet given out.
    ahead: VecDeque<Line>,
}

impl Lines {
    pub(super) fn new(mut input: impl Read + Send + 'static) -> io::Result<Self> {
        let mut magic = Vec::new();
        input.by_ref().take(MAGIC_BYTES).read_to_end(&mut magic)?;
        if let Some((_, what)) = FOREIGN.iter().find(|(start, _)| magic.starts_with(start)) {
            return Err(io::Error::new(io::ErrorKind::InvalidData, format!("it is {what}")));
        }
        let encoding = utf16(&magic);
        let input = Cursor::new(magic).chain(input);
        let input: Box<dyn Read + Send> = match encoding {
            Some(_) => Box::new(DecodeReaderBytesBuilder::new().encoding(encoding).build(input)),
            None => Box::new(input),
        };
        let input = BufReader::with_capacity(BUFFER_BYTES, input);
        Ok(Self { input, bytes: Vec::new(), after_carriage_return: false, ahead: VecDeque::new() })
    }

    /// Overwrites `line` with the next one, and tells whether there was one.
    pub(super) fn next(&mut self, line: &mut Line) -> io::Result<bool> {
        let Some(ahead) = self.ahead.pop_front() else { return self.read(line) };
        *line = ahead;
        Ok(true)
    }

    /// Up to `count` of the lines that `next` has still to give.
    pub(super) fn peek(&mut self, count: usize) -> io::Result<impl Iterator<Item = &str>> {
        let mut line = Line::default();
        while self.ahead.len() < count && self.read(&mut line)? {
            self.ahead.push_back(std::mem::take(&mut line));
        }
        Ok(self.ahead.iter().map(|line| line.text.as_str()))
    }

    fn read(&mut self, line: &mut Line) -> io::Result<bool> {
        self.bytes.clear();
        let mut ended = false;
        while !ended {
            let buffer = match self.input.fill_buf() {
                Ok([]) if self.bytes.is_empty() => return Ok(false),
                Ok([]) => break,
                Err(error) if error.kind() == io::ErrorKind::Interrupted => continue,
                buffer => buffer?,
            };
            let start = usize::from(self.after_carriage_return && buffer[0] == b'\n');
            let buffer = &buffer[start..];
            let end = buffer.iter().position(|byte| matches!(byte, b'\n' | b'\r'));
            let length = end.unwrap_or(buffer.len());
            self.bytes.extend(&buffer[..length.min(MAX_LINE_BYTES + 1 - self.bytes.len())]);
            self.after_carriage_return = buffer.get(length) == Some(&b'\r');
            ended = end.is_some();
            self.input.consume(start + length + usize::from(ended));
        }
        line.cut = self.bytes.len() > MAX_LINE_BYTES;
        clean(&String::from_utf8_lossy(&self.bytes), &mut line.text);
        Ok(true)
    }
}

/// Leaves out what a person would not see: byte-order marks, padding, DOS's end mark and colours.
fn clean(raw: &str, text: &mut String) {
    let unseen = |c: char| c.is_whitespace() || matches!(c, '\u{FEFF}' | '\u{200B}' | '\x1a' | '\0');
    text.clear();
    let mut parts = raw.split('\x1b');
    text.push_str(parts.next().unwrap_or_default());
    for part in parts {
        let parameters = |c: char| c.is_ascii_digit() || matches!(c, ';' | '?');
        let code = part.strip_prefix('[').map(|code| code.trim_start_matches(parameters));
        match code.and_then(|code| code.strip_prefix(|c: char| c.is_ascii_alphabetic())) {
            Some(rest) => text.push_str(rest),
            None => text.extend(["\x1b", part]),
        }
    }
    text.truncate(text.trim_end_matches(unseen).len());
    text.drain(..text.len() - text.trim_start_matches(unseen).len());
}
