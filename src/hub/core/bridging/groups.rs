//! Groups: buses that are joined as if they were one, and that clients open as `group/NAME`.

use std::collections::BTreeMap;
use std::time::Duration;

use super::receipts::Receipts;
use super::{Bridges, Outlet, add_source, remove_source, uplink_age};
use crate::can::Filter;
use crate::hub::core::bus::{Buses, ClientWriter, Writer};
use crate::hub::core::context::{BridgeId, Context, Event};
use crate::hub::core::invariant::Required;
use crate::hub::core::peer::{ChannelRef, Peer};
use crate::hub::policy::{Change, GroupChange, MemberRule};
use crate::net::server::PeerId;
use crate::wire::demand::Interest;
use crate::wire::extension::LossReason;
use crate::wire::{self, BusName, FrameBuffer, FrameView, InterfaceId, Origin, Route};

pub(in crate::hub::core) struct Member {
    pub bus: InterfaceId,
    pub rule: MemberRule,
    /// For the other members' frames.
    copies: Outlet,
    /// For what clients write to the group, which has its own queue so that it can go with their grants.
    writes: Outlet,
}

pub(in crate::hub::core) struct Group {
    bus: InterfaceId,
    pub filters: Vec<Filter>,
    pub members: BTreeMap<BusName, Member>,
    /// Copies for members. Those not dropped were forwarded, or are on their way.
    pub offered: u64,
    pub dropped: u64,
    receipts: Receipts,
}

impl Group {
    fn member(&self, bus: InterfaceId) -> Option<&Member> {
        self.members.values().find(|member| member.bus == bus)
    }

    /// Whether a frame with this identifier word goes from `source` into the group.
    fn takes(&self, source: InterfaceId, word: u32) -> bool {
        let sends = |member: &Member| member.rule.sends() && Filter::any_passes(&member.rule.filters, word);
        self.member(source).is_some_and(sends) && Filter::any_passes(&self.filters, word)
    }

    fn carries(&self, source: InterfaceId, target: InterfaceId, word: u32) -> bool {
        self.takes(source, word) && self.member(target).is_some_and(|member| member.rule.receives())
    }

    fn count(&mut self, offered: u64, dropped: u64) {
        (self.offered, self.dropped) = (self.offered + offered, self.dropped.saturating_add(dropped));
    }
}

/// By the names of their buses.
#[derive(Default)]
pub(in crate::hub::core) struct Groups(BTreeMap<BusName, Group>);

impl Groups {
    pub(super) fn new(buses: &mut Buses, cx: &mut Context) -> Self {
        let mut groups = Self::default();
        for (name, rule) in cx.rules.policy().groups.clone() {
            groups.apply(&name, &GroupChange::Set(rule.filters), buses, cx);
            for (bus, member) in rule.members {
                groups.apply(&name, &GroupChange::Join(bus, member), buses, cx);
            }
        }
        groups
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = (&BusName, &Group)> {
        self.0.iter()
    }

    /// For each group that a bus sends to, its own filters, or without any the group's.
    pub(super) fn interests(&self, source: InterfaceId) -> impl Iterator<Item = Interest<'_>> {
        self.0.values().filter_map(move |group| {
            let own = &group.member(source).filter(|member| member.rule.sends())?.rule.filters;
            Some(Interest {
                filters: if own.is_empty() { &group.filters } else { own },
                every_millis: 0,
                error_frames: false,
            })
        })
    }

    pub(super) fn handle_event(&mut self, event: &Event, buses: &mut Buses, cx: &mut Context) {
        match event {
            Event::RulesChanged(Change::Group(name, change)) => self.apply(name, change, buses, cx),
            Event::BridgeLost(id, reason, frames) => self.handle_loss(*id, *reason, *frames, buses, cx),
            Event::UplinkLost(source, lost) => {
                let fed = self
                    .0
                    .values()
                    .filter(|group| group.member(*source).is_some_and(|member| member.rule.sends()));
                fed.for_each(|group| {
                    buses.group(group.bus).into_iter().for_each(|mut bus| bus.tell_readers(lost, cx))
                });
            }
            // Clients share one queue on each member, so the others' frames go too, and they are told.
            Event::RulesChanged(Change::Grant(..) | Change::Revoke(_)) => {
                self.recall_writes(buses, cx, |writer, name, cx| !cx.rules.access(writer.key, name).write)
            }
            Event::Kicked(peer, key) => {
                self.recall_writes(buses, cx, |writer, _, _| writer.belongs_to(*peer, *key))
            }
            _ => {}
        }
    }

