//! Which frames the hub has a use for, and how many it was spared.

use std::time::{Duration, Instant};

use super::connection::Connection;
use crate::agent::port::BusIndex;
use crate::can::thin::Thinner;
use crate::can::{Frame, Timestamp};
use crate::wire::demand::{BusTraffic, Demand, DemandAck};
use crate::wire::{Malformed, Route};

struct BusDemand {
    demand: Demand,
    thinner: Thinner,
    /// Since the last report.
    withheld: u32,
}

impl Default for BusDemand {
    fn default() -> Self {
        Self { demand: Demand::everything(), thinner: Thinner::default(), withheld: 0 }
    }
}

impl BusDemand {
    fn set(&mut self, demand: Demand) {
        // An id's next reader must not wait out the interval of one that has left.
        self.thinner.retain(|word| demand.interval(word).is_some_and(|every| !every.is_zero()));
        self.demand = demand;
    }
}

/// What one connection's hub wants, which is everything until it says otherwise.
pub(super) struct Demands {
    buses: Vec<BusDemand>,
    /// When an injection last came that may have overtaken a wider demand. Meanwhile everything is sent.
    overtaken_at: Option<Instant>,
}

impl Demands {
    pub(super) fn new(buses: usize) -> Self {
        Self { buses: (0..buses).map(|_| BusDemand::default()).collect(), overtaken_at: None }
    }

    pub(super) fn handle_demand(
        &mut self,
        message: &[u8],
        connection: &mut Connection,
    ) -> Result<(), Malformed> {
        let (channel, demand) = Demand::decode(message)?;
        if let Some(bus) = connection.bus_on(channel) {
            self.buses[bus.0].set(demand);
            connection.send(&DemandAck { channel, reserved: [0; 3] });
            connection.set_in_use(self.buses.iter().any(|bus| bus.demand.is_in_use()));
        }
        Ok(())
    }

    /// An injection left the hub while a wider demand was unconfirmed. The hub's answer to a question that is
    /// asked from now on comes behind that demand.
    pub(super) fn handle_overtaking(&mut self, connection: &mut Connection, now: Instant) {
        if self.overtaken_at.replace(now).is_none() {
            connection.contact.ask(None, now);
        }
    }

    /// The hub has answered a question that was asked at this time.
    pub(super) fn handle_answer(&mut self, asked_at: Instant) {
        self.overtaken_at.take_if(|overtaken_at| *overtaken_at <= asked_at);
    }

    /// If a frame is to be sent, tells how seldom its readers need its id. If not, counts it.
    #[inline]
    pub(super) fn admit(
        &mut self,
        bus: BusIndex,
        frame: &Frame,
        time: Timestamp,
        route: Route,
    ) -> Option<Duration> {
        let bus = &mut self.buses[bus.0];
        if route.is_writers_echo() || self.overtaken_at.is_some() {
            return Some(Duration::ZERO);
        }
        let word = frame.word();
        let every = bus.demand.interval(word).filter(|&every| bus.thinner.passes(word, time, every));
        bus.withheld = bus.withheld.saturating_add(every.is_none().into());
        every
    }

    pub(super) fn report_traffic(&mut self, connection: &mut Connection) {
        let busy = self.buses.iter_mut().enumerate().filter(|(_, bus)| bus.withheld > 0);
        let traffic = |(index, bus): (usize, &mut BusDemand)| {
            let channel = connection.channel(BusIndex(index))?;
            Some(BusTraffic { channel, withheld: std::mem::take(&mut bus.withheld).into() })
        };
        let buses: Vec<BusTraffic> = busy.filter_map(traffic).collect();
        if !buses.is_empty() {
            BusTraffic::encode_all(&buses, connection.contact.outbox.control());
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::can::Filter;
    use crate::wire::demand::Interest;

    #[test]
    fn a_new_reader_does_not_wait_out_the_interval_of_one_that_has_left() {
        let mut demands = Demands::new(1);
        let mut sent_to = |filters: &[Filter], second: u64| {
            let mut demand = Demand::default();
            demand.add(Interest { filters, every_millis: 60_000, error_frames: false });
            demands.buses[0].set(demand);
            [1, 2].map(|word| {
                let frame = Frame::from_word(word, false, &[]).unwrap();
                let time = Timestamp::from_micros(second * 1_000_000);
                demands.admit(BusIndex(0), &frame, time, Route::default()).is_some()
            })
        };
        assert_eq!(sent_to(&[], 1), [true, true]);
        assert_eq!(sent_to(&[Filter::new(1, 0x7FF)], 2), [false, false]);
        assert_eq!(sent_to(&[], 3), [false, true]);
    }
}
