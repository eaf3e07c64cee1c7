//! The hub's metrics.

use std::sync::atomic::Ordering;

use super::metrics::{Histogram, Metrics};
use crate::can::interface::{ControllerState, InterfaceInfo};
use crate::hub::Inspection;
use crate::hub::core::{BridgeView, BusView, Counters, PeerView, Snapshot};
use crate::hub::transit::{BOUNDS_MICROS, TransitTimes};
use crate::net::Transport;
use crate::net::server::ServerCounters;
use crate::wire::extension::LossReason;

pub(super) fn gather(Inspection { snapshot, transit, loops }: &Inspection) -> Metrics {
    let mut metrics = Metrics::new();
    metrics.gauge("uptime_seconds", "Time since the hub started.").add(&[], snapshot.uptime.as_secs());
    totals(&mut metrics, &snapshot.counters, loops);
    metrics
        .counter("invariants_broken", "Times that the hub's tables disagreed. Any is a bug.")
        .add(&[], snapshot.broken_invariants);
    losses(&mut metrics, &snapshot.counters);
    peers(&mut metrics, snapshot);
    metrics.histogram(
        "transit_seconds",
        "For each batch, the time from its first read to its last write.",
        in_seconds(transit),
    );
    snapshot.agents.iter().for_each(|agent| link(&mut metrics, agent));
    snapshot.agents.iter().for_each(|agent| recorder(&mut metrics, agent));
    snapshot.buses.iter().for_each(|bus| interface(&mut metrics, bus));
    snapshot.bridges.iter().for_each(|view| bridge(&mut metrics, view));
    metrics
}

fn totals(metrics: &mut Metrics, core: &Counters, loops: &ServerCounters) {
    let [handshakes, accepts, retries, unsent] =
        [&loops.failed_handshakes, &loops.failed_accepts, &loops.quic_retries, &loops.unsent_packets]
            .map(|counter| counter.load(Ordering::Relaxed));
    for (name, help, total) in [
        ("frames_received", "Valid frames from agents and clients.", core.received),
        ("frames_forwarded", "Frames handed to a connection, once for each receiver.", core.forwarded),
        ("frames_unroutable", "Valid frames that nobody was there to receive.", core.unroutable),
        ("messages_ignored", "Messages that were malformed, unknown or out of place.", core.ignored),
        ("peers_expelled", "Peers that the hub refused or disconnected.", core.expelled),
        (
            "transactions_granted",
            "Transactions and ISO-TP sockets that an agent has begun.",
            core.transactions.granted,
        ),
        ("transactions_aborted", "Those of them that were cut short.", core.transactions.aborted),
        ("transactions_refused", "Those that the hub or an agent refused.", core.transactions.refused),
        ("handshakes_failed", "TLS and QUIC handshakes that did not finish.", handshakes),
        ("accepts_failed", "Failures to accept a connection.", accepts),
        ("quic_retries", "QUIC newcomers that were asked to prove their address.", retries),
        (
            "quic_resets",
            "Stateless resets, sent for packets of unknown connections.",
            loops.quic_resets.load(Ordering::Relaxed),
        ),
        (
            "quic_packets_dropped",
            "QUIC packets that the kernel dropped on receipt.",
            loops.dropped_packets.load(Ordering::Relaxed),
        ),
        (
            "quic_packets_shed",
            "Packets of QUIC handshakes that the hub had no time for.",
            loops.shed_packets.load(Ordering::Relaxed),
        ),
        ("quic_packets_unsent", "QUIC packets that the kernel would not take.", unsent),
    ] {
        metrics.counter(name, help).add(&[], total);
    }
    let help = "Connections that the hub has ended, and keeps to deliver its last message.";
    metrics.gauge("connections_closing", help).add(&[], loops.closing.load(Ordering::Relaxed));
    let help = "Connections that were ended without waiting, since too many were closing.";
    metrics
        .counter("connections_closed_at_once", help)
        .add(&[], loops.closed_at_once.load(Ordering::Relaxed));
}

fn losses(metrics: &mut Metrics, core: &Counters) {
    for (name, help, counts) in [
        ("frames_dropped", "Frames that the hub dropped, once for each receiver.", core.dropped),
        (
            "frames_reported_lost",
            "Frames lost in an agent, or on the network towards the hub.",
            core.reported,
        ),
    ] {
        for reason in LossReason::ALL {
            metrics.counter(name, help).add(&[("reason", reason.name())], counts.get(reason));
        }
    }
}

fn peers(metrics: &mut Metrics, snapshot: &Snapshot) {
    for (role, peers) in [("agent", &snapshot.agents), ("client", &snapshot.clients)] {
        for transport in Transport::ALL {
            let count = peers.iter().filter(|peer| peer.info.transport == transport).count();
            let labels = [("role", role), ("transport", transport.scheme())];
            metrics.gauge("peers", "Connected agents and clients.").add(&labels, count as u64);
        }
    }
}

