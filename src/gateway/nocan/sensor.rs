//! The nodes of `canhub sim nocan`: each has a thermometer and a lamp.

use std::time::{Duration, Instant};

use super::{ChannelUse, Node, NodeError, NodeEvent, Udid};
use crate::base::Printable;
use crate::base::clock::earliest;
use crate::can::Frame;
use crate::gateway::device::{Device, next_period};

const TEMPERATURE: &str = "node$(ID)/temperature";
const LAMP: &str = "node$(ID)/led";
const LAMP_STATE: &str = "node$(ID)/led/state";
const PERIOD: Duration = Duration::from_secs(1);

pub(crate) struct Sensor {
    node: Node,
    readings: u32,
    /// While the application runs.
    next_reading: Option<Instant>,
}

impl Sensor {
    /// A node whose udid is `serial`.
    pub(crate) fn new(serial: u64, now: Instant) -> Result<Self, NodeError> {
        let node = Node::new(Udid(serial.to_be_bytes()), now)
            .with_channel(TEMPERATURE, ChannelUse::Publish)?
            .with_channel(LAMP_STATE, ChannelUse::Publish)?
            .with_channel(LAMP, ChannelUse::Subscribe)?;
        Ok(Self { node, readings: 0, next_reading: None })
    }

    fn publish(&mut self, channel: &str, value: &[u8]) {
        if let Err(error) = self.node.publish(channel, value) {
            log::debug!("nothing is published on {channel}: {error}");
        }
    }
}

impl Device for Sensor {
    fn handle_frame(&mut self, frame: &Frame, now: Instant) {
        self.node.handle_frame(frame, now);
        while let Some(event) = self.node.poll_event() {
            match event {
                NodeEvent::Started(id) => {
                    log::info!(
                        "node {id} has started; its flash has CRC-32 {:08x}",
                        crc32fast::hash(self.node.flash())
                    );
                    self.next_reading = Some(now);
                }
                NodeEvent::Rebooted => self.next_reading = None,
                NodeEvent::ChannelRefused(name) => {
                    log::warn!("the manager refused the channel {}", Printable(&name))
                }
                NodeEvent::Received { value, .. } => self.publish(LAMP_STATE, &value),
            }
        }
    }

    fn handle_timeout(&mut self, now: Instant) {
        self.node.handle_timeout(now);
        if let Some(due) = self.next_reading.filter(|due| now >= *due) {
            self.next_reading = Some(next_period(due, PERIOD, now));
            self.readings = self.readings.wrapping_add(1);
            let celsius = 21.0 + 2.0 * (f64::from(self.readings) / 20.0).sin();
            self.publish(TEMPERATURE, format!("{celsius:.1}").as_bytes());
        }
    }

    fn next_wake(&self) -> Option<Instant> {
        earliest([self.node.next_wake(), self.next_reading])
    }

    fn poll_frame(&mut self) -> Option<Frame> {
        self.node.poll_frame()
    }
}
