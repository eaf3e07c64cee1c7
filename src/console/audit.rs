//! `console-audit.log`: a line of JSON before each change and each frame, and another with its outcome.

use std::collections::HashSet;
use std::fs::{File, OpenOptions};
use std::io::{self, ErrorKind, Read, Seek, SeekFrom, Write};
use std::net::IpAddr;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use serde_json::{Value, json};

use super::files::give_to_owner_of;

const FILE_NAME: &str = "console-audit.log";
/// How much of the log's end the page shows.
const RECENT_BYTES: u64 = 256 << 10;

#[derive(Debug, thiserror::Error)]
#[error(
    "cannot use the audit log {0}: {1}; no change is made without it, so check the disk and the permissions"
)]
pub(crate) struct AuditError(PathBuf, io::Error);

/// One thing that somebody does.
pub(crate) struct Entry<'a> {
    pub user: &'a str,
    /// Absent on the command line.
    pub from: Option<IpAddr>,
    pub action: &'a str,
    pub details: &'a Value,
}

pub(crate) struct Audit {
    folder: PathBuf,
}

impl Audit {
    /// Fails now if it could not be written.
    pub(crate) fn open(folder: &Path) -> Result<Self, AuditError> {
        let audit = Self { folder: folder.to_owned() };
        audit.file().map_err(|error| audit.error(error))?;
        Ok(audit)
    }

    fn error(&self, cause: io::Error) -> AuditError {
        AuditError(self.folder.join(FILE_NAME), cause)
    }

    /// Opened for each line, so that logrotate can move it at any time.
    fn file(&self) -> io::Result<File> {
        let mut options = OpenOptions::new();
        options.append(true).create(true).mode(0o600).custom_flags(libc::O_NOFOLLOW);
        let file = options.open(self.folder.join(FILE_NAME))?;
        give_to_owner_of(&self.folder, &file).map(|()| file)
    }

    fn append(&self, id: &str, entry: &Entry<'_>, outcome: &str) -> Result<(), AuditError> {
        let Entry { user, from, action, details } = entry;
        let time = format!("{:.3}", jiff::Timestamp::now());
        let line = json!({
            "time": time, "id": id, "user": user, "from": from, "action": action, "details": details, "outcome": outcome,
        });
        let write =
            |mut file: File| file.write_all(format!("{line}\n").as_bytes()).and_then(|()| file.sync_data());
        self.file().and_then(write).map_err(|error| self.error(error))
    }

    /// Does `action` once the disk has its entry, so that not even a power cut leaves a change without one.
    pub(crate) fn around<T, E: std::fmt::Display + From<AuditError>>(
        &self,
        entry: &Entry<'_>,
        action: impl FnOnce() -> Result<T, E>,
    ) -> Result<T, E> {
        let id = format!("{:016x}", fastrand::u64(..));
        self.append(&id, entry, "begun")?;
        let result = action();
        let outcome = result.as_ref().map_or_else(|error| format!("failed: {error}"), |_| "done".to_owned());
        if let Err(error) = self.append(&id, entry, &outcome) {
            log::warn!("{error}");
        }
        result
    }

    /// The last line of each recent entry, newest first.
    pub(super) fn recent(&self) -> Result<Vec<Value>, AuditError> {
        let mut bytes = Vec::new();
        let read = File::open(self.folder.join(FILE_NAME)).and_then(|mut file| {
            file.seek(SeekFrom::Start(file.metadata()?.len().saturating_sub(RECENT_BYTES)))?;
            file.take(RECENT_BYTES).read_to_end(&mut bytes)
        });
        if let Some(error) = read.err().filter(|error| error.kind() != ErrorKind::NotFound) {
            return Err(self.error(error));
        }
        let lines = bytes.rsplit(|&byte| byte == b'\n').filter_map(|line| serde_json::from_slice(line).ok());
        let mut seen = HashSet::new();
        Ok(lines
            .filter(|line: &Value| line["id"].as_str().is_some_and(|id| seen.insert(id.to_owned())))
            .collect())
    }
}

#[cfg(test)]
mod tests {
    use std::error::Error;

    use super::*;

    #[test]
    fn an_entry_is_written_first_and_nothing_is_done_without_one() {
        let folder = tempfile::tempdir().unwrap();
        let audit = Audit::open(folder.path()).unwrap();
        let entry = Entry { user: "ann", from: None, action: "send", details: &Value::Null };
        let outcomes =
            || audit.recent().unwrap().iter().map(|line| line["outcome"].clone()).collect::<Vec<_>>();
        assert_eq!(audit.around(&entry, || Ok::<_, Box<dyn Error>>(outcomes())).unwrap(), ["begun"]);
        audit.around(&entry, || Err::<(), Box<dyn Error>>("no echo".into())).unwrap_err();
        assert_eq!(outcomes(), ["failed: no echo", "done"]);

        folder.close().unwrap();
        let refusal = audit.around(&entry, || -> Result<(), Box<dyn Error>> { panic!("it went ahead") });
        assert!(refusal.unwrap_err().to_string().contains("no change is made"));
    }
}