fn in_seconds(transit: &TransitTimes) -> Histogram {
    let bounds = BOUNDS_MICROS.iter().map(|&micros| micros as f64 / 1e6).chain([f64::INFINITY]);
    Histogram { sum: transit.sum.as_secs_f64(), buckets: bounds.zip(transit.buckets).collect() }
}

fn recorder(metrics: &mut Metrics, agent: &PeerView) {
    let (Some(recording), labels) = (agent.recording, [("agent", agent.name.as_str())]) else { return };
    for (name, help, level) in [
        ("recorder_bytes", "The size of the agent's recording.", recording.bytes),
        ("recorder_capacity_bytes", "The size that the recording may grow to.", recording.capacity),
        (
            "recorder_failing",
            "Whether the agent's disk refuses frames or hangs.",
            recording.is_failing.into(),
        ),
    ] {
        metrics.gauge(name, help).add(&labels, level);
    }
    metrics.counter("recorder_gaps", "Times that frames could not be recorded.").add(&labels, recording.gaps);
    metrics
        .counter("recorder_frames_lost", "Frames that could not be recorded.")
        .add(&labels, recording.lost_frames);
}

fn interface(metrics: &mut Metrics, bus: &BusView) {
    let labels = [("agent", bus.name.agent()), ("interface", bus.name.interface())];
    metrics.counter("interface_frames", "Frames from the bus and for it.").add(&labels, bus.frames);
    metrics
        .counter("interface_tx_dropped", "Frames for the bus that the hub or the agent dropped.")
        .add(&labels, bus.tx_dropped);
    for (name, help, level) in [
        ("interface_up", "Whether the bus is up.", bus.is_up.into()),
        ("interface_subscribers", "Channels that clients have open on the bus.", bus.subscribers as u64),
    ] {
        metrics.gauge(name, help).add(&labels, level);
    }
    bus.info.iter().for_each(|info| health(metrics, labels, info));
}

/// What an interface does not have gets no series.
fn health(metrics: &mut Metrics, labels: [(&'static str, &str); 2], info: &InterfaceInfo) {
    let InterfaceInfo { settings, errors, statistics, .. } = info;
    for (name, help, level) in [
        ("interface_bitrate", "The nominal bitrate, in bit/s.", settings.bitrate),
        ("interface_data_bitrate", "The bitrate of CAN FD's data phase, in bit/s.", settings.data_bitrate),
        (
            "interface_tx_errors",
            "The controller's transmit error counter.",
            errors.map(|count| count.transmit.into()),
        ),
        (
            "interface_rx_errors",
            "The controller's receive error counter.",
            errors.map(|count| count.receive.into()),
        ),
    ] {
        level.into_iter().for_each(|level| metrics.gauge(name, help).add(&labels, level.into()));
    }
    for (name, help, total) in [
        (
            "interface_bus_errors",
            "Bus errors that the driver has counted.",
            statistics.map(|all| all.bus_errors),
        ),
        (
            "interface_bus_offs",
            "Times that the controller has gone bus-off.",
            statistics.map(|all| all.bus_offs),
        ),
        (
            "interface_restarts",
            "Times that the kernel has restarted the controller.",
            statistics.map(|all| all.restarts),
        ),
    ] {
        total.into_iter().for_each(|total| metrics.counter(name, help).add(&labels, total.into()));
    }
    for state in ControllerState::ALL.into_iter().filter(|_| settings.state.is_some()) {
        metrics
            .gauge("interface_state", "1 for the state that the controller is in.")
            .add(&[labels[0], labels[1], ("state", state.name())], (settings.state == Some(state)).into());
    }
}

fn link(metrics: &mut Metrics, agent: &PeerView) {
    // An agent has no name until it has registered.
    let Some(usage) = agent.usage.filter(|_| !agent.name.is_empty()) else { return };
    for (direction, bytes) in [("in", usage.bytes_in), ("out", usage.bytes_out)] {
        let labels = [("agent", agent.name.as_str()), ("direction", direction)];
        metrics
            .counter("agent_link_bytes", "Bytes of an agent's connection, with all headers.")
            .add(&labels, bytes);
    }
    metrics
        .gauge("agent_round_trip_seconds", "The recent mean round trip to an agent.")
        .add_seconds(&[("agent", agent.name.as_str())], usage.round_trip);
}

fn bridge(metrics: &mut Metrics, bridge: &BridgeView) {
    let (from, to) = (bridge.from.to_string(), bridge.to.to_string());
    let labels = [("from", from.as_str()), ("to", to.as_str())];
    // `forwarded` alone falls when a loss is reported late, and a counter may not.
    let offered = bridge.forwarded.saturating_add(bridge.dropped);
    metrics.counter("bridge_frames", "Frames that matched the bridge.").add(&labels, offered);
    metrics.counter("bridge_dropped", "Frames that matched and were lost.").add(&labels, bridge.dropped);
    metrics
        .gauge("bridge_active", "Whether both of its buses are up.")
        .add(&labels, bridge.is_active().into());
}
