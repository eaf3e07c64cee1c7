//! What the console's own files have in common.

use std::fs::File;
use std::io;
use std::os::unix::fs::{MetadataExt, fchown};
use std::path::Path;

/// A file that root makes in a service's state directory has to stay open to the service.
pub(super) fn give_to_owner_of(folder: &Path, file: &File) -> io::Result<()> {
    if !nix::unistd::geteuid().is_root() {
        return Ok(());
    }
    let folder = folder.metadata()?;
    fchown(file, Some(folder.uid()), Some(folder.gid()))
}
