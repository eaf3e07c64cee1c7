//! The configuration file: reading it, checking it, and saying where it is wrong.

use std::path::{Path, PathBuf};

use serde::Deserialize;
use toml::Spanned;
use toml::de::{DeTable, DeValue};

use super::counters::Source;
use super::{Edge, KeyError, Setup, can, fabric, hpfeeds, liquidcan, mqtt, nocan, secret};
use crate::base::text_file;
use crate::client::{Endpoint, Options};
use crate::net::Address;

/// `FILE:LINE: KEY: PROBLEM`. It quotes no value, since any might be a secret.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub(crate) struct ConfigError(String);

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct File {
    connect: Option<Urls>,
    hub_fingerprint: Option<String>,
    http: Option<String>,
    state_dir: Option<PathBuf>,
    socket: Option<fabric::SocketConfig>,
    #[serde(default)]
    can: Vec<can::Config>,
    #[serde(default)]
    liquidcan: Vec<liquidcan::Config>,
    #[serde(default)]
    nocan: Vec<nocan::Config>,
    #[serde(default)]
    fabric: Vec<fabric::Config>,
    hpfeeds: Option<hpfeeds::Config>,
    mqtt: Option<mqtt::Config>,
}

#[derive(Deserialize)]
#[serde(untagged, expecting = "expected a URL in quotes, or a list of them")]
enum Urls {
    One(String),
    Several(Vec<String>),
}

/// The part of the file that describes one edge.
trait EdgeConfig {
    fn name(&self) -> Option<String>;
    fn check(&self, folder: &Path) -> Result<(), KeyError>;
    fn start(&self, setup: &Setup) -> Result<Box<dyn Edge>, KeyError>;
}

macro_rules! edge_config {
    ($($config:ty => $name:expr),* $(,)?) => {$(
        impl EdgeConfig for $config {
            fn name(&self) -> Option<String> {
                let name: fn(&Self) -> Option<String> = $name;
                name(self)
            }

            fn check(&self, folder: &Path) -> Result<(), KeyError> {
                <$config>::check(self, folder)
            }

            fn start(&self, setup: &Setup) -> Result<Box<dyn Edge>, KeyError> {
                Ok(Box::new(<$config>::start(self, setup)?))
            }
        }
    )*};
}

edge_config! {
    can::Config => |bus| Some(bus.name().to_owned()),
    liquidcan::Config => |network| Some(network.name().to_owned()),
    nocan::Config => |network| Some(network.name().to_owned()),
    fabric::Config => |link| Some(link.name().to_owned()),
    fabric::SocketConfig => |_| None,
    hpfeeds::Config => |_| None,
    mqtt::Config => |_| None,
}

/// A file that has passed every check.
pub(crate) struct Config {
    path: PathBuf,
    text: String,
    file: File,
}

impl Config {
    pub(crate) fn load(path: &Path) -> Result<Self, ConfigError> {
        Self::parse(path, text_file::read(path).map_err(ConfigError)?)
    }

    pub(super) fn parse(path: &Path, text: String) -> Result<Self, ConfigError> {
        let file = toml::from_str(&text).map_err(|error| {
            let offset = error.span().map_or(0, |span| span.start);
            let (key, mut problem) = (key_at(&text, offset), secret::without_value(error.message()));
            if problem == "expected a list" && !key.contains('.') {
                problem += &format!("; write [[{key}]], since there may be several");
            }
            problem += text_file::hint(&text, text_file::line_at(&text, offset));
            located(path, &text, offset, &key, &problem)
        })?;
        let config = Self { path: path.to_owned(), text, file };
        config.check().map(|()| config)
    }

    fn check(&self) -> Result<(), ConfigError> {
        self.hub()?;
        let sections = self.sections();
        if sections.is_empty() {
            let problem =
                "there is nothing to run; add `socket = \"gateway.sock\"` or a section such as [[can]]";
            return Err(located(&self.path, "", 0, "", problem));
        }
        for (index, section) in sections.iter().enumerate() {
            section.edge.check(self.folder()).map_err(|error| section.locate(&error))?;
            let source = section.source();
            if sections[..index].iter().any(|earlier| earlier.source() == source) {
                let key = if section.kind == "can" { "bus" } else { "name" };
                let problem = format!("an earlier section is `{source}` too; give each its own {key}");
                return Err(section.locate(&KeyError::new(key, problem)));
            }
        }
        self.check_one_server_a_bus(
            "liquidcan",
            self.file.liquidcan.iter().map(liquidcan::Config::bus).collect(),
        )?;
        self.check_one_server_a_bus("nocan", self.file.nocan.iter().map(nocan::Config::bus).collect())
    }

    /// Two servers of one protocol would both answer its nodes.
    fn check_one_server_a_bus(&self, kind: &str, buses: Vec<&str>) -> Result<(), ConfigError> {
        let Some(index) = (0..buses.len()).find(|&index| buses[..index].contains(&buses[index])) else {
            return Ok(());
        };
        Err(self.locate(
            kind,
            index,
            &KeyError::new("bus", "an earlier section serves this bus too; remove one of them"),
        ))
    }

    pub(super) fn folder(&self) -> &Path {
        self.path.parent().unwrap_or(Path::new(""))
    }

    pub(super) fn state_dir(&self) -> Option<PathBuf> {
        self.file.state_dir.as_ref().map(|state_dir| self.folder().join(state_dir))
    }

    /// Where to serve metrics. Whoever serves them checks it.
    pub(crate) fn http(&self) -> Option<&str> {
        self.file.http.as_deref()
    }

