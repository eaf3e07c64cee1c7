//! `canhub client socketcand`.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};

use super::Context;
use crate::adapter::socketcand::{self, Settings};
use crate::base::Stop;
use crate::cli::Outcome;
use crate::cli::options::listen_address;

const DEFAULT_ADDRESS: SocketAddr = SocketAddr::new(IpAddr::V4(Ipv4Addr::LOCALHOST), 29536);

/// Serve every bus that this client may read to python-can, SavvyCAN, Kayak and other socketcand clients.
#[derive(argh::FromArgs)]
#[argh(
    subcommand,
    name = "socketcand",
    example = "{command_name} --listen 29536",
    note = "A client opens AGENT/INTERFACE, the number that `list` shows, or INTERFACE alone if only one agent \
            has it. Raw, BCM, control and ISO-TP modes all work. socketcand has no authentication: whoever \
            reaches the port can do on the buses what this client may."
)]
pub(super) struct Socketcand {
    /// where to listen; a port alone means loopback (default: 127.0.0.1:29536)
    #[argh(option, arg_name = "[IP:]PORT", from_str_fn(listen_address), default = "DEFAULT_ADDRESS")]
    listen: SocketAddr,
    /// announce the buses on the subnet of --listen, to UDP port 42000
    #[argh(switch)]
    beacon: bool,
    /// do not announce them (the default)
    #[argh(switch)]
    no_beacon: bool,
    /// also report the controller's error frames in raw mode
    #[argh(switch)]
    errors: bool,
}

impl Socketcand {
    pub(super) fn run(self, context: Context) -> Outcome {
        if self.beacon && self.no_beacon {
            return Err("give --beacon or --no-beacon, not both".into());
        }
        let open_options = context.open_options.error_frames(self.errors);
        let settings = Settings { options: context.options, open_options, stop: Stop::on_signals()? };
        Ok(socketcand::run(self.listen, self.beacon, settings)?)
    }
}
