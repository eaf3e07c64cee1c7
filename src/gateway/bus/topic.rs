//! Topics and patterns, and the one way in which each is written.
//!
//! Tokens are joined by `/`. Within a token `/`, `+`, `#`, `%` and control characters are written as
//! `%XX` for each byte, and the empty token as a lone `%`. No other spelling is accepted, so two names
//! never share a topic and no name is a wildcard.

use std::borrow::{Borrow, Cow};
use std::fmt::{self, Write};
use std::rc::Rc;
use std::str::FromStr;

const MAX_BYTES: usize = 1024;
const MAX_DEPTH: usize = 32;
const EMPTY_TOKEN: &str = "%";
pub(super) const ONE: &str = "+";
pub(super) const REST: &str = "#";

#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub(crate) enum TopicError {
    #[error("a topic has no empty token; look for a stray `/` or a missing name")]
    EmptyToken,
    #[error("a topic has at most {MAX_DEPTH} tokens and {MAX_BYTES} bytes")]
    TooLong,
    #[error("`+` and `#` belong in patterns; in a name, write them %2B and %23")]
    Wildcard,
    #[error("`#` must be the last token of a pattern")]
    RestNotLast,
    #[error(
        "within a token write `/` as %2F, `+` as %2B, `#` as %23, `%` as %25 and control characters \
         likewise, and escape nothing else"
    )]
    Escape,
}

/// A list of tokens, kept in its written form. Clones are cheap.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash, serde::Deserialize)]
#[serde(try_from = "String")]
pub(crate) struct Topic(Rc<str>);

impl Topic {
    /// The topic with these tokens, which may hold anything. There must be at least one.
    pub(crate) fn new(names: impl IntoIterator<Item = impl AsRef<str>>) -> Self {
        let tokens: Vec<String> = names.into_iter().map(|name| escape(name.as_ref()).into_owned()).collect();
        Self(tokens.join("/").into())
    }

    /// This topic with one more token, which may hold anything.
    pub(crate) fn child(&self, name: impl AsRef<str>) -> Self {
        Self(format!("{}/{}", self.0, escape(name.as_ref())).into())
    }

    pub(crate) fn as_str(&self) -> &str {
        &self.0
    }

    /// The tokens as they were given, with no escapes.
    pub(crate) fn names(&self) -> impl Iterator<Item = Cow<'_, str>> {
        self.0.split('/').map(|token| unescape(token).unwrap_or(Cow::Borrowed(token)))
    }

    /// Whether the bus will carry it. Only a topic built from names can fail this.
    pub(crate) fn is_within_limits(&self) -> bool {
        is_within_limits(&self.0)
    }
}

impl FromStr for Topic {
    type Err = TopicError;

    fn from_str(text: &str) -> Result<Self, TopicError> {
        check(text, |_| Err(TopicError::Wildcard)).map(|()| Self(text.into()))
    }
}

impl TryFrom<String> for Topic {
    type Error = TopicError;

    fn try_from(text: String) -> Result<Self, TopicError> {
        text.parse()
    }
}

impl Borrow<str> for Topic {
    fn borrow(&self) -> &str {
        &self.0
    }
}

impl fmt::Display for Topic {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        crate::base::Printable(&self.0).fmt(out)
    }
}

/// A set of topics: `+` stands for one token, and a final `#` for any number, even none.
#[derive(Debug, Clone, PartialEq, Eq, Hash, serde::Deserialize)]
#[serde(try_from = "String")]
pub(crate) struct Pattern(Rc<str>);

impl Pattern {
    /// `#`.
    pub(crate) fn everything() -> Self {
        Self(REST.into())
    }

    pub(crate) fn as_str(&self) -> &str {
        &self.0
    }

