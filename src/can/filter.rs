//! Identifier filters with SocketCAN's mask test.

use std::fmt;
use std::str::FromStr;

use super::frame::{MAX_EXTENDED_ID, MAX_STANDARD_ID};
use super::notation::parse_hex;
use super::{EXTENDED_FLAG, Frame, Id};

/// Passes the frames whose identifier word equals `id` in the bits of `mask`.
///
/// As in SocketCAN, bit 31 of the word marks an extended frame, bit 30 a remote one and bit 29 an
/// error frame. It parses from `ID[:MASK]` in hex, where eight digits or a value above 7FF mean an
/// extended id.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct Filter {
    id: u32,
    mask: u32,
}

impl Filter {
    /// A filter from the two words of a `struct can_filter`.
    pub const fn new(id: u32, mask: u32) -> Self {
        Self { id, mask }
    }

    /// Passes the data and remote frames of one identifier.
    pub const fn exact(id: Id) -> Self {
        Self::new(id.word(), MAX_EXTENDED_ID | EXTENDED_FLAG)
    }

    /// The identifier word to compare with.
    pub const fn id(self) -> u32 {
        self.id
    }

    /// The bits that are compared.
    pub const fn mask(self) -> u32 {
        self.mask
    }

    /// Whether `frame` passes.
    pub fn matches(self, frame: &Frame) -> bool {
        self.matches_word(frame.word())
    }

    fn matches_word(self, word: u32) -> bool {
        (word ^ self.id) & self.mask == 0
    }

    /// Whether a list of filters passes `word`. An empty list passes everything.
    pub(crate) fn any_passes(filters: &[Self], word: u32) -> bool {
        filters.is_empty() || filters.iter().any(|filter| filter.matches_word(word))
    }
}

/// Some text is not a filter.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("a filter is ID or ID:MASK in hex, as in 123, 100:700 or 18FEF100:1FFFFF00")]
#[non_exhaustive]
pub struct ParseFilterError;

impl FromStr for Filter {
    type Err = ParseFilterError;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let bare = |part: &'_ str| part.strip_prefix("0x").unwrap_or(part).to_owned();
        let (id, mask) = text.split_once(':').map_or((text, None), |(id, mask)| (id, Some(mask)));
        let digits = bare(id);
        let value = parse_hex(&digits).ok_or(ParseFilterError)?;
        let extended = value <= MAX_EXTENDED_ID && (digits.len() == 8 || value > MAX_STANDARD_ID);
        match mask {
            None => Id::new(value, extended).map(Self::exact).map_err(|_| ParseFilterError),
            Some(mask) => {
                let word = if extended { value | EXTENDED_FLAG } else { value };
                Ok(Self::new(word, parse_hex(&bare(mask)).ok_or(ParseFilterError)?))
            }
        }
    }
}

impl fmt::Display for Filter {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match Id::new(self.id & !EXTENDED_FLAG, self.id & EXTENDED_FLAG != 0) {
            Ok(id) if *self == Self::exact(id) => write!(out, "{id}"),
            Ok(id) => write!(out, "{id}:{:X}", self.mask),
            Err(_) => write!(out, "{:X}:{:X}", self.id, self.mask),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn filters_pass_what_candump_users_expect() {
        for (filter, frame, passes) in [
            ("123", "123#", true),
            ("0x123", "123#R", true),
            ("123", "00000123#", false),
            ("00000123", "00000123#", true),
            ("00000123", "123#", false),
            ("18FEF100", "18FEF100#", true),
            ("100:700", "1FF#", true),
            ("100:700", "200#", false),
            ("123:C00007FF", "123#R", false),
            ("40000000:40000000", "123#R", true),
        ] {
            let parsed: Filter = filter.parse().unwrap();
            assert_eq!(parsed.matches(&frame.parse().unwrap()), passes, "{filter} {frame}");
            assert_eq!(parsed.to_string().parse(), Ok(parsed));
        }
    }

    #[test]
    fn mistyped_filters_are_refused() {
        for text in ["", "xyz", "123:", ":7FF", "123456789", "FFFFFFFF", "123#00"] {
            assert_eq!(text.parse::<Filter>(), Err(ParseFilterError), "{text}");
        }
    }
}
