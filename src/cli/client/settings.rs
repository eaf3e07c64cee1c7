//! `canhub client show` and `configure`.

use super::Context;
use crate::cli::{Outcome, print};
use crate::client::{BusRef, Client, InterfaceInfo, InterfaceSettings};

/// Show an interface's settings, its controller's state and error counters, and what its echoes prove.
#[derive(argh::FromArgs)]
#[argh(subcommand, name = "show", example = "{command_name} truck42/can0")]
pub(super) struct Show {
    /// print JSON instead of lines
    #[argh(switch)]
    json: bool,
    /// the bus
    #[argh(positional, arg_name = "IFACE")]
    bus: BusRef,
}

impl Show {
    pub(super) fn run(self, context: Context) -> Outcome {
        print_info(&Client::connect(context.options)?.show(self.bus)?, self.json)
    }
}

/// Change an interface's settings, all of them or none, and show the result. It needs an rwa grant.
#[derive(argh::FromArgs)]
#[argh(
    subcommand,
    name = "configure",
    example = "{command_name} truck42/can0 bitrate 500k fd on dbitrate 2M restart-ms 100 up",
    note = "The words are those of `ip link`, and what is not named stays as it is:
  up, down
  bitrate RATE, sample-point 0.875       a RATE is in bit/s, such as 125000, 500k or 2M
  tq NS, prop-seg N, phase-seg1 N, phase-seg2 N, sjw N, brp N
  dbitrate, dsample-point, dtq, ...      the same for the data phase of CAN FD
  fd, listen-only, loopback, one-shot, triple-sampling, berr-reporting, each with on or off
  restart-ms MS, txqueuelen N, termination OHMS
The link is down for a moment, unless only txqueuelen and termination change."
)]
pub(super) struct Configure {
    /// print JSON instead of lines
    #[argh(switch)]
    json: bool,
    /// the bus
    #[argh(positional, arg_name = "IFACE")]
    bus: BusRef,
    /// settings and their values
    #[argh(positional, arg_name = "WORD")]
    words: Vec<String>,
}

impl Configure {
    pub(super) fn run(self, context: Context) -> Outcome {
        let change: InterfaceSettings = self.words.join(" ").parse()?;
        print_info(&Client::connect(context.options)?.configure(self.bus, &change)?.into(), self.json)
    }
}

pub(in crate::cli) fn print_info(info: &InterfaceInfo, as_json: bool) -> Outcome {
    print(if as_json { info.to_json().to_string() } else { info.to_string() }.trim_end())
}
