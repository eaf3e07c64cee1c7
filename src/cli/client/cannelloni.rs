//! `canhub client cannelloni`.

use super::Context;
use crate::adapter::HubSide;
use crate::adapter::cannelloni::{self, Role, Url};
use crate::cli::Outcome;
use crate::client::BusRef;

/// Be one end of a cannelloni tunnel, so that an existing tunnel or a small device reaches a bus.
#[derive(argh::FromArgs)]
#[argh(
    subcommand,
    name = "cannelloni",
    example = "{command_name} truck42/can0 --peer udp://192.0.2.7",
    example = "{command_name} truck42/can0 --listen tcp://20000",
    note = "The default port is 20000. --listen without an IP means loopback, unless --peer is another machine. \
            cannelloni has no authentication: the peer can do on the bus what this client may."
)]
pub(super) struct Cannelloni {
    /// udp://[IP:]PORT to receive on, or tcp://[IP:]PORT to be the server
    #[argh(option, arg_name = "URL")]
    listen: Option<Url>,
    /// udp://HOST[:PORT], the only one that frames are taken from; or tcp://HOST[:PORT] to dial, or with
    /// --listen the only one admitted
    #[argh(option, arg_name = "URL")]
    peer: Option<Url>,
    /// the bus
    #[argh(positional, arg_name = "IFACE")]
    bus: BusRef,
}

impl Cannelloni {
    pub(super) fn run(self, context: Context) -> Outcome {
        let role = Role::new(self.listen, self.peer)?;
        Ok(cannelloni::run(HubSide::connect(context.options, self.bus, context.open_options)?, role)?)
    }
}
