//! Groups, which join several buses as if they were one.

use std::fmt;
use std::str::FromStr;

use super::{Admin, Error};
use crate::can::Filter;
use crate::client::BusName;
use crate::wire::bridging::{
    BusField, GroupDelete, GroupEntry, GroupJoin, GroupLeave, GroupSet, Groups, MAX_MEMBER_FILTERS,
    MemberDirection, MemberEntry, RuleStatus, filter_fields, group_bus, read_filters,
};
use crate::wire::{MAX_FILTERS, Message, Text};

/// A frame that one member sends to the group goes to every other member that receives. The group is also the bus
/// `group/NAME`.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Group {
    /// Its name.
    pub name: String,
    /// It carries the members' frames that pass one of these. None passes everything.
    pub filters: Vec<Filter>,
    /// Copies that it has made for members.
    pub forwarded: u64,
    /// Copies that were lost.
    pub dropped: u64,
    /// Up to 16.
    pub members: Vec<Member>,
}

/// A bus in a [`Group`].
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Member {
    /// Which.
    pub bus: BusName,
    /// Whether it is there and up.
    pub is_online: bool,
    /// Which way its frames go.
    pub direction: Direction,
    /// It sends the group the frames that pass one of these. None passes everything.
    pub filters: Vec<Filter>,
}

/// Which way frames go between a member and its group.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Direction {
    /// `both`
    Both,
    /// `sends`: to the group only.
    Sends,
    /// `receives`: from the group only.
    Receives,
}

impl Direction {
    const ALL: [(Self, MemberDirection, &str); 3] = [
        (Self::Both, MemberDirection::Both, "both"),
        (Self::Sends, MemberDirection::Sends, "sends"),
        (Self::Receives, MemberDirection::Receives, "receives"),
    ];
}

/// Some text is not a [`Direction`].
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("give both, sends or receives")]
#[non_exhaustive]
pub struct ParseDirectionError;

impl FromStr for Direction {
    type Err = ParseDirectionError;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        Self::ALL
            .into_iter()
            .find(|(.., word)| *word == text)
            .map(|(direction, ..)| direction)
            .ok_or(ParseDirectionError)
    }
}

impl fmt::Display for Direction {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(Self::ALL[*self as usize].2)
    }
}

impl Admin {
    /// Every group.
    pub fn groups(&mut self) -> Result<Vec<Group>, Error> {
        self.connection.require_later("groups")?;
        let rows = self.connection.table(|offset| Groups { offset: offset.into(), reserved: [0; 2] })?;
        let group = |row: &GroupEntry| Group {
            name: row.name.to_string(),
            filters: read_filters(row.count, &row.filters).unwrap_or_default(),
            forwarded: row.forwarded.get(),
            dropped: row.dropped.get(),
            members: row.members.iter().take(row.member_count.into()).filter_map(member).collect(),
        };
        Ok(rows.iter().map(group).collect())
    }

    /// Adds a group, or replaces its filters, which are at most 16.
    pub fn set_group(&mut self, name: &str, filters: &[Filter]) -> Result<(), Error> {
        let (count, filters) =
            filter_fields(&self.rule_filters(filters, MAX_FILTERS).ok_or(Error::TooManyFilters)?);
        let request = GroupSet { name: name_field(name)?, count, reserved: [0; 3], filters };
        self.change_group(&request, name, Error::GroupNameInUse(name.to_owned()), "groups")
    }

    /// Removes a group. Its members stay as they are.
    pub fn delete_group(&mut self, name: &str) -> Result<(), Error> {
        self.change_group(&GroupDelete { name: name_field(name)? }, name, Error::GroupName, "groups")
    }

    /// Adds a member, or replaces its direction and its filters, which are at most 8. It waits for its bus by name.
    pub fn join_group(
        &mut self,
        name: &str,
        bus: &BusName,
        direction: Direction,
        filters: &[Filter],
    ) -> Result<(), Error> {
        let (count, filters) = filter_fields(
            &self.rule_filters(filters, MAX_MEMBER_FILTERS).ok_or(Error::TooManyMemberFilters)?,
        );
        let (field, direction) = (BusField::new(bus), Direction::ALL[direction as usize].1.into());
        let request =
            GroupJoin { name: name_field(name)?, bus: field, direction, count, reserved: [0; 2], filters };
        self.change_group(&request, name, Error::IsGroup(bus.clone()), "members of this group")
    }

    /// Removes a member.
    pub fn leave_group(&mut self, name: &str, bus: &BusName) -> Result<(), Error> {
        let member = GroupJoin { name: name_field(name)?, bus: BusField::new(bus), ..GroupJoin::default() };
        self.change_group(&GroupLeave { member }, name, Error::GroupName, "groups").map_err(|error| {
            match error {
                Error::NoSuchGroup(name) => Error::NoSuchMember(name, bus.clone()),
                error => error,
            }
        })
    }

    /// `invalid` is what that status means for this request, and `table` what it may find full.
    fn change_group(
        &mut self,
        request: &impl Message,
        name: &str,
        invalid: Error,
        table: &'static str,
    ) -> Result<(), Error> {
        self.connection.require_later("groups")?;
        match RuleStatus::from_code(self.connection.plain_reply(request)?) {
            Some(RuleStatus::Ok) => Ok(()),
            Some(RuleStatus::Invalid) => Err(invalid),
            Some(RuleStatus::Full) => Err(Error::Full(table)),
            Some(RuleStatus::NotFound) => Err(Error::NoSuchGroup(name.to_owned())),
            Some(RuleStatus::NotStored) | None => Err(Error::NotStored),
        }
    }
}

fn name_field(name: &str) -> Result<Text<32>, Error> {
    group_bus(name).map(|_| Text::new(name)).ok_or(Error::GroupName)
}

fn member(entry: &MemberEntry) -> Option<Member> {
    let (direction, ..) =
        Direction::ALL.into_iter().find(|(_, code, _)| u8::from(*code) == entry.direction)?;
    let filters = read_filters(entry.count, &entry.filters)?;
    Some(Member { bus: entry.bus.get()?, is_online: entry.online & 1 != 0, direction, filters })
}
