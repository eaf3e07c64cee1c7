//! `canhub client dump`.

use std::os::fd::AsFd;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use nix::poll::{PollFd, PollFlags, PollTimeout};

use super::Context;
use crate::base::{Stop, clock};
use crate::can::Filter;
use crate::can::log::Format;
use crate::cli::Outcome;
use crate::cli::output::Printer;
use crate::client::{BusRef, ChannelId, Event, Session};

/// How often a dump of a quiet bus looks whether anybody still reads it.
const READER_CHECK_PERIOD: Duration = Duration::from_millis(500);
/// How often the connection is served while the reader of the output is behind.
const SERVICE_PERIOD_MS: u16 = 50;
/// After a signal, how long a reader that takes nothing is waited for.
const LAST_PATIENCE_MS: u16 = 1000;

/// Print a bus's frames as they come.
#[derive(argh::FromArgs)]
#[argh(
    subcommand,
    name = "dump",
    example = "{command_name} --format log truck42/can0 123 700:7F0 > drive.log",
    note = "It resumes by itself after an outage. Frames that it knows to have missed are reported on standard error."
)]
pub(super) struct Dump {
    /// text, log (as candump -L) or json (default: text)
    #[argh(option, default = "Format::default()")]
    format: Format,
    /// decode signals with this DBC file
    #[argh(option, arg_name = "FILE")]
    dbc: Option<PathBuf>,
    /// stop after this many frames
    #[argh(option, arg_name = "N")]
    count: Option<u64>,
    /// also print the controller's error frames
    #[argh(switch)]
    errors: bool,
    /// the bus
    #[argh(positional, arg_name = "IFACE")]
    bus: BusRef,
    /// print only frames that pass one of these filters, at most 16
    #[argh(positional, arg_name = "ID[:MASK]")]
    filters: Vec<Filter>,
}

impl Dump {
    pub(super) fn run(self, context: Context) -> Outcome {
        let printer = Printer::new(self.format, self.dbc.as_deref())?;
        let (mut session, channel) =
            context.open(self.bus, |options| options.filters(&self.filters).error_frames(self.errors))?;
        dump(&mut session, channel, printer, Limit { frames: self.count, until: None }, &Stop::on_signals()?)
    }
}

/// When a dump ends by itself.
pub(in crate::cli) struct Limit {
    pub frames: Option<u64>,
    pub until: Option<Instant>,
}

/// Prints an open channel's frames, and at the end how many it has missed.
pub(in crate::cli) fn dump(
    session: &mut Session,
    channel: ChannelId,
    mut printer: Printer,
    limit: Limit,
    stop: &Stop,
) -> Outcome {
    session.wake_on(stop)?;
    let bus = session.status(channel).map(|status| status.bus.to_string()).unwrap_or_default();
    let (mut left, mut lost) = (limit.frames.unwrap_or(u64::MAX), 0_u64);
    let mut served_at = clock::now();
    loop {
        let left_before = left;
        while left > 0 && !printer.is_full() {
            match session.next_event() {
                Some(Event::Frame(received)) => {
                    printer.queue(Some(received.time), &bus, &received.frame);
                    left -= 1;
                }
                Some(Event::Failed { error, .. }) => {
                    printer.flush()?;
                    return Err(error.into());
                }
                Some(event) => {
                    lost = lost.saturating_add(if let Event::Lost { loss, .. } = event {
                        loss.frames
                    } else {
                        0
                    });
                    session.log(&event);
                }
                None => break,
            }
        }
        if !write_out(&mut printer, session, &mut served_at, stop)? {
            break;
        }
        if left > 0 && session.has_events() {
            continue;
        }
        let wait =
            clock::until(limit.until).map_or(READER_CHECK_PERIOD, |wait| wait.min(READER_CHECK_PERIOD));
        if left == 0 || wait.is_zero() || stop.is_raised() || left == left_before && reader_has_gone() {
            break;
        }
        session.turn(wait)?;
        served_at = clock::now();
    }
    if lost > 0 {
        log::warn!("{bus}: {lost} frames were lost in all");
    }
    Ok(())
}

/// Waits for the reader, which may be a pager, without letting the connection die. `false` means a signal came.
fn write_out(
    printer: &mut Printer,
    session: &mut Session,
    served_at: &mut Instant,
    stop: &Stop,
) -> std::io::Result<bool> {
    while !stop.is_raised() {
        let is_written = printer.flush_patiently(SERVICE_PERIOD_MS)?;
        if clock::now() >= *served_at + Duration::from_millis(SERVICE_PERIOD_MS.into()) {
            session.catch_up()?;
            *served_at = clock::now();
        }
        if is_written {
            return Ok(true);
        }
    }
    printer.flush_patiently(LAST_PATIENCE_MS)
}

fn reader_has_gone() -> bool {
    let stdout = std::io::stdout();
    let mut watched = [PollFd::new(stdout.as_fd(), PollFlags::empty())];
    nix::poll::poll(&mut watched, PollTimeout::ZERO).is_ok_and(|troubled| troubled > 0)
}
