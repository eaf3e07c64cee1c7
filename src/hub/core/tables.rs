//! Puts the hub's description into the layouts of LIST and the admin tables. A counter wider than its field saturates.

use zerocopy::little_endian::{U16, U32};

use super::bridging::Group;
use super::bus::{Bus, Buses};
use super::peer::Peer;
use super::view::{BridgeView, BusView, PeerView, View};
use crate::wire::admin::{
    AclList, AgentEntry, Agents, BusMode, ClientEntry, Clients, GrantEntry, InterfaceEntry, InterfaceEntryA,
    Interfaces, LongStatusReply, PeerEntry, PeerEntryA, Peers, PinEntry, Pins, Status, StatusReply,
};
use crate::wire::bridging::{BusField, GroupEntry, Groups, MemberEntry, RouteEntry, Routes, filter_fields};
use crate::wire::control::{ListEntry, Role, capability};
use crate::wire::demand::{LinkEntry, Links};
use crate::wire::extension::{BridgeEntry, BridgeRule, Bridges, DropEntry, Drops, LossReason};
use crate::wire::lookup::{ListFrom, PageOffset};
use crate::wire::pending::Rejected;
use crate::wire::{
    self, BusName, Channel, InterfaceId, MAX_PAGE_ENTRIES, Malformed, Message, Revision, Text, encode_page,
    encode_short_page,
};

fn narrow(count: u64) -> U32 {
    u32::try_from(count).unwrap_or(u32::MAX).into()
}

fn short(count: usize) -> U16 {
    u16::try_from(count).unwrap_or(u16::MAX).into()
}

/// Empty for what is unknown.
pub(super) fn text<const N: usize>(value: Option<impl ToString>) -> Text<N> {
    value.map(|value| Text::new(&value.to_string())).unwrap_or_default()
}

/// An empty filter passes every name.
fn passes(filter: &Text<128>, name: &str) -> bool {
    filter.get().is_some_and(|wanted| wanted.is_empty() || wanted == name)
}

pub(super) fn list(offset: usize, buses: &Buses, out: &mut Vec<u8>) {
    let entry = |bus: &Bus| ListEntry {
        id: bus.id.0.into(),
        agent: Text::new(bus.name.agent()),
        interface: Text::new(bus.name.interface()),
    };
    encode_page(buses.listed(offset).map(entry), out);
}

pub(super) fn list_from(request: ListFrom, buses: &Buses, out: &mut Vec<u8>) {
    let first = buses.offset_of(InterfaceId(request.first.get()));
    let offsets = (first..buses.listed_count().max(first + 1)).step_by(MAX_PAGE_ENTRIES);
    offsets
        .take(request.pages.clamp(1, ListFrom::MAX_PAGES).into())
        .for_each(|offset| list(offset, buses, out));
}

