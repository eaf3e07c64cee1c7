//! Requests that only read: LIST and the admin tables. A counter wider than its field saturates.

use zerocopy::little_endian::{U16, U32};

use super::Core;
use super::bus::Bus;
use super::peer::{Peer, Phase};
use crate::net::server::PeerId;
use crate::wire::admin::{
    AclList, AgentEntry, Agents, ClientEntry, Clients, GrantEntry, InterfaceEntry, InterfaceEntryA,
    Interfaces, PeerEntry, PeerEntryA, Peers, PinEntry, Pins, Status, StatusReply,
};
use crate::wire::control::{List, ListEntry, role};
use crate::wire::extension::{BridgeEntry, BridgeRule, Bridges, DropEntry, Drops, LossReason};
use crate::wire::{self, Channel, Malformed, Message, Revision, Text, encode_page};

fn narrow(count: u64) -> U32 {
    u32::try_from(count).unwrap_or(u32::MAX).into()
}

fn short(count: usize) -> U16 {
    u16::try_from(count).unwrap_or(u16::MAX).into()
}

fn skipped(offset: U16) -> usize {
    offset.get().into()
}

/// An empty filter passes every name.
fn passes(filter: &Text<128>, name: &str) -> bool {
    filter.get().is_some_and(|wanted| wanted.is_empty() || wanted == name)
}

impl Core {
    pub(super) fn handle_list(&mut self, id: PeerId, request: List) {
        let Some(peer) = self.peers.get_mut(id) else { return };
        let entry = |bus: &Bus| ListEntry {
            id: bus.id.0.into(),
            agent: Text::new(bus.name.agent()),
            interface: Text::new(bus.name.interface()),
        };
        encode_page(self.buses.listed(skipped(request.offset)).map(entry), peer.outbox.control());
    }

    pub(super) fn handle_query(&mut self, id: PeerId, message: &[u8]) -> Result<(), Malformed> {
        let Some(asker) = self.peers.get(id) else { return Ok(()) };
        let out = &mut Vec::new();
        match (wire::kind(message), asker.revision) {
            (Status::KIND, _) => self.status().encode(out),
            (Peers::KIND, revision) => {
                let ids = self.peers.in_order.iter().skip(skipped(Peers::decode(message)?.offset));
                let peers = ids.filter_map(|&id| self.peers.get(id));
                match revision {
                    Revision::A => encode_page(peers.map(|peer| self.peer_entry_a(peer)), out),
                    Revision::B => encode_page(peers.map(|peer| self.peer_entry(peer)), out),
                }
            }
            (Interfaces::KIND, revision) => {
                let entries =
                    self.buses.listed(skipped(Interfaces::decode(message)?.offset)).map(interface_entry);
                match revision {
                    Revision::A => encode_page(entries.map(|entry| entry.common), out),
                    Revision::B => encode_page(entries, out),
                }
            }
            (Agents::KIND, _) => self.agents_page(&Agents::decode(message)?, out),
            (Clients::KIND, _) => self.clients_page(&Clients::decode(message)?, out),
            (Pins::KIND, _) => self.pins_page(skipped(Pins::decode(message)?.offset), out),
            (AclList::KIND, _) => self.grants_page(skipped(AclList::decode(message)?.offset), out),
            (Bridges::KIND, _) if asker.is_extended() => {
                self.bridges_page(skipped(Bridges::decode(message)?.offset), out)
            }
            (Drops::KIND, _) if asker.is_extended() => {
                self.drops_page(skipped(Drops::decode(message)?.offset), out)
            }
            _ => drop(self.ignore(message)),
        }
        if let Some(asker) = self.peers.get_mut(id) {
            asker.outbox.control().append(out);
        }
        Ok(())
    }

    fn status(&self) -> StatusReply {
        let count = |role: u8| short(self.peers.by_id.values().filter(|peer| peer.role == role).count());
        StatusReply {
            peers: short(self.peers.by_id.len()),
            agents: count(role::AGENT),
            clients: count(role::CLIENT),
            interfaces: short(self.buses.listed_count()),
            reserved: [0; 4],
            received: self.counters.received.into(),
            forwarded: self.counters.forwarded.into(),
            dropped: self.counters.dropped.total().into(),
            unroutable: self.counters.unroutable.into(),
        }
    }

    fn peer_entry(&self, peer: &Peer) -> PeerEntry {
        PeerEntry {
            id: peer.id.short().into(),
            forwarded: narrow(peer.forwarded),
            dropped: narrow(peer.dropped),
            role: peer.role,
            transport: peer.info.transport as u8,
            name: Text::new(&peer.name),
            fingerprint: Text::new(&peer.fingerprint()),
            uptime_seconds: narrow(self.now.saturating_duration_since(peer.connected_at).as_secs()),
            origin: Text::new(&peer.origin()),
            ..PeerEntry::default()
        }
    }

