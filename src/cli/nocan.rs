//! `canhub nocan`.

use std::error::Error;
use std::io::Write;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use argh::FromArgs;
use indicatif::{ProgressBar, ProgressStyle};

use crate::base::{Printable, Stop};
use crate::cli::{Outcome, print};
use crate::gateway::Secret;
use crate::gateway::nocan::{Client, ClientError, Image, NodeId};

const TOKEN_VARIABLE: &str = "CANHUB_NOCAN_TOKEN";
const DEFAULT_PORT: u16 = 4242;
/// How soon `read --follow` notices a signal.
const STOP_CHECK: Duration = Duration::from_millis(100);

/// Inspect and program a NoCAN network through its event server.
#[derive(FromArgs)]
#[argh(
    subcommand,
    name = "nocan",
    example = "{command_name} --server 127.0.0.1:4242 --token-file token.txt nodes"
)]
pub(super) struct Nocan {
    /// the event server, as HOST[:PORT] (default: 127.0.0.1:4242)
    #[argh(option, arg_name = "ADDR", default = "\"127.0.0.1\".to_owned()")]
    server: String,
    /// the server's token, which other users of this machine can then see (default: $CANHUB_NOCAN_TOKEN)
    #[argh(option, arg_name = "TEXT")]
    token: Option<String>,
    /// a file that holds the token
    #[argh(option, arg_name = "FILE")]
    token_file: Option<PathBuf>,
    #[argh(subcommand)]
    command: Command,
}

#[derive(FromArgs)]
#[argh(subcommand)]
enum Command {
    Nodes(Nodes),
    Channels(Channels),
    Read(Read),
    Publish(Publish),
    Reboot(Reboot),
    Power(Power),
    Upload(Upload),
    Download(Download),
}

/// List the connected nodes.
#[derive(FromArgs)]
#[argh(subcommand, name = "nodes", example = "{command_name}")]
struct Nodes {}

/// List the channels with their latest values.
#[derive(FromArgs)]
#[argh(subcommand, name = "channels", example = "{command_name}")]
struct Channels {}

/// Print a channel's latest value.
#[derive(FromArgs)]
#[argh(subcommand, name = "read", example = "{command_name} --follow node1/temperature")]
struct Read {
    /// go on printing each new value until interrupted
    #[argh(switch, short = 'f')]
    follow: bool,
    /// print values in hex
    #[argh(switch)]
    hex: bool,
    /// the channel's name
    #[argh(positional, arg_name = "CHANNEL")]
    channel: String,
}

/// Publish a value on a channel.
#[derive(FromArgs)]
#[argh(subcommand, name = "publish", example = "{command_name} node1/led on\n{command_name} -- setpoint -5")]
struct Publish {
    /// the value is written in hex
    #[argh(switch)]
    hex: bool,
    /// the channel's name
    #[argh(positional, arg_name = "CHANNEL")]
    channel: String,
    /// up to 64 bytes; put -- first if it begins with a minus
    #[argh(positional, arg_name = "VALUE")]
    value: String,
}

/// Restart a node.
#[derive(FromArgs)]
#[argh(subcommand, name = "reboot", example = "{command_name} 1")]
struct Reboot {
    /// even if the node is not connected, or a failed upload has left it half written
    #[argh(switch)]
    force: bool,
    /// the node's id
    #[argh(positional, arg_name = "NODE", from_str_fn(parse_node))]
    node: NodeId,
}

/// Switch the bus's power, or print whether it is on.
#[derive(FromArgs)]
#[argh(subcommand, name = "power", example = "{command_name} off")]
struct Power {
    /// on or off
    #[argh(positional, arg_name = "STATE", from_str_fn(parse_power))]
    state: Option<bool>,
}

/// Replace a node's firmware, and start it.
#[derive(FromArgs)]
#[argh(subcommand, name = "upload", example = "{command_name} 1 blink.hex")]
struct Upload {
    /// the node's id
    #[argh(positional, arg_name = "NODE", from_str_fn(parse_node))]
    node: NodeId,
    /// an Intel HEX file, linked at 0x2000
    #[argh(positional, arg_name = "FILE")]
    file: PathBuf,
}

