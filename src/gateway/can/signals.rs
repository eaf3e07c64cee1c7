//! A bus's signals as retained topics.

use std::collections::{HashMap, HashSet};

use serde::Serialize;

use crate::can::Timestamp;
use crate::can::dbc::{Decoded, Signal, Value};
use crate::can::j1939::Header;
use crate::gateway::Counters;
use crate::gateway::bus::{Payload, Port, Topic};

/// How many combinations of a J1939 group and its addresses get topics. A truck has a few hundred.
const MAX_STREAMS: usize = 2048;

#[derive(Serialize)]
struct Reading {
    value: Value,
    #[serde(skip_serializing_if = "Option::is_none")]
    unit: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    label: Option<String>,
    time: f64,
    #[serde(flatten)]
    j1939: Option<Header>,
}

pub(super) struct Signals {
    root: Topic,
    /// By message and signal. Made on first sight, and bounded by the database.
    topics: HashMap<String, HashMap<String, Topic>>,
    streams: HashSet<Header>,
    beyond_limit: u64,
}

impl Signals {
    pub(super) fn new(root: Topic) -> Self {
        Self { root, topics: HashMap::new(), streams: HashSet::new(), beyond_limit: 0 }
    }

    /// Retains each signal, and tells how many there were.
    ///
    /// `MESSAGE/SIGNAL` belongs to the addresses in the message's own id. Other J1939 senders are below it.
    pub(super) fn publish(&mut self, port: &Port, decoded: &Decoded<'_>, time: Timestamp) -> usize {
        let Some(message) = decoded.message() else { return 0 };
        let addresses = decoded.other_addresses();
        if let Some(header) = addresses.filter(|header| !self.streams.contains(header)) {
            if self.streams.len() >= MAX_STREAMS {
                self.beyond_limit += 1;
                return 0;
            }
            self.streams.insert(header);
        }
        let topics = get_or_insert(&mut self.topics, message, HashMap::new);
        let mut count = 0;
        for Signal { name, value, unit, label } in decoded.signals() {
            let plain = get_or_insert(topics, name, || self.root.child(message).child(name));
            let addressed = addresses.map(|header| below(plain, header));
            let (unit, label) = (unit.map(str::to_owned), label.map(str::to_owned));
            let reading = Reading { value, unit, label, time: time.as_secs_f64(), j1939: decoded.j1939() };
            port.retain(addressed.as_ref().unwrap_or(plain), Payload::json(reading));
            count += 1;
        }
        count
    }

    pub(super) fn report(&self, counters: &mut Counters) {
        counters.dropped("j1939_senders", self.beyond_limit);
    }
}

fn below(topic: &Topic, header: Header) -> Topic {
    let of_source = topic.child(header.source.to_string());
    if header.pgn.is_addressed() { of_source.child(header.destination.to_string()) } else { of_source }
}

/// Unlike `entry`, it copies the key only when it is new.
fn get_or_insert<'a, T>(map: &'a mut HashMap<String, T>, key: &str, make: impl FnOnce() -> T) -> &'a mut T {
    if !map.contains_key(key) {
        map.insert(key.to_owned(), make());
    }
    map.get_mut(key).expect("it is there, or has just been put there")
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::can::dbc::LoadOptions;
    use crate::can::{Frame, Id};
    use crate::gateway::bus::TopicBus;

    #[test]
    fn senders_beyond_the_bound_are_counted_and_the_known_ones_go_on() {
        let dbc = b"BO_ 2348876030 Torque: 8 Ecu\n SG_ Mode : 0|8@1+ (1,0) [0|0] \"\" Ecu";
        let database = LoadOptions::new().j1939(true).parse("test", dbc).unwrap();
        let (port, mut signals) = (TopicBus::default().port(), Signals::new(Topic::new(["signal"])));
        let publish = |addresses: u32| {
            let frame = Frame::new(Id::extended(0x0C01_1000 + addresses).unwrap(), &[1]).unwrap();
            signals.publish(&port, &database.decode(&frame).unwrap(), Timestamp::default())
        };
        assert_eq!((0..3000).chain([0]).map(publish).sum::<usize>(), MAX_STREAMS + 1);
        assert_eq!(signals.beyond_limit, 3000 - MAX_STREAMS as u64);
    }
}
