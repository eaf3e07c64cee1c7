//! What a message carries.

use std::borrow::Cow;
use std::cell::OnceCell;
use std::fmt;
use std::rc::Rc;

use base64::prelude::{BASE64_STANDARD, Engine};
use serde::Serialize;
use serde::de::{DeserializeOwned, IgnoredAny};

use super::CallError;

/// What a value that has not been encoded is taken to weigh.
const UNENCODED_BYTES: usize = 128;

/// JSON or other bytes. Clones are cheap.
#[derive(Clone)]
pub(crate) struct Payload(Content);

#[derive(Clone)]
enum Content {
    Bytes(Rc<[u8]>),
    Json(Rc<dyn Encode>),
}

trait Encode {
    fn encoded(&self) -> &[u8];
}

struct Deferred<T> {
    value: T,
    encoded: OnceCell<Vec<u8>>,
}

impl<T: Serialize> Encode for Deferred<T> {
    fn encoded(&self) -> &[u8] {
        self.encoded.get_or_init(|| encode(&self.value))
    }
}

impl Payload {
    /// A small value, encoded only if somebody reads it. So a value can be retained for readers yet to
    /// come at almost no cost.
    pub(crate) fn json(value: impl Serialize + 'static) -> Self {
        Self(Content::Json(Rc::new(Deferred { value, encoded: OnceCell::new() })))
    }

    /// Bytes from outside, which may or may not be JSON.
    pub(crate) fn bytes(bytes: &[u8]) -> Self {
        Self(Content::Bytes(bytes.into()))
    }

    pub(crate) fn as_bytes(&self) -> &[u8] {
        match &self.0 {
            Content::Bytes(bytes) => bytes,
            Content::Json(value) => value.encoded(),
        }
    }

    /// Reads a call's arguments. The error is fit to be the reply.
    pub(crate) fn parse<T: DeserializeOwned>(&self) -> Result<T, CallError> {
        serde_json::from_slice(self.as_bytes())
            .map_err(|error| CallError::failed(format_args!("bad_request: {error}")))
    }

    /// For those who carry only JSON: JSON itself without its spacing, other text as a string, and
    /// anything else as `{"base64":"..."}`.
    pub(crate) fn to_json(&self) -> Cow<'_, str> {
        let Ok(text) = str::from_utf8(self.as_bytes()) else {
            return format!(r#"{{"base64":"{}"}}"#, BASE64_STANDARD.encode(self.as_bytes())).into();
        };
        match self.0 {
            Content::Json(_) => text.into(),
            Content::Bytes(_) if serde_json::from_str::<IgnoredAny>(text).is_ok() => compact(text).into(),
            Content::Bytes(_) => serde_json::Value::from(text).to_string().into(),
        }
    }

    /// The size, without encoding anything to learn it.
    pub(super) fn estimated_size(&self) -> usize {
        match &self.0 {
            Content::Bytes(bytes) => bytes.len(),
            Content::Json(_) => UNENCODED_BYTES,
        }
    }
}

/// Only a map whose keys are not text can fail, and no edge publishes one.
fn encode(value: &impl Serialize) -> Vec<u8> {
    serde_json::to_vec(value).unwrap_or_else(|_| b"null".to_vec())
}

/// Works on the text, since parsing would round long numbers.
fn compact(json: &str) -> String {
    let (mut in_string, mut escaped) = (false, false);
    let mut text = json.to_owned();
    text.retain(|character| {
        in_string ^= character == '"' && !escaped;
        escaped = character == '\\' && !escaped;
        in_string || !character.is_ascii_whitespace()
    });
    text
}

impl PartialEq for Payload {
    fn eq(&self, other: &Self) -> bool {
        self.as_bytes() == other.as_bytes()
    }
}

impl fmt::Debug for Payload {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        String::from_utf8_lossy(self.as_bytes()).fmt(out)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_payload_has_a_json_form_on_one_line() {
        for (bytes, json) in [
            (
                &b"{ \"a b\\\" \\\\\" :\r\n 123456789012345678901234567890 }"[..],
                r#"{"a b\" \\":123456789012345678901234567890}"#,
            ),
            (b"on\n", r#""on\n""#),
            (b"", r#""""#),
            (b"\xFF\0", r#"{"base64":"/wA="}"#),
        ] {
            assert_eq!(Payload::bytes(bytes).to_json(), json);
        }
    }
}
