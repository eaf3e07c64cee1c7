//! HTTP responses.

use std::sync::Arc;

pub(crate) const HTML: &str = "text/html; charset=utf-8";
pub(crate) const JAVASCRIPT: &str = "text/javascript; charset=utf-8";
pub(crate) const JSON: &str = "application/json";

/// A page may load only its own files, and no script may turn text into markup.
const CONTENT_POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; \
    connect-src 'self'; base-uri 'none'; form-action 'none'; require-trusted-types-for 'script'";

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Status {
    Ok = 200,
    SeeOther = 303,
    BadRequest = 400,
    Unauthorized = 401,
    Forbidden = 403,
    NotFound = 404,
    MethodNotAllowed = 405,
    Conflict = 409,
    TooLarge = 413,
    TooManyRequests = 429,
    HeadTooLarge = 431,
    InternalError = 500,
    BadGateway = 502,
    Unavailable = 503,
}

impl Status {
    fn phrase(self) -> &'static str {
        match self {
            Self::Ok => "OK",
            Self::SeeOther => "See Other",
            Self::BadRequest => "Bad Request",
            Self::Unauthorized => "Unauthorized",
            Self::Forbidden => "Forbidden",
            Self::NotFound => "Not Found",
            Self::MethodNotAllowed => "Method Not Allowed",
            Self::Conflict => "Conflict",
            Self::TooLarge => "Content Too Large",
            Self::TooManyRequests => "Too Many Requests",
            Self::HeadTooLarge => "Request Header Fields Too Large",
            Self::InternalError => "Internal Server Error",
            Self::BadGateway => "Bad Gateway",
            Self::Unavailable => "Service Unavailable",
        }
    }
}

/// Clones share the body.
#[derive(Clone)]
pub(crate) struct Response {
    pub status: Status,
    content_type: &'static str,
    /// Whole lines.
    headers: String,
    pub(super) body: Arc<str>,
}

impl Response {
    pub(crate) fn new(status: Status, content_type: &'static str, body: impl Into<Arc<str>>) -> Self {
        Self { status, content_type, headers: String::new(), body: body.into() }
    }

    pub(crate) fn ok(content_type: &'static str, body: impl Into<Arc<str>>) -> Self {
        Self::new(Status::Ok, content_type, body)
    }

    /// One line for a person.
    pub(crate) fn text(status: Status, line: &str) -> Self {
        Self::new(status, "text/plain; charset=utf-8", format!("{line}\n"))
    }

    /// Control characters in `value` are left out, so that it cannot begin another header.
    pub(crate) fn header(mut self, name: &str, value: &str) -> Self {
        self.headers += &format!("{name}: {}\r\n", value.replace(char::is_control, ""));
        self
    }

    pub(super) fn head(&self) -> String {
        self.head_with(&format!("Content-Length: {}", self.body.len()))
    }

    /// `framing` is the header that says where the body ends.
    pub(super) fn head_with(&self, framing: &str) -> String {
        format!(
            "HTTP/1.1 {} {}\r\n\
             Content-Type: {}\r\n\
             {framing}\r\n\
             Content-Security-Policy: {CONTENT_POLICY}\r\n\
             X-Content-Type-Options: nosniff\r\n\
             Cache-Control: no-store\r\n\
             {}Connection: close\r\n\r\n",
            self.status as u16,
            self.status.phrase(),
            self.content_type,
            self.headers,
        )
    }
}
