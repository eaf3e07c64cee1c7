//! The devicecode fabric link, version 1: JSON lines tagged with `t`, over a UART or a unix socket.

mod client;
mod config;
mod framer;
pub(crate) mod line;
mod link;
mod pipe;
mod session;
mod socket;

pub(crate) use client::{Client, ClientError};
pub(super) use config::Config;
pub(super) use socket::SocketConfig;
