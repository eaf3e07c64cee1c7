//! Identifier filters with SocketCAN's mask test.

use std::fmt;
use std::str::FromStr;

use super::frame::{MAX_EXTENDED_ID, MAX_STANDARD_ID};
use super::notation::parse_hex;
use super::{EXTENDED_FLAG, Frame, Id};

/// Passes the frames whose identifier word equals `id` in the bits of `mask`, or if it is inverted, the others.
///
/// As in SocketCAN, bit 31 of the word marks an extended frame, bit 30 a remote one and bit 29 an
/// error frame. It parses from `ID`, `ID:MASK` or the inverted `ID~MASK`, as candump takes them. All are in hex,
/// where eight digits or a value above 7FF mean an extended id.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct Filter {
    id: u32,
    mask: u32,
    is_inverted: bool,
}

impl Filter {
    /// Passes nothing, since error frames do not go by filters.
    pub(crate) const NOTHING: Self = Self::new(super::ERROR_FLAG, super::ERROR_FLAG);

    /// A filter from the two words of a `struct can_filter`.
    pub const fn new(id: u32, mask: u32) -> Self {
        Self { id, mask, is_inverted: false }
    }

    /// Passes the data and remote frames of one identifier.
    pub const fn exact(id: Id) -> Self {
        Self::new(id.word(), MAX_EXTENDED_ID | EXTENDED_FLAG)
    }

    /// Passes the frames that this filter does not.
    #[must_use]
    pub const fn inverted(self) -> Self {
        Self { is_inverted: !self.is_inverted, ..self }
    }

    /// Whether it passes the frames that differ from `id`.
    pub const fn is_inverted(self) -> bool {
        self.is_inverted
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
        ((word ^ self.id) & self.mask == 0) != self.is_inverted
    }

    /// Whether a list of filters passes `word`. An empty list passes everything.
    pub(crate) fn any_passes(filters: &[Self], word: u32) -> bool {
        filters.is_empty() || filters.iter().any(|filter| filter.matches_word(word))
    }

    /// A list that passes the same frames and has no inverted filter, unless that takes more than `most`.
    ///
    /// A word differs from an id if any one bit does, so an inverted filter becomes one for each bit of its mask.
    pub(crate) fn without_inversion(filters: &[Self], most: usize) -> Option<Vec<Self>> {
        let mut plain = Vec::new();
        for filter in filters {
            if filter.is_inverted {
                let bits = (0..u32::BITS).map(|place| 1 << place).filter(|bit| filter.mask & bit != 0);
                plain.extend(bits.map(|bit| Self::new(!filter.id & bit, bit)));
            } else {
                plain.push(*filter);
            }
        }
        (plain.len() <= most && plain.is_empty() == filters.is_empty()).then_some(plain)
    }
}

/// Some text is not a filter.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error(
    "a filter is ID or ID:MASK in hex, as in 123, 100:700 or 18FEF100:1FFFFF00; ID~MASK passes the other frames"
)]
#[non_exhaustive]
pub struct ParseFilterError;

impl FromStr for Filter {
    type Err = ParseFilterError;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let bare = |part: &'_ str| part.strip_prefix("0x").unwrap_or(part).to_owned();
        let (id, mask) = text.split_once([':', '~']).map_or((text, None), |(id, mask)| (id, Some(mask)));
        let digits = bare(id);
        let value = parse_hex(&digits).ok_or(ParseFilterError)?;
        let extended = value <= MAX_EXTENDED_ID && (digits.len() == 8 || value > MAX_STANDARD_ID);
        match mask {
            None => Id::new(value, extended).map(Self::exact).map_err(|_| ParseFilterError),
            Some(mask) => {
                let word = if extended { value | EXTENDED_FLAG } else { value };
                Ok(Self {
                    id: word,
                    mask: parse_hex(&bare(mask)).ok_or(ParseFilterError)?,
                    is_inverted: text.contains('~'),
                })
            }
        }
    }
}

impl fmt::Display for Filter {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let sign = if self.is_inverted { '~' } else { ':' };
        match Id::new(self.id & !EXTENDED_FLAG, self.id & EXTENDED_FLAG != 0) {
            Ok(id) if *self == Self::exact(id) => write!(out, "{id}"),
            Ok(id) => write!(out, "{id}{sign}{:X}", self.mask),
            Err(_) => write!(out, "{:X}{sign}{:X}", self.id, self.mask),
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn a_list_without_inversion_passes_the_same_words(
            filters in prop::collection::vec((0..32_u32, 0..32_u32, any::<bool>()), 0..4),
        ) {
            let filters: Vec<_> = filters.into_iter().map(|(id, mask, is_inverted)| Filter { id, mask, is_inverted }).collect();
            let Some(plain) = Filter::without_inversion(&filters, 16) else {
                prop_assert!(filters.iter().all(|filter| filter.is_inverted && filter.mask == 0));
                return Ok(());
            };
            prop_assert!(!plain.iter().any(|filter| filter.is_inverted));
            for word in 0..32 {
                prop_assert_eq!(Filter::any_passes(&plain, word), Filter::any_passes(&filters, word));
            }
        }
    }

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
            ("123~7FF", "123#", false),
            ("123~7FF", "124#", true),
            ("18FEF100~9FFFFFFF", "18FEF100#", false),
            ("00000123~9FFFFFFF", "123#", true),
            ("100~0", "100#", false),
        ] {
            let parsed: Filter = filter.parse().unwrap();
            assert_eq!(parsed.matches(&frame.parse().unwrap()), passes, "{filter} {frame}");
            assert_eq!(parsed.to_string().parse(), Ok(parsed));
        }
    }

    #[test]
    fn mistyped_filters_are_refused() {
        for text in ["", "xyz", "123:", ":7FF", "123456789", "FFFFFFFF", "123#00", "123~", "~7FF", "1:2~3"] {
            assert_eq!(text.parse::<Filter>(), Err(ParseFilterError), "{text}");
        }
    }
}
