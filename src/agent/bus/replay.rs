//! A log at its recorded pace, over and over.

use std::collections::VecDeque;
use std::path::PathBuf;
use std::time::Duration;

use crate::can::Frame;
use crate::can::log::{Choice, Pace, Refusal, Script, Spelling};

/// Between the last frame and the first, so that a log without any span of time is no flood.
const PAUSE_BETWEEN_ROUNDS: Duration = Duration::from_millis(10);
/// Parsing a few lines at every wake-up would find the processor's caches cold each time.
const FRAMES_AHEAD: usize = 256;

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
    ahead: VecDeque<(Duration, Frame)>,
    /// It takes effect after the frames that are `ahead`.
    failure: Option<Refusal>,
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
        Ok(Self {
            script,
            pace: Pace::default(),
            offset: Duration::ZERO,
            ahead: VecDeque::new(),
            failure: None,
        })
    }

    fn read(&mut self) -> Result<Option<(Duration, Frame)>, Refusal> {
        let Some(record) = self.script.next().transpose()? else { return Ok(None) };
        let offset = self.pace.offset(record.time);
        Ok(Some((offset.saturating_sub(std::mem::replace(&mut self.offset, offset)), record.frame)))
    }

    /// Stops at the first frame of the next round, so that a short log is not opened many times over.
    fn read_ahead(&mut self) -> Result<(), Refusal> {
        while let Some(next) = self.read()? {
            self.ahead.push_back(next);
            if self.ahead.len() == FRAMES_AHEAD {
                return Ok(());
            }
        }
        self.script.rewind()?;
        (self.pace, self.offset) = Default::default();
        let first = self.read()?;
        self.ahead.extend(first.map(|(_, frame)| (PAUSE_BETWEEN_ROUNDS, frame)));
        Ok(())
    }
}

impl Iterator for Replay {
    type Item = (Duration, Frame);

    fn next(&mut self) -> Option<Self::Item> {
        if self.ahead.is_empty() && self.failure.is_none() {
            self.failure = self.read_ahead().err();
        }
        if let Some(error) = self.failure.as_ref().filter(|_| self.ahead.is_empty()) {
            log::error!("the replay has stopped: {error}");
        }
        self.ahead.pop_front()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_round_has_each_frame_once_at_its_pace_whatever_its_length() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("drive.log");
        for length in [1, FRAMES_AHEAD - 1, FRAMES_AHEAD, FRAMES_AHEAD + 1] {
            let line = |number| format!("(1.{:06}) can0 123#{number:04X}\n", number * 100);
            std::fs::write(&path, (0..length).map(line).collect::<String>()).unwrap();
            let replay = Replay::open(&path.to_str().unwrap().into()).unwrap();
            let played: Vec<_> = replay.take(3 * length).collect();
            assert_eq!(played.len(), 3 * length);
            for (place, (pause, frame)) in played.into_iter().enumerate().skip(1) {
                let number = (place % length) as u16;
                let wanted = if number == 0 { PAUSE_BETWEEN_ROUNDS } else { Duration::from_micros(100) };
                assert_eq!((pause, frame.data()), (wanted, &number.to_be_bytes()[..]));
            }
        }
    }
}
