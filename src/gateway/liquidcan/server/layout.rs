//! What a node says about itself when it registers.

use std::collections::{BTreeMap, BTreeSet};

use crate::gateway::liquidcan::id::FieldId;
use crate::gateway::liquidcan::message::{Announcement, Field, FieldKind, MAX_GROUP_BYTES};
use crate::gateway::liquidcan::value::Value;

/// One-byte ids bound both tables.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(in crate::gateway::liquidcan) struct Layout {
    pub node: Announcement,
    pub fields: BTreeMap<FieldId, Field>,
    groups: BTreeMap<u8, Vec<FieldId>>,
}

impl Layout {
    pub(super) fn new(node: Announcement) -> Self {
        Self { node, fields: BTreeMap::new(), groups: BTreeMap::new() }
    }

    pub(super) fn named(&self, name: &str) -> Option<&Field> {
        self.fields.values().find(|field| field.name == name)
    }

    /// Whether `field` has the id of a different one.
    pub(super) fn contradicts(&self, field: &Field) -> bool {
        self.fields.get(&field.id).is_some_and(|known| known != field)
    }

    /// Adds a field, unless it was not announced or its id or name is taken.
    pub(super) fn add_field(&mut self, field: Field) -> bool {
        let fits = self.missing(field.kind) > 0
            && !self.fields.contains_key(&field.id)
            && self.named(&field.name).is_none();
        fits && self.fields.insert(field.id, field).is_none()
    }

    /// Adds a group, unless it has an unknown field or cannot fit a frame.
    pub(super) fn add_group(&mut self, group: u8, members: Vec<FieldId>) -> bool {
        let size: Option<usize> = members.iter().map(|id| Some(self.fields.get(id)?.data_type.size())).sum();
        let fits = size.is_some_and(|size| size <= MAX_GROUP_BYTES) && !self.groups.contains_key(&group);
        fits && self.groups.insert(group, members).is_none()
    }

    fn missing(&self, kind: FieldKind) -> usize {
        let announced = match kind {
            FieldKind::Telemetry => self.node.telemetry_count,
            FieldKind::Parameter => self.node.parameter_count,
        };
        usize::from(announced) - self.fields.values().filter(|field| field.kind == kind).count()
    }

    pub(super) fn has_every_field(&self) -> bool {
        self.fields.len() == usize::from(self.node.telemetry_count) + usize::from(self.node.parameter_count)
    }

    /// Whether `known` is from the same announcement and has more groups, which are then likely to come.
    pub(super) fn lacks_groups_of(&self, known: &Self) -> bool {
        self.node == known.node && self.groups.len() < known.groups.len()
    }

    /// Whether every value can be had. More groups may follow all the same, since a field can be in several.
    pub(super) fn is_complete(&self) -> bool {
        self.has_every_field() && self.ungrouped().all(|field| field.kind == FieldKind::Parameter)
    }

    /// The fields whose values come only when they are asked for.
    pub(super) fn ungrouped(&self) -> impl Iterator<Item = &Field> {
        let grouped: BTreeSet<FieldId> = self.groups.values().flatten().copied().collect();
        self.fields.values().filter(move |field| !grouped.contains(&field.id))
    }

    pub(super) fn has_group(&self, group: u8) -> bool {
        self.groups.contains_key(&group)
    }

    /// Every value of an update, or none of them.
    pub(super) fn unpack(&self, group: u8, mut bytes: &[u8]) -> Option<Vec<(&Field, Value)>> {
        let unpack_one = |id| {
            let field = self.fields.get(id)?;
            let value = field.data_type.read(bytes)?;
            bytes = &bytes[field.data_type.size()..];
            Some((field, value))
        };
        self.groups.get(&group)?.iter().map(unpack_one).collect()
    }
}
