//! Text from peers and files: its encoding, and how to show it safely in a log or a terminal.

use std::fmt::{self, Write};

use encoding_rs::{Encoding, UTF_16BE, UTF_16LE};

/// Shows text with its control and direction-changing characters escaped.
pub(crate) struct Printable<'a>(pub &'a str);

impl fmt::Display for Printable<'_> {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.chars().try_for_each(|character| {
            let moves_text = matches!(character, '\u{2028}'..='\u{202E}' | '\u{2066}'..='\u{2069}');
            if character.is_control() || moves_text {
                write!(out, "{}", character.escape_default())
            } else {
                out.write_char(character)
            }
        })
    }
}

/// `word` as a shell reads it back, for a command that the user is told to run.
pub(crate) fn shell_word(word: &str) -> String {
    if word.chars().all(|letter| letter.is_alphanumeric() || "-_./:@".contains(letter)) {
        return word.to_owned();
    }
    format!("'{}'", word.replace('\'', r"'\''"))
}

/// Tells UTF-16 by its byte-order mark, or else by the zero half of an ASCII character.
pub(crate) fn utf16(start: &[u8]) -> Option<&'static Encoding> {
    match start {
        [0xFF, 0xFE, ..] | [1..=0x7F, 0, 1..=0x7F, 0, ..] => Some(UTF_16LE),
        [0xFE, 0xFF, ..] | [0, 1..=0x7F, 0, 1..=0x7F, ..] => Some(UTF_16BE),
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_in_a_suggested_command_stays_one_word() {
        assert_eq!(shell_word("truck-42"), "truck-42");
        assert_eq!(shell_word("a'; reboot"), r"'a'\''; reboot'");
    }

    #[test]
    fn escapes_what_could_drive_a_terminal() {
        assert_eq!(Printable("a\x1b[2J\n\u{9b}\u{202E}é").to_string(), r"a\u{1b}[2J\n\u{9b}\u{202e}é");
    }
}
