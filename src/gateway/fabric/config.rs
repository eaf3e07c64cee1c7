//! A `[[fabric]]` section.

use std::path::{Path, PathBuf};
use std::time::Duration;

use serde::Deserialize;

use super::link::{Link, Place};
use super::session::{Liveness, Rule, Settings};
use crate::gateway::io::listen;
use crate::gateway::{KeyError, Setup};

const DEFAULT_BAUD: u32 = 115_200;
const MAX_NAME_BYTES: usize = 64;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Config {
    name: Option<String>,
    device: Option<PathBuf>,
    baud: Option<u32>,
    connect: Option<PathBuf>,
    listen: Option<PathBuf>,
    node: String,
    peer: String,
    #[serde(default)]
    import: Vec<Rule>,
    #[serde(default)]
    export: Vec<Rule>,
    #[serde(default)]
    call_in: Vec<Rule>,
    #[serde(default)]
    call_out: Vec<Rule>,
    max_line: Option<u32>,
    hello_retry_ms: Option<u32>,
    ping_ms: Option<u32>,
    stale_ms: Option<u32>,
}

impl Config {
    pub(crate) fn name(&self) -> &str {
        self.name.as_ref().unwrap_or(&self.peer)
    }

    pub(crate) fn check(&self, folder: &Path) -> Result<(), KeyError> {
        self.place(folder)?;
        self.settings().map(drop)
    }

    pub(crate) fn start(&self, setup: &Setup) -> Result<Link, KeyError> {
        Link::start(self.place(setup.folder)?, self.settings()?, setup)
    }

    fn place(&self, folder: &Path) -> Result<Place, KeyError> {
        if self.baud.is_some() && self.device.is_none() {
            return Err(KeyError::new("baud", "only a `device` has a baud rate; remove it"));
        }
        match (&self.device, &self.connect, &self.listen) {
            (Some(device), None, None) => {
                let baud =
                    KeyError::unless_within("baud", self.baud.unwrap_or(DEFAULT_BAUD), 300..=100_000_000)?;
                Ok(Place::Device { path: folder.join(device), baud })
            }
            (None, Some(socket), None) => Ok(Place::Connect(folder.join(socket))),
            (None, None, Some(socket)) => {
                let path = folder.join(socket);
                listen::check_unix(&path, "listen")?;
                Ok(Place::Listen(path))
            }
            _ => Err(KeyError::new("device", "a link needs exactly one of `device`, `connect` and `listen`")),
        }
    }

    fn settings(&self) -> Result<Settings, KeyError> {
        for (key, name) in [("node", &*self.node), ("peer", &*self.peer), ("name", self.name())] {
            if !(1..=MAX_NAME_BYTES).contains(&name.len()) || name.contains(char::is_control) {
                return Err(KeyError::new(
                    key,
                    format_args!("must be 1 to {MAX_NAME_BYTES} bytes of printable text"),
                ));
            }
        }
        if self.node == self.peer {
            return Err(KeyError::new(
                "peer",
                "must differ from `node`, or the link could talk to its own echo",
            ));
        }
        Ok(Settings {
            name: self.name().to_owned(),
            node: self.node.clone(),
            peer: Some(self.peer.clone()),
            import: self.import.clone(),
            export: self.export.clone(),
            call_in: self.call_in.clone(),
            call_out: self.call_out.clone(),
            max_line: KeyError::unless_within("max_line", self.max_line.unwrap_or(4096), 512..=1 << 21)?
                as usize,
            liveness: Some(self.liveness()?),
        })
    }

    fn liveness(&self) -> Result<Liveness, KeyError> {
        let period = |key, given: Option<u32>, default| {
            KeyError::unless_within(key, given.unwrap_or(default), 10..=3_600_000)
                .map(|millis| Duration::from_millis(millis.into()))
        };
        let liveness = Liveness {
            hello_retry: period("hello_retry_ms", self.hello_retry_ms, 10_000)?,
            ping: period("ping_ms", self.ping_ms, 15_000)?,
            stale: period("stale_ms", self.stale_ms, 45_000)?,
        };
        if liveness.stale <= liveness.ping {
            let problem = format!("must be above `ping_ms`, which is {}", liveness.ping.as_millis());
            return Err(KeyError::new("stale_ms", problem));
        }
        Ok(liveness)
    }
}
