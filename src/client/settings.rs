//! Reading and changing an interface's settings through a session.

use std::time::{Duration, Instant};

use super::core::{SettingsReply, SettingsTicket};
use super::{BusName, BusRef, Error, InterfaceInfo, InterfaceSettings, Session};
use crate::base::clock;
use crate::wire::control::capability;
use crate::wire::settings::{ConfigureBus, ConfigureStatus, Show, ShowStatus, reason};

/// Longer than a hub gives an agent.
const REPLY_LIMIT: Duration = Duration::from_secs(8);

/// A CONFIGURE that waits for its answer.
pub(crate) struct Configuring {
    bus: BusName,
    ticket: SettingsTicket,
    pub deadline: Instant,
}

impl Configuring {
    /// Applies `change`, or without one only asks.
    pub(crate) fn start(
        session: &mut Session,
        bus: BusName,
        change: Option<&InterfaceSettings>,
    ) -> Result<Self, Error> {
        if session.hub_has(capability::EXTENDED) && !session.hub_has(capability::HEALTH) {
            return Err(Error::NoSettings);
        }
        let ticket = session.request().ask_about_settings(&ConfigureBus::new(&bus, change))?;
        Ok(Self { bus, ticket, deadline: clock::now() + REPLY_LIMIT })
    }

    /// The settings that the interface has afterwards, once the hub has answered or the deadline has passed.
    pub(crate) fn poll(&self, session: &Session, now: Instant) -> Option<Result<InterfaceSettings, Error>> {
        let bus = || BusRef::from(self.bus.clone());
        let reply = match session.settings_reply(self.ticket) {
            Some(SettingsReply::Configure(reply)) => reply,
            Some(_) => return Some(Err(Error::AgentUnreachable(bus()))),
            None if now < self.deadline => return None,
            None if session.hub_has(capability::HEALTH) => return Some(Err(Error::TimedOut)),
            // A hub that does not know the request passes over it.
            None => return Some(Err(Error::NoSettings)),
        };
        Some(match ConfigureStatus::from_code(reply.status) {
            Some(ConfigureStatus::Ok) => Ok((&reply.settings).into()),
            Some(ConfigureStatus::UnknownInterface) => Err(Error::NoSuchBus(bus())),
            Some(ConfigureStatus::AgentUnreachable) => Err(Error::AgentUnreachable(bus())),
            Some(ConfigureStatus::NotAllowed) => {
                Err(Error::ConfigureDenied { bus: bus(), client: session.fingerprint() })
            }
            Some(ConfigureStatus::Failed) | None => {
                Err(Error::ApplyFailed { bus: bus(), reason: reason(&reply.detail) })
            }
        })
    }
}

pub(super) fn configure(
    session: &mut Session,
    bus: BusRef,
    change: Option<&InterfaceSettings>,
) -> Result<InterfaceSettings, Error> {
    let name = resolve(session, bus)?;
    let request = Configuring::start(session, name, change)?;
    session.wait_for(REPLY_LIMIT, |session| request.poll(session, clock::now()))
}

/// Our hub's copy of the agent's report; or, where there is none, the settings as the agent gives them now.
pub(super) fn show(session: &mut Session, bus: BusRef) -> Result<InterfaceInfo, Error> {
    let name = resolve(session, bus)?;
    if session.hub_has(capability::HEALTH) {
        let ticket = session.request().ask_about_settings(&Show::new(&name))?;
        if let SettingsReply::Show(reply) =
            session.wait_for(REPLY_LIMIT, |session| session.settings_reply(ticket).map(Ok))?
        {
            match ShowStatus::from_code(reply.status) {
                Some(ShowStatus::Ok) => return Ok((&reply.info).into()),
                Some(ShowStatus::UnknownInterface) => return Err(Error::NoSuchBus(name.into())),
                Some(ShowStatus::ReadDenied) => {
                    return Err(Error::ReadDenied { bus: name.into(), client: session.fingerprint() });
                }
                Some(ShowStatus::NotReported) | None => {}
            }
        }
    }
    configure(session, name.into(), None).map(InterfaceInfo::from)
}

fn resolve(session: &mut Session, bus: BusRef) -> Result<BusName, Error> {
    session.check_number(&bus)?;
    let id = match bus {
        BusRef::Name(name) => return Ok(name),
        BusRef::Id(id) => id,
    };
    session
        .list(REPLY_LIMIT)?
        .into_iter()
        .find(|interface| interface.id == id)
        .map(|interface| interface.name)
        .ok_or(Error::NoSuchBus(bus))
}
