//! What the LiquidCAN and NoCAN sides share: the keys of a network, and the running of simulated nodes.

mod outbox;

use std::io;
use std::time::{Duration, Instant};

pub(super) use outbox::Outbox;

use super::{Counters, KeyError};
use crate::base::{Stop, clock};
use crate::can::Frame;
use crate::client::{BusEvent, BusName, RemoteBus};

/// Keeps a turn short, however busy the bus is.
pub(super) const EVENTS_PER_TURN: usize = 256;
/// With the longest of its topics, still well within what the topic bus takes.
const MAX_NAME_BYTES: usize = 48;

/// A simulated node with its application.
pub(crate) trait Device {
    fn handle_frame(&mut self, frame: &Frame, now: Instant);
    fn handle_timeout(&mut self, now: Instant);
    fn next_wake(&self) -> Option<Instant>;
    fn poll_frame(&mut self) -> Option<Frame>;
}

/// Runs `devices` on `bus` until `stop` is raised. They power up when the bus is first reached, and go on
/// through any outage, as hardware would.
pub(crate) fn simulate(mut bus: RemoteBus, devices: &mut [impl Device], stop: &Stop) -> io::Result<()> {
    let mut is_powered = false;
    bus.session.wake_on(stop)?;
    while !stop.is_raised() {
        let now = clock::now();
        for event in bus.events().take(EVENTS_PER_TURN) {
            match event {
                BusEvent::Online => is_powered = true,
                BusEvent::Frame(received) if !received.own => {
                    devices.iter_mut().for_each(|device| device.handle_frame(&received.frame, now))
                }
                _ => {}
            }
        }
        let running = if is_powered { &mut *devices } else { &mut [] };
        for device in running.iter_mut().filter(|device| device.next_wake().is_some_and(|wake| now >= wake)) {
            device.handle_timeout(now);
        }
        bus.send_all(running.iter_mut().flat_map(|device| std::iter::from_fn(|| device.poll_frame())));
        bus.wait(clock::earliest(running.iter().map(Device::next_wake)))?;
    }
    Ok(())
}

/// Checks the two keys that every network's section has.
pub(super) fn check_network(name: &str, bus: &str) -> Result<(), KeyError> {
    if !(1..=MAX_NAME_BYTES).contains(&name.len()) {
        return Err(KeyError::new("name", format_args!("must have 1 to {MAX_NAME_BYTES} bytes")));
    }
    parse_bus(bus).map(drop)
}

pub(super) fn parse_bus(text: &str) -> Result<BusName, KeyError> {
    text.parse().map_err(|error| KeyError::new("bus", error))
}

pub(super) fn report(bus: &RemoteBus, counters: &mut Counters) {
    counters.gauge("bus_online", bus.is_online().into());
    counters.dropped("lost_from_bus", bus.lost_incoming);
    counters.dropped("lost_to_bus", bus.lost_outgoing);
}

/// The next time of a cycle that was `due`. It does not drift, and periods that were missed are skipped.
pub(super) fn next_period(due: Instant, period: Duration, now: Instant) -> Instant {
    Some(due + period).filter(|&next| next > now).unwrap_or(now + period)
}
