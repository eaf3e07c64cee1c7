//! A read-only view over HTTP: metrics, a health check and, for a hub, a page.

mod gateway;
mod hub;
mod hub_metrics;
mod metrics;
mod overview;

pub(crate) use gateway::GatewaySite;
pub(crate) use hub::HubSite;

pub(crate) use crate::http::HttpListener;
use crate::http::{self, Answer, Request, Response, Status};

/// A site that can only be read.
pub(crate) trait Site: Send + 'static {
    /// Answers a GET. Other requests wait meanwhile.
    fn get(&mut self, path: &str) -> Response;
}

impl<Pages: Site> http::Site for Pages {
    fn answer(&mut self, request: &Request) -> Answer {
        let response = match request.is_read() {
            true => self.get(&request.path),
            false => Response::text(Status::MethodNotAllowed, "this is read-only; use GET"),
        };
        Answer::Now(response.header("Allow", "GET, HEAD"))
    }

    fn has_login(&self) -> bool {
        false
    }
}
