//! `canhub admin pins` and `acl`.

use std::error::Error;

use super::Shell;
use crate::cli::Outcome;
use crate::client::admin::{BusPattern, Grantee, Level};
use crate::client::{Fingerprint, InterfaceId};

/// List which key each agent's name belongs to, or change that.
#[derive(argh::FromArgs)]
#[argh(subcommand, name = "pins", example = "{command_name} delete truck42")]
pub(super) struct Pins {
    #[argh(subcommand)]
    command: Option<PinCommand>,
}

#[derive(argh::FromArgs)]
#[argh(subcommand)]
enum PinCommand {
    Add(AddPin),
    Delete(DeletePin),
}

/// Give a name to a key. An agent that holds the name with another key is disconnected.
#[derive(argh::FromArgs)]
#[argh(
    subcommand,
    name = "add",
    example = "{command_name} truck42 $(ssh truck42 canhub agent --show-identity)"
)]
struct AddPin {
    /// the agent
    #[argh(positional, arg_name = "NAME")]
    name: String,
    /// what `canhub agent --show-identity` prints there
    #[argh(positional, arg_name = "FP")]
    fingerprint: Fingerprint,
}

/// Forget a name's key.
#[derive(argh::FromArgs)]
#[argh(subcommand, name = "delete", example = "{command_name} truck42")]
struct DeletePin {
    /// the agent
    #[argh(positional, arg_name = "NAME")]
    name: String,
}

impl Pins {
    pub(super) fn run(self, shell: &mut Shell) -> Outcome {
        match self.command {
            None => {
                let pins = shell.hub.pins()?.into_iter();
                shell.print(
                    ["agent", "fingerprint"],
                    pins.map(|pin| [pin.agent.into(), pin.fingerprint.into()]),
                )
            }
            Some(PinCommand::Add(AddPin { name, fingerprint })) => {
                shell.hub.pin(&name, fingerprint)?;
                shell.confirm(&format!("pinned {name}"))
            }
            Some(PinCommand::Delete(DeletePin { name })) => {
                shell.hub.unpin(&name)?;
                shell.confirm(&format!("forgot {name}"))
            }
        }
    }
}

/// List what clients may do with each bus, or change that.
#[derive(argh::FromArgs)]
#[argh(
    subcommand,
    name = "acl",
    example = "{command_name} add '*' 'truck42/*' none",
    note = "A grant that names the client beats any for '*'; after that, the one that names more of the bus wins.
With no grant, a client may read and not write. Clients on tcp:// and unix:// may always do both."
)]
pub(super) struct Acl {
    #[argh(subcommand)]
    command: Option<AclCommand>,
}

#[derive(argh::FromArgs)]
#[argh(subcommand)]
enum AclCommand {
    Add(AddGrant),
    Delete(DeleteGrant),
}

/// Add or replace a grant. It applies at once to open channels too.
#[derive(argh::FromArgs)]
#[argh(subcommand, name = "add", example = "{command_name} $(canhub client --show-identity) truck42/can0 rw")]
struct AddGrant {
    /// what `canhub client --show-identity` prints, or '*'
    #[argh(positional, arg_name = "FP", from_str_fn(client))]
    client: Grantee,
    /// AGENT/INTERFACE, where either may be '*'
    #[argh(positional, arg_name = "IFACE")]
    bus: String,
    /// none, ro, rw, or rwa, which also allows `client configure`
    #[argh(positional, arg_name = "LEVEL")]
    level: Level,
}

/// Remove a grant.
#[derive(argh::FromArgs)]
#[argh(subcommand, name = "delete", example = "{command_name} '*' truck42/can0")]
struct DeleteGrant {
    /// as the list shows it
    #[argh(positional, arg_name = "FP")]
    client: String,
    /// as the list shows it
    #[argh(positional, arg_name = "IFACE")]
    bus: String,
}

fn client(text: &str) -> Result<Grantee, String> {
    text.parse().map_err(|error| format!("{error}; '*' needs its quotes"))
}

/// `bus` is a pattern, or the number of a bus.
fn pattern(shell: &mut Shell, bus: &str) -> Result<BusPattern, Box<dyn Error>> {
    Ok(match bus.parse() {
        Ok(number) => shell.hub.resolve(InterfaceId(number).into())?.into(),
        Err(_) => bus.parse()?,
    })
}

impl Acl {
    pub(super) fn run(self, shell: &mut Shell) -> Outcome {
        match self.command {
            None => {
                let rows = shell.hub.grants()?.into_iter().map(|grant| {
                    [grant.buses.to_string(), grant.level.to_string(), grant.client.to_string()]
                        .map(Into::into)
                });
                shell.print(["interface", "perm", "client"], rows)
            }
            Some(AclCommand::Add(AddGrant { client, bus, level })) => {
                let buses = pattern(shell, &bus)?;
                shell.hub.grant(&client, &buses, level)?;
                shell.confirm(&format!("granted {level} on {bus} to {client}"))
            }
            Some(AclCommand::Delete(DeleteGrant { client, bus })) => {
                let (client, buses) =
                    (client.parse().unwrap_or(Grantee::Other(client)), pattern(shell, &bus)?);
                shell.hub.revoke(&client, &buses)?;
                shell.confirm(&format!("revoked the grant on {bus} to {client}"))
            }
        }
    }
}
