//! The buses of a dump: those that were named, and those that a `*` finds.

use std::collections::BTreeMap;
use std::fmt;
use std::str::FromStr;
use std::time::{Duration, Instant};

use super::super::OPEN_LIMIT;
use crate::base::{Printable, clock};
use crate::client::{
    BusName, BusRef, ChannelId, Error, Event, Interface, NameError, OpenOptions, Session, list_each_hub,
};

/// How often a `*` looks for buses that have come since.
const SEARCH_PERIOD: Duration = Duration::from_secs(5);
const ANY: &str = "*";

/// One bus, or all that fit `AGENT/*`, `*/INTERFACE` or `*/*`.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(super) enum BusPattern {
    One(BusRef),
    Any { agent: String, interface: String },
}

impl FromStr for BusPattern {
    type Err = NameError;

    fn from_str(text: &str) -> Result<Self, NameError> {
        match text.rsplit_once('/') {
            Some((agent, interface)) if agent == ANY || interface == ANY => {
                Ok(Self::Any { agent: agent.to_owned(), interface: interface.to_owned() })
            }
            _ => text.parse().map(Self::One),
        }
    }
}

impl fmt::Display for BusPattern {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::One(bus) => bus.fmt(out),
            Self::Any { agent, interface } => write!(out, "{}/{}", Printable(agent), Printable(interface)),
        }
    }
}

impl BusPattern {
    fn finds(&self, bus: &BusName) -> bool {
        let Self::Any { agent, interface } = self else { return false };
        [ANY, bus.agent()].contains(&&**agent) && [ANY, bus.interface()].contains(&&**interface)
    }
}

struct OpenBus {
    name: String,
    /// Whether the dump fails with it. One that a `*` found is only left out.
    is_named: bool,
    lost: u64,
}

#[derive(Default)]
pub(in crate::cli) struct Buses {
    /// Those that have failed stay, so that a `*` does not find them again. Only open ones count against the
    /// client's 128 channels.
    buses: BTreeMap<ChannelId, OpenBus>,
    wildcards: Vec<BusPattern>,
    options: OpenOptions,
    /// When to ask for the list again, unless an answer is awaited or there is no `*`.
    search_due: Option<Instant>,
    has_warned_of_limit: bool,
}

impl Buses {
    /// A channel that is open already.
    pub(in crate::cli) fn one(session: &Session, channel: ChannelId) -> Self {
        let mut buses = Self::default();
        buses.add_named(session, channel);
        buses
    }

    /// Connects and opens each bus once, failing at once on a mistyped URL or name.
    pub(super) fn open(
        session: &mut Session,
        patterns: Vec<BusPattern>,
        options: OpenOptions,
    ) -> Result<Self, Box<dyn std::error::Error>> {
        let (mut buses, mut named) = (Self { options, ..Self::default() }, Vec::new());
        for (index, pattern) in patterns.iter().enumerate() {
            match pattern {
                _ if patterns[..index].contains(pattern) => {}
                BusPattern::One(bus) => {
                    named.push(session.request().open(bus.clone(), buses.options.clone())?)
                }
                BusPattern::Any { .. } => buses.wildcards.push(pattern.clone()),
            }
        }
        session.connect()?;
        for channel in named {
            session.await_open(channel, OPEN_LIMIT)?;
            if !buses.add_named(session, channel) {
                return Err("a bus was given both by its number and by its name; leave one out".into());
            }
        }
        if !buses.wildcards.is_empty() {
            let listed = list_fitting(session, &buses.wildcards)?;
            buses.open_found(session, listed)?;
        }
        Ok(buses)
    }

    /// Tells whether the bus is new.
    fn add_named(&mut self, session: &Session, channel: ChannelId) -> bool {
        let name = session.status(channel).map(|status| status.bus.to_string()).unwrap_or_default();
        let is_new = !self.has(&name);
        self.buses.insert(channel, OpenBus { name, is_named: true, lost: 0 });
        is_new
    }

    fn has(&self, name: &str) -> bool {
        self.buses.values().any(|bus| bus.name == name)
    }

    fn open_found(&mut self, session: &mut Session, listed: Vec<BusName>) -> Result<(), Error> {
        self.search_due = Some(clock::now() + SEARCH_PERIOD);
        for bus in listed.into_iter().filter(|bus| self.wildcards.iter().any(|pattern| pattern.finds(bus))) {
            let name = bus.to_string();
            if !self.has(&name) {
                let channel = session.request().open(bus.into(), self.options.clone())?;
                self.buses.insert(channel, OpenBus { name, is_named: false, lost: 0 });
            }
        }
        Ok(())
    }

