//! Keeping the hub's copy of each interface's settings and health up to date, in few bytes.

use std::time::{Duration, Instant};

use super::connection::Connection;
use crate::agent::port::BusIndex;
use crate::can::interface::{InterfaceInfo, InterfaceSettings};
use crate::wire::control::capability;
use crate::wire::settings::BusInfo;

/// A sick bus changes its state and its counters without end, and each report costs a metered link.
const STATE_PERIOD: Duration = Duration::from_secs(1);
const COUNTERS_PERIOD: Duration = Duration::from_secs(10);

#[derive(Default)]
struct BusHealth {
    info: InterfaceInfo,
    /// What the present connection was last told, and when.
    told: Option<(InterfaceInfo, Instant)>,
}

impl BusHealth {
    /// When the hub should be told, if there is news.
    fn due(&self, now: Instant) -> Option<Instant> {
        let Some((told, at)) = &self.told else { return Some(now) };
        let (old, new) = (told.settings, self.info.settings);
        let is_set_up_anew = InterfaceSettings { state: new.state, ..old } != new;
        match is_set_up_anew || told.confirmation != self.info.confirmation {
            true => Some(now),
            false if old.state != new.state => Some(*at + STATE_PERIOD),
            false => (*told != self.info).then_some(*at + COUNTERS_PERIOD),
        }
    }
}

pub(super) struct Health {
    buses: Vec<BusHealth>,
}

impl Health {
    pub(super) fn new(buses: usize) -> Self {
        Self { buses: (0..buses).map(|_| BusHealth::default()).collect() }
    }

    pub(super) fn set(&mut self, bus: BusIndex, info: InterfaceInfo) {
        self.buses[bus.0].info = info;
    }

    /// Sends the reports that are due.
    pub(super) fn report(&mut self, connection: &mut Connection, now: Instant) {
        if !connection.contact.has(capability::HEALTH) {
            return;
        }
        for (index, bus) in self.buses.iter_mut().enumerate() {
            if let Some(channel) = connection.channel(BusIndex(index))
                && bus.due(now).is_some_and(|due| now >= due)
            {
                connection.send(&BusInfo { channel, reserved: [0; 3], info: (&bus.info).into() });
                bus.told = Some((bus.info.clone(), now));
            }
        }
    }

    pub(super) fn next_wake(&self, now: Instant) -> Option<Instant> {
        self.buses.iter().filter(|bus| bus.told.is_some()).filter_map(|bus| bus.due(now)).min()
    }

    pub(super) fn handle_disconnected(&mut self) {
        self.buses.iter_mut().for_each(|bus| bus.told = None);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::can::interface::{ControllerState, ErrorCounters};

    #[test]
    fn settings_are_told_at_once_the_state_soon_and_counters_seldom() {
        let now = Instant::now();
        let wait = |change: fn(&mut InterfaceInfo)| {
            let mut bus =
                BusHealth { info: InterfaceInfo::default(), told: Some((InterfaceInfo::default(), now)) };
            change(&mut bus.info);
            bus.due(now).map(|due| (due - now).as_secs())
        };
        assert_eq!(wait(|_| ()), None);
        assert_eq!(wait(|info| info.settings.bitrate = Some(1)), Some(0));
        assert_eq!(wait(|info| info.settings.state = Some(ControllerState::BusOff)), Some(1));
        assert_eq!(wait(|info| info.errors = Some(ErrorCounters::default())), Some(10));
    }
}
