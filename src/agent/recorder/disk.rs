//! What the ring needs of a disk, and the real one.

use std::fs::{self, File, OpenOptions, TryLockError};
use std::io::{self, Read};
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt};
use std::path::PathBuf;

use crate::can::recording::{self, FileNumber, FileReader};

/// Any of these may take for ever.
pub(crate) trait Disk {
    /// Makes sure that the folder exists and is ours alone. Tells whether it is another than at the last call.
    ///
    /// The error is `WouldBlock` if another agent has it.
    fn attach(&mut self) -> io::Result<bool>;

    /// The files, oldest first, with their lengths.
    fn list(&self) -> io::Result<Vec<(FileNumber, u64)>>;

    fn read(&self, file: FileNumber, offset: u64) -> io::Result<impl Read>;

    /// Appends to a file of `length` bytes, or with 0 makes it, and returns once a power cut would not undo that.
    fn append(&mut self, file: FileNumber, length: u64, bytes: &[u8]) -> io::Result<()>;

    fn remove(&mut self, file: FileNumber) -> io::Result<()>;
}

/// Everything goes by the path, so that a folder that is deleted, or a disk that is mounted on it, is noticed.
pub(super) struct Folder {
    path: PathBuf,
    /// The folder itself is what is locked, which works on a read-only disk and leaves nothing behind.
    locked: Option<File>,
}

impl Folder {
    pub(super) fn new(path: PathBuf) -> Self {
        Self { path, locked: None }
    }

    fn is_attached(&self) -> bool {
        let identity =
            |folder: io::Result<fs::Metadata>| folder.ok().map(|folder| (folder.dev(), folder.ino()));
        let held = self.locked.as_ref().and_then(|folder| identity(folder.metadata()));
        held.is_some() && held == identity(fs::metadata(&self.path))
    }

    fn write(&self, file: &File, length: u64, bytes: &[u8]) -> io::Result<()> {
        file.write_all_at(bytes, length)?;
        file.sync_data()?;
        match self.locked.as_ref().filter(|_| length == 0).map(File::sync_all) {
            // Some file systems cannot sync a folder.
            Some(Err(error)) if error.kind() != io::ErrorKind::InvalidInput => Err(error),
            _ => Ok(()),
        }
    }
}

impl Disk for Folder {
    fn attach(&mut self) -> io::Result<bool> {
        if self.is_attached() {
            return Ok(false);
        }
        self.locked = None;
        let open = || OpenOptions::new().read(true).custom_flags(libc::O_DIRECTORY).open(&self.path);
        let folder = match open() {
            Err(error) if error.kind() == io::ErrorKind::NotFound => {
                fs::create_dir_all(&self.path).and_then(|()| open())?
            }
            folder => folder?,
        };
        match folder.try_lock() {
            Ok(()) => self.locked = Some(folder),
            Err(TryLockError::Error(error)) => return Err(error),
            Err(TryLockError::WouldBlock) => {
                return Err(io::Error::new(io::ErrorKind::WouldBlock, "another agent is recording there"));
            }
        }
        Ok(true)
    }

    fn list(&self) -> io::Result<Vec<(FileNumber, u64)>> {
        recording::list(&self.path)
    }

    fn read(&self, file: FileNumber, offset: u64) -> io::Result<impl Read> {
        FileReader::open(&self.path.join(file.name()), offset)
    }

    fn append(&mut self, file: FileNumber, length: u64, bytes: &[u8]) -> io::Result<()> {
        let path = self.path.join(file.name());
        let file = OpenOptions::new().write(true).create_new(length == 0).open(&path)?;
        if file.metadata()?.len() != length {
            return Err(io::Error::other("another program has changed its newest file"));
        }
        self.write(&file, length, bytes).inspect_err(|_| {
            // If this fails too, readers pass over what is left.
            let _ = if length == 0 { fs::remove_file(&path) } else { file.set_len(length) };
        })
    }

    fn remove(&mut self, file: FileNumber) -> io::Result<()> {
        fs::remove_file(self.path.join(file.name()))
    }
}
