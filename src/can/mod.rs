//! CAN itself: frames, identifiers, filters, and the notations and files that hold them.
//!
//! ```
//! use canhub::can::{Filter, Frame, Id};
//!
//! let frame: Frame = "123#DEADBEEF".parse()?;
//! assert_eq!(frame.id(), Id::standard(0x123)?);
//! assert_eq!(frame.data(), [0xDE, 0xAD, 0xBE, 0xEF]);
//! assert!("120:7F0".parse::<Filter>()?.matches(&frame));
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

pub(crate) mod block;
pub mod dbc;
mod echo;
mod filter;
mod frame;
pub(crate) mod interface;
pub(crate) mod isotp;
pub mod j1939;
pub mod log;
#[cfg(feature = "full")]
pub(crate) mod monitor;
mod notation;
pub(crate) mod recording;
pub(crate) mod socket;
pub(crate) mod thin;
mod timestamp;
pub(crate) mod uds;

pub(crate) use echo::take_echoed;
pub use filter::{Filter, ParseFilterError};
#[cfg(test)]
pub(crate) use frame::tests::any_frame;
pub(crate) use frame::{ERROR_FLAG, EXTENDED_FLAG, REMOTE_FLAG};
pub use frame::{Frame, FrameError, Id, Kind};
pub use notation::ParseFrameError;
pub use timestamp::Timestamp;
