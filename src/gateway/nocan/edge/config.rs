//! A `[[nocan]]` section.

use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::time::Duration;

use super::Network;
use super::power::Switch;
use super::sockets::Sockets;
use super::store::{self, Store};
use super::topics::Topics;
use crate::base::Throttle;
use crate::client::OpenOptions;
use crate::gateway::bus::Topic;
use crate::gateway::device;
use crate::gateway::io::listen;
use crate::gateway::nocan::manager::{self, Manager};
use crate::gateway::nocan::server::{self, MAX_TOKEN_BYTES, Server};
use crate::gateway::{KeyError, Secret, Setup};

const DEFAULT_ADDRESS: &str = "127.0.0.1:4242";

#[derive(serde::Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Config {
    name: String,
    bus: String,
    listen: Option<String>,
    token: Option<Secret>,
    token_file: Option<PathBuf>,
    #[serde(default)]
    writable: bool,
    state_file: Option<PathBuf>,
    ping_ms: Option<u32>,
    power_command: Option<Vec<String>>,
}

impl Config {
    pub(crate) fn bus(&self) -> &str {
        &self.bus
    }

    pub(crate) fn name(&self) -> &str {
        &self.name
    }

    pub(crate) fn check(&self, folder: &Path) -> Result<(), KeyError> {
        device::check_network(&self.name, &self.bus)?;
        self.address()?;
        self.token(folder)?;
        self.settings()?;
        if let Some(file) = &self.state_file {
            store::load(&folder.join(file)).map_err(|problem| KeyError::new("state_file", problem))?;
        }
        self.switch(folder).map(drop)
    }

    pub(crate) fn start(&self, setup: &Setup) -> Result<Network, KeyError> {
        let (label, wanted) = (format!("nocan {}", self.name), self.address()?);
        let (listener, address) = listen::tcp(wanted, &setup.poller)?;
        let (store, book) =
            Store::open(self.state_path(setup)?).map_err(|problem| KeyError::new("state_file", problem))?;
        let (manager, switch) = (Manager::new(self.settings()?, book), self.switch(setup.folder)?);
        let settings = server::Settings {
            token: self.token(setup.folder)?.expose().to_owned(),
            started_at: jiff::Timestamp::now().to_string(),
            can_switch_power: switch.is_some(),
        };
        let options = OpenOptions::new().write(true).echo(true).reliable(true);
        let bus = setup.remote_bus(&label, device::parse_bus(&self.bus)?, options)?;
        log::info!("{label}: listening on {address}");
        if !address.ip().is_loopback() {
            log::warn!(
                "{label}: the event protocol is not encrypted, so whoever sees its traffic learns the token"
            );
        }
        Ok(Network {
            topics: Topics::new(setup.bus.port(), &self.name, &manager),
            server: Server::new(manager, settings, setup.now),
            sockets: Sockets::new(listener, setup.poller.clone()),
            bus,
            store,
            addresses: Default::default(),
            switch,
            last_turn: setup.now,
            warnings: Throttle::default(),
        })
    }

    fn address(&self) -> Result<SocketAddr, KeyError> {
        listen::address(self.listen.as_deref().unwrap_or(DEFAULT_ADDRESS), DEFAULT_ADDRESS)
    }

    fn token(&self, folder: &Path) -> Result<Secret, KeyError> {
        let token = Secret::from_either(
            ("token", self.token.as_ref()),
            ("token_file", self.token_file.as_deref()),
            folder,
        )?;
        let problem =
            format!("give `token` or `token_file`, with 1 to {MAX_TOKEN_BYTES} bytes; there is no default");
        token
            .filter(|token| (1..=MAX_TOKEN_BYTES).contains(&token.expose().len()))
            .ok_or(KeyError::new("token", problem))
    }

    fn settings(&self) -> Result<manager::Settings, KeyError> {
        let ping_ms = match self.ping_ms.unwrap_or(5000) {
            0 => None,
            millis => Some(KeyError::unless_within("ping_ms", millis, 100..=3_600_000)?),
        };
        let ping_interval = ping_ms.map(|millis| Duration::from_millis(millis.into()));
        Ok(manager::Settings { writable: self.writable, ping_interval })
    }

    fn switch(&self, folder: &Path) -> Result<Option<Switch>, KeyError> {
        let empty = || KeyError::new("power_command", "must name a program, as in [\"./relay\", \"2\"]");
        self.power_command.as_ref().map(|command| Switch::new(command, folder).ok_or_else(empty)).transpose()
    }

    fn state_path(&self, setup: &Setup) -> Result<PathBuf, KeyError> {
        match &self.state_file {
            Some(file) => Ok(setup.folder.join(file)),
            // Written as a topic's token, no name can leave the folder.
            None => Ok(setup.state_dir()?.join(format!("nocan-{}.json", Topic::new([&self.name]).as_str()))),
        }
    }
}