/// Save a node's firmware. The node restarts.
#[derive(FromArgs)]
#[argh(subcommand, name = "download", example = "{command_name} --limit 16384 1 backup.hex")]
struct Download {
    /// read only this many bytes (default: all 253952)
    #[argh(option, arg_name = "BYTES")]
    limit: Option<std::num::NonZeroU32>,
    /// the node's id
    #[argh(positional, arg_name = "NODE", from_str_fn(parse_node))]
    node: NodeId,
    /// the Intel HEX file to write; an old one is replaced only on success
    #[argh(positional, arg_name = "FILE")]
    file: PathBuf,
}

fn parse_power(text: &str) -> Result<bool, String> {
    match text {
        "on" => Ok(true),
        "off" => Ok(false),
        _ => Err("power is `on` or `off`".to_owned()),
    }
}

fn parse_node(text: &str) -> Result<NodeId, String> {
    text.parse()
        .ok()
        .and_then(NodeId::new)
        .ok_or_else(|| "a node's id is 1 to 127; `nodes` lists them".to_owned())
}

impl Nocan {
    pub(super) fn run(self) -> Outcome {
        match &self.command {
            Command::Nodes(_) => self.nodes(),
            Command::Channels(_) => self.channels(),
            Command::Read(read) => self.read(read),
            Command::Publish(Publish { hex, channel, value }) => {
                let value = if *hex { hex::decode(value) } else { Ok(value.clone().into_bytes()) };
                let value = value.map_err(|_| "with --hex, the value is pairs of hex digits, as in 01ff")?;
                Ok(self
                    .connect()?
                    .publish(channel, &value)
                    .map_err(failed(format!("publish on {channel}")))?)
            }
            Command::Reboot(Reboot { force, node }) => {
                Ok(self.connect()?.reboot(*node, *force).map_err(failed(format!("reboot node {node}")))?)
            }
            Command::Power(Power { state }) => self.power(*state),
            Command::Upload(upload) => self.upload(upload),
            Command::Download(download) => self.download(download),
        }
    }

    fn token(&self) -> Result<String, String> {
        let file = ("--token-file", self.token_file.as_deref());
        let from_file =
            Secret::from_either(("--token", None), file, Path::new("")).map_err(|error| error.problem)?;
        match (from_file, &self.token) {
            (Some(_), Some(_)) => Err("give --token or --token-file, not both".to_owned()),
            (Some(secret), None) => Ok(secret.expose().to_owned()),
            (None, Some(token)) => Ok(token.clone()),
            (None, None) => std::env::var(TOKEN_VARIABLE).map_err(|_| {
                format!("the server needs its token; give --token-file, --token or {TOKEN_VARIABLE}")
            }),
        }
    }

    fn connect(&self) -> Result<Client, String> {
        let (server, token) = (self.server.as_str(), self.token()?);
        let has_port = server.contains(':') && !server.ends_with(']');
        let server = if has_port { server.to_owned() } else { format!("{server}:{DEFAULT_PORT}") };
        Client::connect(&server, &token).map_err(failed(format!("connect to {server}")))
    }

    fn nodes(&self) -> Outcome {
        let nodes = self.connect()?.nodes().map_err(failed("list the nodes".to_owned()))?;
        print(&format!("{:<4} {:<13} {:<24} last-seen", "id", "state", "udid"))?;
        nodes.iter().try_for_each(|node| {
            let seen = jiff::Timestamp::try_from(node.last_seen)?;
            print(&format!("{:<4} {:<13} {:<24} {seen:.3}", node.id, node.state, node.udid))
        })
    }

    fn channels(&self) -> Outcome {
        let channels = self.connect()?.channels().map_err(failed("list the channels".to_owned()))?;
        let width = channels.iter().map(|channel| channel.name.len()).fold("name".len(), usize::max);
        print(&format!("{:<5} {:<width$}  value", "id", "name"))?;
        channels.iter().try_for_each(|channel| {
            let value = if channel.value.is_empty() { "-".to_owned() } else { show(&channel.value) };
            print(&format!("{:<5} {:<width$}  {value}", channel.id(), show(channel.name.as_bytes())))
        })
    }