    fn peer_entry_a(&self, peer: &Peer) -> PeerEntryA {
        let PeerEntry { id, forwarded, dropped, role, name, fingerprint, .. } = self.peer_entry(peer);
        let agent = if role == role::AGENT { name } else { Text::default() };
        PeerEntryA { id, forwarded, dropped, role, agent, fingerprint, ..PeerEntryA::default() }
    }

    fn agents_page(&self, request: &Agents, out: &mut Vec<u8>) {
        let agents =
            self.agents.iter().filter(|(name, _)| passes(&request.agent, name)).skip(skipped(request.offset));
        let entry = |agent: &Peer| AgentEntry {
            id: agent.id.short().into(),
            interfaces: agent.buses.len() as u8,
            agent: Text::new(&agent.name),
            fingerprint: Text::new(&agent.fingerprint()),
            ..AgentEntry::default()
        };
        encode_page(agents.filter_map(|(_, &id)| self.peers.get(id)).map(entry), out);
    }

    fn clients_page(&self, request: &Clients, out: &mut Vec<u8>) {
        let rows = self.peers.iter().filter(|peer| peer.role == role::CLIENT).flat_map(|client| {
            let open = || client.channels.iter().filter(|(_, open)| open.phase != Phase::Closing);
            let is_idle = open().next().is_none() && request.agent.get() == Some("");
            let channels =
                open().filter_map(|(channel, open)| Some((channel, open, self.buses.get(open.bus)?)));
            let chosen = channels.filter(|(_, _, bus)| passes(&request.agent, bus.name.agent()));
            chosen.map(Some).chain(is_idle.then_some(None)).map(|row| (client.id.short().into(), row))
        });
        let entries = rows.skip(skipped(request.offset)).map(|(id, row)| match row {
            None => ClientEntry { id, channel: Channel::NONE, ..ClientEntry::default() },
            Some((channel, open, bus)) => ClientEntry {
                id,
                interface_id: bus.id.0.into(),
                channel,
                reserved: [0; 3],
                agent: Text::new(bus.name.agent()),
                interface: Text::new(bus.name.interface()),
                forwarded: narrow(open.forwarded),
                dropped: narrow(open.dropped),
            },
        });
        encode_page(entries, out);
    }

    fn pins_page(&self, offset: usize, out: &mut Vec<u8>) {
        let entries = self.policy.pins.iter().skip(offset).map(|(agent, fingerprint)| PinEntry {
            agent: Text::new(agent),
            fingerprint: Text::new(fingerprint),
            padding: [0; 3],
        });
        encode_page(entries, out);
    }

    fn grants_page(&self, offset: usize, out: &mut Vec<u8>) {
        let entries = self.policy.grants.iter().skip(offset).map(|(scope, access)| GrantEntry {
            agent: Text::new(&scope.agent),
            interface: Text::new(&scope.interface),
            fingerprint: Text::new(&scope.client),
            can_read: access.read.into(),
            can_write: access.write.into(),
            padding: 0,
        });
        encode_page(entries, out);
    }

    fn bridges_page(&self, offset: usize, out: &mut Vec<u8>) {
        let entries = self.bridge_views().skip(offset).map(|bridge| {
            let rule = BridgeRule::between(&bridge.from, &bridge.to).with_filters(&bridge.filters);
            let (forwarded, dropped) = (bridge.forwarded.into(), bridge.dropped.into());
            BridgeEntry { rule, active: bridge.is_active.into(), reserved: [0; 3], forwarded, dropped }
        });
        encode_page(entries, out);
    }

    fn drops_page(&self, offset: usize, out: &mut Vec<u8>) {
        let entries = LossReason::ALL.into_iter().skip(offset).map(|reason| DropEntry {
            reason: reason as u8,
            reserved: [0; 7],
            dropped: self.counters.dropped.get(reason).into(),
            reported: self.counters.reported.get(reason).into(),
        });
        encode_page(entries, out);
    }
}

fn interface_entry(bus: &Bus) -> InterfaceEntry {
    let common = InterfaceEntryA {
        id: bus.id.0.into(),
        subscribers: u8::try_from(bus.subscribers.len()).unwrap_or(u8::MAX),
        reserved: [0; 3],
        frames: bus.frames.into(),
        agent: Text::new(bus.name.agent()),
        interface: Text::new(bus.name.interface()),
    };
    InterfaceEntry { common, tx_dropped: bus.all_tx_dropped().into() }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn counters_wider_than_their_field_saturate() {
        assert_eq!((narrow(1 << 32).get(), narrow(7).get(), short(70_000).get()), (u32::MAX, 7, u16::MAX));
    }
}
