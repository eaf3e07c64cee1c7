//! Rules that copy one bus's frames to another.

use super::{Admin, Error};
use crate::can::Filter;
use crate::client::BusName;
use crate::wire::MAX_FILTERS;
use crate::wire::bridging::group_bus;
use crate::wire::control::capability;
use crate::wire::extension::{BridgeAdd, BridgeDelete, BridgeEntry, BridgeRule, Bridges};

/// A bridge. It goes one way, and never carries a frame that has crossed one.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Bridge {
    /// The bus that it reads.
    pub from: BusName,
    /// The bus that it writes.
    pub to: BusName,
    /// It copies the frames that pass one of these. None passes everything.
    pub filters: Vec<Filter>,
    /// Whether both buses are there.
    pub is_active: bool,
    /// Frames that it has copied.
    pub forwarded: u64,
    /// Frames that it could not copy.
    pub dropped: u64,
}

impl Admin {
    /// Every bridge.
    pub fn bridges(&mut self) -> Result<Vec<Bridge>, Error> {
        self.require_bridges()?;
        let rows = self.connection.table(|offset| Bridges { offset: offset.into(), reserved: [0; 2] })?;
        let bridge = |BridgeEntry { rule, active, forwarded, dropped, .. }| {
            Some(Bridge {
                from: BusName::from_fields(&rule.from_agent, &rule.from_interface)?,
                to: BusName::from_fields(&rule.to_agent, &rule.to_interface)?,
                filters: rule.filters().unwrap_or_default(),
                is_active: active != 0,
                forwarded: forwarded.get(),
                dropped: dropped.get(),
            })
        };
        Ok(rows.into_iter().filter_map(bridge).collect())
    }

    /// Adds a bridge, or replaces its filters. It waits for its buses by name.
    pub fn add_bridge(&mut self, from: &BusName, to: &BusName, filters: &[Filter]) -> Result<(), Error> {
        self.require_bridges()?;
        if filters.len() > MAX_FILTERS {
            return Err(Error::TooManyFilters);
        }
        if from == to {
            return Err(Error::BridgeToItself);
        }
        let filters = self.rule_filters(filters, MAX_FILTERS).ok_or(Error::InvertedFilter)?;
        let rule = BridgeRule::between(from, to).with_filters(&filters);
        let result = self.connection.change(&BridgeAdd { rule }, Error::Full("bridges"));
        // The reply does not say why.
        if matches!(result, Err(Error::Full(_))) {
            let groups = self.groups().unwrap_or_default();
            let is_group =
                |bus: &&BusName| groups.iter().any(|group| group_bus(&group.name).as_ref() == Some(bus));
            [from, to].into_iter().find(is_group).map_or(Ok(()), |bus| Err(Error::IsGroup(bus.clone())))?;
        }
        result
    }

    /// Removes a bridge.
    pub fn delete_bridge(&mut self, from: &BusName, to: &BusName) -> Result<(), Error> {
        self.require_bridges()?;
        let request = BridgeDelete { rule: BridgeRule::between(from, to) };
        self.connection.change(&request, Error::NoSuchBridge(from.clone(), to.clone()))
    }

    /// `filters` as this hub can keep them, if that takes no more than `most`.
    pub(super) fn rule_filters(&self, filters: &[Filter], most: usize) -> Option<Vec<Filter>> {
        if self.connection.has(capability::LOOKUP) {
            return (filters.len() <= most).then(|| filters.to_vec());
        }
        Filter::without_inversion(filters, most)
    }

    fn require_bridges(&self) -> Result<(), Error> {
        self.connection.has(capability::EXTENDED).then_some(()).ok_or(Error::Unsupported("bridges"))
    }
}
