//! Text from peers, made safe for a log or a terminal.

use std::fmt::{self, Write};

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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn escapes_what_could_drive_a_terminal() {
        assert_eq!(Printable("a\x1b[2J\n\u{9b}\u{202E}é").to_string(), r"a\u{1b}[2J\n\u{9b}\u{202e}é");
    }
}