    fn read(&self, Read { follow, hex, channel }: &Read) -> Outcome {
        let failed = failed(format!("read {channel}"));
        let print_value = |value: &[u8]| print(&if *hex { hex::encode(value) } else { show(value) });
        // Watching begins first, so that no value falls between the two.
        let watching = if *follow {
            Some((self.connect()?.watch().map_err(&failed)?, Stop::on_signals()?))
        } else {
            None
        };
        print_value(&self.connect()?.read(channel).map_err(&failed)?.value)?;
        let Some((mut watcher, stop)) = watching else { return Ok(()) };
        while !stop.is_raised() {
            if let Some(update) =
                watcher.receive(STOP_CHECK).map_err(&failed)?.filter(|it| it.name == *channel)
            {
                print_value(&update.value)?;
            }
        }
        Ok(())
    }

    fn power(&self, state: Option<bool>) -> Outcome {
        let mut client = self.connect()?;
        let Some(on) = state else {
            let is_on = client.is_powered().map_err(failed("read the power status".to_owned()))?;
            return print(if is_on { "on" } else { "off" });
        };
        match client.set_power(on) {
            Err(ClientError::Failed) => Err(
                "cannot switch the power; a gateway needs a `power_command` that succeeds, and logs why not"
                    .into(),
            ),
            outcome => Ok(outcome.map_err(failed("switch the power".to_owned()))?),
        }
    }

    fn upload(&self, Upload { node, file }: &Upload) -> Outcome {
        let image = Image::read(file)?;
        let mut client = self.connect()?;
        client.upload(*node, &image, progress_bar()?).map_err(failed(format!("upload to node {node}")))?;
        print(&format!("uploaded {} to node {node}", summary(&image)))
    }

    fn download(&self, Download { limit, node, file }: &Download) -> Outcome {
        let cannot_write = |error| format!("cannot write {}: {error}", file.display());
        // Found out now, a bad path costs the node no restart.
        if file.metadata().is_ok_and(|old| !old.is_file()) {
            return Err(format!("{} is not a plain file; name the file to write", file.display()).into());
        }
        let mut draft = tempfile::Builder::new();
        let draft = draft.permissions(PermissionsExt::from_mode(0o666));
        let folder = file.parent().unwrap_or(Path::new(""));
        draft.tempfile_in(folder).map_err(cannot_write)?;

        let image = self.connect()?.download(*node, limit.map(u32::from), progress_bar()?);
        let image = image.map_err(failed(format!("download from node {node}")))?;
        let mut draft = draft.tempfile_in(folder).map_err(cannot_write)?;
        draft
            .write_all(image.to_intel_hex().as_bytes())
            .and_then(|()| draft.as_file().sync_all())
            .map_err(cannot_write)?;
        draft.persist(file).map_err(|error| cannot_write(error.error))?;
        print(&format!("downloaded {} from node {node}", summary(&image)))
    }
}

fn failed(action: String) -> impl Fn(ClientError) -> String {
    move |error| format!("cannot {action}: {error}")
}

/// Text as it is, with escapes for what is not text.
fn show(bytes: &[u8]) -> String {
    bytes
        .utf8_chunks()
        .map(|chunk| format!("{}{}", Printable(chunk.valid()), chunk.invalid().escape_ascii()))
        .collect()
}

fn summary(image: &Image) -> String {
    format!("{} bytes (CRC-32 {:08x})", image.size(), crc32fast::hash(&image.to_bytes()))
}

/// It shows only where standard error is a terminal, and is cleared when it is dropped.
fn progress_bar() -> Result<impl FnMut(u32, u32), Box<dyn Error>> {
    let bar = ProgressBar::no_length()
        .with_style(ProgressStyle::with_template("{wide_bar} {bytes}/{total_bytes} {eta}")?);
    Ok(move |done: u32, total: u32| {
        bar.set_length(total.into());
        bar.set_position(done.into());
    })
}
