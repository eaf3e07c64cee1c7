//! The file of `--output`, which takes the place of an older one only when it is finished.

use std::error::Error;
use std::fs::{self, File, Metadata};
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use tempfile::TempPath;

use crate::can::recording;
use crate::cli::Outcome;

/// What becomes of a file that is being written. Dropped, it removes the file.
pub(super) struct Placement {
    written: TempPath,
    /// The older file, beside which this one is written. Without one, it has its own name from the start.
    replaces: Option<PathBuf>,
    is_repeatable: bool,
}

/// An input may be a recorder's folder.
pub(super) fn require_other_file(output: &Metadata, inputs: &[&Path]) -> Result<(), String> {
    let is_same = |input: Metadata| (input.dev(), input.ino()) == (output.dev(), output.ino());
    let recorded = inputs.iter().flat_map(fs::read_dir).flatten().flatten().map(|entry| entry.path());
    let recorded = recorded.filter(|path| path.extension().is_some_and(|suffix| suffix == recording::SUFFIX));
    let mut files = inputs.iter().map(PathBuf::from).chain(recorded);
    match files.find(|input| output.is_file() && fs::metadata(input).is_ok_and(is_same)) {
        Some(input) => {
            Err(format!("the output is the same file as the input {}; give it another name", input.display()))
        }
        None => Ok(()),
    }
}

impl Placement {
    /// A pipe or a device is written as it is, and has no placement.
    pub(super) fn create(
        path: &Path,
        inputs: &[&Path],
        is_repeatable: bool,
    ) -> Result<(File, Option<Self>), String> {
        let existing = fs::metadata(path).ok();
        existing.iter().try_for_each(|existing| require_other_file(existing, inputs))?;
        Self::open(path, existing, is_repeatable)
            .map_err(|error| format!("cannot write {}: {error}", path.display()))
    }

    fn open(
        path: &Path,
        existing: Option<Metadata>,
        is_repeatable: bool,
    ) -> io::Result<(File, Option<Self>)> {
        let Some(existing) = existing else {
            let file = File::options().write(true).create(true).truncate(false).open(path)?;
            let written = TempPath::try_from_path(fs::canonicalize(path)?)?;
            return Ok((file, Some(Self { written, replaces: None, is_repeatable })));
        };
        // This also refuses a file that is write-protected, which renaming would get round.
        let direct = File::options().append(true).open(path)?;
        let names_a_descriptor =
            path == "/dev/stdout" || path.starts_with("/dev/fd") || path.starts_with("/proc");
        if !existing.is_file() || names_a_descriptor {
            return Ok((direct, None));
        }
        let old = fs::canonicalize(path)?;
        let suffix = old.extension().map(|suffix| format!(".{}", suffix.display())).unwrap_or_default();
        let (file, written) = tempfile::Builder::new()
            .prefix("canhub-partial-")
            .suffix(&suffix)
            .tempfile_in(old.parent().unwrap_or(&old))?
            .into_parts();
        // Only root may give a file away, and some file systems have neither owners nor modes.
        let _ = std::os::unix::fs::fchown(&file, Some(existing.uid()), Some(existing.gid()));
        let _ = file.set_permissions(existing.permissions());
        Ok((file, Some(Self { written, replaces: Some(old), is_repeatable })))
    }

    pub(super) fn commit(self, file: &File) -> Outcome {
        let written = self.written.keep()?;
        let Some(old) = self.replaces else { return Ok(()) };
        file.sync_all().and_then(|()| fs::rename(&written, &old)).map_err(|error| {
            format!("cannot replace {}: {error}; the new output is in {}", old.display(), written.display())
                .into()
        })
    }

    /// Ends a run that failed after some frames, and adds to its `error` where they are.
    pub(super) fn abandon(self, error: Box<dyn Error>, is_torn: bool) -> Box<dyn Error> {
        let old = self.replaces.as_ref().map(|old| format!("\n  {} is left as it was", old.display()));
        let is_kept = !self.is_repeatable || old.is_none() && !is_torn;
        let kept = is_kept.then(|| self.written.keep().ok()).flatten();
        let kept = kept.map(|path| format!("\n  the frames so far are in {}", path.display()));
        format!("{error}{}{}", old.unwrap_or_default(), kept.unwrap_or_default()).into()
    }
}