/// Appends the reply to an admin's question, and tells whether the message was one.
pub(super) fn answer(
    asker: &Peer,
    message: &[u8],
    view: View<'_>,
    out: &mut Vec<u8>,
) -> Result<bool, Malformed> {
    let offset = || PageOffset::decode(message, asker.can(capability::LOOKUP));
    let policy = view.cx.rules.policy();
    match (wire::kind(message), asker.revision) {
        (Status::KIND, Revision::A) => StatusReply { dropped_packets: 0.into(), ..status(view) }.encode(out),
        (Status::KIND, Revision::B) => long_status(view).encode(out),
        (Peers::KIND, Revision::A) => encode_page(view.peers(offset()?).map(peer_entry_a), out),
        (Peers::KIND, Revision::B) => encode_page(view.peers(offset()?).map(peer_entry), out),
        (Interfaces::KIND, Revision::A) => {
            encode_page(view.buses(offset()?).map(|bus| interface_entry(bus).common), out)
        }
        (Interfaces::KIND, Revision::B) => encode_page(view.buses(offset()?).map(interface_entry), out),
        (Agents::KIND, _) => {
            let filter = Agents::decode(message)?.agent;
            encode_page(view.agents(|name| passes(&filter, name), offset()?).map(agent_entry), out);
        }
        (Links::KIND, _) if asker.can(capability::DEMAND) => {
            let filter = Links::decode(message)?.agent;
            encode_page(view.agents(|name| passes(&filter, name), offset()?).map(link_entry), out);
        }
        (Clients::KIND, _) => clients_page(&Clients::decode(message)?.agent, offset()?, view, out),
        (Pins::KIND, _) => {
            let pins = policy.pins.iter().skip(offset()?);
            let entry = |(agent, key): (&String, &String)| PinEntry {
                agent: Text::new(agent),
                fingerprint: Text::new(key),
                padding: [0; 3],
            };
            encode_page(pins.map(entry), out);
        }
        (AclList::KIND, _) => {
            let entries = policy.grants.iter().skip(offset()?).map(|(scope, access)| GrantEntry {
                agent: Text::new(&scope.agent),
                interface: Text::new(&scope.interface),
                fingerprint: Text::new(&scope.client),
                can_read: access.read.into(),
                can_write: access.write.into(),
                can_admin: access.configure.into(),
            });
            encode_page(entries, out);
        }
        (Bridges::KIND, _) if asker.is_extended() => {
            encode_page(view.bridges(offset()?).map(bridge_entry), out)
        }
        (Routes::KIND, _) => {
            encode_short_page(view.bridges(offset()?).map(route_entry), RouteEntry::PER_PAGE, out)
        }
        (Groups::KIND, _) => encode_page(
            view.bridging.groups.iter().skip(offset()?).map(|(name, group)| group_entry(name, group, view)),
            out,
        ),
        (Rejected::KIND, _) => encode_page(view.pending.entries(view.cx).skip(offset()?), out),
        (Drops::KIND, _) if asker.is_extended() => {
            let entries = LossReason::ALL.into_iter().skip(offset()?).map(|reason| DropEntry {
                reason: reason as u8,
                reserved: [0; 7],
                dropped: view.cx.counters.dropped.get(reason).into(),
                reported: view.cx.counters.reported.get(reason).into(),
            });
            encode_page(entries, out);
        }
        _ => return Ok(false),
    }
    Ok(true)
}

fn long_status(view: View<'_>) -> LongStatusReply {
    let (counters, transactions) = (&view.cx.counters, view.cx.counters.transactions);
    LongStatusReply {
        common: status(view),
        granted: transactions.granted.into(),
        done: transactions.done.into(),
        aborted: transactions.aborted.into(),
        refused: transactions.refused.into(),
        steps: transactions.steps.into(),
        dropped_for_lease: counters.dropped.get(LossReason::Leased).into(),
    }
}

fn status(view: View<'_>) -> StatusReply {
    let counters = &view.cx.counters;
    StatusReply {
        peers: short(view.cx.peers.len()),
        agents: short(view.with_role(Role::Agent).count()),
        clients: short(view.with_role(Role::Client).count()),
        interfaces: short(view.buses.listed_count()),
        dropped_packets: narrow(counters.dropped_packets),
        received: counters.received.into(),
        forwarded: counters.forwarded.into(),
        dropped: counters.dropped.total().into(),
        unroutable: counters.unroutable.into(),
    }
}

/// All zero but for the id, if the agent crosses no network.
fn link_entry(agent: PeerView) -> LinkEntry {
    let usage = agent.usage.unwrap_or_default();
    LinkEntry {
        id: agent.id.short().into(),
        round_trip_micros: u32::try_from(usage.round_trip.as_micros()).unwrap_or(u32::MAX).into(),
        bytes_in: usage.bytes_in.into(),
        bytes_out: usage.bytes_out.into(),
    }
}

fn peer_entry(peer: PeerView) -> PeerEntry {
    PeerEntry {
        id: peer.id.short().into(),
        forwarded: narrow(peer.frames.forwarded),
        dropped: narrow(peer.frames.dropped),
        role: peer.role.map_or(0, u8::from),
        transport: peer.info.transport as u8,
        name: Text::new(&peer.name),
        fingerprint: text(peer.info.fingerprint),
        uptime_seconds: narrow(peer.uptime.as_secs()),
        origin: text(peer.info.origin),
        ..PeerEntry::default()
    }
}

