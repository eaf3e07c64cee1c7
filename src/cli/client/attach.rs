//! `canhub client attach`.

use super::Context;
use crate::adapter::{HubSide, attach};
use crate::cli::Outcome;
use crate::client::BusRef;

/// Mirror a bus into a local vcan interface, both ways, for candump, Wireshark and every other SocketCAN tool.
#[derive(argh::FromArgs)]
#[argh(
    subcommand,
    name = "attach",
    example = "{command_name} truck42/can0 vcan0",
    note = "Make the interface first, with `sudo ip link add vcan0 mtu 72 up type vcan`.",
    note = "If this client may not write the bus, the mirror goes one way. It resumes by itself after an outage, \
            and what was sent meanwhile is dropped."
)]
pub(super) struct Attach {
    /// also mirror the controller's error frames; never use this with a real interface
    #[argh(switch)]
    errors: bool,
    /// the bus
    #[argh(positional, arg_name = "IFACE")]
    bus: BusRef,
    /// the local interface
    #[argh(positional, arg_name = "VCAN")]
    local: String,
}

impl Attach {
    pub(super) fn run(self, context: Context) -> Outcome {
        let hub =
            HubSide::connect(context.options, self.bus, context.open_options.error_frames(self.errors))?;
        Ok(attach::run(hub, &self.local)?)
    }
}
