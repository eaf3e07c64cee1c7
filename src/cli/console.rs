//! `canhub console`.

use std::error::Error;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};

use serde_json::json;

use super::options::{listen_address, show_identity};
use super::table::print_table;
use super::{Outcome, print};
use crate::base::{Stop, ThreadGroup, service};
use crate::can::dbc::{Encoding, LoadOptions};
use crate::client::{Endpoint, Fingerprint, Options};
use crate::console::{
    self, Audit, AuditEntry, Certificate, Databases, DbcFile, Exposure, Role, Settings, UserFile,
};
use crate::net::places;

/// Serve a console to browsers: watch, plot and send, and on the hub's own socket administer.
#[derive(argh::FromArgs)]
#[argh(
    subcommand,
    name = "console",
    example = "{command_name} --dbc 'truck42/*=truck.dbc'\n{command_name} users add ann write",
    note = "The first line of its output is a link that signs you in with every role, until the console stops.
It is an ordinary client, so nobody can do more through it than the hub grants it."
)]
pub(super) struct Console {
    /// the hub (default: $CANHUB_URL, then the local socket)
    #[argh(option, arg_name = "URL")]
    connect: Option<Endpoint>,
    /// where the identity, the users and the audit log are (default: /var/lib/can-hub, or ~/.local/state/can-hub)
    #[argh(option, arg_name = "DIR")]
    state_dir: Option<PathBuf>,
    /// accept only the hub with this fingerprint, instead of trusting the first that answers
    #[argh(option, arg_name = "FP")]
    hub_fingerprint: Option<Fingerprint>,
    /// serve on [IP:]PORT; a bare port is on loopback (default: 7280)
    #[argh(
        option,
        arg_name = "ADDR",
        default = "([127, 0, 0, 1], 7280).into()",
        from_str_fn(listen_address)
    )]
    listen: SocketAddr,
    /// serve https:// with this PEM certificate chain, under the names in it
    #[argh(option, arg_name = "FILE")]
    cert: Option<PathBuf>,
    /// the PEM key of --cert
    #[argh(option, arg_name = "FILE")]
    key: Option<PathBuf>,
    /// a proxy does TLS, and browsers open https://NAME
    #[argh(option, arg_name = "NAME", from_str_fn(proxy_name))]
    behind_proxy: Option<String>,
    /// decode signals with this DBC file; IFACE=FILE is for those buses alone, where '*' is any name; it repeats
    #[argh(option, arg_name = "FILE")]
    dbc: Vec<DbcFile>,
    /// the encoding of DBC files that are neither UTF-8 nor Windows-1252, such as gbk
    #[argh(option, arg_name = "NAME")]
    dbc_encoding: Option<Encoding>,
    /// take every extended id as J1939's, whatever the DBC files declare
    #[argh(switch)]
    j1939: bool,
    /// print the console's fingerprint, for `canhub admin acl add`, and exit
    #[argh(switch)]
    show_identity: bool,
    #[argh(subcommand)]
    users: Option<Users>,
}

fn proxy_name(text: &str) -> Result<String, String> {
    let name = text.strip_prefix("https://").unwrap_or(text).trim_end_matches('/');
    match !name.is_empty()
        && name.chars().all(|letter| letter.is_ascii_alphanumeric() || ".-:[]".contains(letter))
    {
        true => Ok(name.to_owned()),
        false => {
            Err("give the name that browsers open, as in can.example.com or can.example.com:8443".to_owned())
        }
    }
}

impl Console {
    pub(super) fn run(self) -> Outcome {
        if let Some(users) = self.users {
            return users.run(self.state_dir.as_deref());
        }
        if self.show_identity {
            return show_identity(self.state_dir.as_deref(), "client");
        }
        let certificate = match (&self.cert, &self.key) {
            (Some(cert), Some(key)) => Some(Certificate::load(cert, key)?),
            (None, None) => None,
            _ => return Err("--cert and --key go together; give both".into()),
        };
        let state_dir = places::state_dir(self.state_dir.as_deref())?;
        let dbc_options = LoadOptions::new().encoding(self.dbc_encoding).j1939(self.j1939);
        let settings = Settings {
            hub: Endpoint::given_or_from_environment(self.connect.as_slice())?.pop(),
            client: self
                .hub_fingerprint
                .into_iter()
                .fold(Options::new().state_dir(&state_dir), Options::hub_fingerprint),
            state_dir,
            listen: self.listen,
            exposure: Exposure { certificate, proxy: self.behind_proxy },
            databases: Databases::load(dbc_options, self.dbc)?,
        };
        serve(settings, &Stop::on_signals()?)
    }
}

/// Prints the link, and runs until `stop`.
pub(super) fn serve(settings: Settings, stop: &Stop) -> Outcome {
    let threads = ThreadGroup::new(stop.clone());
    let console = console::Console::start(settings, &threads, stop)?;
    print(&console.link)?;
    service::ready();
    console.run(stop)?;
    Ok(threads.outcome()?)
}

/// List the console's users, or change them. A running console follows at once; give its --state-dir.
#[derive(argh::FromArgs)]
#[argh(subcommand, name = "users", example = "{command_name} add ann write")]
struct Users {
    #[argh(subcommand)]
    command: Option<UserCommand>,
}

#[derive(argh::FromArgs)]
#[argh(subcommand)]
enum UserCommand {
    Add(AddUser),
    Delete(DeleteUser),
}

/// Add a user, and print their token. Only its hash is stored, so it cannot be shown again.
#[derive(argh::FromArgs)]
#[argh(subcommand, name = "add", example = "{command_name} ann write")]
struct AddUser {
    /// as the audit log will show it
    #[argh(positional, arg_name = "NAME")]
    name: String,
    /// view, write (may also send) or admin (may also administer)
    #[argh(positional, arg_name = "ROLE")]
    role: Role,
}

/// Delete a user, which ends their sessions.
#[derive(argh::FromArgs)]
#[argh(subcommand, name = "delete", example = "{command_name} ann")]
struct DeleteUser {
    /// as the list shows it
    #[argh(positional, arg_name = "NAME")]
    name: String,
}

impl Users {
    fn run(self, state_dir: Option<&Path>) -> Outcome {
        let folder = places::state_dir(state_dir)?;
        let file = UserFile::in_folder(&folder);
        let Some(command) = self.command else {
            let rows = file.read()?.into_iter().map(|(name, user)| [name.into(), user.role.name().into()]);
            return print_table(["name", "role"], rows, false);
        };
        let (action, details) = match &command {
            UserCommand::Add(AddUser { name, role }) => ("users add", json!({"name": name, "role": role})),
            UserCommand::Delete(DeleteUser { name }) => ("users delete", json!({"name": name})),
        };
        let user = format!("uid {}", nix::unistd::getuid());
        let entry = AuditEntry { user: &user, from: None, action, details: &details };
        let line = Audit::open(&folder)?.around(&entry, || -> Result<String, Box<dyn Error>> {
            Ok(match command {
                UserCommand::Add(AddUser { name, role }) => file.add(&name, role)?,
                UserCommand::Delete(DeleteUser { name }) => {
                    file.delete(&name).map(|()| format!("deleted {name}"))?
                }
            })
        })?;
        print(&line)
    }
}
