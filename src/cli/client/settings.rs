//! `canhub client show` and `configure`.

use indicatif::HumanBytes;
use serde_json::json;

use super::Context;
use crate::cli::{Outcome, print};
use crate::client::{BusRef, Client, Error, InterfaceInfo, InterfaceSettings, Recording};

/// Show an interface's settings, its controller's state and error counters, what its echoes prove, and what
/// its agent has recorded.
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
        let mut client = Client::connect(context.options)?;
        let info = client.show(self.bus.clone())?;
        let recording = match client.recording(self.bus) {
            Ok(recording) => recording,
            Err(error) => {
                if !matches!(error, Error::NoRecorder(_) | Error::AgentCannotFetch(_) | Error::HubCannotFetch)
                {
                    log::warn!("cannot tell what is recorded: {error}");
                }
                return print_info(&info, self.json);
            }
        };
        if !self.json {
            return print(&format!("{info}{}", recording_lines(&recording)));
        }
        let Recording { oldest, newest, bytes, capacity, gaps, lost_frames, is_failing, .. } = recording;
        let mut all = info.to_json();
        all["recording"] = json!({
            "oldest": oldest.as_secs_f64(),
            "newest": newest.as_secs_f64(),
            "bytes": bytes,
            "capacity": capacity,
            "gaps": gaps,
            "lost_frames": lost_frames,
            "failing": is_failing,
        });
        print(&all.to_string())
    }
}

fn recording_lines(recording: &Recording) -> String {
    let Recording { oldest, newest, bytes, capacity, gaps, lost_frames, is_failing, .. } = *recording;
    let state = if is_failing { "; THE DISK IS FAILING, see the agent's log" } else { "" };
    let rows = [
        ("recorded", format!("{} to {}", oldest.calendar(), newest.calendar())),
        ("recording size", format!("{} of {}{state}", HumanBytes(bytes), HumanBytes(capacity))),
        ("recording gaps", format!("{gaps}, of {lost_frames} frames, since the agent started")),
    ];
    rows.map(|(name, value)| format!("{name:<16} {value}")).join("\n")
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
