//! Upstream's admin messages for bridges and groups. The reply to each has the request's type plus one.

use zerocopy::little_endian::{U16, U64};

use super::control::WireFilter;
use super::extension::BridgeRule;
pub(crate) use super::rule_filters::{filter_fields, read_filters};
use super::{BusName, MAX_FILTERS, Text};

pub(crate) const MAX_GROUPS: usize = 16;
pub(crate) const MAX_MEMBERS: usize = 16;
pub(crate) const MAX_MEMBER_FILTERS: usize = 8;
/// The agent's part in the name of a group's bus.
pub(crate) const GROUP_AGENT: &str = "group";

codes!(
    /// The plain reply to a change.
    RuleStatus { Ok = 0, Invalid = 1, Full = 2, NotStored = 3, NotFound = 4 }
);

layout!(BusField, 144, { agent: Text<128>, interface: Text<16> });

impl BusField {
    pub(crate) fn new(bus: &BusName) -> Self {
        Self { agent: Text::new(bus.agent()), interface: Text::new(bus.interface()) }
    }

    pub(crate) fn get(&self) -> Option<BusName> {
        BusName::from_fields(&self.agent, &self.interface)
    }
}

/// The bus `group/NAME`, if a group may have that name: 1 to 15 letters, digits, dots, underscores or hyphens.
pub(crate) fn group_bus(name: &str) -> Option<BusName> {
    let is_plain = name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"._-".contains(&byte));
    BusName::new(GROUP_AGENT, name).ok().filter(|_| is_plain)
}

message!(
    /// It has the type of the shorter `admin::Configure`.
    RouteSet = 0x2A, 424, { rule: BridgeRule }
);

impl RouteSet {
    pub(crate) fn matches(message: &[u8]) -> bool {
        super::kind(message) == <Self as super::Message>::KIND
            && message.len() >= super::HEADER_BYTES + size_of::<Self>()
    }
}

message!(RouteDelete = 0x2E, 292, { from: BusField, to: BusField });

impl From<RouteDelete> for BridgeRule {
    fn from(RouteDelete { from, to }: RouteDelete) -> Self {
        Self {
            from_agent: from.agent,
            from_interface: from.interface,
            to_agent: to.agent,
            to_interface: to.interface,
            ..Self::default()
        }
    }
}

message!(Routes = 0x30, 8, { offset: U16, reserved: [u8; 2] });
entry!(RouteEntry = 0x31, 440, {
    from: BusField,
    to: BusField,
    count: u8,
    /// Bit 0 for the source, and bit 1 for the destination.
    online: u8,
    reserved: [u8; 2],
    filters: [WireFilter; MAX_FILTERS],
    padding: [u8; 4],
    forwarded: U64,
    dropped: U64,
});

impl RouteEntry {
    /// Upstream reads no more, although nine would fit.
    pub(crate) const PER_PAGE: usize = 8;
}

codes!(MemberDirection { Both = 0, Sends = 1, Receives = 2 });

message!(GroupSet = 0x32, 168, { name: Text<32>, count: u8, reserved: [u8; 3], filters: [WireFilter; MAX_FILTERS] });
message!(GroupDelete = 0x34, 36, { name: Text<32> });
message!(GroupJoin = 0x36, 248, {
    name: Text<32>,
    bus: BusField,
    direction: u8,
    count: u8,
    reserved: [u8; 2],
    filters: [WireFilter; MAX_MEMBER_FILTERS],
});
message!(GroupLeave = 0x38, 248, { member: GroupJoin });
message!(Groups = 0x3A, 8, { offset: U16, reserved: [u8; 2] });
entry!(GroupEntry = 0x3B, 3640, {
    name: Text<32>,
    count: u8,
    member_count: u8,
    reserved: [u8; 2],
    filters: [WireFilter; MAX_FILTERS],
    padding: [u8; 4],
    forwarded: U64,
    dropped: U64,
    members: [MemberEntry; MAX_MEMBERS],
});
layout!(MemberEntry, 216, {
    bus: BusField,
    online: u8,
    direction: u8,
    count: u8,
    reserved: u8,
    filters: [WireFilter; MAX_MEMBER_FILTERS],
    padding: [u8; 4],
});

#[cfg(test)]
mod tests {
    use std::mem::offset_of;

    use super::*;

    /// Those of a message count from its header, which has four bytes.
    #[test]
    fn the_fields_are_at_upstreams_offsets() {
        assert_eq!(
            [
                offset_of!(RouteEntry, online),
                offset_of!(RouteEntry, filters),
                offset_of!(RouteEntry, forwarded)
            ],
            [289, 292, 424]
        );
        assert_eq!(
            [offset_of!(GroupSet, count), offset_of!(GroupSet, filters)].map(|offset| offset + 4),
            [36, 40]
        );
        let join =
            [offset_of!(GroupJoin, bus), offset_of!(GroupJoin, direction), offset_of!(GroupJoin, filters)];
        assert_eq!(join.map(|offset| offset + 4), [36, 180, 184]);
        assert_eq!(
            [
                offset_of!(GroupEntry, filters),
                offset_of!(GroupEntry, forwarded),
                offset_of!(GroupEntry, members)
            ],
            [36, 168, 184]
        );
        assert_eq!([offset_of!(MemberEntry, online), offset_of!(MemberEntry, filters)], [144, 148]);
    }

    #[test]
    fn a_groups_name_is_short_and_plain() {
        assert_eq!(group_bus("Lab_2.a-b").unwrap().to_string(), "group/Lab_2.a-b");
        assert_eq!(["", "a b", "a/b", "*", "é", "sixteen-letters-"].map(group_bus), [const { None }; 6]);
    }
}
