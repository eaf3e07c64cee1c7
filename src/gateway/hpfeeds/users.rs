//! Who may log in and what each may do, in the JSON file of the Python broker.

use std::collections::{HashMap, HashSet};
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use crossbeam_channel::{Receiver, RecvTimeoutError, Sender};
use serde::Deserialize;

use crate::base::{Printable, text_file};
use crate::gateway::{Secret, secret};

pub(super) const RELOAD_EVERY: Duration = Duration::from_millis(500);

pub(super) type Users = HashMap<String, Arc<User>>;

#[derive(Debug, Deserialize)]
#[serde(expecting = "an object with owner, secret, pubchans and subchans")]
pub(super) struct User {
    /// Required, so that a file which works here works in the Python broker too.
    #[serde(rename = "owner")]
    _owner: serde::de::IgnoredAny,
    pub(super) secret: Secret,
    pub(super) pubchans: HashSet<String>,
    pub(super) subchans: HashSet<String>,
}

pub(super) fn parse(path: &Path, text: &str) -> Result<Users, String> {
    let users: HashMap<String, User> = serde_json::from_str(text).map_err(|error| {
        let (message, hint) = (error.to_string(), text_file::hint(text, error.line()));
        let problem =
            secret::without_value(message.rsplit_once(" at line ").map_or(&*message, |(start, _)| start));
        format!(
            "{}:{}:{}: {problem}{hint}; the form is {{\"IDENT\": {{\"owner\": \"...\", \"secret\": \"...\", \
             \"pubchans\": [...], \"subchans\": [...]}}}}",
            path.display(),
            error.line().max(1),
            error.column()
        )
    })?;
    if let Some(ident) = users.keys().find(|ident| ident.len() > usize::from(u8::MAX)) {
        let start: String = ident.chars().take(16).collect();
        return Err(format!(
            "{}: the ident {}... is over 255 bytes; shorten it",
            path.display(),
            Printable(&start)
        ));
    }
    Ok(users.into_iter().map(|(ident, user)| (ident, Arc::new(user))).collect())
}

/// Reads the file again and again, on a thread of its own because a disk can stall.
pub(super) struct Watcher {
    changes: Receiver<Result<Users, String>>,
    /// Ends the thread when it is dropped.
    _alive: Sender<()>,
}

impl Watcher {
    /// `text` is what the file holds now. Comparing text misses no edit, as comparing times can.
    pub(super) fn start(path: PathBuf, text: String) -> io::Result<Self> {
        let ((sender, changes), (alive, ended)) =
            (crossbeam_channel::bounded(1), crossbeam_channel::bounded(0));
        let mut known = Ok(text);
        std::thread::Builder::new().name("hpfeeds-auth".into()).spawn(move || {
            while ended.recv_timeout(RELOAD_EVERY) == Err(RecvTimeoutError::Timeout) {
                let found = text_file::read(&path);
                if found != known {
                    let _ = sender.send(found.clone().and_then(|text| parse(&path, &text)));
                    known = found;
                }
            }
        })?;
        Ok(Self { changes, _alive: alive })
    }

    pub(super) fn change(&self) -> Option<Result<Users, String>> {
        self.changes.try_recv().ok()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_error_gives_the_line_and_never_the_secret() {
        for (entry, words) in [
            (r#"{"owner": "o", "secret": 31337, "pubchans": [], "subchans": []}"#, "put it in quotes"),
            (r#"{"owner": "o", "secret": "s", "pubchans": "31337", "subchans": []}"#, "expected a list"),
            (r#"{"owner": "o", "secret": "31337", "pubchans": []}"#, "missing field `subchans`"),
            (r#"{"owner": "o", "pubchans": [], "subchans": []}"#, "missing field `secret`"),
            (r#"{"owner": "o", "secret": "31337\q", "pubchans": [], "subchans": []}"#, "invalid escape"),
            (r#""31337""#, "expected an object with owner"),
        ] {
            let error = parse(Path::new("users.json"), &format!("{{\n\"a\": {entry}}}")).unwrap_err();
            assert!(error.starts_with("users.json:2:") && error.contains(words), "{error}");
            assert!(!error.contains("31337"), "{error}");
        }
    }
}
