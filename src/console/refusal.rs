//! Why a request failed, and the status that says so.

use serde_json::{Value, json};

use super::audit::AuditError;
use crate::client::{self, admin};
use crate::http::{BodyError, JSON, Request, Response, Status};

#[derive(Debug, thiserror::Error)]
#[error("{message}")]
pub(super) struct Refusal {
    status: Status,
    message: String,
}

impl Refusal {
    pub(super) fn new(status: Status, message: impl ToString) -> Self {
        Self { status, message: message.to_string() }
    }

    pub(super) fn bad_request(message: impl ToString) -> Self {
        Self::new(Status::BadRequest, message)
    }

    pub(super) fn status(&self) -> Status {
        self.status
    }

    /// A browser logs each failure as an error of the page, so the page asks for its status in the body alone.
    pub(super) fn response(&self, request: &Request) -> Response {
        let body = json!({"status": self.status as u16, "error": self.message}).to_string();
        match self.status {
            _ if request.header("Prefer") == Some("status=200") => Response::ok(JSON, body),
            Status::Unauthorized => {
                Response::new(self.status, JSON, body).header("WWW-Authenticate", "Bearer")
            }
            _ => Response::new(self.status, JSON, body),
        }
    }
}

/// The response to a request that has had its turn.
pub(super) fn respond(request: &Request, result: Result<Value, Refusal>) -> Response {
    result.map_or_else(|refusal| refusal.response(request), |value| Response::ok(JSON, format!("{value}\n")))
}

impl From<client::Error> for Refusal {
    fn from(error: client::Error) -> Self {
        use client::Error::*;
        let status = match error {
            Setup(_) => Status::InternalError,
            NotConnected(_) => Status::Unavailable,
            NoSuchBus(_) | BusNotFound { .. } => Status::NotFound,
            ReadDenied { .. } | WriteDenied { .. } | ConfigureDenied { .. } => Status::Forbidden,
            NotFd(_) | ErrorFrame | TooManyFilters | EndsBeforeStart => Status::BadRequest,
            TooManyFetches => Status::TooManyRequests,
            _ => Status::BadGateway,
        };
        Self::new(status, error)
    }
}

impl From<admin::Error> for Refusal {
    fn from(error: admin::Error) -> Self {
        use admin::Error::*;
        let status = match error {
            _ if error.is_fatal() => Status::Unavailable,
            Name(_) | GroupName | IsGroup(_) | TooManyMemberFilters | BridgeToItself | TooManyFilters => {
                Status::BadRequest
            }
            NoSuchPeer(_) | NoSuchAgent(_) | NotPinned(_) | NoSuchGrant(..) | NoSuchBridge(..)
            | NoSuchGroup(_) | NoSuchMember(..) => Status::NotFound,
            _ => Status::BadGateway,
        };
        Self::new(status, error)
    }
}

impl From<BodyError> for Refusal {
    fn from(error: BodyError) -> Self {
        Self::new(
            if matches!(error, BodyError::TooLarge(_)) { Status::TooLarge } else { Status::BadRequest },
            error,
        )
    }
}

impl From<AuditError> for Refusal {
    fn from(error: AuditError) -> Self {
        Self::new(Status::InternalError, error)
    }
}
