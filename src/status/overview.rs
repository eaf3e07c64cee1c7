//! The JSON that the page draws.

use serde_json::{Value, json};

use crate::base::Printable;
use crate::can::interface::InterfaceInfo;
use crate::hub::Inspection;
use crate::hub::core::{BridgeView, BusView, Counters, PeerView};
use crate::hub::transit::BOUNDS_MICROS;
use crate::wire::extension::LossReason;

pub(super) fn describe(Inspection { snapshot, transit, .. }: &Inspection) -> Value {
    // An agent has no name until it has registered.
    let agents = snapshot.agents.iter().filter(|agent| !agent.name.is_empty());
    json!({
        "version": env!("CARGO_PKG_VERSION"),
        "uptime": snapshot.uptime.as_secs_f64(),
        "received": snapshot.counters.received,
        "forwarded": snapshot.counters.forwarded,
        "losses": losses(&snapshot.counters),
        "transit": {
            "bounds_micros": BOUNDS_MICROS,
            "counts": transit.buckets,
            "sum_micros": transit.sum.as_secs_f64() * 1e6,
        },
        "agents": agents.map(peer).collect::<Value>(),
        "clients": snapshot.clients.iter().map(peer).collect::<Value>(),
        "buses": snapshot.buses.iter().map(bus).collect::<Value>(),
        "bridges": snapshot.bridges.iter().map(bridge).collect::<Value>(),
    })
}

fn losses(counters: &Counters) -> Value {
    let describe = |reason: LossReason| {
        json!({
            "reason": reason.name(),
            "meaning": reason.to_string(),
            "dropped": counters.dropped.get(reason),
            "reported": counters.reported.get(reason),
        })
    };
    LossReason::ALL.into_iter().map(describe).collect()
}

fn peer(peer: &PeerView) -> Value {
    json!({
        "id": peer.id.to_string(),
        "name": Printable(&peer.name).to_string(),
        "transport": peer.info.transport.scheme(),
        "origin": peer.info.origin,
        "uptime": peer.uptime.as_secs(),
        "buses": peer.buses.iter().map(|bus| bus.0).collect::<Value>(),
        "forwarded": peer.frames.forwarded,
        "dropped": peer.frames.dropped,
        "bytes_in": peer.usage.map(|usage| usage.bytes_in),
        "bytes_out": peer.usage.map(|usage| usage.bytes_out),
        "round_trip_micros": peer.usage.map(|usage| usage.round_trip.as_micros() as u64),
    })
}

fn bus(bus: &BusView) -> Value {
    json!({
        "id": bus.id.0,
        "name": bus.name.to_string(),
        "up": bus.is_up,
        "pace": bus.rate,
        "health": bus.info.as_ref().map_or(json!({}), InterfaceInfo::to_json),
        "subscribers": bus.subscribers,
        "frames": bus.frames,
        "dropped": bus.tx_dropped,
    })
}

fn bridge(bridge: &BridgeView) -> Value {
    json!({
        "from": bridge.from.to_string(),
        "to": bridge.to.to_string(),
        "filters": bridge.filters.iter().map(ToString::to_string).collect::<Value>(),
        "active": bridge.is_active(),
        "forwarded": bridge.forwarded,
        "dropped": bridge.dropped,
    })
}
