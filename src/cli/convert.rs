//! `canhub convert`.

use std::path::PathBuf;
use std::time::Duration;

use crossbeam_channel::RecvTimeoutError;

use crate::base::{Stop, clock};
use crate::can::dbc::{Decoder, Encoding};
use crate::can::log::{Choice, Error, Format, Reader, Record, Script, Selection};
use crate::cli::output::{Destination, Printer};
use crate::cli::{Outcome, complain};

const READ_AHEAD_RECORDS: usize = 1024;
/// How long a silent pipe is waited for between two looks at the signals.
const TICK: Duration = Duration::from_millis(100);
/// After a signal, how long a pipe's last frames are taken. Ctrl-C stops the program that feeds it too.
const DRAIN_LIMIT: Duration = Duration::from_millis(500);

/// Write a log in another format, or decode its signals.
#[derive(argh::FromArgs)]
#[argh(
    subcommand,
    name = "convert",
    example = "{command_name} --output drive.pcapng drive.blf",
    example = "{command_name} --format csv --dbc car.dbc drive.log.gz > signals.csv",
    note = "The format of FILE is told from its content: candump's log or screen, Vector ASC and BLF, PEAK TRC, \
            MDF 4, SavvyCAN's and python-can's CSV, BUSMASTER, pcap, pcapng and canhub's own, also in gzip or zstd.",
    note = "A line that is not understood is reported and left out; the rest is converted, and the exit code is 1."
)]
pub(super) struct Convert {
    /// write to this file instead of standard output; one that exists is replaced only after a success
    #[argh(option, arg_name = "FILE")]
    output: Option<PathBuf>,
    /// text, log (as candump -L), json, csv, table, asc, blf, mf4 or pcapng (default: by --output's suffix, or else text)
    #[argh(option, arg_name = "FORMAT")]
    format: Option<Format>,
    /// decode signals with this DBC file; repeat it for more
    #[argh(option, arg_name = "FILE")]
    dbc: Vec<PathBuf>,
    /// the encoding of the DBC files, such as gbk or shift_jis (default: utf-8, or else windows-1252)
    #[argh(option, arg_name = "NAME")]
    dbc_encoding: Option<Encoding>,
    /// take extended ids as J1939, although no DBC file says so
    #[argh(switch)]
    j1939: bool,
    /// keep only the frames of this interface of the log
    #[argh(option, arg_name = "NAME")]
    interface: Option<String>,
    /// succeed although the log is truncated, or has lines which are not understood
    #[argh(switch)]
    skip_bad_lines: bool,
    /// the log, a folder of `agent --record`, or /dev/stdin
    #[argh(positional, arg_name = "FILE|DIR")]
    file: PathBuf,
}

impl Convert {
    pub(super) fn run(self) -> Outcome {
        let is_repeatable = Script::can_rewind(&self.file);
        let inputs = self.dbc.iter().chain([&self.file]).map(PathBuf::as_path).collect();
        let destination =
            Destination { path: self.output.as_deref(), format: self.format, inputs, is_repeatable };
        destination.format(!self.dbc.is_empty() || self.j1939)?;
        let decoder = Decoder::for_files(&self.dbc, self.dbc_encoding, self.j1939)?;
        let reader = Reader::open(&self.file)?;
        let stop = if destination.needs_finishing() { Stop::on_signals()? } else { Stop::new()? };
        let printer = Printer::new(destination, decoder)?;
        let choice =
            Choice { interface: self.interface, skips_bad_lines: self.skip_bad_lines, ..Choice::default() };
        let mut conversion =
            Conversion { selection: Selection::new(&self.file, choice, complain), printer, stop };
        let events = if is_repeatable { conversion.copy(reader) } else { conversion.follow(reader) };
        let outcome = events.and_then(|events| conversion.judge(events));
        conversion.printer.finish(outcome, &conversion.stop)
    }
}

struct Conversion {
    selection: Selection,
    printer: Printer,
    stop: Stop,
}

impl Conversion {
    /// Converts a file, and gives the number of its records that were no frames.
    fn copy(&mut self, mut reader: Reader) -> Result<u64, Box<dyn std::error::Error>> {
        for record in &mut reader {
            self.take(record)?;
            if self.stop.is_raised() {
                return Err(self.interrupted());
            }
        }
        Ok(reader.events())
    }

    /// Like `copy`, for a pipe. That may be live, and then no frame should wait for the next.
    fn follow(&mut self, mut reader: Reader) -> Result<u64, Box<dyn std::error::Error>> {
        let (sender, records) = crossbeam_channel::bounded(READ_AHEAD_RECORDS);
        let thread = std::thread::Builder::new().name("log".to_owned()).spawn(move || {
            reader.try_for_each(|record| sender.send(record)).map_or(0, |()| reader.events())
        })?;
        let mut deadline = None;
        loop {
            if records.is_empty() {
                self.printer.flush()?;
            }
            let is_over = match records.recv_timeout(TICK) {
                Ok(record) => self.take(record).map(|()| false)?,
                Err(error) => error == RecvTimeoutError::Disconnected,
            };
            if self.stop.is_raised()
                && (is_over || clock::now() > *deadline.get_or_insert(clock::now() + DRAIN_LIMIT))
            {
                return Err(self.interrupted());
            }
            if is_over {
                return thread.join().map_err(|_| "the reader has failed".into());
            }
        }
    }

    fn take(&mut self, record: Result<Record, Error>) -> Outcome {
        if record.is_err() {
            self.printer.flush()?;
        }
        if let Some(record) = self.selection.take(record)? {
            self.printer.queue(record.time, record.interface_name(), &record.frame)?;
            if self.printer.is_full() {
                self.printer.flush()?;
            }
        }
        Ok(())
    }

    fn interrupted(&self) -> Box<dyn std::error::Error> {
        format!("interrupted after {} frames", self.selection.admitted()).into()
    }

    fn judge(&mut self, events: u64) -> Outcome {
        self.printer.flush()?;
        if events > 0 {
            log::info!(
                "left out {events} records that are no CAN frames: status, statistics and other events"
            );
        }
        if let Some(names) = self.selection.mixed().filter(|_| self.printer.format() == Format::Text) {
            log::warn!("the text format does not tell {names} apart; use --interface, or another --format");
        }
        self.selection.require_whole(&format!("frames converted: {}", self.selection.admitted()))?;
        Ok(self.selection.require_frames()?)
    }
}
