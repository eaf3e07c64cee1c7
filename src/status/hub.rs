//! What a hub serves, and the cache that keeps requests away from its router.

use std::time::{Duration, Instant};

use super::{Site, hub_metrics, overview};
use crate::base::clock;
use crate::http::{self, HTML, JAVASCRIPT, JSON, Response, Status};
use crate::hub::Inspection;

/// However many ask, the router is left alone for this long after each inspection.
const FRESH_FOR: Duration = Duration::from_millis(500);
/// A router that takes longer to answer counts as stopped.
const ANSWER_LIMIT: Duration = Duration::from_secs(2);

pub(crate) struct HubSite<Inspect> {
    inspect: Inspect,
    latest: Option<Reading>,
}

/// One inspection, and the responses that have been made of it.
struct Reading {
    expires: Instant,
    /// `None` if the router did not answer.
    inspection: Option<Inspection>,
    metrics: Option<Response>,
    overview: Option<Response>,
}

impl<Inspect: FnMut(Duration) -> Option<Inspection>> HubSite<Inspect> {
    /// `inspect` asks the router, and waits for so long.
    pub(crate) fn new(inspect: Inspect) -> Self {
        Self { inspect, latest: None }
    }

    fn reading(&mut self) -> &mut Reading {
        self.latest.take_if(|reading| reading.expires <= clock::now());
        self.latest.get_or_insert_with(|| {
            let inspection = (self.inspect)(ANSWER_LIMIT);
            Reading { expires: clock::now() + FRESH_FOR, inspection, metrics: None, overview: None }
        })
    }
}

impl Reading {
    fn health(&self) -> Option<Response> {
        self.inspection.as_ref().map(|_| Response::text(Status::Ok, "ok"))
    }

    fn metrics(&mut self) -> Option<Response> {
        let inspection = self.inspection.as_ref()?;
        Some(self.metrics.get_or_insert_with(|| hub_metrics::gather(inspection).into_response()).clone())
    }

    fn overview(&mut self) -> Option<Response> {
        let inspection = self.inspection.as_ref()?;
        let describe = || Response::ok(JSON, overview::describe(inspection).to_string());
        Some(self.overview.get_or_insert_with(describe).clone())
    }
}

impl<Inspect: FnMut(Duration) -> Option<Inspection> + Send + 'static> Site for HubSite<Inspect> {
    fn get(&mut self, path: &str) -> Response {
        let answer = match path {
            "/healthz" => self.reading().health(),
            "/metrics" => self.reading().metrics(),
            "/status.json" => self.reading().overview(),
            _ => Some(file(path)),
        };
        answer.unwrap_or_else(|| Response::text(Status::Unavailable, "the router does not answer"))
    }
}

fn file(path: &str) -> Response {
    match path {
        "/" => Response::ok(HTML, include_str!("page/index.html")),
        "/page.css" => http::style_sheet(include_str!("page/page.css")),
        "/page.js" => Response::ok(JAVASCRIPT, include_str!("page/page.js")),
        "/icon.svg" => http::icon(),
        _ => Response::text(Status::NotFound, "there is no such page; try /, /metrics or /healthz"),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_silent_router_fails_all_that_depends_on_it() {
        let mut site = HubSite::new(|_| None);
        for path in ["/healthz", "/metrics", "/status.json"] {
            assert_eq!(site.get(path).status, Status::Unavailable);
        }
        assert_eq!(site.get("/").status, Status::Ok);
    }
}