    /// Opens the buses that have come since. Call it before each turn.
    pub(super) fn follow(&mut self, session: &mut Session, now: Instant) {
        if self.search_due.take_if(|due| *due <= now).is_some() {
            session.request().request_list();
        } else if !self.wildcards.is_empty()
            && let Some(listed) = session.take_listing()
            && let Err(error) = self.open_found(session, listed.into_iter().map(|bus| bus.name).collect())
            && !std::mem::replace(&mut self.has_warned_of_limit, true)
        {
            log::warn!("buses that have come since the start are left out: {error}");
        }
    }

    /// Logs and counts an event other than a frame. An error ends the dump.
    pub(super) fn handle(&mut self, session: &mut Session, event: Event) -> Result<(), Error> {
        match &event {
            Event::Failed { channel, error } => {
                let is_last = self.buses.keys().all(|&other| session.status(other).is_none());
                let is_named = self.buses.get(channel).is_some_and(|bus| bus.is_named);
                if is_last || is_named || matches!(error, Error::ReliableFailed { .. }) {
                    return Err(error.clone());
                }
            }
            Event::Lost { channel, loss } => {
                self.buses.entry(*channel).and_modify(|bus| bus.lost = bus.lost.saturating_add(loss.frames));
            }
            _ => {}
        }
        session.log(&event);
        Ok(())
    }

    /// `agent/interface`.
    pub(super) fn name(&self, channel: ChannelId) -> &str {
        self.buses.get(&channel).map_or("", |bus| &bus.name)
    }

    pub(super) fn may_be_several(&self) -> bool {
        self.buses.len() > 1 || !self.wildcards.is_empty()
    }

    pub(super) fn warn_of_losses(&self) {
        for OpenBus { name, lost, .. } in self.buses.values().filter(|bus| bus.lost > 0) {
            log::warn!("{name}: {lost} frames were lost in all");
        }
    }
}

/// Connects, and gives each bus that is named, or that a `*` finds now, once.
pub(super) fn find(
    session: &mut Session,
    patterns: &[BusPattern],
) -> Result<Vec<BusRef>, Box<dyn std::error::Error>> {
    session.connect()?;
    let (mut named, mut wildcards) = (Vec::new(), Vec::new());
    for pattern in patterns {
        match pattern {
            BusPattern::One(bus) => named.push(bus.clone()),
            BusPattern::Any { .. } => wildcards.push(pattern.clone()),
        }
    }
    let found = if wildcards.is_empty() { Vec::new() } else { list_fitting(session, &wildcards)? };
    let buses: indexmap::IndexSet<BusRef> =
        named.into_iter().chain(found.into_iter().map(BusRef::from)).collect();
    Ok(buses.into_iter().collect())
}

/// The buses that some wildcard finds. Each must find one, and of several hubs it takes the first where that holds.
fn list_fitting(
    session: &mut Session,
    wildcards: &[BusPattern],
) -> Result<Vec<BusName>, Box<dyn std::error::Error>> {
    let unfit = |listed: &[Interface]| {
        wildcards.iter().find(|pattern| !listed.iter().any(|bus| pattern.finds(&bus.name)))
    };
    let fits = |bus: &BusName| wildcards.iter().any(|pattern| pattern.finds(bus));
    let mut listed = session.list(OPEN_LIMIT)?;
    if let Some(pattern) = unfit(&listed).filter(|_| session.has_several_hubs()) {
        let fitting = list_each_hub(session)?.into_iter().flatten().find(|other| unfit(other).is_none());
        let Some(bus) = fitting.into_iter().flatten().find(|bus| pattern.finds(&bus.name)) else {
            let hubs = session.urls();
            let beside = if wildcards.len() > 1 { " together with the other patterns" } else { "" };
            return Err(format!(
                "no bus fits {pattern}{beside} on any of {hubs}; `canhub client list` shows them"
            )
            .into());
        };
        session.move_to(bus.name, OPEN_LIMIT)?;
        listed = session.list(OPEN_LIMIT)?;
    }
    match unfit(&listed) {
        Some(pattern) => Err(format!("no bus fits {pattern}; `canhub client list` shows them").into()),
        None => Ok(listed.into_iter().map(|bus| bus.name).filter(fits).collect()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_star_stands_for_a_whole_name() {
        let bus = "fleet/truck42/can0".parse().unwrap();
        for (pattern, finds) in [
            ("fleet/truck42/*", true),
            ("*/can0", true),
            ("*/*", true),
            ("fleet/*", false),
            ("*/can1", false),
        ] {
            assert_eq!(pattern.parse::<BusPattern>().unwrap().finds(&bus), finds, "{pattern}");
        }
        assert_eq!("truck*/can0".parse(), Ok(BusPattern::One("truck*/can0".parse().unwrap())));
    }
}
