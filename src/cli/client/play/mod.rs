//! `canhub client play`.

mod schedule;

use std::error::Error;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use crossbeam_channel::{Receiver, RecvTimeoutError};
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

use super::Context;
use crate::base::{Stop, Throttle, clock};
use crate::can::log::{self as logs, Pace, Reader, Record};
use crate::can::{Frame, Kind};
use crate::cli::Outcome;
use crate::cli::convert::{Selection, report};
use crate::client::{self, BusRef, ChannelId, Event, Session};
use schedule::{Schedule, Speed, Timing};

/// Frames that may be on their way at once. Enough for a full bus across an ocean, and all that can
/// still follow an interruption.
const WINDOW: u64 = 2048;
/// How long frames may be on their way with no echo of any.
const ECHO_LIMIT: Duration = Duration::from_secs(10);
const READ_AHEAD_RECORDS: usize = 1024;
const TICK: Duration = Duration::from_millis(100);

/// Send the frames of a log to a bus, at the pace at which they were recorded.
#[derive(argh::FromArgs)]
#[argh(
    subcommand,
    name = "play",
    example = "{command_name} bench/can0 drive.log",
    example = "{command_name} --speed 0.5 --interface can1 bench/can0 drive.asc",
    note = "It reads what `canhub convert` reads, and checks a whole file before it sends anything. The channel is \
            reliable, and the exit code is 0 only if every frame has been on the bus. Error frames are left out."
)]
pub(super) struct Play {
    /// a factor on the recorded pace, or max for as fast as the bus takes them (default: 1)
    #[argh(option, arg_name = "X|max", default = "Speed::RECORDED")]
    speed: Speed,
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
}

/// What a whole log has to be played.
#[derive(Default, Clone, Copy)]
struct Contents {
    frames: u64,
    has_fd: bool,
}

impl Play {
    pub(super) fn run(self, context: Context) -> Outcome {
        // A pipe can be read only once, so its faults show when they are reached.
        let contents = if self.file.is_file() { Some(self.check()?) } else { None };
        let mut script = self.script()?;
        let (session, channel) =
            context.open(self.bus, |options| options.write(true).reliable(true).echo(true))?;
        if let Some(status) = session.status(channel).filter(|status| status.reach == Some(Ok(())))
            && !status.carries_fd
            && contents.is_some_and(|contents| contents.has_fd)
        {
            return Err(format!("{}; nothing was sent", client::Error::NotFd(status.bus.clone())).into());
        }
        let mut player = Player::new(session, channel, self.speed, contents.map(|contents| contents.frames))?;

        // A pipe may be silent for long, and the connection must be kept up meanwhile.
        let (sender, cues) = crossbeam_channel::bounded(READ_AHEAD_RECORDS);
        std::thread::Builder::new()
            .name("log".to_owned())
            .spawn(move || script.try_for_each(|cue| sender.send(cue)).is_ok())?;
        let outcome = player.play(&cues);
        let Player { progress, sent, confirmed, .. } = player;
        progress.finish_and_clear();
        outcome.map_err(|error| {
            format!("{error}\n  stopped with {sent} frames sent, {confirmed} of them seen on the bus")
        })?;
        log::info!("played {confirmed} frames");
        Ok(())
    }

    fn script(&self) -> Result<Script, logs::Error> {
        Ok(Script {
            reader: Reader::open(&self.file)?,
            file: self.file.clone(),
            selection: Selection::new(self.interface.clone().filter(|name| name != "any")),
            may_mix: self.interface.is_some(),
            skips_bad_lines: self.skip_bad_lines,
            pace: Pace::default(),
            bad_lines: 0,
            error_frames: 0,
        })
    }

    /// Reads the whole log, so that a machine is not left with half of it.
    fn check(&self) -> Result<Contents, Box<dyn Error>> {
        let (mut script, mut bad_lines, mut contents) = (self.script()?, 0, Contents::default());
        for record in &mut script.reader {
            match record {
                Ok(record) if script.selection.admits(&record) => {
                    contents.frames += u64::from(record.frame.kind() != Kind::Error);
                    contents.has_fd |= record.frame.kind() == Kind::Fd;
                }
                Ok(_) => {}
                Err(logs::Error::Line { .. }) if self.skip_bad_lines => {}
                Err(error) => report(error, &mut bad_lines)?,
            }
        }
        if bad_lines > 0 {
            let file = self.file.display();
            return Err(format!(
                "{file}: lines not understood: {bad_lines}; nothing was sent. --skip-bad-lines plays the rest"
            )
            .into());
        }
        script.check_interfaces()?;
        script.selection.require_frames(&self.file)?;
        Ok(contents)
    }
}

/// A frame and its offset from the start, or why the log cannot be played on.
type Cue = Result<(Duration, Frame), String>;

/// The cues of a log.
struct Script {
    reader: Reader,
    file: PathBuf,
    selection: Selection,
    may_mix: bool,
    skips_bad_lines: bool,
    pace: Pace,
    bad_lines: u64,
    error_frames: u64,
}

