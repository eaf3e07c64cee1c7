//! `dump --since`: the loop that prints what agents have recorded, and then what they record.

use std::error::Error;
use std::io::IsTerminal;
use std::time::{Duration, Instant};

use indicatif::{ProgressBar, ProgressStyle};

use super::super::OPEN_LIMIT;
use super::live::{READER_CHECK_PERIOD, write_out};
use crate::base::{Stop, clock};
use crate::can::{Frame, Timestamp};
use crate::cli::Outcome;
use crate::cli::output::Printer;
use crate::client::{self, BusRef, FetchId, FetchOptions, Fetched, Session};

/// A fetch that takes longer than this shows its progress.
const LONG_FETCH: Duration = Duration::from_millis(500);
const PROGRESS_STEPS: u64 = 1000;

#[derive(Clone, Copy, PartialEq, Eq)]
enum State {
    /// More is on its way, and may be earlier than what other buses have ready.
    CatchingUp,
    /// It is live or interrupted, so other buses do not wait for it.
    Waiting,
    Finished,
}

/// The fetch of one bus.
struct Source {
    id: FetchId,
    name: String,
    state: State,
    head: Option<(Timestamp, Frame)>,
    /// The recorded time that it covers, and how far it has come.
    since: Timestamp,
    until: Timestamp,
    reached: Timestamp,
    gaps: u64,
}

impl Source {
    /// Takes what has come up to the next frame, and tells the user of all else.
    fn fill(&mut self, session: &mut Session, printer: &mut Printer) -> Result<(), client::Error> {
        while self.head.is_none() && self.state != State::Finished {
            let Some(fetched) = session.next_fetched(self.id)? else { break };
            match fetched {
                Fetched::Frame { time, frame } => self.head = Some((time, frame)),
                Fetched::Progress(time) => self.reached = time,
                Fetched::Recording(recording) => self.until = recording.newest,
                Fetched::Started { since, until } => {
                    session.fetches.bus(self.id).inspect(|bus| self.name = bus.to_string());
                    (self.since, self.until) = (since, until.unwrap_or(self.until));
                    log::info!("{}: fetching from {}", self.name, since.calendar());
                }
                Fetched::Gap(gap) => {
                    // The bar is for what there is to fetch.
                    if self.reached <= self.since {
                        self.since = gap.until;
                    }
                    self.gaps += 1;
                    printer.decoder().into_iter().for_each(|decoder| decoder.interrupt(&self.name));
                    log::warn!("{}: {gap}", self.name);
                }
                Fetched::Interrupted(reason) => {
                    self.state = State::Waiting;
                    // The session tells of its own connection.
                    if !matches!(reason, client::Error::NotConnected(_)) {
                        log::warn!("{reason}; the fetch will go on where it was");
                    }
                }
                Fetched::Resumed => {
                    self.state = State::CatchingUp;
                    log::info!("{}: fetching what was missed", self.name);
                }
                Fetched::Live => self.state = State::Waiting,
                Fetched::Finished => self.state = State::Finished,
            }
        }
        Ok(())
    }

    fn steps_done(&self) -> u64 {
        let from_start = |time: Timestamp| time.as_micros().saturating_sub(self.since.as_micros()) as f64;
        match self.state {
            State::CatchingUp => {
                ((from_start(self.reached) / from_start(self.until)).min(1.0) * PROGRESS_STEPS as f64) as u64
            }
            State::Waiting | State::Finished => PROGRESS_STEPS,
        }
    }
}

pub(super) struct History {
    sources: Vec<Source>,
    is_bounded: bool,
    /// How many more frames to print.
    left: u64,
    printed: u64,
    started: Instant,
    bar: Option<ProgressBar>,
}

impl History {
    /// Starts a fetch for each bus, failing at once if one cannot be had.
    pub(super) fn start(
        session: &mut Session,
        buses: Vec<BusRef>,
        options: &FetchOptions,
        count: Option<u64>,
    ) -> Result<Self, client::Error> {
        let sources = session.on_any_hub(OPEN_LIMIT, |session| {
            let source = |bus: &BusRef| {
                let (name, (since, until, reached)) = (bus.to_string(), Default::default());
                let id = session.fetch(bus.clone(), options.clone())?;
                Ok(Source { id, name, state: State::CatchingUp, head: None, since, until, reached, gaps: 0 })
            };
            let sources: Vec<Source> = buses.iter().map(source).collect::<Result<_, client::Error>>()?;
            let started = sources.iter().try_for_each(|source| session.await_fetch(source.id, OPEN_LIMIT));
            started.inspect_err(|_| sources.iter().for_each(|source| session.cancel_fetch(source.id)))?;
            Ok(sources)
        })?;
        Ok(Self {
            sources,
            is_bounded: options.is_bounded(),
            left: count.unwrap_or(u64::MAX),
            printed: 0,
            started: clock::now(),
            bar: None,
        })
    }

