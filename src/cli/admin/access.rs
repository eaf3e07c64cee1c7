//! `canhub admin pins` and `acl`.

use std::error::Error;

use super::{Console, cell};
use crate::cli::Outcome;
use crate::client::{Fingerprint, InterfaceId, NameError};
use crate::hub::policy::{Access, WILDCARD};
use crate::wire::admin::{self, AclList, AclRevoke, AclSet, Forget, GrantEntry, PinAdd, PinEntry};
use crate::wire::{Text, check_agent_name, check_interface_name};

const LEVELS: [(&str, Access); 3] = [("none", Access::NONE), ("ro", Access::READ), ("rw", Access::FULL)];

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
    pub(super) fn run(self, console: &mut Console) -> Outcome {
        match self.command {
            None => {
                let pins: Vec<PinEntry> =
                    console.hub.table(|offset| admin::Pins { offset: offset.into(), reserved: [0; 2] })?;
                console.print(
                    ["agent", "fingerprint"],
                    pins.iter().map(|pin| [cell(&pin.agent), cell(&pin.fingerprint)]),
                )
            }
            Some(PinCommand::Add(AddPin { name, fingerprint })) => {
                let (agent, fingerprint) =
                    (Text::new(check_agent_name(&name)?), Text::new(&fingerprint.to_string()));
                let request = PinAdd { pin: PinEntry { agent, fingerprint, padding: [0; 3] } };
                console.change(
                    &request,
                    &format!("pinned {name}"),
                    "the hub holds as many pins as it can; delete some",
                )
            }
            Some(PinCommand::Delete(DeletePin { name })) => {
                let refused = format!("{name} is not pinned; `canhub admin pins` lists the names that are");
                console.change(
                    &Forget { agent: Text::new(check_agent_name(&name)?) },
                    &format!("forgot {name}"),
                    &refused,
                )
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
    client: String,
    /// AGENT/INTERFACE, where either may be '*'
    #[argh(positional, arg_name = "IFACE")]
    bus: String,
    /// none, ro or rw
    #[argh(positional, arg_name = "LEVEL", from_str_fn(level))]
    access: Access,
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

fn client(text: &str) -> Result<String, String> {
    match text.parse::<Fingerprint>() {
        _ if text == WILDCARD => Ok(text.to_owned()),
        parsed => parsed
            .map(|fingerprint| fingerprint.to_string())
            .map_err(|error| format!("{error}; '*' needs its quotes")),
    }
}

fn level(text: &str) -> Result<Access, String> {
    LEVELS
        .into_iter()
        .find(|(name, _)| *name == text)
        .map(|(_, access)| access)
        .ok_or_else(|| "give none, ro or rw".to_owned())
}

fn grant(
    console: &mut Console,
    client: &str,
    bus: &str,
    access: Access,
) -> Result<GrantEntry, Box<dyn Error>> {
    let bus = match bus.parse() {
        Ok(number) => console.resolve(InterfaceId(number).into())?.to_string(),
        Err(_) if bus == WILDCARD => "*/*".to_owned(),
        Err(_) => bus.to_owned(),
    };
    let (agent, interface) = bus.rsplit_once('/').ok_or(NameError::NoSeparator)?;
    Ok(GrantEntry {
        agent: Text::new(if agent == WILDCARD { agent } else { check_agent_name(agent)? }),
        interface: Text::new(if interface == WILDCARD {
            interface
        } else {
            check_interface_name(interface)?
        }),
        fingerprint: Text::new(client),
        can_read: access.read.into(),
        can_write: access.write.into(),
        padding: 0,
    })
}

fn level_name(read: bool, write: bool) -> &'static str {
    // Only another program can store write without read.
    LEVELS.into_iter().find(|(_, access)| *access == Access { read, write }).map_or("wo", |(name, _)| name)
}

impl Acl {
    pub(super) fn run(self, console: &mut Console) -> Outcome {
        match self.command {
            None => {
                let grants: Vec<GrantEntry> =
                    console.hub.table(|offset| AclList { offset: offset.into(), reserved: [0; 2] })?;
                let rows = grants.iter().map(|grant| {
                    let level = level_name(grant.can_read != 0, grant.can_write != 0);
                    [
                        format!("{}/{}", grant.agent, grant.interface).into(),
                        level.into(),
                        cell(&grant.fingerprint),
                    ]
                });
                console.print(["interface", "perm", "client"], rows)
            }
            Some(AclCommand::Add(AddGrant { client, bus, access })) => {
                let request = AclSet { grant: grant(console, &client, &bus, access)? };
                let done = format!("granted {} on {bus} to {client}", level_name(access.read, access.write));
                console.change(&request, &done, "the hub holds as many grants as it can; delete some")
            }
            Some(AclCommand::Delete(DeleteGrant { client: given, bus })) => {
                let client = client(&given).unwrap_or(given);
                let request = AclRevoke { grant: grant(console, &client, &bus, Access::NONE)? };
                let refused = format!("{client} has no such grant on {bus}; `canhub admin acl` lists them");
                console.change(&request, &format!("revoked the grant on {bus} to {client}"), &refused)
            }
        }
    }
}
