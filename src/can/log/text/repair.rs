//! Undoing what terminals, browsers, mail and spreadsheets do to a line.

use std::borrow::Cow;

use encoding_rs::WINDOWS_1252;

use super::words::is_comment;

/// What stands for a no-break space or a byte-order mark after a wrong decoding, and in HTML.
const DISGUISED_SPACES: [&str; 4] = ["\u{C2}\u{A0}", "\u{EF}\u{BB}\u{BF}", "&nbsp;", "&#160;"];

/// Overwrites `text` with what a person would see of `bytes`.
pub(super) fn clean(bytes: &[u8], text: &mut String) {
    text.clear();
    // Not `all`, whose early exit keeps the compiler from checking many bytes at once.
    let is_plain =
        bytes.iter().fold(true, |is_plain, byte| is_plain & matches!(byte, b' '..=b'~') & (*byte != b'&'));
    let raw =
        str::from_utf8(bytes).map_or_else(|_| WINDOWS_1252.decode_without_bom_handling(bytes).0, Cow::from);
    if is_plain {
        return text.push_str(raw.trim_ascii());
    }
    let mut raw = without_colours(&raw);
    // In JSON these characters belong to a name.
    let is_json = raw.trim_start_matches(|c| visible(c).is_none_or(|c| c == ' ')).starts_with('{');
    if !is_json {
        raw = DISGUISED_SPACES.iter().fold(raw, |raw, disguise| raw.replace(disguise, " "));
        raw = raw.chars().filter_map(visible).collect();
    }
    text.push_str(raw.trim_matches(|c: char| c == '\0' || visible(c).is_none_or(char::is_whitespace)));
}

fn visible(character: char) -> Option<char> {
    match character {
        '\x1a' | '\u{AD}' | '\u{200B}'..='\u{200F}' | '\u{202A}'..='\u{202E}' | '\u{2060}' | '\u{FEFF}' => {
            None
        }
        '\u{2010}'..='\u{2015}' | '\u{2212}' => Some('-'),
        '\u{2018}' | '\u{2019}' => Some('\''),
        '\u{201C}' | '\u{201D}' => Some('"'),
        '\t' => Some('\t'),
        _ if character.is_whitespace() => Some(' '),
        _ => Some(character),
    }
}

fn without_colours(raw: &str) -> String {
    let mut parts = raw.split('\x1b');
    let mut text = parts.next().unwrap_or_default().to_owned();
    for part in parts {
        let parameters = |c: char| c.is_ascii_digit() || matches!(c, ';' | '?');
        let code = part.strip_prefix('[').map(|code| code.trim_start_matches(parameters));
        match code.and_then(|code| code.strip_prefix(|c: char| c.is_ascii_alphabetic())) {
            Some(rest) => text.push_str(rest),
            None => text.extend(["\x1b", part]),
        }
    }
    text
}

/// Takes a line out of a quotation in a mail, and out of the cells of a spreadsheet. Not for a table's rows.
pub(super) fn unwrap(text: &mut String) {
    // A terminal shows the key that ended a recording.
    let inner = text.trim_start_matches(['>', ' ']).trim_start_matches("^C").trim_end_matches("^C");
    let mut inner = Cow::from(inner.trim_end_matches([',', ';', ' ']).trim_ascii());
    if inner.starts_with('"') {
        let quoted = inner.replace("\"\"", "\0").replace("\",\"", " ").replace("\";\"", " ");
        inner = quoted.replace('"', "").replace('\0', "\"").trim_ascii().to_owned().into();
    }
    // Where each word has had a cell, empty cells before the first are what is left of an indent.
    let cells = inner.trim_start_matches([',', ';']);
    let is_row = !cells.contains([' ', '\t']) && !cells.starts_with(['{', '$']) && !is_comment(cells);
    let separator = if inner.contains(';') { ';' } else { ',' };
    if is_row && (cells.matches(separator).count() > 1 || cells.contains('#')) {
        inner = cells.replace(separator, " ").into();
    }
    if *inner != **text {
        *text = inner.into_owned();
    }
}
