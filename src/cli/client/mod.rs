//! `canhub client`.

mod attach;
mod cannelloni;
mod doip;
pub(super) mod dump;
mod isotp;
mod list;
mod play;
mod send;
pub(super) mod settings;
mod socketcand;
#[cfg(feature = "full")]
mod watch;

use std::path::PathBuf;
use std::time::Duration;

use super::Outcome;
use super::options::show_identity;
use crate::client::{BusRef, ChannelId, Endpoint, Error, Fingerprint, OpenOptions, Options, Session};

/// How long the hub may take to open a command's channel.
const OPEN_LIMIT: Duration = Duration::from_secs(15);

/// List, read and write the buses of a hub.
#[derive(argh::FromArgs)]
#[argh(
    subcommand,
    name = "client",
    example = "{command_name} --connect quic://hub.example.com dump truck42/can0",
    note = "IFACE is AGENT/INTERFACE, or the number that `list` shows. These options may also follow the command."
)]
pub(super) struct Client {
    /// the hub; repeat it for others, which are tried when one is down or lacks the bus (default: $CANHUB_URL, then the local socket)
    #[argh(option, arg_name = "URL")]
    connect: Vec<Endpoint>,
    /// where the identity and known_hubs are (default: /var/lib/can-hub, or ~/.local/state/can-hub)
    #[argh(option, arg_name = "DIR")]
    state_dir: Option<PathBuf>,
    /// what the hub's administrator sees this client as
    #[argh(option, arg_name = "LABEL")]
    name: Option<String>,
    /// accept only the hub with this fingerprint, instead of trusting the first that answers
    #[argh(option, arg_name = "FP")]
    hub_fingerprint: Option<Fingerprint>,
    /// deliver every frame in order, however late, or fail
    #[argh(switch)]
    reliable: bool,
    /// do not receive the frames that this client sends
    #[argh(switch)]
    no_echo: bool,
    /// print the client's fingerprint, for `canhub admin acl add`, and exit
    #[argh(switch)]
    show_identity: bool,
    #[argh(subcommand)]
    command: Option<Command>,
}

#[derive(argh::FromArgs)]
#[argh(subcommand)]
enum Command {
    List(list::List),
    Show(settings::Show),
    Configure(settings::Configure),
    Dump(dump::Dump),
    Send(send::Send),
    Isotp(isotp::Isotp),
    Play(play::Play),
    #[cfg(feature = "full")]
    Watch(watch::Watch),
    Attach(attach::Attach),
    Socketcand(socketcand::Socketcand),
    Cannelloni(cannelloni::Cannelloni),
    Doip(doip::Doip),
}

/// What the options of `client` itself say.
struct Context {
    options: Options,
    /// With `--reliable` and `--no-echo` applied.
    open_options: OpenOptions,
}

impl Context {
    /// Connects and opens one channel, failing at once on a mistyped URL or bus. Later outages are ridden out.
    #[cfg_attr(not(feature = "full"), allow(dead_code, reason = "only `watch` opens a single bus"))]
    fn open(
        self,
        bus: BusRef,
        adjust: impl FnOnce(OpenOptions) -> OpenOptions,
    ) -> Result<(Session, ChannelId), Error> {
        let mut session = Session::new(self.options)?;
        let channel = session.open(bus, adjust(self.open_options))?;
        session.connect()?;
        session.await_open(channel, OPEN_LIMIT)?;
        Ok((session, channel))
    }
}

impl Client {
    pub(super) fn run(self) -> Outcome {
        if self.show_identity {
            return show_identity(self.state_dir.as_deref(), "client");
        }
        let mut options =
            self.connect.into_iter().fold(Options::new(), Options::url).label(self.name.unwrap_or_default());
        options = self.state_dir.into_iter().fold(options, Options::state_dir);
        options = self.hub_fingerprint.into_iter().fold(options, Options::hub_fingerprint);
        let context =
            Context { options, open_options: OpenOptions::new().reliable(self.reliable).echo(!self.no_echo) };
        match self
            .command
            .ok_or("no command was given; try `canhub client list` or `canhub client --help`")?
        {
            Command::List(command) => command.run(context),
            Command::Show(command) => command.run(context),
            Command::Configure(command) => command.run(context),
            Command::Dump(command) => command.run(context),
            Command::Send(command) => command.run(context),
            Command::Isotp(command) => command.run(context),
            Command::Doip(command) => command.run(context),
            Command::Play(command) => command.run(context),
            #[cfg(feature = "full")]
            Command::Watch(command) => command.run(context),
            Command::Attach(command) => command.run(context),
            Command::Socketcand(command) => command.run(context),
            Command::Cannelloni(command) => command.run(context),
        }
    }
}
