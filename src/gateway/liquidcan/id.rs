//! Node and field numbers, and the CAN identifier that two nodes make.

use std::fmt;

use crate::can::Id;

/// A node's address on the bus.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct NodeId(u8);

impl NodeId {
    /// The server's address.
    pub const SERVER: Self = Self(1);
    pub(super) const BROADCAST: Self = Self(31);

    /// The address of an ordinary node, which is 2 to 30.
    pub fn new(number: u8) -> Option<Self> {
        (2..=30).contains(&number).then_some(Self(number))
    }

    /// The address as a number.
    pub fn number(self) -> u8 {
        self.0
    }
}

impl fmt::Display for NodeId {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(out)
    }
}

/// A field's number within its node. Zero is no field.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct FieldId(pub u8);

/// What a CAN identifier says.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) struct Route {
    pub sender: NodeId,
    pub receiver: NodeId,
    /// Called high, though it loses arbitration. We never set it.
    pub priority: bool,
}

impl Route {
    pub(super) fn new(sender: NodeId, receiver: NodeId) -> Self {
        Self { sender, receiver, priority: false }
    }

    /// The route of a standard identifier whose two addresses can exist.
    pub(super) fn from_id(id: Id) -> Option<Self> {
        let address = |shift: u32| NodeId((id.value() >> shift) as u8 & 0x1F);
        let route = Self { sender: address(5), receiver: address(0), priority: id.value() >> 10 != 0 };
        (!id.is_extended() && (1..=30).contains(&route.sender.0) && route.receiver.0 != 0).then_some(route)
    }

    pub(super) fn id(self) -> Id {
        let value =
            u32::from(self.priority) << 10 | u32::from(self.sender.0) << 5 | u32::from(self.receiver.0);
        Id::standard(value).expect("two addresses and a flag take 11 bits")
    }

    /// Whether `node` should read the frame.
    pub(super) fn reaches(self, node: NodeId) -> bool {
        self.sender != node && [node, NodeId::BROADCAST].contains(&self.receiver)
    }
}
