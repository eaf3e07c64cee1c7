//! LiquidCAN 1.5: the gateway's server for such a network, and a [`Node`] to put on one.
//!
//! A node does no I/O. Give it the bus's frames and the time, and send the frames that it hands back:
//!
//! ```
//! use std::time::{Duration, Instant};
//!
//! use canhub::gateway::liquidcan::{Definition, Node, NodeId, Parameter, Value};
//!
//! let definition = Definition::new("oxidiser tank")
//!     .telemetry("pressure", Value::F32(1.0), Duration::from_millis(10))
//!     .parameter(Parameter::new("valve", Value::U8(0)).safe(Value::U8(0)));
//! let now = Instant::now();
//! let mut node = Node::new(NodeId::new(3).unwrap(), definition, now)?;
//!
//! node.handle_frame(&"023##02800000000".parse()?, now); // a heartbeat from the server
//! node.handle_frame(&"023##0320132".parse()?, now); // which then sets the valve to 50
//! assert_eq!(node.value("valve"), Some(Value::U8(50)));
//!
//! node.set("pressure", Value::F32(12.5))?;
//! node.handle_timeout(now); // and again at `node.next_wake()`
//! while let Some(frame) = node.poll_frame() {
//!     println!("{frame}");
//! }
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod edge;
mod id;
pub(crate) mod message;
mod node;
mod server;
mod stand;
mod topics;
mod value;

pub(crate) use edge::Config;
pub use id::NodeId;
pub use message::{Level, LookupOrder};
pub use node::{Access, Definition, Error, Event, Node, Parameter, Reply};
pub(crate) use stand::Tank;
pub use value::{DataType, Value};
