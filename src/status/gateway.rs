//! What a gateway serves.

use std::time::{Duration, Instant};

use super::Site;
use super::metrics::Metrics;
use crate::base::clock;
use crate::gateway::counters::{Monitor, Snapshot};
use crate::http::{Response, Status};

/// The loop leaves a snapshot each second, so one this old means that it has stopped.
const STALE_AFTER: Duration = Duration::from_secs(5);

pub(crate) struct GatewaySite(pub Monitor);

impl Site for GatewaySite {
    fn get(&mut self, path: &str) -> Response {
        respond(path, &self.0.snapshot(), clock::now())
    }
}

fn respond(path: &str, snapshot: &Snapshot, now: Instant) -> Response {
    match path {
        "/healthz" | "/metrics" if now.saturating_duration_since(snapshot.last_turn) > STALE_AFTER => {
            Response::text(Status::Unavailable, "the gateway's loop has stopped")
        }
        "/healthz" => Response::text(Status::Ok, "ok"),
        "/metrics" => gather(snapshot).into_response(),
        _ => Response::text(Status::NotFound, "a gateway has no page; try /metrics or /healthz"),
    }
}

fn gather(snapshot: &Snapshot) -> Metrics {
    let mut metrics = Metrics::new();
    for (source, counters) in &snapshot.sources {
        let labels = [("edge", source.kind), ("name", source.name.as_deref().unwrap_or_default())];
        for &(name, total) in &counters.counts {
            let help = format!("The edge's total of: {}.", name.replace('_', " "));
            metrics.counter(&format!("gateway_{name}"), &help).add(&labels, total);
        }
        for &(name, level) in &counters.gauges {
            let help = format!("The edge's present level of: {}.", name.replace('_', " "));
            metrics.gauge(&format!("gateway_{name}"), &help).add(&labels, level);
        }
        for &(reason, total) in &counters.drops {
            let labels = [labels[0], labels[1], ("reason", reason)];
            metrics.counter("gateway_dropped", "What the edge lost.").add(&labels, total);
        }
    }
    metrics
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_loop_that_has_stopped_is_unhealthy() {
        let snapshot = Snapshot { last_turn: clock::now(), sources: Vec::new() };
        for path in ["/healthz", "/metrics"] {
            let after = |wait| respond(path, &snapshot, snapshot.last_turn + wait).status;
            assert_eq!((after(STALE_AFTER), after(2 * STALE_AFTER)), (Status::Ok, Status::Unavailable));
        }
    }
}
