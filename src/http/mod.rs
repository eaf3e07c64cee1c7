//! The HTTP server of the status page and the console, and the look that they share.
//!
//! One thread reads the heads of requests and writes the answers that are ready at once. A site that needs
//! a body, time or a WebSocket takes the connection to a thread of its own, as an [`Exchange`].

mod exchange;
pub(crate) mod request;
mod response;
mod server;
mod websocket;

pub(crate) use exchange::{BodyError, Exchange};
pub(crate) use request::Request;
pub(crate) use response::{HTML, JAVASCRIPT, JSON, Response, Status};
pub(crate) use server::HttpListener;
pub(crate) use websocket::WebSocket;

/// What a server shows.
pub(crate) trait Site: Send + 'static {
    /// Other requests wait meanwhile.
    fn answer(&mut self, request: &Request) -> Answer;

    /// Whether strangers who reach the port are kept out.
    fn has_login(&self) -> bool;
}

pub(crate) enum Answer {
    Now(Response),
    /// Runs on a new thread. The site bounds how many there are.
    Later(Box<dyn FnOnce(Exchange) + Send>),
}

pub(crate) fn icon() -> Response {
    Response::ok("image/svg+xml", include_str!("icon.svg"))
}

/// The common look, followed by a page's `own` rules.
pub(crate) fn style_sheet(own: &str) -> Response {
    Response::ok("text/css; charset=utf-8", [include_str!("look.css"), own].join("\n"))
}
