//! Small text files, as editors on any system save them.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use encoding_rs::{Encoding, UTF_8};

const MAX_BYTES: u64 = 16 << 20;

/// Reads UTF-8, or UTF-16 with a byte-order mark. The error names the file, and quotes none of it.
pub(crate) fn read(path: &Path) -> Result<String, String> {
    let mut bytes = Vec::new();
    File::open(path)
        .and_then(|file| file.take(MAX_BYTES + 1).read_to_end(&mut bytes))
        .map_err(|error| format!("cannot read {}: {error}", path.display()))?;
    if bytes.len() as u64 > MAX_BYTES {
        return Err(format!("{} is over {} MiB; is it the right file?", path.display(), MAX_BYTES >> 20));
    }
    decode(&bytes)
        .map_err(|line| format!("{}:{line}: this is not UTF-8; save the file as UTF-8", path.display()))
}

/// The text, or the number of the first line that is not text.
fn decode(bytes: &[u8]) -> Result<String, usize> {
    let (text, _, malformed) = Encoding::decode(UTF_8, bytes);
    match text.find(|character| character == '\0' || malformed && character == char::REPLACEMENT_CHARACTER) {
        Some(offset) => Err(line_at(&text, offset)),
        None => Ok(text.into_owned()),
    }
}

/// The number of the line that holds the byte at `offset`.
pub(crate) fn line_at(text: &str, offset: usize) -> usize {
    1 + text.bytes().take(offset).filter(|byte| *byte == b'\n').count()
}

/// A remedy to add to a syntax error, if line number `line` shows a cause that parsers do not name.
pub(crate) fn hint(text: &str, line: usize) -> &'static str {
    let line = text.lines().nth(line.saturating_sub(1)).unwrap_or_default();
    if line.contains(|character: char| character.is_whitespace() && !character.is_ascii()) {
        " (the line has a non-breaking space; retype its spaces)"
    } else if line.contains(['“', '”', '‘', '’']) {
        " (the line has curly quotes; use straight ones)"
    } else if line.starts_with("```") {
        " (remove this Markdown fence)"
    } else if line.trim_start().starts_with("//") {
        " (this format has no // comments)"
    } else {
        ""
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn follows_a_byte_order_mark_and_guesses_no_code_page() {
        for bytes in [&b"\xC3\xA9"[..], b"\xEF\xBB\xBF\xC3\xA9", b"\xFF\xFE\xE9\0", b"\xFE\xFF\0\xE9"] {
            assert_eq!(decode(bytes).as_deref(), Ok("é"));
        }
        assert_eq!(decode(b"a\n\xE9"), Err(2));
        assert_eq!(decode(b"a\0b\0"), Err(1));
    }
}
