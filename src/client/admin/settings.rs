//! All of an interface's settings, and its health.

use super::{Admin, Error};
use crate::client::{BusName, InterfaceInfo, InterfaceSettings};
use crate::wire::control::capability;
use crate::wire::settings::{
    ConfigureBus, ConfigureReply, ConfigureStatus, Show, ShowReply, ShowStatus, reason,
};
use crate::wire::{Message, Text};

impl Admin {
    /// An interface's settings and health, as [`Client::show`](crate::client::Client::show) gives them.
    pub fn show(&mut self, bus: &BusName) -> Result<InterfaceInfo, Error> {
        if self.connection.has(capability::HEALTH) {
            let reply = ShowReply::decode(&self.connection.ask(&Show::new(bus), ShowReply::KIND)?)?;
            if ShowStatus::from_code(reply.status) == Some(ShowStatus::Ok) {
                return Ok((&reply.info).into());
            }
        }
        self.ask_agent(bus, None).map(InterfaceInfo::from)
    }

    /// Applies all of `change` or none of it, and gives the settings that the interface has then.
    pub fn configure(
        &mut self,
        bus: &BusName,
        change: &InterfaceSettings,
    ) -> Result<InterfaceSettings, Error> {
        self.ask_agent(bus, Some(change))
    }

    /// Fails unless the hub knows CONFIGURE and the `rwa` level, which came together.
    pub(super) fn require_settings(&mut self) -> Result<(), Error> {
        // Another program's hub refuses this one at once, since it names no bus.
        let is_known = self.connection.has(capability::HEALTH)
            || self.connection.is_answered(&ConfigureBus::default(), ConfigureReply::KIND)?;
        if is_known { Ok(()) } else { Err(Error::NoSettings) }
    }

    fn ask_agent(
        &mut self,
        bus: &BusName,
        change: Option<&InterfaceSettings>,
    ) -> Result<InterfaceSettings, Error> {
        self.require_settings()?;
        let reply = ConfigureReply::decode(
            &self.connection.ask(&ConfigureBus::new(bus, change), ConfigureReply::KIND)?,
        )?;
        outcome(bus, reply.status, &reply.detail).map(|()| (&reply.settings).into())
    }
}

/// What the status of CONFIGURE's or ADMIN_IFCONFIG's reply means.
pub(super) fn outcome(bus: &BusName, status: u8, detail: &Text<64>) -> Result<(), Error> {
    match ConfigureStatus::from_code(status) {
        Some(ConfigureStatus::Ok) => Ok(()),
        Some(ConfigureStatus::UnknownInterface) => Err(Error::NoSuchInterface(bus.clone())),
        Some(ConfigureStatus::AgentUnreachable) => Err(Error::AgentUnreachable(bus.clone())),
        _ => Err(Error::ApplyFailed(bus.clone(), reason(detail))),
    }
}
