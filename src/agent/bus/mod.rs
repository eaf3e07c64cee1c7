//! The kinds of bus that an agent can serve.

mod ecu;
mod emulated;
pub(super) mod netlink;
mod replay;
mod socketcan;
mod vehicle;

use std::str::FromStr;
use std::time::Instant;

pub(crate) use ecu::Ecu;
pub(crate) use vehicle::VEHICLE_DBC;

use self::emulated::Emulated;
use self::netlink::Link;
use self::socketcan::SocketCan;
use super::port::{BusStatus, Written};
use crate::can::{Frame, Timestamp, log};
use crate::wire::check_interface_name;

#[derive(Debug, Clone, PartialEq, Eq)]
enum BusKind {
    SocketCan,
    Virtual,
    Simulated,
    Replay(replay::ReplaySpec),
}

/// One BUS of the command line.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct BusSpec {
    pub name: String,
    kind: BusKind,
}

impl FromStr for BusSpec {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let (name, kind) = match text.split_once('=') {
            None => (text, BusKind::SocketCan),
            Some((name, "virtual")) => (name, BusKind::Virtual),
            Some((name, "sim")) => (name, BusKind::Simulated),
            Some((name, kind)) => match kind.strip_prefix("replay:").filter(|path| !path.is_empty()) {
                Some(path) => (name, BusKind::Replay(path.into())),
                None => {
                    return Err(
                        "a bus is a SocketCAN name, NAME=virtual, NAME=sim or NAME=replay:FILE".to_owned()
                    );
                }
            },
        };
        Ok(Self { name: check_interface_name(name).map_err(|error| error.to_string())?.to_owned(), kind })
    }
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum BusError {
    #[error(transparent)]
    Log(#[from] log::Refusal),
}

impl BusSpec {
    pub(super) fn is_socketcan(&self) -> bool {
        self.kind == BusKind::SocketCan
    }

    /// A SocketCAN bus starts absent, and is opened when a probe finds it.
    pub(super) fn open(&self, now: Instant) -> Result<Box<dyn Bus>, BusError> {
        Ok(match &self.kind {
            BusKind::SocketCan => Box::new(SocketCan::new(&self.name)),
            BusKind::Virtual => Box::new(Emulated::new(None, now)),
            BusKind::Simulated => {
                Box::new(Emulated::new(Some(Box::new(vehicle::Vehicle::default())), now).with_ecu())
            }
            BusKind::Replay(path) => {
                Box::new(Emulated::new(Some(Box::new(replay::Replay::open(path)?)), now))
            }
        })
    }
}

pub(super) enum BusEvent<'a> {
    /// `is_echo` marks the confirmation of a frame that we wrote.
    Frame { frame: &'a Frame, time: Timestamp, is_echo: bool },
    /// The kernel dropped this many frames.
    Overrun(u64),
    /// A frame that no bus can carry, as a program can put on a virtual one.
    Unreadable,
    /// The link or its controller may be in another state, which only a probe can tell.
    StateChanged,
}

pub(super) trait Bus: Send {
    fn status(&self) -> BusStatus;

    /// Reads one batch, and tells whether more may wait.
    fn read(&mut self, now: Instant, handle: &mut dyn FnMut(BusEvent<'_>)) -> bool;

    /// Writes in order, and in one system call. The core offers only a few frames at a time.
    fn write(&mut self, frames: &[Frame]) -> Written;

    /// When `read` has something that no poll will announce.
    fn next_wake(&self) -> Option<Instant> {
        None
    }

    /// Acts on what the kernel says of the interface, `None` if it is missing. A socket that it opens is polled under `token`.
    fn follow(&mut self, _link: Option<&Link>, _registry: &mio::Registry, _token: mio::Token) {}
}
