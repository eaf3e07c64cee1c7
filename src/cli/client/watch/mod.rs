//! `canhub client watch`.

mod terminal;
mod view;

use std::io::{self, IsTerminal};
use std::num::NonZeroU32;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use signal_hook::consts::{SIGHUP, SIGINT, SIGQUIT, SIGTERM};

use super::Context;
use crate::base::clock;
use crate::can::Filter;
use crate::can::dbc::{Decoder, Encoding};
use crate::can::monitor::Table;
use crate::cli::Outcome;
use crate::client::{BusRef, ChannelId, Event, Received, Session};
use terminal::{Key, Terminal};
use view::View;

const REDRAW_PERIOD: Duration = Duration::from_millis(80);

/// Show a live table of a bus: a row for each id, with its count, period and data.
#[derive(argh::FromArgs)]
#[argh(
    subcommand,
    name = "watch",
    example = "{command_name} --dbc truck.dbc truck42/can0",
    note = "Bytes that have just changed are red, and ids that have fallen silent are dim. Keys: q quits, space \
            pauses, c clears, s shows or hides signals, and the arrow and page keys scroll."
)]
pub(super) struct Watch {
    /// decode signals with this DBC file; repeat it for more
    #[argh(option, arg_name = "FILE")]
    dbc: Vec<PathBuf>,
    /// the encoding of the DBC files, such as gbk or shift_jis (default: utf-8, or else windows-1252)
    #[argh(option, arg_name = "NAME")]
    dbc_encoding: Option<Encoding>,
    /// take extended ids as J1939, although no DBC file says so
    #[argh(switch)]
    j1939: bool,
    /// the bus's bit/s, for its load in percent (default: what the agent reports)
    #[argh(option, arg_name = "BPS")]
    bitrate: Option<NonZeroU32>,
    /// the bit/s of CAN FD's data phase (default: the bitrate)
    #[argh(option, arg_name = "BPS")]
    data_bitrate: Option<NonZeroU32>,
    /// the bus
    #[argh(positional, arg_name = "IFACE")]
    bus: BusRef,
    /// show only frames that pass one of these filters, at most 16: ID, ID:MASK, or ID~MASK for the others
    #[argh(positional, arg_name = "FILTER")]
    filters: Vec<Filter>,
}

impl Watch {
    pub(super) fn run(self, context: Context) -> Outcome {
        if !io::stdout().is_terminal() {
            return Err("watch needs a terminal; `canhub client dump` writes to files and pipes".into());
        }
        let decoder = Decoder::for_files(&self.dbc, self.dbc_encoding, self.j1939)?;
        let (session, channel) =
            context.open(self.bus, |options| options.filters(&self.filters).error_frames(true))?;
        let bus = session.status(channel).map(|status| status.bus.to_string()).unwrap_or_default();
        let view = View {
            bus,
            bitrate: self.bitrate,
            data_bitrate: self.data_bitrate,
            database: decoder.as_ref().map(|decoder| decoder.database().clone()),
            shows_signals: true,
            ..View::default()
        };
        let learns_bitrate = self.bitrate.is_none();
        Watcher {
            session,
            channel,
            decoder,
            table: Table::new(clock::now()),
            paused: None,
            view,
            learns_bitrate,
        }
        .run()
    }
}

struct Watcher {
    session: Session,
    channel: ChannelId,
    decoder: Option<Decoder>,
    table: Table,
    /// What the screen shows while counting goes on behind it, and since when.
    paused: Option<(Table, Instant)>,
    view: View,
    learns_bitrate: bool,
}

impl Watcher {
    fn run(mut self) -> Outcome {
        // Not `Stop`, which lets a second signal end the process with the terminal as it is.
        let is_stopped = Arc::new(AtomicBool::new(false));
        for signal in [SIGINT, SIGTERM, SIGHUP, SIGQUIT] {
            signal_hook::flag::register(signal, is_stopped.clone())?;
        }
        let mut terminal =
            Terminal::enter().map_err(|error| format!("cannot take over the terminal: {error}"))?;
        while !is_stopped.load(Ordering::Relaxed) && terminal.keys().into_iter().all(|key| self.press(key)) {
            let (table, now) =
                self.paused.as_ref().map_or((&self.table, clock::now()), |(table, since)| (table, *since));
            terminal.draw(|screen| self.view.draw(screen, table, now))?;
            self.listen(clock::now() + REDRAW_PERIOD)?;
        }
        Ok(())
    }

    /// Tells whether to go on.
    fn press(&mut self, key: Key) -> bool {
        match key {
            Key::Quit => return false,
            Key::Pause if self.paused.is_some() => self.paused = None,
            Key::Pause => self.paused = Some((self.table.clone(), clock::now())),
            Key::Clear => (self.table, self.paused, self.view.dropped) = (Table::new(clock::now()), None, 0),
            Key::Signals => self.view.shows_signals ^= true,
            Key::Scroll(lines) => self.view.scroll = self.view.scroll.saturating_add_signed(lines),
        }
        self.view.is_paused = self.paused.is_some();
        true
    }

    fn record(&mut self, Received { frame, time, .. }: &Received, now: Instant) {
        self.table.record(*frame, *time, now);
        let decoded =
            self.decoder.as_mut().and_then(|decoder| decoder.decode(&self.view.bus, Some(*time), frame));
        if let Some((header, data)) = decoded.and_then(|decoded| decoded.j1939().zip(decoded.reassembled())) {
            self.table.record_transfer(frame, header, data);
        }
    }

    fn listen(&mut self, until: Instant) -> Outcome {
        while let Some(left) = until.checked_duration_since(clock::now()) {
            self.session.turn(left)?;
            let now = clock::now();
            while let Some(event) = self.session.next_event() {
                match event {
                    Event::Frame(received) => self.record(&received, now),
                    Event::Lost { loss, .. } => {
                        self.view.dropped = self.view.dropped.saturating_add(loss.frames);
                        self.decoder.iter_mut().for_each(|decoder| decoder.interrupt(&self.view.bus));
                    }
                    Event::Online { .. } => self.view.trouble = None,
                    Event::Offline { reason, .. } => {
                        self.view.trouble = Some(format!(
                            "OFFLINE: {}",
                            reason.to_string().lines().next().unwrap_or_default()
                        ));
                    }
                    Event::Failed { error, .. } => return Err(error.into()),
                    _ => {}
                }
            }
        }
        self.table.advance(clock::now());
        // The rate that the hub reports sinks below the bitrate while the bus is crowded.
        if let Some(status) = self.session.status(self.channel).filter(|_| self.learns_bitrate) {
            self.view.bitrate = self.view.bitrate.max(NonZeroU32::new(status.rate));
        }
        Ok(())
    }
}
