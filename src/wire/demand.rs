//! What a bus's readers want, so that the agent sends no more. Only with `capability::DEMAND`.

use std::time::Duration;

use zerocopy::little_endian::{U16, U32, U64};
use zerocopy::{FromBytes, IntoBytes};

use super::control::WireFilter;
use super::{Channel, Malformed, Message, Text};
use crate::can::{ERROR_FLAG, Filter};

message!(
    /// From the hub, followed by `count` rules. It replaces the bus's demand, which is everything until the first.
    DemandHead = 0x80, 8, { channel: Channel, flags: u8, count: u8, reserved: u8 }
);
layout!(WireRule, 12, { filter: WireFilter, every_millis: U32 });

message!(
    /// The agent's answer to each DEMAND, once it holds.
    DemandAck = 0x81, 8, { channel: Channel, reserved: [u8; 3] }
);

message!(
    /// From an agent, followed by one `BusTraffic` for each bus that has withheld any since the last report.
    TrafficHead = 0x82, 4, {}
);
layout!(
    /// Frames that were not sent because nobody wanted them.
    BusTraffic, 5, { channel: Channel, withheld: U32 }
);

message!(
    /// What decides whether an injection reaches a bus in time. From an agent, for all its buses; from the hub,
    /// for the bus of a channel that may write, and all zero if the agent has not said.
    AgentPath = 0x83, 12, { channel: Channel, reserved: u8, round_trip_millis: U16, max_frame_age_millis: U32 }
);

message!(
    /// An administrator asks what the agents' links have cost, from `offset` on in the order of `admin::Agents`.
    Links = 0x88, 136, { offset: U16, reserved: [u8; 2], agent: Text<128> }
);
entry!(LinkEntry = 0x89, 24, { id: U32, round_trip_micros: U32, bytes_in: U64, bytes_out: U64 });

impl BusTraffic {
    pub(crate) fn encode_all(buses: &[Self], out: &mut Vec<u8>) {
        super::encode(TrafficHead::KIND, 0, &[buses.as_bytes()], out);
    }

    pub(crate) fn decode_all(message: &[u8]) -> Result<&[Self], Malformed> {
        let (TrafficHead {}, rest) = super::decode_with_rest(message)?;
        let buses = <[Self]>::ref_from_bytes(rest).ok().filter(|buses| buses.len() <= super::MAX_INTERFACES);
        buses.ok_or(Malformed { kind: TrafficHead::KIND, reason: "not a list of up to 16 buses" })
    }
}

/// The frames that pass `filter`, thinned to one of each id in `every_millis` unless that is 0.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
struct Rule {
    filter: Filter,
    every_millis: u32,
}

impl Rule {
    const fn any_id(every_millis: u32) -> Self {
        Self { filter: Filter::new(0, 0), every_millis }
    }

    fn covers(self, other: Self) -> bool {
        let (mask, differences) = (self.filter.mask(), self.filter.id() ^ other.filter.id());
        mask & !other.filter.mask() == 0 && differences & mask == 0 && self.every_millis <= other.every_millis
    }
}

/// What one reader or bridge wants of a bus.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Interest<'a> {
    /// None passes everything.
    pub filters: &'a [Filter],
    pub every_millis: u32,
    pub error_frames: bool,
}

/// A union of interests. The default is that of a bus which nobody uses.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub(crate) struct Demand {
    rules: Vec<Rule>,
    error_frames: bool,
    /// Somebody has the bus open or bridges it, even if only to write.
    is_in_use: bool,
}

impl Demand {
    /// A union of more becomes one rule for any id.
    const MAX_RULES: usize = 64;
    const ERROR_FRAMES: u8 = 1;
    const IN_USE: u8 = 1 << 1;

    pub(crate) fn everything() -> Self {
        Self { rules: vec![Rule::any_id(0)], error_frames: true, is_in_use: true }
    }

    pub(crate) fn is_in_use(&self) -> bool {
        self.is_in_use
    }

    /// Notes a user who reads nothing.
    pub(crate) fn mark_in_use(&mut self) {
        self.is_in_use = true;
    }

    /// Widens it to hold `interest`. Tells whether that changed anything.
    pub(crate) fn add(&mut self, interest: Interest<'_>) -> bool {
        let Interest { filters, every_millis, error_frames } = interest;
        let mut has_changed = !self.is_in_use || error_frames && !self.error_frames;
        (self.is_in_use, self.error_frames) = (true, self.error_frames || error_frames);
        let rule = |&filter: &Filter| {
            if filter.is_inverted() { Rule::any_id(every_millis) } else { Rule { filter, every_millis } }
        };
        let rules = filters.iter().map(rule);
        for rule in rules.chain(filters.is_empty().then_some(Rule::any_id(every_millis))) {
            if !self.rules.iter().any(|held| held.covers(rule)) {
                self.rules.retain(|&held| !rule.covers(held));
                self.rules.push(rule);
                has_changed = true;
            }
        }
        if self.rules.len() > Self::MAX_RULES {
            let shortest = self.rules.iter().map(|rule| rule.every_millis).min();
            self.rules = vec![Rule::any_id(shortest.unwrap_or(0))];
        }
        has_changed
    }

    /// Widens it to hold `other`. Tells whether that changed anything.
    pub(crate) fn add_all(&mut self, other: &Self) -> bool {
        let has_changed = !self.covers(other);
        (self.is_in_use, self.error_frames) =
            (self.is_in_use || other.is_in_use, self.error_frames || other.error_frames);
        for &Rule { filter, every_millis } in &other.rules {
            self.add(Interest { filters: &[filter], every_millis, error_frames: false });
        }
        has_changed
    }

