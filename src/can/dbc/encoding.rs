//! A DBC file's bytes as text. The format declares no encoding, and editors write their system's.

use std::fmt;
use std::str::FromStr;

use encoding_rs::{REPLACEMENT, UTF_8, WINDOWS_1252};

use crate::base::utf16;

/// The names that Python and Windows have, where the Encoding Standard has others.
const ALIASES: [(&str, &str); 9] = [
    ("cp874", "windows-874"),
    ("cp932", "shift_jis"),
    ("cp936", "gbk"),
    ("cp949", "euc-kr"),
    ("cp950", "big5"),
    ("latin-1", "latin1"),
    ("latin-2", "latin2"),
    ("mac-roman", "macintosh"),
    ("utf-8-sig", "utf-8"),
];

/// A text encoding. It parses from its name, such as `gbk`, `shift_jis` or `windows-1251`.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Encoding(&'static encoding_rs::Encoding);

/// Some text names no encoding.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("give an encoding such as utf-8, windows-1252, windows-1251, gbk, big5, shift_jis or euc-kr")]
#[non_exhaustive]
pub struct ParseEncodingError;

impl FromStr for Encoding {
    type Err = ParseEncodingError;

    fn from_str(name: &str) -> Result<Self, Self::Err> {
        let plain = name.to_ascii_lowercase().replace('_', "-");
        let plain = ALIASES.iter().find(|(alias, _)| *alias == plain).map_or(&*plain, |(_, name)| name);
        let known =
            [name, plain].into_iter().find_map(|name| encoding_rs::Encoding::for_label(name.as_bytes()));
        known.filter(|&encoding| encoding != REPLACEMENT).map(Self).ok_or(ParseEncodingError)
    }
}

impl fmt::Display for Encoding {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(self.0.name())
    }
}

pub(super) struct Text {
    pub text: String,
    /// Why its letters may be the wrong ones.
    pub doubt: Option<String>,
}

/// A byte-order mark decides, then `named`. Other text that is not UTF-8 is in the code page of Vector's tools.
pub(super) fn decode(bytes: &[u8], named: Option<Encoding>) -> Text {
    let marked = utf16(bytes).or(encoding_rs::Encoding::for_bom(bytes).map(|(encoding, _)| encoding));
    // ISO-2022-JP has seven bits, and changes alphabets with escape sequences.
    let is_utf8 = str::from_utf8(bytes).is_ok_and(|text| !text.contains("\x1b$"));
    let unnamed = if is_utf8 { UTF_8 } else { WINDOWS_1252 };
    let (text, used, is_malformed) = marked.or(named.map(|named| named.0)).unwrap_or(unnamed).decode(bytes);
    let (text, doubt) = match named {
        _ if marked.is_some() => (text, None),
        // One name is for all the files, of which some may be newer.
        Some(_) if is_malformed && is_utf8 => (UTF_8.decode(bytes).0, None),
        Some(_) if is_malformed => (text, Some(format!("it is not valid {}", used.name()))),
        Some(_) if is_utf8 && used != UTF_8 => {
            (text, Some(format!("it was read as {}, but may be UTF-8", used.name())))
        }
        None if !is_utf8 => (text, Some("it is not UTF-8, and was read as windows-1252".to_owned())),
        _ => (text, None),
    };
    Text { text: text.into_owned(), doubt }
}

/// Whether `text` would differ in another encoding. A lone sign of the kind that units have is taken at its word.
pub(super) fn depends_on_encoding(text: &str, is_unit: bool) -> bool {
    let mut runs = text.split(|letter: char| letter.is_ascii() && letter != '\x1b');
    runs.any(|run| !(run.is_empty() || is_unit && ["°", "µ", "²", "³"].contains(&run)))
}
