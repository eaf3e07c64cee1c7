//! A log at its recorded pace, over and over.

use std::path::{Path, PathBuf};
use std::time::Duration;

use super::BusError;
use crate::can::Frame;
use crate::can::log::{Pace, Reader};

/// Between the last frame and the first, so that a log without any span of time is no flood.
const PAUSE_BETWEEN_ROUNDS: Duration = Duration::from_millis(10);

pub(super) struct Replay {
    path: PathBuf,
    reader: Reader,
    pace: Pace,
    offset: Duration,
}

impl Replay {
    /// Reads the whole log once, so that a bad line stops the agent at its start and not in the night.
    pub(super) fn open(path: &Path) -> Result<Self, BusError> {
        if Reader::open(path)?.try_fold(0_u64, |count, record| record.map(|_| count + 1))? == 0 {
            return Err(BusError::EmptyLog(path.to_owned()));
        }
        Self::from_start(path)
    }

    fn from_start(path: &Path) -> Result<Self, BusError> {
        Ok(Self {
            path: path.to_owned(),
            reader: Reader::open(path)?,
            pace: Pace::default(),
            offset: Duration::ZERO,
        })
    }

    fn read(&mut self) -> Result<Option<(Duration, Frame)>, BusError> {
        let Some(record) = self.reader.next().transpose()? else { return Ok(None) };
        let offset = self.pace.offset(record.time);
        Ok(Some((offset.saturating_sub(std::mem::replace(&mut self.offset, offset)), record.frame)))
    }

    fn read_or_rewind(&mut self) -> Result<(Duration, Frame), BusError> {
        if let Some(next) = self.read()? {
            return Ok(next);
        }
        *self = Self::from_start(&self.path)?;
        let (_, frame) = self.read()?.ok_or_else(|| BusError::EmptyLog(self.path.clone()))?;
        Ok((PAUSE_BETWEEN_ROUNDS, frame))
    }
}

impl Iterator for Replay {
    type Item = (Duration, Frame);

    fn next(&mut self) -> Option<Self::Item> {
        self.read_or_rewind().inspect_err(|error| log::error!("the replay has stopped: {error}")).ok()
    }
}
