//! The loop that prints frames as they come.

use std::time::{Duration, Instant};

use super::Buses;
use crate::base::{Stop, clock};
use crate::cli::Outcome;
use crate::cli::output::Printer;
use crate::client::{Event, Session};

/// How often a dump of a quiet bus looks whether anybody still reads it.
pub(super) const READER_CHECK_PERIOD: Duration = Duration::from_millis(500);
/// How often the connection is served while the reader of the output is behind.
const SERVICE_PERIOD_MS: u16 = 50;

/// When a dump ends by itself.
pub(in crate::cli) struct Limit {
    pub frames: Option<u64>,
    pub until: Option<Instant>,
}

/// Prints the frames of open buses, and at the end how many it has missed.
pub(in crate::cli) fn dump(
    session: &mut Session,
    mut buses: Buses,
    mut printer: Printer,
    limit: Limit,
    stop: &Stop,
) -> Outcome {
    session.wake_on(stop)?;
    if buses.may_be_several() {
        printer.show_interfaces();
    }
    let outcome = print(session, &mut buses, &mut printer, limit, stop);
    buses.warn_of_losses();
    printer.finish(outcome, stop)
}

fn print(
    session: &mut Session,
    buses: &mut Buses,
    printer: &mut Printer,
    limit: Limit,
    stop: &Stop,
) -> Outcome {
    let (mut left, mut served_at) = (limit.frames.unwrap_or(u64::MAX), clock::now());
    loop {
        let left_before = left;
        while left > 0 && !printer.is_full() {
            match session.next_event() {
                Some(Event::Frame(received)) => {
                    printer.queue(Some(received.time), buses.name(received.channel), &received.frame)?;
                    left -= 1;
                }
                Some(event) => {
                    if let (Event::Lost { channel, .. } | Event::Offline { channel, .. }, Some(decoder)) =
                        (&event, printer.decoder())
                    {
                        decoder.interrupt(buses.name(*channel));
                    }
                    buses.handle(session, event)?;
                }
                None => break,
            }
        }
        if !write_out(printer, session, &mut served_at, stop)? {
            return Ok(());
        }
        if left > 0 && session.has_events() {
            continue;
        }
        let wait =
            clock::until(limit.until).map_or(READER_CHECK_PERIOD, |wait| wait.min(READER_CHECK_PERIOD));
        if left == 0 || wait.is_zero() || stop.is_raised() || left == left_before && printer.reader_has_gone()
        {
            return Ok(());
        }
        buses.follow(session, served_at);
        session.turn(wait)?;
        served_at = clock::now();
    }
}

/// Waits for the reader, which may be a pager, without letting the connection die. `false` means a signal came.
pub(super) fn write_out(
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
    Ok(false)
}
