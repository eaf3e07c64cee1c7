//! Foreign ways to reach raw frames.

pub(crate) mod attach;
pub(crate) mod cannelloni;
pub(crate) mod doip;
mod hub_side;
mod socket;
pub(crate) mod socketcand;
mod tally;

pub(crate) use hub_side::HubSide;

/// Why an adapter cannot start or go on.
#[derive(Debug, thiserror::Error)]
pub(crate) enum Error {
    #[error(transparent)]
    Client(#[from] crate::client::Error),
    #[error("the operating system refused: {0}")]
    System(#[from] std::io::Error),
    #[error("{0}")]
    Setup(String),
}
