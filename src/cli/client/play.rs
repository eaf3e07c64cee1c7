//! `canhub client play`.

use std::error::Error;
use std::num::NonZeroU64;
use std::ops::ControlFlow;
use std::path::PathBuf;
use std::time::Duration;

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

use super::Context;
use crate::base::{Stop, Throttle, clock};
use crate::can::Filter;
use crate::can::log::{Choice, Script};
use crate::cli::options::seconds;
use crate::cli::{Outcome, complain};
use crate::client::BusRef;
use crate::client::play::{PlayError, PlayOptions, Player, Progress, Speed};

const REDRAW_PERIOD: Duration = Duration::from_millis(100);

/// Send the frames of a log to a bus, at the pace at which they were recorded.
#[derive(argh::FromArgs)]
#[argh(
    subcommand,
    name = "play",
    example = "{command_name} bench/can0 drive.log",
    example = "{command_name} --speed 0.5 --interface can1 bench/can0 drive.asc",
    example = "{command_name} --loop --max-gap 1 bench/can0 drive.log 7DF~7FF",
    note = "It reads what `canhub convert` reads, and checks a whole file before it sends anything. The channel is \
            reliable, and the exit code is 0 only if the interface's driver has confirmed every frame; \
            `canhub client show` tells what that proves. Error frames are left out."
)]
pub(super) struct Play {
    /// a factor on the recorded pace, or max for as fast as the bus takes them (default: 1)
    #[argh(option, arg_name = "X|max", default = "Speed::RECORDED")]
    speed: Speed,
    /// play the log N times, or without N until interrupted
    #[argh(option, long = "loop", arg_name = "N", default = "Rounds::Count(NonZeroU64::MIN)")]
    rounds: Rounds,
    /// wait at most this long between two frames
    #[argh(option, arg_name = "SECONDS", from_str_fn(seconds))]
    max_gap: Option<Duration>,
    /// which interface of the log to play, if it has several; `any` plays them all onto the one bus
    #[argh(option, arg_name = "NAME")]
    interface: Option<String>,
    /// play the rest of a log that has lines which are not understood
    #[argh(switch)]
    skip_bad_lines: bool,
    /// the bus
    #[argh(positional, arg_name = "IFACE")]
    bus: BusRef,
    /// the log, or /dev/stdin
    #[argh(positional, arg_name = "FILE")]
    file: PathBuf,
    /// play only frames that pass one of these filters: ID, ID:MASK, or ID~MASK for the others
    #[argh(positional, arg_name = "FILTER")]
    filters: Vec<Filter>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Rounds {
    Count(NonZeroU64),
    Forever,
}

impl std::str::FromStr for Rounds {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let count = || {
            text.parse()
                .map(Self::Count)
                .map_err(|_| "give a number from 1, or none to play until interrupted")
        };
        if text == "forever" { Ok(Self::Forever) } else { count() }
    }
}

impl Rounds {
    fn count(self) -> Option<u64> {
        if let Self::Count(count) = self { Some(count.get()) } else { None }
    }
}

impl Play {
    pub(super) fn run(self, context: Context) -> Outcome {
        let options = PlayOptions::new().speed(self.speed).max_gap(self.max_gap).filters(&self.filters);
        // A pipe can be read only once, so its faults show when they are reached.
        let mut first_round = Script::open(&self.file, &self.choice(), complain)?;
        let check = || first_round.check(|frame| options.plays(frame));
        let contents = Script::can_rewind(&self.file).then(check).transpose()?;
        if contents.is_some_and(|contents| contents.frames == 0) && !self.filters.is_empty() {
            return Err(self.nothing_to_play().into());
        }
        if contents.is_none() && self.rounds.count() != Some(1) {
            return Err("--loop needs a file, since a pipe can be read only once".into());
        }
        let mut player = Player::open(context.options, self.bus.clone(), options)?;
        if contents.is_some_and(|contents| contents.has_fd) {
            player.require_fd().map_err(|error| format!("{error}; nothing was sent"))?;
        }
        let total = contents
            .zip(self.rounds.count())
            .map(|(contents, rounds)| contents.frames.saturating_mul(rounds));
        let outcome = self.play(&mut player, first_round, &mut Display::new(total)?);
        let Progress { sent, confirmed, error_frames, .. } = player.progress();
        if error_frames > 0 {
            log::warn!("left out {error_frames} error frames, which only a controller can make");
        }
        outcome.map_err(|error| {
            format!("{error}\n  stopped with {sent} frames sent, {confirmed} of them seen on the bus")
        })?;
        log::info!("played {confirmed} frames");
        Ok(())
    }

