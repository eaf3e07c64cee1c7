//! The files of an agent's recorder, as a log.

use super::error::{Cause, Fault};
use super::source::{Entry, Source, Warnings};
use crate::can::recording::{Item, Reader};

impl Source for Reader {
    fn next(&mut self, warnings: &mut Warnings) -> Result<Option<Entry>, Fault> {
        Ok(match Iterator::next(self).transpose()? {
            Some(Item::Frame { bus, time, frame }) => {
                let time = Some(time.as_micros().try_into().unwrap_or(i64::MAX));
                Some(Entry::Frame { time, interface: Some(bus), frame })
            }
            // The file is sound, and says truly what it lacks.
            Some(Item::Gap(words)) => {
                if !warnings.is_muted {
                    log::warn!("{}: {words}", warnings.file);
                }
                Some(Entry::Nothing)
            }
            Some(Item::Damage(words)) => return Err(Cause::Other(words).into()),
            None => None,
        })
    }
}
