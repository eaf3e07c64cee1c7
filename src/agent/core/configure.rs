//! The hub's requests to change an interface, while the driver carries them out.

use std::collections::VecDeque;

use super::connection::Connection;
use super::{BusIndex, Operation};
use crate::wire::Text;
use crate::wire::control::{Ifconfig, IfconfigReply, IfconfigStatus, LinkOperation};

/// Of all buses together.
const MAX_RUNNING: usize = 256;

struct Running {
    bus: BusIndex,
    /// What the reply names. None once the connection that asked has ended.
    interface: Option<Text<16>>,
}

#[derive(Default)]
pub(super) struct Configurations {
    /// Oldest first.
    running: VecDeque<Running>,
}

impl Configurations {
    /// What the driver must do, unless the request has been refused.
    pub(super) fn handle_request(
        &mut self,
        request: &Ifconfig,
        interfaces: &[String],
        connection: &mut Connection,
    ) -> Option<(BusIndex, Operation)> {
        let bus = interfaces.iter().position(|name| Some(name.as_str()) == request.interface.get());
        let operation = LinkOperation::from_code(request.operation).map(|operation| match operation {
            LinkOperation::SetBitrate => Operation::SetBitrate(request.bitrate.get()),
            LinkOperation::Up => Operation::Up,
            LinkOperation::Down => Operation::Down,
        });
        let status = match (bus.map(BusIndex), operation) {
            (Some(bus), Some(operation)) if self.running.len() < MAX_RUNNING => {
                self.running.push_back(Running { bus, interface: Some(request.interface) });
                return Some((bus, operation));
            }
            (Some(_), _) => IfconfigStatus::Failed,
            (None, _) => IfconfigStatus::UnknownInterface,
        };
        reply(request.interface, status, connection);
        None
    }

    /// The oldest request of `bus` is done.
    pub(super) fn handle_done(
        &mut self,
        bus: BusIndex,
        succeeded: bool,
        connection: Option<&mut Connection>,
    ) {
        let place = self.running.iter().position(|running| running.bus == bus);
        let interface = place.and_then(|place| self.running.remove(place)?.interface);
        if let (Some(interface), Some(connection)) = (interface, connection) {
            reply(interface, if succeeded { IfconfigStatus::Ok } else { IfconfigStatus::Failed }, connection);
        }
    }

    pub(super) fn handle_disconnected(&mut self) {
        self.running.iter_mut().for_each(|running| running.interface = None);
    }
}

fn reply(interface: Text<16>, status: IfconfigStatus, connection: &mut Connection) {
    connection.send(&IfconfigReply { interface, status: status.into(), reserved: [0; 3] });
}