    fn play(&self, player: &mut Player, first_round: Script, display: &mut Display) -> Outcome {
        let ending = self.play_rounds(player, first_round, display);
        match ending {
            // That is how an endless loop ends. A second signal does not wait.
            Err(PlayError::Interrupted) if self.rounds == Rounds::Forever => {
                Ok(player.finish(|_| ControlFlow::Continue(()))?)
            }
            Ok(()) | Err(PlayError::Source(_)) => {
                Ok(player.finish(|progress| display.update(progress)).and(ending)?)
            }
            Err(error) => Err(error.into()),
        }
    }

    fn play_rounds(
        &self,
        player: &mut Player,
        mut script: Script,
        display: &mut Display,
    ) -> Result<(), PlayError> {
        for round in 1.. {
            let sent_before = player.progress().sent;
            let frames = script.map(|record| record.map(|record| (record.time, record.frame)));
            player.play(frames, |progress| display.update(progress))?;
            let is_last = self.rounds.count() == Some(round);
            // A loop over nothing would spin, and filters that pass nothing are a mistake.
            if player.progress().sent == sent_before && !(is_last && self.filters.is_empty()) {
                return Err(PlayError::Source(self.nothing_to_play().into()));
            }
            if is_last {
                break;
            }
            script = Script::reopen(&self.file, &self.choice())
                .map_err(|error| PlayError::Source(error.into()))?;
        }
        Ok(())
    }

    fn nothing_to_play(&self) -> String {
        format!("{} has no frame to play; a filter is ID, ID:MASK or ID~MASK in hex", self.file.display())
    }

    fn choice(&self) -> Choice {
        Choice {
            interface: self.interface.clone(),
            skips_bad_lines: self.skip_bad_lines,
            ..Choice::default()
        }
    }
}

/// The progress bar, the warnings, and the signal that ends the playing.
struct Display {
    bar: ProgressBar,
    stop: Stop,
    delay: Duration,
    warnings: Throttle,
}

impl Display {
    fn new(total: Option<u64>) -> Result<Self, Box<dyn Error>> {
        let (bar, template) = match total {
            Some(total) => {
                (ProgressBar::new(total), "{elapsed_precise} {wide_bar} {human_pos} of {human_len} frames")
            }
            None => (ProgressBar::no_length(), "{elapsed_precise} {human_pos} frames"),
        };
        let bar =
            bar.with_style(ProgressStyle::with_template(template)?).with_finish(ProgressFinish::AndClear);
        // It is then drawn by a thread of its own, so that a stopped terminal does not hold up the frames.
        bar.enable_steady_tick(REDRAW_PERIOD);
        Ok(Self { bar, stop: Stop::on_signals()?, delay: Duration::ZERO, warnings: Throttle::default() })
    }

    fn update(&mut self, progress: &Progress) -> ControlFlow<()> {
        self.bar.set_position(progress.confirmed);
        let lag = progress.delay - std::mem::replace(&mut self.delay, progress.delay);
        if !lag.is_zero() {
            self.warnings.warn(
                clock::now(),
                format_args!("fell {lag:.1?} behind the recorded pace, and goes on from here"),
            );
        }
        if self.stop.is_raised() { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
    }
}
