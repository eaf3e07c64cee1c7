//! The recorder's threads without threads, on a disk in memory that fails as it is told.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::io::{self, Read};
use std::rc::Rc;

use super::Recorder;
use super::disk::Disk;
use super::engine::{Engine, Settings};
use super::ring::{Job, Ring};
use crate::can::recording::{FileNumber, RunId};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Fault {
    Hung,
    ReadOnly,
    Unmounted,
    /// Each append stops after this many bytes, and cannot be undone.
    Tearing(usize),
    /// The files may hold this many bytes in all.
    Full(usize),
}

#[derive(Default)]
pub(crate) struct Contents {
    pub files: BTreeMap<FileNumber, Vec<u8>>,
    pub fault: Option<Fault>,
    pub bytes_read: usize,
    pub appends: usize,
}

impl Contents {
    pub(crate) fn bytes(&self) -> usize {
        self.files.values().map(Vec::len).sum()
    }
}

#[derive(Clone, Default)]
pub(crate) struct MemoryDisk(pub Rc<RefCell<Contents>>);

struct MemoryFile {
    disk: MemoryDisk,
    file: FileNumber,
    offset: usize,
}

impl Read for MemoryFile {
    fn read(&mut self, room: &mut [u8]) -> io::Result<usize> {
        let mut disk = self.disk.0.borrow_mut();
        let length = disk.files[&self.file].get(self.offset..).unwrap_or_default().read(room)?;
        self.offset += length;
        disk.bytes_read += length;
        Ok(length)
    }
}

impl MemoryDisk {
    fn check(&self, is_writing: bool) -> io::Result<()> {
        match self.0.borrow().fault {
            Some(Fault::Unmounted) => Err(io::ErrorKind::NotFound.into()),
            Some(Fault::ReadOnly) if is_writing => Err(io::ErrorKind::ReadOnlyFilesystem.into()),
            _ => Ok(()),
        }
    }
}

impl Disk for MemoryDisk {
    fn attach(&mut self) -> io::Result<bool> {
        self.check(false).map(|()| false)
    }

    fn list(&self) -> io::Result<Vec<(FileNumber, u64)>> {
        self.check(false)?;
        Ok(self.0.borrow().files.iter().map(|(&file, bytes)| (file, bytes.len() as u64)).collect())
    }

    fn read(&self, file: FileNumber, offset: u64) -> io::Result<impl Read> {
        self.check(false)?;
        self.0.borrow().files.get(&file).ok_or(io::ErrorKind::NotFound)?;
        Ok(MemoryFile { disk: self.clone(), file, offset: offset as usize })
    }

    fn append(&mut self, file: FileNumber, length: u64, bytes: &[u8]) -> io::Result<()> {
        self.check(true)?;
        let mut disk = self.0.borrow_mut();
        if disk.files.get(&file).map(Vec::len) != Some(length as usize).filter(|&length| length > 0) {
            return Err(io::Error::other("the file has changed"));
        }
        let taken = match disk.fault {
            Some(Fault::Full(room)) if disk.bytes() + bytes.len() > room => {
                return Err(io::ErrorKind::StorageFull.into());
            }
            Some(Fault::Tearing(taken)) => taken.min(bytes.len()),
            _ => bytes.len(),
        };
        disk.appends += 1;
        disk.files.entry(file).or_default().extend(&bytes[..taken]);
        if taken == bytes.len() { Ok(()) } else { Err(io::Error::other("torn")) }
    }

    fn remove(&mut self, file: FileNumber) -> io::Result<()> {
        self.check(true)?;
        self.0.borrow_mut().files.remove(&file).map(drop).ok_or(io::ErrorKind::NotFound.into())
    }
}

/// What `Threads` is to a real agent.
pub(crate) struct Backend {
    engine: Engine,
    ring: Ring<MemoryDisk>,
    disk: MemoryDisk,
    job: Option<Job>,
}

impl Backend {
    pub(crate) fn new(
        disk: &MemoryDisk,
        buses: &[String],
        capacity: u64,
        memory_bytes: usize,
        run: u64,
    ) -> Self {
        let settings =
            Settings { folder: "memory".to_owned(), buses: buses.to_vec(), capacity, memory_bytes };
        let (engine, ring) = (Engine::new(settings, RunId(run)), Ring::new(disk.clone(), capacity));
        Self { engine, ring, disk: disk.clone(), job: None }
    }

    /// Lets the disk finish the job that it had, and the engine do all that it can. Tells whether to wake the loop.
    pub(crate) fn turn(&mut self, recorder: &mut Recorder) -> bool {
        let is_hung = self.disk.0.borrow().fault == Some(Fault::Hung);
        std::iter::from_fn(|| recorder.poll_command())
            .for_each(|command| self.engine.handle_command(command));
        if let Some(job) = self.job.take_if(|_| !is_hung) {
            self.engine.handle_done(self.ring.perform(job));
        }
        while self.engine.work() {}
        self.job = self.job.take().or(self.engine.poll_job());
        std::iter::from_fn(|| self.engine.poll_reply()).map(|reply| recorder.handle_reply(reply)).count() > 0
    }

    /// As on SIGTERM.
    pub(crate) fn stop(mut self, recorder: &mut Recorder, now: std::time::Instant) {
        recorder.stop(now);
        self.turn(recorder);
        while !self.engine.has_stopped() && self.disk.0.borrow().fault != Some(Fault::Hung) {
            self.turn(recorder);
        }
    }
}
