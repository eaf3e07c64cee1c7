//! The gateway, where CAN buses meet other protocols, and library clients for some of those protocols.
//!
//! Inside `canhub gateway` is one topic bus. Each protocol is an edge of that bus and knows no other edge.

pub(crate) mod bus;
mod can;
mod config;
pub(crate) mod counters;
pub(crate) mod device;
mod edge;
mod export;
pub(crate) mod fabric;
pub mod hpfeeds;
mod io;
pub mod liquidcan;
mod mqtt;
pub mod nocan;
mod request;
mod run;
mod secret;

pub(crate) use config::Config;
pub(crate) use counters::Counters;
pub(crate) use edge::{Edge, KeyError, Poller, Ready, Setup};
pub(crate) use run::Gateway;
pub(crate) use secret::Secret;
