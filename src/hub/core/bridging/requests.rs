//! Checks an administrator's request about a bridge or a group, and makes a change of it.
//!
//! A group's bus is never an agent's bus, a member or the end of a bridge.

use crate::hub::core::bus::Buses;
use crate::hub::policy::{BridgeEnds, Change, GroupChange, MAX_BRIDGES, MemberRule, Policy};
use crate::wire::bridging::{
    GroupDelete, GroupJoin, GroupSet, MAX_GROUPS, MAX_MEMBERS, MemberDirection, RuleStatus, group_bus,
    read_filters,
};
use crate::wire::extension::BridgeRule;
use crate::wire::{BusName, Text};

/// What a request is checked against.
pub(in crate::hub::core) struct Checker<'a> {
    pub policy: &'a Policy,
    pub buses: &'a Buses,
    /// Changes to groups that are on their way to the disk. Each may take a place.
    pub unstored: usize,
}

impl Checker<'_> {
    pub(crate) fn add_bridge(&self, rule: &BridgeRule) -> Result<Change, RuleStatus> {
        let is_real = |bus: &BusName| !self.policy.groups.contains_key(bus);
        let ends =
            ends_of(rule).filter(|ends| ends.from != ends.to && is_real(&ends.from) && is_real(&ends.to));
        let (ends, filters) = ends.zip(rule.filters()).ok_or(RuleStatus::Invalid)?;
        let has_room = self.policy.bridges.len() < MAX_BRIDGES || self.policy.bridges.contains_key(&ends);
        has_room.then_some(Change::AddBridge(ends, filters)).ok_or(RuleStatus::Full)
    }

    pub(crate) fn delete_bridge(&self, rule: &BridgeRule) -> Result<Change, RuleStatus> {
        let ends = ends_of(rule).filter(|ends| self.policy.bridges.contains_key(ends));
        ends.map(Change::DeleteBridge).ok_or(RuleStatus::NotFound)
    }

    pub(crate) fn set(&self, request: &GroupSet) -> Result<Change, RuleStatus> {
        let name = bus_of(&request.name)?;
        let filters = read_filters(request.count, &request.filters).ok_or(RuleStatus::Invalid)?;
        if !self.policy.groups.contains_key(&name) {
            if self.buses.is_served(&name) || self.policy.joins(&name) {
                return Err(RuleStatus::Invalid);
            }
            if self.policy.groups.len() + self.unstored >= MAX_GROUPS {
                return Err(RuleStatus::Full);
            }
        }
        Ok(Change::Group(name, GroupChange::Set(filters)))
    }

    pub(crate) fn delete(&self, request: &GroupDelete) -> Result<Change, RuleStatus> {
        let name = bus_of(&request.name)?;
        self.policy.groups.get(&name).ok_or(RuleStatus::NotFound)?;
        Ok(Change::Group(name, GroupChange::Delete))
    }

    pub(crate) fn join(&self, request: &GroupJoin) -> Result<Change, RuleStatus> {
        let name = bus_of(&request.name)?;
        let bus = request
            .bus
            .get()
            .filter(|bus| !self.policy.groups.contains_key(bus))
            .ok_or(RuleStatus::Invalid)?;
        let direction = MemberDirection::from_code(request.direction).ok_or(RuleStatus::Invalid)?;
        let filters = read_filters(request.count, &request.filters).ok_or(RuleStatus::Invalid)?;
        let members = &self.policy.groups.get(&name).ok_or(RuleStatus::NotFound)?.members;
        if !members.contains_key(&bus) && members.len() + self.unstored >= MAX_MEMBERS {
            return Err(RuleStatus::Full);
        }
        Ok(Change::Group(name, GroupChange::Join(bus, MemberRule { direction, filters })))
    }

    pub(crate) fn leave(&self, request: &GroupJoin) -> Result<Change, RuleStatus> {
        let (name, bus) = (bus_of(&request.name)?, request.bus.get().ok_or(RuleStatus::Invalid)?);
        self.policy
            .groups
            .get(&name)
            .and_then(|group| group.members.get(&bus))
            .ok_or(RuleStatus::NotFound)?;
        Ok(Change::Group(name, GroupChange::Leave(bus)))
    }
}

fn ends_of(rule: &BridgeRule) -> Option<BridgeEnds> {
    let from = BusName::from_fields(&rule.from_agent, &rule.from_interface)?;
    Some(BridgeEnds { from, to: BusName::from_fields(&rule.to_agent, &rule.to_interface)? })
}

fn bus_of(name: &Text<32>) -> Result<BusName, RuleStatus> {
    name.get().and_then(group_bus).ok_or(RuleStatus::Invalid)
}
