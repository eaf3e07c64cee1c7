//! The topic bus and its edges.

pub(crate) mod bus;
mod counters;
mod edge;
pub mod liquidcan;
pub mod nocan;
mod secret;
mod text_file;

pub(crate) use counters::Counters;
pub(crate) use edge::{Edge, KeyError, Poller, Ready, Setup};
pub(crate) use secret::Secret;