    fn apply(&mut self, name: &BusName, change: &GroupChange, buses: &mut Buses, cx: &mut Context) {
        match (change, self.0.get_mut(name)) {
            (GroupChange::Set(filters), Some(group)) => {
                group.filters = filters.clone();
                cx.events.extend(group.members.values().map(|member| Event::BridgingChanged(member.bus)));
            }
            (GroupChange::Set(filters), None) => {
                let (bus, filters, members) = (buses.add_group(name, cx), filters.clone(), BTreeMap::new());
                let group =
                    Group { bus, filters, members, offered: 0, dropped: 0, receipts: Receipts::default() };
                self.0.insert(name.clone(), group);
            }
            (GroupChange::Delete, Some(group)) => {
                std::mem::take(&mut group.members).into_values().for_each(|member| member.leave(buses, cx));
                buses.remove_group(group.bus, cx);
                self.0.remove(name);
            }
            (GroupChange::Join(bus, rule), Some(group)) => {
                let joined = Member::join(bus, rule.clone(), name, buses, cx);
                group.members.insert(bus.clone(), joined).into_iter().for_each(|old| old.leave(buses, cx));
            }
            (GroupChange::Leave(bus), Some(group)) => {
                group.members.remove(bus).into_iter().for_each(|member| member.leave(buses, cx));
            }
            // Another administrator has deleted the group meanwhile.
            (_, None) => {}
        }
    }

    /// Offers a member's valid frames, which have never crossed a bridge, to its groups.
    ///
    /// A bus that a bridge or an earlier group has given a frame does not get it again.
    pub(super) fn forward(
        &mut self,
        source: InterfaceId,
        agent: PeerId,
        frames: &[u8],
        bridges: &Bridges,
        buses: &mut Buses,
        cx: &mut Context,
    ) {
        // Empty, and so without an allocation, for a bus that is in no group.
        let mut earlier: Vec<&Group> = Vec::new();
        for group in self.0.values_mut().filter(|group| group.member(source).is_some()) {
            for frame in wire::messages(frames).filter_map(|message| FrameView::parse(message).ok()) {
                let word = frame.word();
                if !group.takes(source, word) {
                    continue;
                }
                let is_new = |member: &&mut Member| {
                    member.bus != source
                        && member.rule.receives()
                        && !bridges.carries(source, member.bus, word)
                        && !earlier.iter().any(|other| other.carries(source, member.bus, word))
                };
                let (age, mut offered, mut dropped) = (uplink_age(agent, frame, cx), 0, 0);
                for member in group.members.values_mut().filter(is_new) {
                    offered += 1;
                    dropped += u64::from(member.copies.inject(frame, age, buses, cx).is_err());
                }
                group.count(offered, dropped);
                let clock = cx.peers.get(agent).and_then(Peer::agent).map(|agent| &agent.wall_clock);
                let waited = clock.map_or(Duration::ZERO, |clock| {
                    clock.time_waited(frame.timestamp(), cx.clock.hub_time())
                });
                let copy = FrameBuffer::copy_of(frame).route(Route::new(
                    false,
                    frame.route().is_echo(),
                    Origin::NONE,
                ));
                if let Some(mut bus) = buses.group(group.bus) {
                    bus.deliver(&copy, waited, None, cx);
                }
            }
            earlier.push(group);
        }
    }

