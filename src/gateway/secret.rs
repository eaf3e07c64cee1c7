//! Passwords and tokens, kept out of logs and errors.

use std::fmt;
use std::path::Path;

use serde::de::{Deserialize, Deserializer, Error};
use serde_json::Value;

use super::KeyError;
use crate::base::text_file;

/// Text that is never shown.
#[derive(Clone, PartialEq, Eq)]
pub(crate) struct Secret(String);

impl Secret {
    pub(crate) fn expose(&self) -> &str {
        &self.0
    }

    /// The secret that a section gives by one of two keys: in place, or as the one line of a file.
    pub(crate) fn from_either(
        (key, given): (&'static str, Option<&Self>),
        (file_key, file): (&'static str, Option<&Path>),
        folder: &Path,
    ) -> Result<Option<Self>, KeyError> {
        let Some(file) = file else { return Ok(given.cloned()) };
        if given.is_some() {
            return Err(KeyError::new(file_key, format_args!("`{key}` is given too; keep one of them")));
        }
        let path = folder.join(file);
        let text = text_file::read(&path).map_err(|problem| KeyError::new(file_key, problem))?;
        let line = text.trim_end_matches(['\r', '\n']);
        if line.is_empty() || line.contains('\n') {
            let problem = format!("{} must hold the secret alone, on one line", path.display());
            return Err(KeyError::new(file_key, problem));
        }
        Ok(Some(Self(line.to_owned())))
    }
}

impl From<&str> for Secret {
    fn from(text: &str) -> Self {
        Self(text.to_owned())
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str("Secret(..)")
    }
}

impl<'de> Deserialize<'de> for Secret {
    /// Serde's own error would quote a value of the wrong type.
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        match Value::deserialize(input)? {
            Value::String(text) => Ok(Self(text)),
            _ => Err(D::Error::custom("a secret is text; put it in quotes")),
        }
    }
}

/// A message of serde's without the value that it quotes, which may be a secret in the wrong place.
pub(super) fn without_value(message: &str) -> String {
    let quotes_value =
        ["invalid type", "invalid value", "unknown variant"].iter().any(|start| message.starts_with(start));
    match message.rsplit_once(", expected ") {
        Some((_, expected)) if quotes_value => format!("expected {}", in_plain_words(expected)),
        _ => message.to_owned(),
    }
}

fn in_plain_words(rust_type: &str) -> &str {
    match rust_type {
        "u8" | "u16" | "u32" | "u64" | "usize" => {
            "a whole number, not negative, not too large and not in quotes"
        }
        "a sequence" => "a list",
        "path string" => "a path in quotes",
        _ if rust_type.starts_with("struct ") => "a section",
        _ => rust_type,
    }
}
