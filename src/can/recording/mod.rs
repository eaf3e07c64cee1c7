//! The recorder's files: their names, their blocks, and reading them. `doc/recorder.md` has the format.

mod block;
mod gap;
mod reader;
mod scan;
#[cfg(test)]
mod tests;

use std::path::Path;
use std::{fs, io};

pub(crate) use block::{Block, Entry, MAGIC, MAX_ENTRIES, Period, RunId, Section, Stored, wall_time};
pub use gap::{Gap, GapReason};
pub(crate) use reader::{Item, Reader};
pub(crate) use scan::{FileReader, Found, Scanner};

pub(crate) const SUFFIX: &str = "canrec";

/// A file's place in its ring. The first is 1, and the order of the numbers is the order of the frames.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct FileNumber(pub u64);

impl FileNumber {
    pub(crate) const FIRST: Self = Self(1);

    pub(crate) fn name(self) -> String {
        format!("canhub-{:010}.{SUFFIX}", self.0)
    }

    fn from_name(name: &str) -> Option<Self> {
        let digits = name.strip_prefix("canhub-")?.strip_suffix(SUFFIX)?.strip_suffix('.')?;
        // Half of the numbers stay free, so that there is always a next one.
        let number = Self(digits.parse().ok().filter(|number| (1..u64::MAX / 2).contains(number))?);
        (number.name() == name).then_some(number)
    }
}

/// The plain files in `folder` that are named as a ring's, oldest first, with their lengths.
pub(crate) fn list(folder: &Path) -> io::Result<Vec<(FileNumber, u64)>> {
    let mut files = Vec::new();
    for entry in fs::read_dir(folder)? {
        let entry = entry?;
        let Some(number) = entry.file_name().to_str().and_then(FileNumber::from_name) else { continue };
        // A running agent may have deleted it meanwhile.
        files.extend(entry.metadata().ok().filter(fs::Metadata::is_file).map(|file| (number, file.len())));
    }
    files.sort_unstable();
    Ok(files)
}

/// Reads `input` as a recording, and again with its checksums put right, which a fuzzer cannot do.
#[cfg(any(test, fuzzing))]
pub(crate) fn fuzz(input: &[u8]) {
    for bytes in [input.to_vec(), block::with_checksums(input)] {
        Reader::from_stream(io::Cursor::new(bytes.clone())).for_each(drop);
        let mut scanner = Scanner::new(&bytes[..], 0);
        while let Ok(Some(found)) = scanner.next_block() {
            let Ok(block) = found.block.decode(|_| true) else { continue };
            assert_eq!(block.encode().decode(|_| true), Ok(block));
        }
    }
}
