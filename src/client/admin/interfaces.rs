//! The buses, and changing their links.

use std::num::NonZeroU32;

use super::settings::outcome;
use super::{Admin, Error};
use crate::client::{BusName, BusRef, InterfaceId};
use crate::wire::admin::{BusMode, Configure, InterfaceEntry, Interfaces, PlainReply};
use crate::wire::control::LinkOperation;
use crate::wire::settings::ExplainedReply;
use crate::wire::{Message, Text};

/// A bus, with its traffic.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Interface {
    /// Its number.
    pub id: InterfaceId,
    /// Its agent.
    pub agent: String,
    /// Its name on that agent.
    pub interface: String,
    /// Whether it carries CAN FD, if its agent and the hub say.
    pub carries_fd: Option<bool>,
    /// Channels that are open on it, up to 255.
    pub subscribers: u32,
    /// Frames that it has carried.
    pub frames: u64,
    /// Frames that were dropped on their way to it.
    pub tx_dropped: u64,
}

impl Admin {
    /// Every bus.
    pub fn interfaces(&mut self) -> Result<Vec<Interface>, Error> {
        let rows = self.connection.table(|offset| Interfaces { offset: offset.into(), reserved: [0; 2] })?;
        let interface = |InterfaceEntry { common: row, tx_dropped }| Interface {
            id: InterfaceId(row.id.get()),
            agent: row.agent.to_string(),
            interface: row.interface.to_string(),
            carries_fd: BusMode::from_code(row.mode)
                .filter(|&mode| mode != BusMode::NotReported)
                .map(|mode| mode == BusMode::Fd),
            subscribers: row.subscribers.into(),
            frames: row.frames.get(),
            tx_dropped: tx_dropped.get(),
        };
        Ok(rows.into_iter().map(interface).collect())
    }

    /// The name of a bus. Only one that is given by its number has to be there.
    pub fn resolve(&mut self, bus: BusRef) -> Result<BusName, Error> {
        let id = match bus {
            BusRef::Name(name) => return Ok(name),
            BusRef::Id(id) => id,
        };
        let found = self.interfaces()?.into_iter().find(|row| row.id == id);
        found
            .and_then(|row| BusName::new(&row.agent, &row.interface).ok())
            .ok_or(Error::NoSuchInterfaceId(id))
    }

    /// Takes an interface down, sets its bitrate in bit/s, and brings it up.
    pub fn set_bitrate(&mut self, bus: &BusName, bitrate: NonZeroU32) -> Result<(), Error> {
        self.change_link(bus, LinkOperation::SetBitrate, bitrate.get())
    }

    /// Brings an interface up, or restarts it if it is bus-off.
    pub fn bring_up(&mut self, bus: &BusName) -> Result<(), Error> {
        self.change_link(bus, LinkOperation::Up, 0)
    }

    /// Takes an interface down.
    pub fn take_down(&mut self, bus: &BusName) -> Result<(), Error> {
        self.change_link(bus, LinkOperation::Down, 0)
    }

    fn change_link(&mut self, bus: &BusName, operation: LinkOperation, bitrate: u32) -> Result<(), Error> {
        let (agent, interface) = (Text::new(bus.agent()), Text::new(bus.interface()));
        let request = Configure {
            agent,
            interface,
            operation: operation.into(),
            reserved: [0; 3],
            bitrate: bitrate.into(),
        };
        let reply = self.connection.ask(&request, ExplainedReply::KIND)?;
        let detail = ExplainedReply::decode(&reply).map(|reply| reply.detail).unwrap_or_default();
        outcome(bus, PlainReply::decode(&reply)?, &detail)
    }
}
