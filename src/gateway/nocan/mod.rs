//! NoCAN: the gateway's manager and event server, a [`Client`] for such a server, and a [`Node`].
//!
//! A node does no I/O. Give it the bus's frames and the time, and send the frames that it hands back:
//!
//! ```
//! use std::time::Instant;
//!
//! use canhub::gateway::nocan::{ChannelUse, Node, NodeId, Udid};
//!
//! let now = Instant::now();
//! let mut node = Node::new(Udid([1, 2, 3, 4, 5, 6, 7, 8]), now)
//!     .with_channel("node$(ID)/led", ChannelUse::Subscribe)?;
//!
//! node.handle_timeout(now); // and again at `node.next_wake()`
//! assert_eq!(node.poll_frame(), Some("10140104#0102030405060708".parse()?));
//! node.handle_frame(&"10140201#0102030405060708".parse()?, now); // the manager's answer
//! assert_eq!(node.id(), NodeId::new(1));
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod client;
mod edge;
pub(crate) mod event;
mod image;
pub(crate) mod intel_hex;
mod manager;
pub(crate) mod message;
mod network;
mod node;
mod sensor;
mod server;
#[cfg(test)]
mod testbed;

pub use client::{Client, ClientError, Watcher};
pub(crate) use edge::Config;
pub use image::{Image, ImageError};
pub use network::{Channel, NodeId, NodeInfo, NodeState, Udid};
pub use node::{ChannelUse, Node, NodeError, NodeEvent};
pub(crate) use sensor::Sensor;