    /// Places `problem` at a key that is in no section.
    pub(crate) fn invalid(&self, key: &'static str, problem: impl std::fmt::Display) -> ConfigError {
        self.locate(key, 0, &KeyError::new(key, problem))
    }

    pub(super) fn hub(&self) -> Result<Options, ConfigError> {
        let mut options = self.state_dir().into_iter().fold(Options::new(), Options::state_dir);
        let urls = match &self.file.connect {
            None => &[],
            Some(Urls::One(url)) => std::slice::from_ref(url),
            Some(Urls::Several(urls)) if urls.is_empty() => {
                return Err(self.invalid("connect", "the list is empty; add a URL, or leave the key out"));
            }
            Some(Urls::Several(urls)) => &urls[..],
        };
        for url in urls {
            let mut url: Endpoint = url.parse().map_err(|error| self.invalid("connect", error))?;
            if let Address::Path(socket) = &mut url.address {
                *socket = self.folder().join(&socket);
            }
            options = options.url(url);
        }
        if let Some(fingerprint) = &self.file.hub_fingerprint {
            options = options.hub_fingerprint(
                fingerprint.parse().map_err(|error| self.invalid("hub_fingerprint", error))?,
            );
        }
        Ok(options)
    }

    /// Sources come before consumers, so that a frame crosses the gateway in one turn.
    pub(super) fn sections(&self) -> Vec<Section<'_>> {
        let file = &self.file;
        let mut sections = Vec::new();
        sections.extend(self.of_kind("can", &file.can));
        sections.extend(self.of_kind("liquidcan", &file.liquidcan));
        sections.extend(self.of_kind("nocan", &file.nocan));
        sections.extend(self.of_kind("fabric", &file.fabric));
        sections.extend(self.of_kind("hpfeeds", file.hpfeeds.as_slice()));
        sections.extend(self.of_kind("mqtt", file.mqtt.as_slice()));
        sections.extend(self.of_kind("socket", file.socket.as_slice()));
        sections
    }

    fn of_kind<'a>(
        &'a self,
        kind: &'static str,
        parts: &'a [impl EdgeConfig],
    ) -> impl Iterator<Item = Section<'a>> {
        parts.iter().enumerate().map(move |(index, edge)| Section { config: self, kind, index, edge })
    }

    /// The edges that it would run, in words.
    pub(crate) fn summary(&self) -> String {
        self.sections().iter().map(|section| section.source().to_string()).collect::<Vec<_>>().join(", ")
    }

    /// Places `error` in section number `index` of `kind`: at its key, or else at the section's head.
    fn locate(&self, kind: &str, index: usize, error: &KeyError) -> ConfigError {
        let root = DeValue::Table(DeTable::parse_recoverable(&self.text).0.into_inner());
        let section = root.get(kind).map(|found| found.get_ref().get(index).unwrap_or(found));
        let value = section.map(|section| section.get_ref().get(error.key).unwrap_or(section));
        let key = if kind == error.key { kind.to_owned() } else { format!("{kind}.{}", error.key) };
        located(&self.path, &self.text, value.map_or(0, |value| value.span().start), &key, &error.problem)
    }
}

pub(super) struct Section<'a> {
    config: &'a Config,
    kind: &'static str,
    /// Among those of its kind.
    index: usize,
    edge: &'a dyn EdgeConfig,
}

impl Section<'_> {
    pub(super) fn source(&self) -> Source {
        Source { kind: self.kind, name: self.edge.name() }
    }

    pub(super) fn start(&self, setup: &Setup) -> Result<Box<dyn Edge>, ConfigError> {
        self.edge.start(setup).map_err(|error| self.locate(&error))
    }

    fn locate(&self, error: &KeyError) -> ConfigError {
        // These two are shared by the edges, and stand at the top of the file.
        let kind = if matches!(error.key, "connect" | "state_dir") && self.kind != "fabric" {
            error.key
        } else {
            self.kind
        };
        self.config.locate(kind, self.index, error)
    }
}

fn located(path: &Path, text: &str, offset: usize, key: &str, problem: &str) -> ConfigError {
    let (line, separator) = (text_file::line_at(text, offset), if key.is_empty() { "" } else { ": " });
    let message = format!("{}:{line}: {key}{separator}{problem}", path.display());
    ConfigError(crate::base::Printable(&message).to_string())
}

/// The dotted key of what stands at `offset`, as far as the file can be read.
fn key_at(text: &str, offset: usize) -> String {
    let (root, syntax_errors) = DeTable::parse_recoverable(text);
    let keys = keys_in_table(root.get_ref(), offset).unwrap_or_default();
    // On a broken line, what looks like a key may be a pasted secret.
    let is_key =
        |key: &&str| syntax_errors.is_empty() || key.bytes().all(|byte| matches!(byte, b'a'..=b'z' | b'_'));
    keys.into_iter().take_while(is_key).collect::<Vec<_>>().join(".")
}

fn keys_in_table<'a>(table: &'a DeTable<'_>, offset: usize) -> Option<Vec<&'a str>> {
    table.iter().find_map(|(key, value)| {
        let below = keys_in_value(value, offset).or_else(|| key.span().contains(&offset).then(Vec::new))?;
        Some([vec![key.get_ref().as_ref()], below].concat())
    })
}

fn keys_in_value<'a>(value: &'a Spanned<DeValue<'_>>, offset: usize) -> Option<Vec<&'a str>> {
    let below = match value.get_ref() {
        DeValue::Table(table) => keys_in_table(table, offset),
        DeValue::Array(items) => items.iter().find_map(|item| keys_in_value(item, offset)),
        _ => None,
    };
    below.or_else(|| (value.span().start..=value.span().end).contains(&offset).then(Vec::new))
}
