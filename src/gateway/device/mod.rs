//! What the LiquidCAN and NoCAN sides share: the link to a hub bus, and the running of simulated nodes.

mod link;
mod outbox;

use std::io;
use std::time::{Duration, Instant};

pub(crate) use link::Mode;
pub(super) use link::{Link, LinkEvent};
pub(super) use outbox::Outbox;

use super::KeyError;
use crate::base::{Stop, clock};
use crate::can::Frame;
use crate::client::{BusName, BusRef, Session};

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
pub(crate) fn simulate(
    session: Session,
    bus: BusRef,
    mode: Mode,
    devices: &mut [impl Device],
    stop: &Stop,
) -> io::Result<()> {
    let (mut link, mut is_powered) = (Link::new(session, bus, mode, clock::now()), false);
    link.wake_on(stop)?;
    while !stop.is_raised() {
        let now = clock::now();
        link.receive(now, |event| match event {
            LinkEvent::Found => is_powered = true,
            LinkEvent::Frame(frame, _) => {
                devices.iter_mut().for_each(|device| device.handle_frame(&frame, now))
            }
            LinkEvent::Lost | LinkEvent::Echo(..) => {}
        });
        let running = if is_powered { &mut *devices } else { &mut [] };
        for device in running.iter_mut().filter(|device| device.next_wake().is_some_and(|wake| now >= wake)) {
            device.handle_timeout(now);
        }
        link.send(now, running.iter_mut().flat_map(|device| std::iter::from_fn(|| device.poll_frame())));
        link.wait(clock::earliest(running.iter().map(Device::next_wake)))?;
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

fn parse_bus(text: &str) -> Result<BusName, KeyError> {
    text.parse().map_err(|error| KeyError::new("bus", error))
}

/// The next time of a cycle that was `due`. It does not drift, and periods that were missed are skipped.
pub(super) fn next_period(due: Instant, period: Duration, now: Instant) -> Instant {
    Some(due + period).filter(|&next| next > now).unwrap_or(now + period)
}
