//! The `[hpfeeds]` section.

use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use super::broker::{Broker, Policy};
use super::server::Server;
use super::users::{self, Users, Watcher};
use crate::base::text_file;
use crate::gateway::io::listen;
use crate::gateway::{KeyError, Setup};
use crate::net::trust::pem;

#[derive(serde::Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Config {
    listen: String,
    auth: PathBuf,
    cert: Option<PathBuf>,
    key: Option<PathBuf>,
    name: Option<String>,
    max_clients: Option<u32>,
    backlog_mib: Option<u32>,
    login_ms: Option<u32>,
}

impl Config {
    pub(crate) fn check(&self, folder: &Path) -> Result<(), KeyError> {
        self.address()?;
        self.users(folder)?;
        self.tls(folder)?;
        self.policy().map(drop)
    }

    pub(crate) fn start(&self, setup: &Setup) -> Result<Server, KeyError> {
        let (wanted, (users, text)) = (self.address()?, self.users(setup.folder)?);
        let watcher = Watcher::start(setup.folder.join(&self.auth), text)
            .map_err(|error| KeyError::new("auth", format_args!("cannot watch the file: {error}")))?;
        let (listener, address) = listen::tcp(wanted, &setup.poller)?;
        let listener = listener.with_tls(self.tls(setup.folder)?);
        log::info!("hpfeeds: listening on {address}");
        Ok(Server::new(Broker::new(self.policy()?, users, setup.bus.port()), listener, watcher, setup))
    }

    fn address(&self) -> Result<SocketAddr, KeyError> {
        listen::address(&self.listen, "127.0.0.1:10000")
    }

    /// The users, and the text that they came from.
    fn users(&self, folder: &Path) -> Result<(Users, String), KeyError> {
        let path = folder.join(&self.auth);
        let read = text_file::read(&path).and_then(|text| Ok((users::parse(&path, &text)?, text)));
        read.map_err(|problem| KeyError::new("auth", problem))
    }

    fn tls(&self, folder: &Path) -> Result<Option<Arc<rustls::ServerConfig>>, KeyError> {
        match (&self.cert, &self.key) {
            (Some(cert), Some(key)) => {
                let chain = pem::certificates(&folder.join(cert))
                    .map_err(|problem| KeyError::new("cert", problem))?;
                pem::server_config(chain, &folder.join(key))
                    .map(Some)
                    .map_err(|problem| KeyError::new("key", problem))
            }
            (Some(_), None) => Err(KeyError::new("cert", "TLS needs `key` as well")),
            (None, Some(_)) => Err(KeyError::new("key", "TLS needs `cert` as well")),
            (None, None) => Ok(None),
        }
    }

    fn policy(&self) -> Result<Policy, KeyError> {
        let name = self.name.clone().unwrap_or_else(|| "canhub".to_owned());
        if name.len() > usize::from(u8::MAX) {
            return Err(KeyError::new("name", "must be 255 bytes at most"));
        }
        let login_ms = KeyError::unless_within("login_ms", self.login_ms.unwrap_or(10_000), 10..=3_600_000)?;
        Ok(Policy {
            name,
            max_clients: KeyError::unless_within("max_clients", self.max_clients.unwrap_or(512), 1..=100_000)?
                as usize,
            backlog_bytes: (KeyError::unless_within("backlog_mib", self.backlog_mib.unwrap_or(50), 2..=1000)?
                as usize)
                << 20,
            login_time: Duration::from_millis(login_ms.into()),
        })
    }
}
