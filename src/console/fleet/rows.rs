//! From the hub's counters to the rows of `GET /api/buses`.

use std::collections::{BTreeMap, HashMap};
use std::time::Instant;

use serde_json::{Value, json};

use crate::can::interface::{ControllerState, InterfaceInfo};
use crate::client::{BusName, Interface, InterfaceId};
use crate::net::Transport;
use crate::wire::Text;
use crate::wire::overview::OverviewEntry;

/// With a standard id and eight bytes. Agents report only how many frames they hold back, so load is an estimate.
const TYPICAL_FRAME_BITS: f64 = 111.0;

/// All that is known of a bus on a hub that has no overview.
pub(super) fn only_listed(Interface { id, name }: Interface) -> OverviewEntry {
    let (agent, interface) = (Text::new(name.agent()), Text::new(name.interface()));
    OverviewEntry { id: id.0.into(), agent, interface, ..OverviewEntry::default() }
}

#[derive(Clone, Copy)]
struct Counts {
    frames: Option<u64>,
    link_bytes: Option<u64>,
    at: Instant,
}

/// The reading before, from which the next one's rates come.
#[derive(Default)]
pub(super) struct Rates(HashMap<InterfaceId, Counts>);

impl Rates {
    /// In the order of the names. A bus that came back during the pass is in it twice, and the later row holds.
    pub(super) fn describe(&mut self, entries: &[OverviewEntry], now: Instant) -> Vec<Value> {
        let (before, mut rows) = (std::mem::take(&mut self.0), BTreeMap::new());
        for entry in entries {
            let Some(name) = BusName::from_fields(&entry.agent, &entry.interface) else { continue };
            let (id, has) = (InterfaceId(entry.id.get()), |flag| entry.flags & flag != 0);
            let counts = Counts {
                frames: has(OverviewEntry::READABLE).then_some(entry.frames.get()),
                link_bytes: has(OverviewEntry::MEASURED).then_some(entry.link_bytes.get()),
                at: now,
            };
            rows.insert(name.clone(), describe(&name, entry, counts, before.get(&id)));
            self.0.insert(id, counts);
        }
        rows.into_values().collect()
    }
}

fn state(entry: &OverviewEntry, info: &InterfaceInfo) -> &'static str {
    use ControllerState::{BusOff, ErrorPassive, ErrorWarning};
    match info.settings.state {
        _ if entry.flags & OverviewEntry::READABLE == 0 => "listed",
        Some(state @ (BusOff | ErrorPassive | ErrorWarning)) => state.name(),
        _ if entry.flags & OverviewEntry::UP != 0 => "up",
        _ => "down",
    }
}

fn describe(name: &BusName, entry: &OverviewEntry, counts: Counts, before: Option<&Counts>) -> Value {
    let tenths = |number: f64| (number * 10.0).round() / 10.0;
    // A count that has fallen has begun again, and gives no rate.
    let rate = |count: fn(&Counts) -> Option<u64>| {
        let rise = count(&counts)?.checked_sub(count(before?)?)?;
        Some(tenths(rise as f64 / (counts.at - before?.at).as_secs_f64()))
    };
    let (info, frame_rate) = (InterfaceInfo::from(&entry.info), rate(|counts| counts.frames));
    let load = frame_rate.zip(info.settings.bitrate);
    let link =
        Transport::ALL.into_iter().find(|&transport| transport as u8 == entry.transport).map(|transport| {
            let round_trip = counts.link_bytes.map(|_| f64::from(entry.round_trip_micros.get()) / 1000.0);
            json!({
                "transport": transport.scheme(),
                "round_trip_ms": round_trip,
                "bytes": counts.link_bytes,
                "bytes_per_second": rate(|counts| counts.link_bytes),
            })
        });
    json!({
        "name": name.to_string(),
        "agent": name.agent(),
        "state": state(entry, &info),
        "bitrate": info.settings.bitrate,
        "data_bitrate": info.settings.data_bitrate,
        "load_percent": load.map(|(rate, bitrate)| (100.0 * rate * TYPICAL_FRAME_BITS / f64::from(bitrate)).min(100.0)),
        "frames": counts.frames,
        "frames_per_second": frame_rate,
        "tx_errors": info.errors.map(|errors| errors.transmit),
        "rx_errors": info.errors.map(|errors| errors.receive),
        "restarts": info.statistics.map(|statistics| statistics.restarts),
        "tx_dropped": counts.frames.map(|_| entry.tx_dropped.get()),
        "readers": counts.frames.map(|_| entry.readers.get()),
        "link": link,
    })
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    #[test]
    fn rates_take_two_readings_and_a_bus_off_controller_is_not_merely_down() {
        let mut info = InterfaceInfo::default();
        (info.settings.bitrate, info.settings.state) = (Some(222_000), Some(ControllerState::BusOff));
        let listed = only_listed(Interface { id: InterfaceId(1), name: "a/b".parse().unwrap() });
        let (mut rates, start) = (Rates::default(), Instant::now());
        let mut read = |frames: u64, seconds| {
            let entry = OverviewEntry {
                flags: OverviewEntry::READABLE,
                frames: frames.into(),
                info: (&info).into(),
                ..listed
            };
            let row = rates.describe(&[listed, entry], start + Duration::from_secs(seconds)).remove(0);
            json!([row["state"], row["frames_per_second"], row["load_percent"]])
        };
        assert_eq!(read(7, 0), json!(["bus-off", null, null]));
        assert_eq!(read(2007, 2), json!(["bus-off", 1000.0, 50.0]));
        assert_eq!(read(5, 3), json!(["bus-off", null, null]));
    }
}
