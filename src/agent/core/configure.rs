//! The hub's requests to read or change an interface's settings, while the driver carries them out.

use std::collections::VecDeque;

use zerocopy::little_endian::U32;

use super::connection::Connection;
use crate::agent::port::BusIndex;
use crate::can::interface::InterfaceSettings;
use crate::wire::control::{Ifconfig, IfconfigReply, IfconfigStatus};
use crate::wire::settings::{LongIfconfig, LongIfconfigReply, SettingsOperation};
use crate::wire::{Malformed, Message, Text};

/// Of all buses together.
const MAX_RUNNING: usize = 256;
const UNKNOWN: &str = "the agent does not know such a setting; upgrade it";

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Operation {
    Query,
    Apply(InterfaceSettings),
}

/// The settings that the interface has afterwards, or why it has kept its old ones.
pub(crate) type Configured = Result<InterfaceSettings, String>;

/// A request is answered in the layout in which it came.
#[derive(Clone, Copy)]
enum Layout {
    Short { interface: Text<16> },
    Long { request: U32 },
}

impl Layout {
    fn reply(
        self,
        status: IfconfigStatus,
        settings: &InterfaceSettings,
        detail: &str,
        connection: &mut Connection,
    ) {
        let (status, reserved) = (status.into(), [0; 3]);
        match self {
            Self::Short { interface } => connection.send(&IfconfigReply { interface, status, reserved }),
            Self::Long { request } => {
                let (settings, detail) = (settings.into(), Text::new(detail));
                connection.send(&LongIfconfigReply { request, status, reserved, settings, detail });
            }
        }
    }

    fn refuse(self, status: IfconfigStatus, detail: &str, connection: &mut Connection) {
        self.reply(status, &InterfaceSettings::default(), detail, connection);
    }
}

struct Request {
    layout: Layout,
    interface: Text<16>,
    operation: Result<Operation, &'static str>,
}

impl Request {
    fn decode(message: &[u8]) -> Result<Self, Malformed> {
        let apply = |change: InterfaceSettings| change.check().map(|()| Operation::Apply(change));
        if let Ok(LongIfconfig { request, interface, operation, settings, .. }) =
            LongIfconfig::decode(message)
        {
            let operation = match SettingsOperation::from_code(operation) {
                Some(SettingsOperation::Query) => Ok(Operation::Query),
                Some(SettingsOperation::Apply) if !settings.has_unknown() => apply((&settings).into()),
                _ => Err(UNKNOWN),
            };
            return Ok(Self { layout: Layout::Long { request }, interface, operation });
        }
        let short @ Ifconfig { interface, .. } = Ifconfig::decode(message)?;
        Ok(Self {
            layout: Layout::Short { interface },
            interface,
            operation: short.settings().ok_or(UNKNOWN).and_then(apply),
        })
    }
}

struct Running {
    bus: BusIndex,
    /// None once the connection that asked has ended.
    layout: Option<Layout>,
}

#[derive(Default)]
pub(super) struct Configurations {
    /// Oldest first.
    running: VecDeque<Running>,
}

impl Configurations {
    /// Handles an IFCONFIG, and gives what the driver must do unless it has been refused.
    pub(super) fn handle_request(
        &mut self,
        message: &[u8],
        interfaces: &[String],
        connection: &mut Connection,
    ) -> Result<Option<(BusIndex, Operation)>, Malformed> {
        let Request { layout, interface, operation } = Request::decode(message)?;
        match (interfaces.iter().position(|name| Some(name.as_str()) == interface.get()), operation) {
            (None, _) => layout.refuse(IfconfigStatus::UnknownInterface, "", connection),
            (_, Err(reason)) => layout.refuse(IfconfigStatus::Failed, reason, connection),
            _ if self.running.len() == MAX_RUNNING => {
                layout.refuse(IfconfigStatus::Failed, "too many requests wait at the agent", connection)
            }
            (Some(index), Ok(operation)) => {
                self.running.push_back(Running { bus: BusIndex(index), layout: Some(layout) });
                return Ok(Some((BusIndex(index), operation)));
            }
        }
        Ok(None)
    }

    /// The oldest request of `bus` is done.
    pub(super) fn handle_done(
        &mut self,
        bus: BusIndex,
        result: Configured,
        connection: Option<&mut Connection>,
    ) {
        let place = self.running.iter().position(|running| running.bus == bus);
        let layout = place.and_then(|place| self.running.remove(place)?.layout);
        let (Some(layout), Some(connection)) = (layout, connection) else { return };
        match result {
            Ok(settings) => layout.reply(IfconfigStatus::Ok, &settings, "", connection),
            Err(reason) => layout.refuse(IfconfigStatus::Failed, &reason, connection),
        }
    }

    pub(super) fn is_busy(&self) -> bool {
        !self.running.is_empty()
    }

    pub(super) fn handle_disconnected(&mut self) {
        self.running.iter_mut().for_each(|running| running.layout = None);
    }
}