    /// Whether it asks for all that `other` does.
    pub(crate) fn covers(&self, other: &Self) -> bool {
        let has_rule = |&rule: &Rule| self.rules.iter().any(|held| held.covers(rule));
        self.is_in_use >= other.is_in_use
            && self.error_frames >= other.error_frames
            && other.rules.iter().all(has_rule)
    }

    /// How often frames with this identifier word are wanted, if at all. Zero means each one.
    #[inline]
    pub(crate) fn interval(&self, word: u32) -> Option<Duration> {
        if word & ERROR_FLAG != 0 {
            return self.error_frames.then_some(Duration::ZERO);
        }
        let matching = self.rules.iter().filter(|rule| Filter::any_passes(&[rule.filter], word));
        matching.map(|rule| rule.every_millis).min().map(|millis| Duration::from_millis(millis.into()))
    }

    pub(crate) fn encode(&self, channel: Channel, out: &mut Vec<u8>) {
        let flags =
            u8::from(self.error_frames) * Self::ERROR_FRAMES + u8::from(self.is_in_use) * Self::IN_USE;
        let head = DemandHead { channel, flags, count: self.rules.len() as u8, reserved: 0 };
        let on_wire =
            |rule: &Rule| WireRule { filter: (&rule.filter).into(), every_millis: rule.every_millis.into() };
        let rules: Vec<WireRule> = self.rules.iter().map(on_wire).collect();
        super::encode(DemandHead::KIND, 0, &[head.as_bytes(), rules.as_bytes()], out);
    }

    pub(crate) fn decode(message: &[u8]) -> Result<(Channel, Self), Malformed> {
        let (head, rest) = super::decode_with_rest::<DemandHead>(message)?;
        let (rules, _) = <[WireRule]>::ref_from_prefix_with_elems(rest, head.count.into())
            .map_err(|_| Malformed { kind: DemandHead::KIND, reason: "rules are missing" })?;
        let rule =
            |rule: &WireRule| Rule { filter: (&rule.filter).into(), every_millis: rule.every_millis.get() };
        let demand = Self {
            rules: rules.iter().map(rule).collect(),
            error_frames: head.flags & Self::ERROR_FRAMES != 0,
            is_in_use: head.flags & Self::IN_USE != 0,
        };
        Ok((head.channel, demand))
    }
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;

    use super::*;

    fn interest(filters: &[Filter], every_millis: u32) -> Interest<'_> {
        Interest { filters, every_millis, error_frames: false }
    }

    #[test]
    fn the_layouts_are_as_documented() {
        let (mut demand, mut bytes) = (Demand::default(), Vec::new());
        demand.add(Interest { error_frames: true, ..interest(&[Filter::new(0x123, 0x7FF)], 1000) });
        demand.encode(Channel(2), &mut bytes);
        assert_eq!(hex::encode(&bytes), "800010000203010023010000ff070000e8030000");
        assert_eq!(Demand::decode(&bytes), Ok((Channel(2), demand)));
        assert!(Demand::decode(&bytes[..19]).is_err());

        let traffic = [BusTraffic { channel: Channel(1), withheld: 258.into() }];
        bytes.clear();
        BusTraffic::encode_all(&traffic, &mut bytes);
        assert_eq!(hex::encode(&bytes), "820005000102010000");
        assert_eq!(BusTraffic::decode_all(&bytes), Ok(&traffic[..]));
        assert!(BusTraffic::decode_all(&bytes[..8]).is_err());

        bytes.clear();
        DemandAck { channel: Channel(3), reserved: [0; 3] }.encode(&mut bytes);
        AgentPath { round_trip_millis: 80.into(), max_frame_age_millis: 500.into(), ..AgentPath::default() }
            .encode(&mut bytes);
        assert_eq!(hex::encode(&bytes), "81000400030000008300080000005000f4010000");
    }

    #[test]
    fn an_id_is_thinned_only_as_far_as_all_its_readers_allow() {
        let mut demand = Demand::default();
        assert_eq!(demand.interval(0x123), None);
        assert!(demand.add(interest(&[], 1000)));
        assert!(demand.add(interest(&[Filter::new(0x100, 0x700)], 50)));
        assert!(demand.add(interest(&[Filter::new(0x123, 0x7FF)], 0)));
        assert!(!demand.add(interest(&[Filter::new(0x150, 0x7F0)], 200)));
        let millis = [0x123, 0x150, 0x200, ERROR_FLAG]
            .map(|word| demand.interval(word).map(|every| every.as_millis()));
        assert_eq!(millis, [Some(0), Some(50), Some(1000), None]);
    }

    #[test]
    fn a_union_that_grows_too_large_becomes_everything() {
        let mut demand = Demand::default();
        for id in 0..=Demand::MAX_RULES as u32 {
            assert_eq!(demand.interval(0x7FF), None);
            demand.add(interest(&[Filter::new(id, 0x7FF)], 0));
        }
        assert_eq!(demand.rules, [Rule::any_id(0)]);
    }

    proptest! {
        #[test]
        fn a_union_asks_for_just_what_its_readers_want(
            readers in vec((vec((0..16_u32, 0..16_u32), 0..4), 0..3_u32), 0..6),
        ) {
            let filters = |pairs: &[(u32, u32)]| pairs.iter().map(|&(id, mask)| Filter::new(id, mask)).collect::<Vec<_>>();
            let mut demand = Demand::default();
            for (pairs, every) in &readers {
                let before = demand.clone();
                prop_assert_eq!(demand.add(interest(&filters(pairs), *every)), !before.covers(&demand));
                prop_assert!(demand.covers(&before));
            }
            for word in 0..16 {
                let wanting = readers.iter().filter(|(pairs, _)| Filter::any_passes(&filters(pairs), word));
                prop_assert_eq!(demand.interval(word), wanting.map(|(_, every)| Duration::from_millis((*every).into())).min());
            }
        }
    }
}
