//! `canhub client send`.

use std::time::Duration;

use super::Context;
use crate::can::{Filter, Frame, Kind};
use crate::cli::Outcome;
use crate::cli::options::seconds;
use crate::client::{BusRef, Client, Error};
use crate::wire::MAX_FILTERS;

/// Send frames, and succeed only when the interface's driver has confirmed each.
#[derive(argh::FromArgs)]
#[argh(
    subcommand,
    name = "send",
    example = "{command_name} truck42/can0 123#DEADBEEF 18FEF100#11.22 7DF#R8 456##1001122",
    note = "A FRAME is written as for cansend: ID#DATA, ID#R[LENGTH] for a remote frame, or ID##<FLAGS>DATA for
CAN FD, where flag 1 is BRS. An ID is 3 hex digits, or 8 for an extended one.
Most drivers confirm a frame when it has been on the bus. slcan and some USB adapters do so earlier;
`canhub client show` tells."
)]
pub(super) struct Send {
    /// how long to wait for each frame's echo (default: 3)
    #[argh(option, arg_name = "SECONDS", default = "Duration::from_secs(3)", from_str_fn(seconds))]
    timeout: Duration,
    /// the bus
    #[argh(positional, arg_name = "IFACE")]
    bus: BusRef,
    /// one frame or more, sent in order
    #[argh(positional, arg_name = "FRAME")]
    frames: Vec<Frame>,
}

impl Send {
    pub(super) fn run(self, context: Context) -> Outcome {
        if self.frames.is_empty() {
            return Err("no frame was given; add one, as in 123#DEADBEEF".into());
        }
        if self.frames.iter().any(|frame| frame.kind() == Kind::Error) {
            return Err(Error::ErrorFrame.into());
        }
        // The rest of a busy bus need not cross the link.
        let mut filters: Vec<Filter> = self.frames.iter().map(|frame| Filter::exact(frame.id())).collect();
        filters.dedup();
        let filters = if filters.len() <= MAX_FILTERS { &filters[..] } else { &[] };
        let mut client = Client::connect(context.options)?;
        // The echo is the proof, so --no-echo does not apply.
        let channel =
            client.open(self.bus.clone(), context.open_options.write(true).echo(true).filters(filters))?;
        if client.echoes_early(channel) {
            log::warn!(
                "{} echoes a frame before it is on the bus, so success does not prove delivery",
                self.bus
            );
        }
        Ok(client.send_confirmed(channel, &self.frames, self.timeout)?)
    }
}
