//! The manager's book on disk. A thread writes it, since a slow disk must not hold up the gateway's loop.

use std::fs::{self, File, TryLockError};
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use crate::base::{Task, Throttle, clock, text_file};
use crate::gateway::nocan::manager::AddressBook;

/// How long frames wait for the disk. Nodes wait 250 ms for them.
const MAX_HOLD: Duration = Duration::from_millis(100);
const RETRY_INTERVAL: Duration = Duration::from_secs(5);

/// The book at `path`, which is empty if there is no file yet.
pub(super) fn load(path: &Path) -> Result<AddressBook, String> {
    if path.try_exists().is_ok_and(|exists| !exists) {
        return Ok(AddressBook::default());
    }
    AddressBook::from_json(&text_file::read(path)?).map_err(|problem| {
        format!("cannot use {}: {problem}; repair it, or remove it and restart every node", path.display())
    })
}

/// Replaces the file, so that a crash at any moment leaves the old text or the new.
fn write(path: &Path, text: &str) -> io::Result<()> {
    let draft = beside(path, ".new");
    let mut file = File::create(&draft)?;
    file.write_all(text.as_bytes())?;
    file.sync_all()?;
    fs::rename(draft, path)?;
    File::open(folder_of(path))?.sync_all()
}

fn folder_of(path: &Path) -> &Path {
    path.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."))
}

fn beside(path: &Path, suffix: &str) -> PathBuf {
    let mut name = path.as_os_str().to_owned();
    name.push(suffix);
    name.into()
}

pub(super) struct Store {
    path: PathBuf,
    /// Two managers with one file would undo each other's assignments.
    _lock: File,
    text: String,
    /// When to start writing `text`, unless that has begun.
    write_at: Option<Instant>,
    writer: Option<Task<()>>,
    hold_until: Option<Instant>,
    warnings: Throttle,
    pub failures: u64,
}

impl Store {
    /// Takes the file for this process, and makes sure that it can be written.
    pub(super) fn open(path: PathBuf) -> Result<(Self, AddressBook), String> {
        let cannot_write = |error| format!("cannot write {}: {error}; choose another place", path.display());
        fs::create_dir_all(folder_of(&path)).map_err(cannot_write)?;
        let _lock = File::create(beside(&path, ".lock")).map_err(cannot_write)?;
        if let Err(TryLockError::WouldBlock) = _lock.try_lock() {
            return Err(format!(
                "{} is in use by another network or gateway; give each its own",
                path.display()
            ));
        }
        let book = load(&path)?;
        let (text, warnings) = (book.to_json(), Throttle::default());
        write(&path, &text).map_err(cannot_write)?;
        Ok((
            Self { path, _lock, text, write_at: None, writer: None, hold_until: None, warnings, failures: 0 },
            book,
        ))
    }

    pub(super) fn save(&mut self, book: &AddressBook, now: Instant) {
        (self.text, self.write_at) = (book.to_json(), Some(now));
        self.hold_until.get_or_insert(now + MAX_HOLD);
    }

    pub(super) fn turn(&mut self, now: Instant) {
        if let Some(outcome) = self.writer.as_mut().and_then(|writer| writer.finished(now)) {
            self.writer = None;
            if outcome.is_err() || self.write_at.is_none() {
                self.hold_until = None;
            }
            if let Err(error) = outcome {
                self.failures += 1;
                self.write_at = Some(now + RETRY_INTERVAL);
                let path = self.path.display();
                self.warnings.warn(
                    now,
                    format_args!("cannot write {path}: {error}; a restart would lose new addresses"),
                );
            }
        }
        if self.writer.is_none() && self.write_at.take_if(|due| now >= *due).is_some() {
            let (path, text) = (self.path.clone(), self.text.clone());
            self.writer = Some(Task::start(now, move || write(&path, &text)));
        }
    }

    /// Whether the latest book has been neither written nor failed to be.
    pub(super) fn is_saving(&self) -> bool {
        self.hold_until.is_some()
    }

    /// Whether frames should wait, because they may rest on something that is not on disk yet.
    pub(super) fn holds_frames(&self, now: Instant) -> bool {
        self.hold_until.is_some_and(|until| now < until)
    }

    pub(super) fn next_wake(&self) -> Option<Instant> {
        self.writer.as_ref().map(Task::next_wake).or(self.write_at)
    }

    /// Waits until everything is written, or has failed, or `limit` has passed.
    pub(super) fn finish(&mut self, now: Instant, limit: Duration) {
        let deadline = clock::now() + limit;
        self.write_at = self.write_at.map(|_| now);
        self.turn(now);
        while self.writer.is_some() {
            if clock::now() >= deadline {
                return log::warn!("{} is still not written; new addresses may be lost", self.path.display());
            }
            std::thread::sleep(Duration::from_millis(1));
            self.turn(now);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const BOOK: &str = r#"{"version": 1, "nodes": {}, "channels": {"0": "temp"}, "next_channel": 1}"#;
    const PATIENCE: Duration = Duration::from_secs(60);

    #[test]
    fn a_failed_write_is_counted_leaves_the_old_file_and_is_tried_again() {
        let (folder, now) = (tempfile::tempdir().unwrap(), Instant::now());
        let (path, book) = (folder.path().join("new/book.json"), AddressBook::from_json(BOOK).unwrap());
        let (mut store, _) = Store::open(path.clone()).unwrap();
        assert!(Store::open(path.clone()).is_err_and(|error| error.contains("in use")));

        fs::create_dir(beside(&path, ".new")).unwrap();
        store.save(&book, now);
        assert!(store.holds_frames(now) && !store.holds_frames(now + MAX_HOLD) && store.is_saving());
        store.finish(now, PATIENCE);
        assert_eq!((store.failures, load(&path)), (1, Ok(AddressBook::default())));
        assert_eq!(store.next_wake(), Some(now + RETRY_INTERVAL));

        fs::remove_dir(beside(&path, ".new")).unwrap();
        store.turn(now + RETRY_INTERVAL);
        store.finish(now, PATIENCE);
        assert_eq!(load(&path), Ok(book));
    }

    #[test]
    fn a_stuck_disk_does_not_keep_the_gateway_from_stopping() {
        let (folder, now) = (tempfile::tempdir().unwrap(), Instant::now());
        let (mut store, book) = Store::open(folder.path().join("book.json")).unwrap();
        let (_release, stuck) = crossbeam_channel::bounded::<()>(0);
        store.writer = Some(Task::start(now, move || stuck.recv().map_err(io::Error::other)));
        store.save(&book, now);
        store.finish(now, Duration::from_millis(10));
        assert!(store.is_saving());
    }

    #[test]
    fn a_damaged_file_is_refused_and_left_as_it_is() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("book.json");
        fs::write(&path, &BOOK[..30]).unwrap();
        assert!(Store::open(path.clone()).is_err_and(|error| error.contains("repair it")));
        assert_eq!(fs::read_to_string(path).unwrap(), BOOK[..30]);
    }
}
