//! `canhub client dump`.

mod buses;
mod history;
mod live;

use std::path::PathBuf;
use std::time::Duration;

use super::Context;
use crate::base::Stop;
use crate::can::Filter;
use crate::can::dbc::{Decoder, Encoding};
use crate::can::log::Format;
use crate::cli::Outcome;
use crate::cli::output::{Destination, Printer};
use crate::client::{FetchOptions, Session, When};
use buses::BusPattern;
pub(in crate::cli) use buses::Buses;
use history::History;
pub(in crate::cli) use live::{Limit, dump};

/// Print the frames of one bus or several as they come.
#[derive(argh::FromArgs)]
#[argh(
    subcommand,
    name = "dump",
    example = "{command_name} --format log truck42/can0 123 700:7F0 > drive.log",
    example = "{command_name} --format pcapng truck42/can0 | wireshark -k -i -",
    example = "{command_name} --since 10m --until now --output fault.log truck42/can0",
    example = "{command_name} --dbc j1939.dbc 'truck42/*' trailer7/can0",
    note = "A FILTER is ID, ID:MASK, or ID~MASK for the frames that do not match, all in hex. A frame is printed if it \
            passes any one of them. Only the first bus can be given by its number.",
    note = "It resumes by itself after an outage. Frames that it knows to have missed are reported on standard error. \
            With --since it fetches them from the agent's recording instead."
)]
pub(super) struct Dump {
    /// write to this file instead of standard output; one that exists is replaced when the dump ends
    #[argh(option, arg_name = "FILE")]
    output: Option<PathBuf>,
    /// text, log (as candump -L), json, csv, table, asc, blf, mf4 or pcapng (default: by --output's suffix, or else text)
    #[argh(option)]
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
    /// start in the agent's recording: now, a span before now such as 10m, RFC 3339, or seconds since 1970
    #[argh(option, arg_name = "TIME")]
    since: Option<When>,
    /// end at this time of the recording, and fail if there is a gap (default: run on into live frames)
    #[argh(option, arg_name = "TIME")]
    until: Option<When>,
    /// stop after this many frames
    #[argh(option, arg_name = "N")]
    count: Option<u64>,
    /// print at most one frame of each id in this many milliseconds; the rest need not cross the agent's link
    #[argh(option, arg_name = "MS")]
    every: Option<u32>,
    /// also print the controller's error frames
    #[argh(switch)]
    errors: bool,
    /// the bus; * stands for any agent or any interface
    #[argh(positional, arg_name = "IFACE")]
    bus: BusPattern,
    /// more buses, and up to 16 filters for them all
    #[argh(positional, arg_name = "IFACE|FILTER")]
    more: Vec<Argument>,
}

/// What follows the first bus.
enum Argument {
    Bus(BusPattern),
    Filter(Filter),
}

impl std::str::FromStr for Argument {
    type Err = Box<dyn std::error::Error>;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        Ok(if text.contains('/') { Self::Bus(text.parse()?) } else { Self::Filter(text.parse()?) })
    }
}

impl Dump {
    pub(super) fn run(self, context: Context) -> Outcome {
        let (mut patterns, mut filters) = (vec![self.bus], Vec::new());
        for argument in self.more {
            match argument {
                Argument::Bus(pattern) => patterns.push(pattern),
                Argument::Filter(filter) => filters.push(filter),
            }
        }
        let inputs = self.dbc.iter().map(PathBuf::as_path).collect();
        let destination =
            Destination { path: self.output.as_deref(), format: self.format, inputs, is_repeatable: false };
        destination.format(!self.dbc.is_empty() || self.j1939)?;
        let decoder = Decoder::for_files(&self.dbc, self.dbc_encoding, self.j1939)?;
        let every = Duration::from_millis(self.every.unwrap_or(0).into());
        let decoder = decoder.map(|decoder| decoder.thinned(!every.is_zero()));
        if let Some(since) = self.since {
            let options = FetchOptions::new(since).filters(&filters).error_frames(self.errors).every(every);
            let options = self.until.into_iter().fold(options, FetchOptions::until);
            let mut session = Session::new(context.options)?;
            let is_one = matches!(patterns[..], [BusPattern::One(_)]);
            let buses = buses::find(&mut session, &patterns)?;
            let history = History::start(&mut session, buses, &options, self.count)?;
            let (stop, mut printer) = (Stop::on_signals()?, Printer::new(destination, decoder)?);
            if !is_one {
                printer.show_interfaces();
            }
            return history.dump(&mut session, printer, &stop);
        }
        if self.until.is_some() {
            return Err(
                "--until ends a fetch from the agent's recording; give --since too, such as --since now"
                    .into(),
            );
        }
        let options = context.open_options.filters(&filters).error_frames(self.errors).every(every);
        let mut session = Session::new(context.options)?;
        let buses = Buses::open(&mut session, patterns, options)?;
        // No file is made while a signal still ends the process at once.
        let stop = Stop::on_signals()?;
        let printer = Printer::new(destination, decoder)?;
        dump(&mut session, buses, printer, Limit { frames: self.count, until: None }, &stop)
    }
}