    pub(super) fn tokens(&self) -> std::str::Split<'_, char> {
        self.0.split('/')
    }

    /// The wildcards, in order.
    pub(crate) fn wildcards(&self) -> impl Iterator<Item = &str> {
        self.tokens().filter(|token| matches!(*token, ONE | REST))
    }

    /// Text with which every matching topic begins.
    pub(super) fn fixed_prefix(&self) -> &str {
        self.0.split(['+', '#']).next().unwrap_or_default().trim_end_matches('/')
    }

    pub(crate) fn matches(&self, topic: &Topic) -> bool {
        self.capture(topic, |_| ())
    }

    /// Whether some topic matches both.
    pub(crate) fn overlaps(&self, other: &Self) -> bool {
        let (mut ours, mut theirs) = (self.tokens(), other.tokens());
        loop {
            match (ours.next(), theirs.next()) {
                (Some(REST), _) | (_, Some(REST)) | (None, None) => return true,
                (Some(one), Some(other)) if one == other || one == ONE || other == ONE => {}
                _ => return false,
            }
        }
    }

    /// Rewrites a topic that matches into the form of `target`, filling its wildcards from left to right.
    pub(crate) fn translate(&self, topic: &Topic, target: &Self) -> Option<Topic> {
        let mut captures = Vec::new();
        self.capture(topic, |token| captures.push(token)).then_some(())?;
        let (mut captures, mut tokens) = (captures.into_iter(), Vec::new());
        for token in target.tokens() {
            match token {
                ONE => tokens.push(captures.next()?),
                REST => tokens.extend(&mut captures),
                _ => tokens.push(token),
            }
        }
        (!tokens.is_empty()).then(|| Topic(tokens.join("/").into()))
    }

    /// Matches `topic`, showing `captured` each token that a wildcard stands for.
    fn capture<'t>(&self, topic: &'t Topic, mut captured: impl FnMut(&'t str)) -> bool {
        let mut tokens = topic.0.split('/');
        for wanted in self.tokens() {
            if wanted == REST {
                tokens.for_each(captured);
                return true;
            }
            match tokens.next() {
                Some(token) if wanted == ONE => captured(token),
                Some(token) if wanted == token => {}
                _ => return false,
            }
        }
        tokens.next().is_none()
    }
}

impl From<&Topic> for Pattern {
    fn from(topic: &Topic) -> Self {
        Self(topic.0.clone())
    }
}

impl FromStr for Pattern {
    type Err = TopicError;

    fn from_str(text: &str) -> Result<Self, TopicError> {
        check(text, |rest_too_early| if rest_too_early { Err(TopicError::RestNotLast) } else { Ok(()) })?;
        Ok(Self(text.into()))
    }
}

impl TryFrom<String> for Pattern {
    type Error = TopicError;

    fn try_from(text: String) -> Result<Self, TopicError> {
        text.parse()
    }
}

impl fmt::Display for Pattern {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        crate::base::Printable(&self.0).fmt(out)
    }
}

fn is_within_limits(text: &str) -> bool {
    (1..=MAX_BYTES).contains(&text.len()) && text.bytes().filter(|byte| *byte == b'/').count() < MAX_DEPTH
}

/// Checks written tokens. `wildcard` judges each wildcard, and is told whether it is a `#` before the end.
fn check(text: &str, wildcard: impl Fn(bool) -> Result<(), TopicError>) -> Result<(), TopicError> {
    let mut tokens = text.split('/').peekable();
    while let Some(token) = tokens.next() {
        match token {
            "" => return Err(TopicError::EmptyToken),
            ONE | REST => wildcard(token == REST && tokens.peek().is_some())?,
            _ if unescape(token).is_some_and(|name| escape(&name) == token) => {}
            _ => return Err(TopicError::Escape),
        }
    }
    if is_within_limits(text) { Ok(()) } else { Err(TopicError::TooLong) }
}

/// MQTT brokers hang up on control characters and on Unicode's non-characters.
fn is_reserved(character: char) -> bool {
    matches!(character, '/' | '+' | '#' | '%' | '\u{FDD0}'..='\u{FDEF}')
        || character.is_control()
        || u32::from(character) & 0xFFFE == 0xFFFE
}

