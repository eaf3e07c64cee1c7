//! `canhub convert`.

use std::path::{Path, PathBuf};

use crate::base::Printable;
use crate::can::dbc::{Decoder, Encoding};
use crate::can::log::{Error, Format, Reader, Record};
use crate::cli::Outcome;
use crate::cli::output::Printer;

/// Bad lines beyond this many are only counted.
const MAX_REPORTED_LINES: u64 = 20;

/// Write any readable log to standard output: candump's log or screen output, canhub's text or JSON,
/// Vector ASC or PEAK TRC.
#[derive(argh::FromArgs)]
#[argh(
    subcommand,
    name = "convert",
    example = "{command_name} --format log drive.asc > drive.log",
    example = "{command_name} --format json --dbc car.dbc drive.log",
    note = "The format of FILE is told from its content. A line that is not understood is reported and left \
            out; the rest is converted, and the exit code is 1."
)]
pub(super) struct Convert {
    /// text (default), log (as candump -L) or json
    #[argh(option, default = "Format::Text", arg_name = "FORMAT")]
    format: Format,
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
    /// the log, or /dev/stdin
    #[argh(positional, arg_name = "FILE")]
    file: PathBuf,
}

impl Convert {
    pub(super) fn run(self) -> Outcome {
        let mut printer =
            Printer::new(self.format, Decoder::for_files(&self.dbc, self.dbc_encoding, self.j1939)?)?;
        let mut selection = Selection::new(self.interface);
        let mut reader = Reader::open(&self.file)?;
        // A pipe may be live, and then no frame should wait for the next.
        let is_live = !self.file.is_file();
        let mut bad_lines = 0;
        for record in &mut reader {
            match record {
                Ok(record) if selection.admits(&record) => {
                    printer.print(record.time, record.interface.as_deref().unwrap_or(""), &record.frame)?;
                }
                Ok(_) => {}
                Err(error) => {
                    printer.flush()?;
                    report(error, &mut bad_lines)?;
                }
            }
            if is_live {
                printer.flush()?;
            }
        }
        printer.flush()?;
        printer.decoder().inspect(|decoder| decoder.warn_of_incomplete());
        if reader.events() > 0 {
            log::info!("left out {} lines of status, statistics and other events", reader.events());
        }
        if self.format == Format::Text && selection.is_mixed() {
            let names = selection.names();
            log::warn!(
                "the text format does not tell {names} apart; use --interface, or --format log or json"
            );
        }
        if bad_lines > 0 {
            let (file, frames) = (self.file.display(), selection.admitted());
            return Err(
                format!("{file}: lines not understood: {bad_lines}; frames converted: {frames}").into()
            );
        }
        selection.require_frames(&self.file)
    }
}

/// Tells of a bad line and counts it. Fails if the file itself cannot be read.
pub(super) fn report(error: Error, bad_lines: &mut u64) -> Result<(), Error> {
    if matches!(error, Error::File { .. }) {
        return Err(error);
    }
    *bad_lines += 1;
    if *bad_lines <= MAX_REPORTED_LINES {
        super::complain(&error.to_string());
    }
    Ok(())
}

/// Picks the records of one interface, or of all, and remembers which interfaces there were.
pub(super) struct Selection {
    wanted: Option<String>,
    /// The first `MAX_NAMES`.
    seen: Vec<String>,
    admitted: u64,
}

impl Selection {
    const MAX_NAMES: usize = 16;

    pub(super) fn new(wanted: Option<String>) -> Self {
        Self { wanted, seen: Vec::new(), admitted: 0 }
    }

    pub(super) fn admits(&mut self, record: &Record) -> bool {
        let name = record.interface.as_deref();
        if let Some(name) = name
            && self.seen.len() < Self::MAX_NAMES
            && !self.seen.iter().any(|seen| seen == name)
        {
            self.seen.push(name.to_owned());
        }
        let admits = self.wanted.is_none() || self.wanted.as_deref() == name;
        self.admitted += u64::from(admits);
        admits
    }

    pub(super) fn admitted(&self) -> u64 {
        self.admitted
    }

    /// Whether records of several interfaces were admitted.
    pub(super) fn is_mixed(&self) -> bool {
        self.wanted.is_none() && self.seen.len() > 1
    }

    pub(super) fn names(&self) -> String {
        Printable(&self.seen.join(", ")).to_string()
    }

    pub(super) fn require_frames(&self, file: &Path) -> Outcome {
        let file = file.display();
        Err(match &self.wanted {
            _ if self.admitted > 0 => return Ok(()),
            Some(_) if self.seen.is_empty() => format!("{file} names no interfaces; leave out --interface"),
            Some(wanted) => format!("{file} has no frames of {wanted}; its interfaces are {}", self.names()),
            None => format!("{file} holds no frames"),
        }
        .into())
    }
}
