//! A log at its recorded pace, over and over.

use std::path::PathBuf;
use std::time::Duration;

use crate::can::Frame;
use crate::can::log::{Choice, Pace, Refusal, Script, Spelling};

/// Between the last frame and the first, so that a log without any span of time is no flood.
const PAUSE_BETWEEN_ROUNDS: Duration = Duration::from_millis(10);

/// What follows `replay:`, which is `FILE[,interface=NAME][,skip-bad-lines]`.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(super) struct ReplaySpec {
    path: PathBuf,
    choice: Choice,
}

impl From<&str> for ReplaySpec {
    /// Any other comma belongs to the file's name.
    fn from(mut text: &str) -> Self {
        let mut choice = Choice { spelling: Spelling::Suffixes, ..Choice::default() };
        while let Some((rest, option)) = text.rsplit_once(',') {
            match option.strip_prefix("interface=") {
                Some(name) => choice.interface = Some(name.to_owned()),
                None if option == "skip-bad-lines" => choice.skips_bad_lines = true,
                None => break,
            }
            text = rest;
        }
        Self { path: text.into(), choice }
    }
}

pub(super) struct Replay {
    script: Script,
    pace: Pace,
    offset: Duration,
}

impl Replay {
    /// Reads the whole log once, so that a bad line stops the agent at its start and not in the night.
    pub(super) fn open(ReplaySpec { path, choice }: &ReplaySpec) -> Result<Self, Refusal> {
        if path.exists() && !Script::can_rewind(path) {
            let path = path.display();
            return Err(Refusal::Check(format!(
                "{path} cannot be read twice; save it, or use `canhub client play`"
            )));
        }
        let mut script = Script::open(path, choice, |line| log::warn!("{line}"))?;
        script.check(|_| true)?;
        Ok(Self { script, pace: Pace::default(), offset: Duration::ZERO })
    }

    fn read(&mut self) -> Result<Option<(Duration, Frame)>, Refusal> {
        let Some(record) = self.script.next().transpose()? else { return Ok(None) };
        let offset = self.pace.offset(record.time);
        Ok(Some((offset.saturating_sub(std::mem::replace(&mut self.offset, offset)), record.frame)))
    }

    fn read_or_rewind(&mut self) -> Result<Option<(Duration, Frame)>, Refusal> {
        if let Some(next) = self.read()? {
            return Ok(Some(next));
        }
        self.script.rewind()?;
        (self.pace, self.offset) = Default::default();
        Ok(self.read()?.map(|(_, frame)| (PAUSE_BETWEEN_ROUNDS, frame)))
    }
}

impl Iterator for Replay {
    type Item = (Duration, Frame);

    fn next(&mut self) -> Option<Self::Item> {
        self.read_or_rewind().inspect_err(|error| log::error!("the replay has stopped: {error}")).ok()?
    }
}