    /// Prints until the end, the count or a signal. A fetch with an end fails unless it is whole.
    pub(super) fn dump(mut self, session: &mut Session, mut printer: Printer, stop: &Stop) -> Outcome {
        session.wake_on(stop)?;
        let mut outcome = self.print(session, &mut printer, stop);
        self.bar.take().inspect(ProgressBar::finish_and_clear);
        if self.is_bounded && stop.is_raised() && !self.is_over() {
            outcome = outcome.and(Err("stopped before the end of the fetch".into()));
        }
        printer.finish(outcome, stop)?;
        let gaps: u64 = self.sources.iter().map(|source| source.gaps).sum();
        let summary = if gaps == 1 { "there is a gap".to_owned() } else { format!("there are {gaps} gaps") };
        match gaps {
            0 => Ok(()),
            _ if self.is_bounded => {
                Err(format!("{summary} in the time asked for; all else was fetched").into())
            }
            _ => {
                log::warn!("{summary} in this log");
                Ok(())
            }
        }
    }

    fn is_over(&self) -> bool {
        self.left == 0 || self.sources.iter().all(|source| source.state == State::Finished)
    }

    fn print(&mut self, session: &mut Session, printer: &mut Printer, stop: &Stop) -> Outcome {
        let mut served_at = clock::now();
        loop {
            let printed_before = self.printed;
            let (queued, last_served_at) = (self.queue(session, printer), served_at);
            if !write_out(printer, session, &mut served_at, stop)? {
                return Ok(());
            }
            // Writing may have served the connection, and brought what no poll will announce again.
            let has_more = queued? || served_at != last_served_at;
            if self.is_over()
                || stop.is_raised()
                || self.printed == printed_before && printer.reader_has_gone()
            {
                return Ok(());
            }
            while let Some(event) = session.next_event() {
                session.log(&event);
            }
            self.show_progress(printer)?;
            session.turn(if has_more { Duration::ZERO } else { READER_CHECK_PERIOD })?;
            served_at = clock::now();
        }
    }

    /// Gives the printer frames, the earliest of all buses first. Tells whether it has filled up.
    fn queue(&mut self, session: &mut Session, printer: &mut Printer) -> Result<bool, Box<dyn Error>> {
        while self.left > 0 && !printer.is_full() {
            self.sources.iter_mut().try_for_each(|source| source.fill(session, printer))?;
            let may_come_first =
                |source: &&mut Source| source.head.is_some() || source.state == State::CatchingUp;
            let first = self
                .sources
                .iter_mut()
                .filter(may_come_first)
                .min_by_key(|source| source.head.map(|(time, _)| time));
            let Some((name, (time, frame))) =
                first.and_then(|source| Some((&source.name, source.head.take()?)))
            else {
                return Ok(false);
            };
            printer.queue(Some(time), name, &frame)?;
            (self.left, self.printed) = (self.left - 1, self.printed + 1);
        }
        Ok(true)
    }

    /// Frames that scroll by on a terminal are progress enough.
    fn show_progress(&mut self, printer: &Printer) -> Result<(), Box<dyn Error>> {
        let done = self.sources.iter().map(Source::steps_done).min().unwrap_or(PROGRESS_STEPS);
        if done == PROGRESS_STEPS || printer.is_on_terminal() || !std::io::stderr().is_terminal() {
            self.bar.take().inspect(ProgressBar::finish_and_clear);
            self.started = clock::now();
        } else if let Some(bar) = &self.bar {
            bar.set_position(done);
            bar.set_message(format!("{} frames", self.printed));
        } else if clock::now() >= self.started + LONG_FETCH {
            let style = ProgressStyle::with_template("{wide_bar} {percent}% {msg}, {eta} left")?;
            self.bar
                .insert(ProgressBar::new(PROGRESS_STEPS).with_style(style))
                .enable_steady_tick(LONG_FETCH / 2);
        }
        Ok(())
    }
}