impl Script {
    /// Frames of one bus may mean something else on another.
    fn check_interfaces(&self) -> Result<(), String> {
        if self.selection.is_mixed() && !self.may_mix {
            let (file, names) = (self.file.display(), self.selection.names());
            return Err(format!(
                "{file} has several interfaces ({names}); pick one with --interface, or --interface any"
            ));
        }
        Ok(())
    }

    fn cue(&mut self, record: Result<Record, logs::Error>) -> Option<Cue> {
        let record = match record {
            Ok(record) => Some(record).filter(|record| self.selection.admits(record))?,
            Err(error) if self.skips_bad_lines => {
                return report(error, &mut self.bad_lines).err().map(|error| Err(error.to_string()));
            }
            Err(error) => return Some(Err(error.to_string())),
        };
        if record.frame.kind() == Kind::Error {
            self.error_frames += 1;
            return None;
        }
        Some(self.check_interfaces().map(|()| (self.pace.offset(record.time), record.frame)))
    }
}

impl Iterator for Script {
    type Item = Cue;

    fn next(&mut self) -> Option<Cue> {
        while let Some(record) = self.reader.next() {
            if let Some(cue) = self.cue(record) {
                return Some(cue);
            }
        }
        if self.error_frames > 0 {
            log::warn!(
                "left out {} error frames, which only a controller can make",
                std::mem::take(&mut self.error_frames)
            );
        }
        self.selection.require_frames(&self.file).err().map(|error| Err(error.to_string()))
    }
}

struct Player {
    session: Session,
    channel: ChannelId,
    stop: Stop,
    schedule: Schedule,
    sent: u64,
    confirmed: u64,
    last_progress: Instant,
    progress: ProgressBar,
    warnings: Throttle,
}

impl Player {
    fn new(
        session: Session,
        channel: ChannelId,
        speed: Speed,
        total: Option<u64>,
    ) -> Result<Self, Box<dyn Error>> {
        let stop = Stop::on_signals()?;
        session.wake_on(&stop)?;
        let (progress, template) = match total {
            Some(total) => {
                (ProgressBar::new(total), "{elapsed_precise} {wide_bar} {human_pos} of {human_len} frames")
            }
            None => (ProgressBar::no_length(), "{elapsed_precise} {human_pos} frames"),
        };
        let progress = progress
            .with_style(ProgressStyle::with_template(template)?)
            .with_finish(ProgressFinish::AndClear);
        let (last_progress, warnings) = (clock::now(), Throttle::default());
        Ok(Self {
            session,
            channel,
            stop,
            schedule: Schedule::new(speed),
            sent: 0,
            confirmed: 0,
            last_progress,
            progress,
            warnings,
        })
    }

    fn play(&mut self, cues: &Receiver<Cue>) -> Outcome {
        let ending = loop {
            if cues.is_empty() {
                self.turn(Duration::ZERO)?;
            }
            match cues.recv_timeout(TICK) {
                Ok(Ok((offset, frame))) => {
                    self.wait_until(offset)?;
                    self.send(&frame)?;
                }
                Ok(Err(fault)) => break Err(fault.into()),
                Err(RecvTimeoutError::Disconnected) => break Ok(()),
                Err(RecvTimeoutError::Timeout) => {}
            }
        };
        while self.confirmed < self.sent {
            self.turn(TICK)?;
        }
        ending
    }

    fn wait_until(&mut self, offset: Duration) -> Outcome {
        loop {
            let now = clock::now();
            match self.schedule.timing(offset, now) {
                Timing::Early(wait) => self.turn(wait.min(TICK))?,
                Timing::Due => return Ok(()),
                Timing::Late(lag) => {
                    let message =
                        format_args!("fell {lag:.1?} behind the recorded pace, and goes on from here");
                    self.progress.suspend(|| self.warnings.warn(now, message));
                    return Ok(());
                }
            }
        }
    }

    fn send(&mut self, frame: &Frame) -> Outcome {
        while self.sent.saturating_sub(self.confirmed) >= WINDOW {
            self.turn(TICK)?;
        }
        while let Err(error) = self.session.send(self.channel, frame) {
            if error != client::Error::Full {
                return Err(error.into());
            }
            self.turn(Duration::from_millis(1))?;
        }
        if self.confirmed >= self.sent {
            self.last_progress = clock::now();
        }
        self.sent += 1;
        Ok(())
    }

    fn turn(&mut self, timeout: Duration) -> Outcome {
        self.session.turn(timeout)?;
        let now = clock::now();
        while let Some(event) = self.session.next_event() {
            match event {
                Event::Frame(received) if received.own => {
                    (self.confirmed, self.last_progress) = (self.confirmed + 1, now)
                }
                Event::Failed { error, .. } | Event::Offline { reason: error, .. } => {
                    return Err(error.into());
                }
                _ => {}
            }
        }
        self.progress.set_position(self.confirmed);
        if self.stop.is_raised() {
            return Err("interrupted".into());
        }
        if self.confirmed < self.sent && now.duration_since(self.last_progress) > ECHO_LIMIT {
            let remedy = "check its wiring and bitrate, and that another node is there";
            return Err(format!("the bus has stopped taking frames; {remedy}").into());
        }
        Ok(())
    }
}
