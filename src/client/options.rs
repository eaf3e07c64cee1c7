//! How to connect, and how to open.

use std::fmt;
use std::path::PathBuf;
use std::str::FromStr;
use std::time::Duration;

use super::{BusName, Endpoint, Error, Fingerprint, InterfaceId, NameError};
use crate::can::Filter;

/// Where the hub is, and who the client is.
#[derive(Debug, Clone, Default)]
pub struct Options {
    pub(super) urls: Vec<Endpoint>,
    pub(super) state_dir: Option<PathBuf>,
    pub(super) label: String,
    pub(super) hub_fingerprint: Option<Fingerprint>,
}

impl Options {
    /// Connects to `$CANHUB_URL`, or else to the hub on this machine.
    pub fn new() -> Self {
        Self::default()
    }

    /// Adds a hub to try. Several are tried in order, and a bus that one lacks is looked for on the others.
    #[must_use]
    pub fn url(mut self, url: Endpoint) -> Self {
        self.urls.push(url);
        self
    }

    /// Where the identity and `known_hubs` are, instead of `/var/lib/can-hub` or `~/.local/state/can-hub`.
    #[must_use]
    pub fn state_dir(mut self, folder: impl Into<PathBuf>) -> Self {
        self.state_dir = Some(folder.into());
        self
    }

    /// What the hub's administrator sees this client as. Only the first 63 bytes are sent.
    #[must_use]
    pub fn label(mut self, label: impl Into<String>) -> Self {
        self.label = label.into();
        self
    }

    /// Accepts only the hub with this fingerprint, instead of trusting the first that answers.
    #[must_use]
    pub fn hub_fingerprint(mut self, fingerprint: Fingerprint) -> Self {
        self.hub_fingerprint = Some(fingerprint);
        self
    }

    pub(super) fn endpoints(&self) -> Result<Vec<Endpoint>, Error> {
        Endpoint::given_or_from_environment(&self.urls).map_err(Error::Setup)
    }
}

/// What a channel is for. By default it reads data frames, may drop some under load, and gets its own echoes.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct OpenOptions {
    pub(super) write: bool,
    pub(super) reliable: bool,
    pub(super) suppress_echo: bool,
    pub(super) error_frames: bool,
    pub(super) filters: Vec<Filter>,
    pub(super) every: Duration,
}

impl OpenOptions {
    /// The defaults.
    pub fn new() -> Self {
        Self::default()
    }

    /// Makes opening fail at once if the client may not write the bus.
    #[must_use]
    pub fn write(mut self, write: bool) -> Self {
        self.write = write;
        self
    }

    /// Asks for every frame in order, both ways and however late. The channel fails rather than lose one.
    #[must_use]
    pub fn reliable(mut self, reliable: bool) -> Self {
        self.reliable = reliable;
        self
    }

    /// Whether the frames that this channel sends come back to it once the interface has echoed them.
    #[must_use]
    pub fn echo(mut self, echo: bool) -> Self {
        self.suppress_echo = !echo;
        self
    }

    /// Whether to receive the controller's error frames, which no filter holds back.
    #[must_use]
    pub fn error_frames(mut self, error_frames: bool) -> Self {
        self.error_frames = error_frames;
        self
    }

    /// Receives only frames that pass one of these, at most 16. None passes everything.
    #[must_use]
    pub fn filters(mut self, filters: &[Filter]) -> Self {
        self.filters = filters.to_vec();
        self
    }

    /// Receives at most one frame of each id in this time, by the frames' timestamps. Zero receives all.
    ///
    /// The frames left out are not losses. Error frames and the channel's own echoes always come. If every reader of
    /// an id allows it, the agent leaves them out, so that they do not cross its link.
    #[must_use]
    pub fn every(mut self, interval: Duration) -> Self {
        self.every = interval;
        self
    }

    /// Rounded down, so that the agent leaves out no frame that the channel would pass.
    pub(super) fn every_millis(&self) -> u32 {
        u32::try_from(self.every.as_millis()).unwrap_or(u32::MAX)
    }
}

/// A bus, by its name `agent/interface` or by the number that [`Client::list`](super::Client::list) gave.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum BusRef {
    /// By name.
    Name(BusName),
    /// By number. Once found, the channel keeps to the name.
    Id(InterfaceId),
}

impl From<BusName> for BusRef {
    fn from(name: BusName) -> Self {
        Self::Name(name)
    }
}

impl From<InterfaceId> for BusRef {
    fn from(id: InterfaceId) -> Self {
        Self::Id(id)
    }
}

impl FromStr for BusRef {
    type Err = NameError;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        text.parse().map(|id| Self::Id(InterfaceId(id))).or_else(|_| text.parse().map(Self::Name))
    }
}

impl fmt::Display for BusRef {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Name(name) => name.fmt(out),
            Self::Id(id) => id.fmt(out),
        }
    }
}
