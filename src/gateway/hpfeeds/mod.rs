//! hpfeeds: authenticated publish and subscribe over TCP.
//!
//! `canhub gateway` is a broker, on which each topic is a channel. [`Client`] talks to it or to any other.
//!
//! ```no_run
//! use canhub::gateway::hpfeeds::Client;
//!
//! let mut client = Client::connect("127.0.0.1:10000", "dashboard", "its secret")?;
//! client.subscribe("can/truck42/can0/frame")?;
//! while let Some(message) = client.receive(std::time::Duration::from_secs(10))? {
//!     println!("{}", String::from_utf8_lossy(&message.payload));
//! }
//! # Ok::<(), canhub::gateway::hpfeeds::Error>(())
//! ```

mod broker;
mod client;
mod config;
pub(crate) mod packet;
mod server;
mod users;

pub use client::{Client, Error, Message};
pub(super) use config::Config;
