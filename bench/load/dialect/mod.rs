//! The protocols in which the load carries its frames. Each takes the same 28 bytes as its payload.

mod can_hub;
mod hpfeeds;
mod mqtt;
mod nats;

use std::rc::Rc;

pub use can_hub::Directory;
pub use hpfeeds::users as hpfeeds_users;

use crate::Result;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Protocol {
    CanHub,
    Nats,
    Mqtt,
    Hpfeeds,
}

/// What a peer is for. Buses are numbered from 0.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Role {
    Agent {
        bus: usize,
    },
    Client {
        bus: usize,
    },
    /// Leaves as soon as the server has answered it.
    Visitor,
}

/// What surrounds each frame that an agent sends.
#[derive(Default)]
pub struct Envelope {
    pub before: Vec<u8>,
    pub after: &'static [u8],
    pub channel: u8,
}

/// Takes each frame that has come.
pub type Deliver<'a> = &'a mut dyn FnMut(&[u8]);

/// One peer's side of a conversation. It does no I/O.
pub trait Dialect {
    fn greet(&mut self, out: &mut Vec<u8>);

    /// Acts on the whole messages at the start of `input`, and tells how many bytes they were.
    fn read(&mut self, input: &[u8], out: &mut Vec<u8>, deliver: Deliver<'_>) -> Result<usize>;

    /// Whether the server has confirmed all that the role needs.
    fn is_ready(&self) -> bool;

    fn envelope(&self) -> Envelope;

    /// Says something, if the server would take a long silence for death.
    fn keep_alive(&self, _out: &mut Vec<u8>) {}

    /// Whether the server reads datagrams that hold several frames.
    fn may_pack(&self) -> bool {
        false
    }
}

impl Protocol {
    pub fn dialect(self, role: Role, directory: &Rc<Directory>) -> Box<dyn Dialect> {
        match self {
            Self::CanHub => Box::new(can_hub::CanHub::new(role, directory.clone())),
            Self::Nats => Box::new(nats::Nats::new(role)),
            Self::Mqtt => Box::new(mqtt::Mqtt::new(role)),
            Self::Hpfeeds => Box::new(hpfeeds::Hpfeeds::new(role)),
        }
    }
}

impl Role {
    /// The name of the peer's bus on a broker, as short as can be.
    fn topic(self) -> String {
        match self {
            Self::Agent { bus } | Self::Client { bus } => bus.to_string(),
            Self::Visitor => String::new(),
        }
    }
}
