//! Looking on the other hubs for the buses that the present one lacks.
//!
//! Each other hub is asked on a connection of its own, which lasts while a bus is missing. So all are asked at once,
//! nothing is polled, and the client gives up its own connection only for a hub that is known to have the bus.

use std::time::{Duration, Instant};

use mio::{Registry, Token};

use super::core::{Core, MissingBus, Ties};
use super::scout::{Scout, lacks};
use super::{BusName, BusRef, Endpoint, Error};
use crate::base::clock::earliest;
use crate::net::dial::DialPlan;

/// Between two moves, in case hubs keep offering a bus that they then refuse.
const MOVE_PAUSE: Duration = Duration::from_millis(250);
/// After the operating system has refused a scout.
const FAILURE_PAUSE: Duration = Duration::from_secs(1);

/// A bus that is wanted without a channel.
struct Request {
    bus: BusName,
    outcome: Option<Result<(), Error>>,
}

pub(super) struct Search {
    hubs: Vec<DialPlan>,
    label: String,
    registry: Registry,
    token: Token,
    /// One for each other hub, while some bus is looked for.
    scouts: Vec<Scout>,
    request: Option<Request>,
    paused_until: Option<Instant>,
}

impl Search {
    /// News of the other hubs makes `token` readable.
    pub(super) fn new(hubs: Vec<DialPlan>, label: String, registry: Registry, token: Token) -> Self {
        Self { hubs, label, registry, token, scouts: Vec::new(), request: None, paused_until: None }
    }

    /// Looks for a bus that has no channel, instead of any that was asked for before.
    pub(super) fn request(&mut self, bus: BusName) {
        self.request = Some(Request { bus, outcome: None });
    }

    pub(super) fn cancel_request(&mut self) {
        self.request = None;
    }

    /// Whether the client has moved for the request, or why not.
    pub(super) fn take_outcome(&mut self) -> Option<Result<(), Error>> {
        self.request.take_if(|request| request.outcome.is_some())?.outcome
    }

    pub(super) fn next_wake(&self) -> Option<Instant> {
        earliest(self.scouts.iter().map(Scout::next_wake).chain([self.paused_until]))
    }

    /// Asks the other hubs, and tells `core` of the buses that cannot be had. Gives a bus and the hub to move to.
    pub(super) fn turn(
        &mut self,
        core: &mut Core,
        present: &Endpoint,
        now: Instant,
    ) -> Option<(BusName, Endpoint)> {
        self.paused_until.take_if(|until| now >= *until);
        let requested = self.request.iter().filter(|request| request.outcome.is_none());
        let requested = requested.map(|request| MissingBus { name: request.bus.clone(), was_open: false });
        let missing: Vec<MissingBus> = core.missing_buses().chain(requested).collect();
        if missing.is_empty() || core.connection_state().is_err() {
            self.scouts.clear();
            return None;
        }
        let ties = core.ties();
        let (sought, barred) = choose(&missing, ties);
        barred.iter().for_each(|bus| self.fail(bus, tied_to(present, bus.clone().into()), core));
        if sought.is_empty() {
            self.scouts.clear();
        }
        if sought.is_empty() || self.paused_until.is_some() {
            return None;
        }
        if let Err(error) = self.ask(&sought, present, now) {
            self.scouts.clear();
            self.paused_until = Some(now + FAILURE_PAUSE);
            let hubs = format!("{}\n  the other hubs were not tried: {error}", lacks(present));
            for bus in sought {
                self.fail(&bus, Error::BusNotFound { bus: bus.clone().into(), hubs: hubs.clone() }, core);
            }
            return None;
        }
        let mut found = None;
        for bus in sought {
            let answers: Vec<_> = self.scouts.iter().map(|scout| scout.answer(&bus, now)).collect();
            if let Some(place) = answers.iter().position(|answer| *answer == Some(Ok(()))) {
                found.get_or_insert((bus, self.scouts[place].endpoint().clone()));
            } else if let Some(others) =
                answers.into_iter().map(|answer| answer?.err()).collect::<Option<Vec<_>>>()
            {
                let hubs = format!("{}\n  {}", lacks(present), others.join("\n  "));
                self.fail(&bus, Error::BusNotFound { bus: bus.clone().into(), hubs }, core);
            }
        }
        found.filter(|_| ties == Ties::None)
    }

    pub(super) fn handle_moving(&mut self, now: Instant) {
        self.scouts.clear();
        self.paused_until = Some(now + MOVE_PAUSE);
        self.request.iter_mut().for_each(|request| _ = request.outcome.get_or_insert(Ok(())));
    }

    fn ask(&mut self, buses: &[BusName], present: &Endpoint, now: Instant) -> Result<(), Error> {
        if self.scouts.is_empty() {
            let others = self.hubs.iter().filter(|hub| !hub.endpoints().contains(present));
            let scout = |hub: &DialPlan| Scout::new(hub.clone(), &self.label, &self.registry, self.token);
            self.scouts = others.map(scout).collect::<Result<_, _>>()?;
        }
        self.scouts.iter_mut().try_for_each(|scout| scout.turn(buses, now))
    }

    fn fail(&mut self, bus: &BusName, error: Error, core: &mut Core) {
        core.report_missing(bus, &error);
        if let Some(request) = self.request.as_mut().filter(|request| request.bus == *bus) {
            request.outcome.get_or_insert(Err(error));
        }
    }
}

/// The buses that are worth a move, and those that are not.
///
/// A channel whose agent has gone may get it back, so the client does not leave it for a bus that it never had.
fn choose(missing: &[MissingBus], ties: Ties) -> (Vec<BusName>, Vec<BusName>) {
    let was_open = |name: &BusName| missing.iter().any(|bus| bus.was_open && bus.name == *name);
    let are_all_new = missing.iter().all(|bus| !bus.was_open);
    let names = missing.iter().map(|bus| bus.name.clone());
    names.partition(|name| ties != Ties::Open && (are_all_new || was_open(name)))
}

/// Why a client that needs `hub` for other buses does not get `bus`.
pub(super) fn tied_to(hub: &Endpoint, bus: BusRef) -> Error {
    let advice = "the client stays there for its other buses; use one client for each hub";
    Error::BusNotFound { bus, hubs: format!("{}, and {advice}", lacks(hub)) }
}

/// Why a client that has moved to `hub` does not take a bus's number there.
pub(super) fn stale_number(hub: &Endpoint, bus: BusRef) -> Error {
    let advice = "where that number may be another bus's; give the bus's name, or list the buses again";
    Error::BusNotFound { bus, hubs: format!("the client has moved to {hub}, {advice}") }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_new_bus_is_worth_a_move_only_if_no_channel_would_be_left_behind() {
        let [old, new]: [BusName; 2] = ["old/can0", "new/can0"].map(|name| name.parse().unwrap());
        let missing =
            [(&new, false), (&old, true)].map(|(name, was_open)| MissingBus { name: name.clone(), was_open });
        assert_eq!(choose(&missing[..1], Ties::None), (vec![new.clone()], vec![]));
        assert_eq!(choose(&missing, Ties::None), (vec![old.clone()], vec![new.clone()]));
        assert_eq!(choose(&missing, Ties::Open), (vec![], vec![new, old]));
    }
}
