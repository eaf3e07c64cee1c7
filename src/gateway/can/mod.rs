//! A hub's CAN bus on the topic bus: its frames, its signals, and a call that sends.

mod signals;
mod topics;

use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use topics::Topics;

use super::bus::CallError;
use super::{Counters, Edge, KeyError, Ready, Setup};
use crate::base::clock;
use crate::can::dbc::Decoder;
use crate::client::{BusEvent, BusName, OpenOptions, RemoteBus};

const MESSAGES_PER_TURN: usize = 2048;

/// A `[[can]]` section.
#[derive(serde::Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Config {
    bus: String,
    dbc: Option<Files>,
    dbc_encoding: Option<String>,
    #[serde(default)]
    j1939: bool,
    #[serde(default)]
    writable: bool,
    #[serde(default)]
    reliable: bool,
    #[serde(default)]
    every_ms: u32,
}

#[derive(serde::Deserialize)]
#[serde(untagged, expecting = "give a file's path in quotes, or a list of them")]
enum Files {
    One(PathBuf),
    Several(Vec<PathBuf>),
}

impl Config {
    pub(super) fn name(&self) -> &str {
        &self.bus
    }

    pub(super) fn check(&self, folder: &Path) -> Result<(), KeyError> {
        if self.reliable && self.writable {
            let problem =
                "cannot go with `writable`, since a frame could be sent after its call has timed out";
            return Err(KeyError::new("reliable", problem));
        }
        self.bus()?;
        self.decoder(folder).map(drop)
    }

    pub(super) fn start(&self, setup: &Setup) -> Result<CanEdge, KeyError> {
        let name = self.bus()?;
        let every = Duration::from_millis(self.every_ms.into());
        // Writing is not demanded, so that a client with only the right to read still reads.
        let options = OpenOptions::new().reliable(self.reliable).error_frames(true).every(every);
        Ok(CanEdge {
            topics: Topics::new(setup.bus.port(), &name, self.decoder(setup.folder)?, self.writable),
            bus: setup.remote_bus(&format!("gateway can {name}"), name, options)?,
        })
    }

    fn bus(&self) -> Result<BusName, KeyError> {
        self.bus.parse().map_err(|error| KeyError::new("bus", error))
    }

    fn decoder(&self, folder: &Path) -> Result<Option<Decoder>, KeyError> {
        let files: Vec<PathBuf> = match &self.dbc {
            None => Vec::new(),
            Some(Files::One(file)) => vec![folder.join(file)],
            Some(Files::Several(files)) => files.iter().map(|file| folder.join(file)).collect(),
        };
        let encoding = self.dbc_encoding.as_deref().map(str::parse).transpose();
        let encoding = encoding.map_err(|error| KeyError::new("dbc_encoding", error))?;
        let decoder =
            Decoder::for_files(&files, encoding, self.j1939).map_err(|error| KeyError::new("dbc", error))?;
        Ok(decoder.map(|decoder| decoder.thinned(self.every_ms > 0)))
    }
}

pub(super) struct CanEdge {
    bus: RemoteBus,
    topics: Topics,
}

impl Edge for CanEdge {
    fn turn(&mut self, now: Instant, _: &[Ready]) {
        let mut messages = 0;
        for event in self.bus.events() {
            match event {
                BusEvent::Online => self.topics.handle_online(),
                BusEvent::Offline(reason) | BusEvent::StillOffline(reason) => {
                    self.topics.handle_offline(&reason.to_string())
                }
                BusEvent::Gap => self.topics.handle_gap(),
                BusEvent::Frame(got) => messages += self.topics.handle_frame(&got.frame, got.time, got.own),
            }
            if messages >= MESSAGES_PER_TURN {
                break;
            }
        }
        let not_sent = |error| CallError::failed(format_args!("not_sent: {error}"));
        self.topics.serve(now, |frame| self.bus.send(frame).map_err(not_sent));
        self.bus.session.flush();
    }

    fn next_wake(&self) -> Option<Instant> {
        clock::earliest([self.bus.next_wake(), self.topics.next_wake()])
    }

    fn report(&self, counters: &mut Counters) {
        self.topics.report(counters);
        counters.dropped("lost_from_bus", self.bus.lost_incoming);
        counters.dropped("lost_to_bus", self.bus.lost_outgoing);
    }
}