    /// Handles a frame that a client writes to the group `bus`. It fails only if no receiving member takes it.
    pub(crate) fn handle_injection(
        &mut self,
        bus: InterfaceId,
        channel: ChannelRef,
        frame: FrameView<'_>,
        age: Duration,
        buses: &mut Buses,
        cx: &mut Context,
    ) {
        let Some(group) = self.0.values_mut().find(|group| group.bus == bus).required() else { return };
        let Some(writer) = buses.group(bus).and_then(|mut bus| bus.admit(channel, frame, age, cx)) else {
            return;
        };
        let (mut outlets, mut refusals) = (Vec::new(), Vec::new());
        for member in group.members.values_mut().filter(|member| member.rule.receives()) {
            match member.write(channel.peer, frame, age, buses, cx) {
                Ok(()) => outlets.push(member.writes.id),
                Err(reason) => refusals.push(reason),
            }
        }
        group.count((outlets.len() + refusals.len()) as u64, refusals.len() as u64);
        let Some(mut bus) = buses.group(bus) else { return };
        if let Some(&reason) = refusals.first().filter(|_| outlets.is_empty()) {
            bus.tell_writer(writer, reason, cx);
        }
        let echo = FrameBuffer::copy_of(frame).timestamp(cx.clock.hub_time()).route(Route::new(
            false,
            true,
            Origin::NONE,
        ));
        bus.deliver(&echo, Duration::ZERO, Some(writer), cx);
        if !outlets.is_empty() {
            group.receipts.add(writer, frame.to_frame(), outlets, cx.clock.now());
        } else if refusals.is_empty() {
            bus.confirm(&echo, writer, cx);
        }
    }

    /// A frame of one of the hub's own writers has been on its bus.
    pub(crate) fn handle_echo(
        &mut self,
        outlet: BridgeId,
        echo: FrameView<'_>,
        buses: &mut Buses,
        cx: &mut Context,
    ) {
        let Some(group) =
            self.0.values_mut().find(|group| group.members.values().any(|member| member.writes.id == outlet))
        else {
            return;
        };
        if let Some(writer) = group.receipts.confirm(outlet, &echo.to_frame(), cx.clock.now())
            && let Some(bus) = buses.group(group.bus)
        {
            bus.confirm(&FrameBuffer::copy_of(echo).route(Route::new(false, true, Origin::NONE)), writer, cx);
        }
    }

    fn handle_loss(
        &mut self,
        outlet: BridgeId,
        reason: LossReason,
        frames: u64,
        buses: &mut Buses,
        cx: &mut Context,
    ) {
        let has_outlet = |member: &Member| [member.copies.id, member.writes.id].contains(&outlet);
        let Some(group) = self.0.values_mut().find(|group| group.members.values().any(has_outlet)) else {
            return;
        };
        group.count(0, frames);
        if let Some(mut bus) = buses.group(group.bus) {
            group
                .receipts
                .fail(outlet, frames)
                .into_iter()
                .for_each(|writer| bus.tell_writer(writer, reason, cx));
        }
    }

    fn recall_writes(
        &self,
        buses: &mut Buses,
        cx: &mut Context,
        is_chosen: impl Fn(&ClientWriter, &BusName, &Context) -> bool,
    ) {
        for (name, group) in &self.0 {
            if group.receipts.writers().any(|writer| is_chosen(writer, name, cx)) {
                for Member { bus, writes, .. } in group.members.values() {
                    if let Some(bus) = buses.get_mut(*bus).required() {
                        bus.recall(LossReason::Denied, cx, |writer, _| *writer == Writer::Bridge(writes.id));
                    }
                }
            }
        }
    }
}

impl Member {
    fn join(bus: &BusName, rule: MemberRule, group: &BusName, buses: &mut Buses, cx: &mut Context) -> Self {
        let [copies, writes] = [(); 2].map(|()| Outlet::open(bus, buses, cx));
        if rule.sends() {
            add_source(bus, group, buses, cx);
        }
        Self { bus: copies.bus, rule, copies, writes }
    }

    fn leave(self, buses: &mut Buses, cx: &mut Context) {
        if self.rule.sends() {
            remove_source(self.bus, buses, cx);
        }
        [self.copies, self.writes].into_iter().for_each(|outlet| outlet.close(buses, cx));
    }

    /// A lease holds back other clients, also those that write through a group.
    fn write(
        &mut self,
        client: PeerId,
        frame: FrameView<'_>,
        age: Duration,
        buses: &mut Buses,
        cx: &mut Context,
    ) -> Result<(), LossReason> {
        match buses.get_mut(self.bus).filter(|bus| bus.is_leased_against(client)) {
            Some(bus) => bus.traffic.count_injection(Err(LossReason::Leased), &mut cx.counters),
            None => self.writes.inject(frame, age, buses, cx),
        }
    }
}