fn escape(name: &str) -> Cow<'_, str> {
    if name.is_empty() {
        return EMPTY_TOKEN.into();
    }
    if !name.contains(is_reserved) {
        return name.into();
    }
    let mut token = String::new();
    for character in name.chars() {
        if is_reserved(character) {
            for byte in character.encode_utf8(&mut [0; 4]).bytes() {
                let _ = write!(token, "%{byte:02X}");
            }
        } else {
            token.push(character);
        }
    }
    token.into()
}

fn unescape(token: &str) -> Option<Cow<'_, str>> {
    if token == EMPTY_TOKEN {
        return Some("".into());
    }
    let Some((plain, escaped)) = token.split_once('%') else { return Some(token.into()) };
    let mut name = plain.as_bytes().to_vec();
    for piece in escaped.split('%') {
        let (digits, plain) = piece.split_at_checked(2)?;
        name.push(u8::from_str_radix(digits, 16).ok()?);
        name.extend(plain.as_bytes());
    }
    String::from_utf8(name).ok().map(Cow::Owned)
}

#[cfg(any(test, fuzzing))]
pub(crate) fn fuzz(input: &[u8]) {
    let text = String::from_utf8_lossy(input);
    if let Ok(topic) = text.parse::<Topic>() {
        assert_eq!(Topic::new(topic.names()), topic);
        assert!(text.parse::<Pattern>().is_ok_and(|pattern| pattern.matches(&topic)));
    }
    let named = Topic::new([&text]);
    assert!(named.names().eq([text]));
    assert_eq!(named.as_str().parse::<Topic>().is_ok(), named.is_within_limits());
}

#[cfg(test)]
mod tests {
    use super::*;

    proptest::proptest! {
        #[test]
        fn any_name_is_one_token_with_one_spelling(text in "([/+#%a\\x00é\u{85}\u{FFFF}]|%2F|%2f|%25|%41){0,8}") {
            fuzz(text.as_bytes());
        }
    }

    #[test]
    fn a_name_cannot_become_a_wildcard_or_another_topic() {
        let topic = Topic::new(["a/b", "+", "#", "50%", "", "\n"]);
        assert_eq!(topic.as_str(), "a%2Fb/%2B/%23/50%25/%/%0A");
        assert_eq!(Pattern::from(&topic).wildcards().count(), 0);
    }

    #[test]
    fn each_misspelling_has_its_own_error() {
        use TopicError::*;
        let deep = ["a"; 33].join("/");
        for (text, error) in
            [("", EmptyToken), ("a//b", EmptyToken), ("a/+", Wildcard), ("a+", Escape), ("%41", Escape)]
                .into_iter()
                .chain([("%2f", Escape), ("5%", Escape), (deep.as_str(), TooLong)])
        {
            assert_eq!(text.parse::<Topic>(), Err(error), "{text}");
        }
        assert_eq!("#/a".parse::<Pattern>(), Err(RestNotLast));
    }

    #[test]
    fn patterns_overlap_when_a_topic_fits_both() {
        for (one, other, overlap) in
            [("a/#", "a", true), ("+/b", "a/+", true), ("a/+", "a", false), ("a/b/#", "a/c/#", false)]
        {
            assert_eq!(one.parse::<Pattern>().unwrap().overlaps(&other.parse().unwrap()), overlap);
        }
    }

    #[test]
    fn translation_fills_wildcards_in_order() {
        for (from, to, topic, translated) in [
            ("state/#", "peer/m/state/#", "state/net/wan0", Some("peer/m/state/net/wan0")),
            ("state/#", "peer/#", "state", Some("peer")),
            ("state/#", "#", "state", None),
            ("+/x/+/#", "y/+/+/#", "a/x/b%2F/c", Some("y/a/b%2F/c")),
            ("a/+", "b/+", "a", None),
            ("a/+", "b/+", "a/b/c", None),
        ] {
            let (from, to): (Pattern, Pattern) = (from.parse().unwrap(), to.parse().unwrap());
            let result = from.translate(&topic.parse().unwrap(), &to);
            assert_eq!(result.as_ref().map(Topic::as_str), translated);
        }
    }
}
