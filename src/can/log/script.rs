//! A log that is to be put on one bus.

use std::path::{Path, PathBuf};

use super::{Choice, Reader, Record, Refusal, Selection};
use crate::can::{Frame, Kind};

/// What a whole log has for the bus.
#[derive(Debug, Default, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Contents {
    pub frames: u64,
    pub has_fd: bool,
}

/// The records of the chosen interface. It ends after its first error.
pub(crate) struct Script {
    path: PathBuf,
    choice: Choice,
    /// `None` after the end.
    reader: Option<Reader>,
    selection: Selection,
}

impl Script {
    /// `report` shows a bad line to the user.
    pub(crate) fn open(path: &Path, choice: &Choice, report: fn(&str)) -> Result<Self, Refusal> {
        let (reader, selection) = (Some(Reader::open(path)?), Selection::new(path, choice.clone(), report));
        Ok(Self { path: path.to_owned(), choice: choice.clone(), reader, selection })
    }

    /// Whether the log can be read more than once, which a pipe cannot.
    pub(crate) fn can_rewind(path: &Path) -> bool {
        path.is_file() || path.is_dir()
    }

    /// Reads the whole log and rewinds it, so that a machine is not left with half of one. Only the frames that
    /// `passes` are counted.
    pub(crate) fn check(&mut self, passes: impl Fn(&Frame) -> bool) -> Result<Contents, Refusal> {
        let mut contents = Contents::default();
        for record in self.reader.take().into_iter().flatten() {
            if let Some(record) = self.selection.take(record)?.filter(|record| passes(&record.frame)) {
                contents.frames += 1;
                contents.has_fd |= record.frame.kind() == Kind::Fd;
            }
        }
        self.selection.require_whole("nothing was sent")?;
        self.selection.require_one_interface()?;
        self.selection.require_frames()?;
        self.rewind()?;
        Ok(contents)
    }

    /// For a log that has been read before: it does not repeat what has been reported.
    pub(crate) fn reopen(path: &Path, choice: &Choice) -> Result<Self, Refusal> {
        let mut script = Self::open(path, choice, |_| {})?;
        script.reader.iter_mut().for_each(Reader::mute);
        Ok(script)
    }

    pub(crate) fn rewind(&mut self) -> Result<(), Refusal> {
        *self = Self::reopen(&self.path, &self.choice)?;
        Ok(())
    }

    fn read(&mut self) -> Result<Option<Record>, Refusal> {
        let Some(reader) = &mut self.reader else { return Ok(None) };
        for record in reader {
            let record = if self.choice.skips_bad_lines { record } else { Ok(record?) };
            if let Some(record) = self.selection.take(record)? {
                self.selection.require_one_interface()?;
                return Ok(Some(record));
            }
        }
        self.selection.require_frames().map(|()| None)
    }
}

impl Iterator for Script {
    type Item = Result<Record, Refusal>;

    fn next(&mut self) -> Option<Self::Item> {
        let next = self.read().transpose();
        if !matches!(next, Some(Ok(_))) {
            self.reader = None;
        }
        next
    }
}
