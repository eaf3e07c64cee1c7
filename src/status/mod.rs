//! A read-only view over HTTP: metrics, a health check and, for a hub, a page.

mod gateway;
mod hub;
mod hub_metrics;
mod metrics;
mod overview;
pub(crate) mod request;
mod response;
mod server;

pub(crate) use gateway::GatewaySite;
pub(crate) use hub::HubSite;
pub(crate) use server::HttpListener;

use self::response::Response;

/// What a server shows.
pub(crate) trait Site: Send + 'static {
    /// Answers a GET. Other requests wait meanwhile.
    fn get(&mut self, path: &str) -> Response;
}