fn peer_entry_a(peer: PeerView) -> PeerEntryA {
    let is_agent = peer.role == Some(Role::Agent);
    let PeerEntry { id, forwarded, dropped, role, name, fingerprint, .. } = peer_entry(peer);
    let agent = if is_agent { name } else { Text::default() };
    PeerEntryA { id, forwarded, dropped, role, agent, fingerprint, ..PeerEntryA::default() }
}

fn agent_entry(agent: PeerView) -> AgentEntry {
    AgentEntry {
        id: agent.id.short().into(),
        interfaces: agent.buses.len() as u8,
        agent: Text::new(&agent.name),
        fingerprint: text(agent.info.fingerprint),
        ..AgentEntry::default()
    }
}

/// A row for each channel, and without a filter one for each client that has none.
fn clients_page(filter: &Text<128>, offset: usize, view: View<'_>, out: &mut Vec<u8>) {
    let rows = view.with_role(Role::Client).flat_map(|client| {
        let is_idle = view.channels(client).next().is_none() && filter.get() == Some("");
        let chosen = view.channels(client).filter(|open| passes(filter, open.name.agent()));
        chosen.map(Some).chain(is_idle.then_some(None)).map(|row| (client.id.short().into(), row))
    });
    let entries = rows.skip(offset).map(|(id, row)| match row {
        None => ClientEntry { id, channel: Channel::NONE, ..ClientEntry::default() },
        Some(open) => ClientEntry {
            id,
            interface_id: open.bus.0.into(),
            channel: open.channel,
            reserved: [0; 3],
            agent: Text::new(open.name.agent()),
            interface: Text::new(open.name.interface()),
            forwarded: narrow(open.frames.forwarded),
            dropped: narrow(open.frames.dropped),
        },
    });
    encode_page(entries, out);
}

fn interface_entry(bus: BusView) -> InterfaceEntry {
    let common = InterfaceEntryA {
        id: bus.id.0.into(),
        subscribers: u8::try_from(bus.subscribers).unwrap_or(u8::MAX),
        mode: bus
            .carries_fd
            .map_or(BusMode::NotReported, |is_fd| if is_fd { BusMode::Fd } else { BusMode::Classic })
            .into(),
        reserved: [0; 2],
        frames: bus.frames.into(),
        agent: Text::new(bus.name.agent()),
        interface: Text::new(bus.name.interface()),
    };
    InterfaceEntry { common, tx_dropped: bus.tx_dropped.into() }
}

fn bridge_entry(bridge: BridgeView) -> BridgeEntry {
    let rule = BridgeRule::between(&bridge.from, &bridge.to).with_filters(&bridge.filters);
    let (forwarded, dropped) = (bridge.forwarded.into(), bridge.dropped.into());
    BridgeEntry { rule, active: bridge.is_active().into(), reserved: [0; 3], forwarded, dropped }
}

fn route_entry(bridge: BridgeView) -> RouteEntry {
    let (count, filters) = filter_fields(&bridge.filters);
    RouteEntry {
        from: BusField::new(&bridge.from),
        to: BusField::new(&bridge.to),
        count,
        online: u8::from(bridge.is_source_up) | u8::from(bridge.is_target_up) << 1,
        filters,
        forwarded: bridge.forwarded.into(),
        dropped: bridge.dropped.into(),
        ..RouteEntry::default()
    }
}

fn group_entry(name: &BusName, group: &Group, view: View<'_>) -> GroupEntry {
    let (count, filters) = filter_fields(&group.filters);
    let (forwarded, dropped) = (group.offered.saturating_sub(group.dropped).into(), group.dropped.into());
    let mut entry = GroupEntry {
        name: Text::new(name.interface()),
        count,
        filters,
        forwarded,
        dropped,
        ..GroupEntry::default()
    };
    for (field, (bus, member)) in entry.members.iter_mut().zip(&group.members) {
        let (count, filters) = filter_fields(&member.rule.filters);
        let (online, direction) = (view.is_up(member.bus).into(), member.rule.direction.into());
        *field = MemberEntry {
            bus: BusField::new(bus),
            online,
            direction,
            count,
            filters,
            ..MemberEntry::default()
        };
        entry.member_count += 1;
    }
    entry
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn counters_wider_than_their_field_saturate() {
        assert_eq!((narrow(1 << 32).get(), narrow(7).get(), short(70_000).get()), (u32::MAX, 7, u16::MAX));
    }
}
