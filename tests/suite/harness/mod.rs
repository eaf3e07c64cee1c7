//! What the tests share: processes with deadlines, a hub with its agents, raw peers and unreliable networks.

#[cfg(feature = "full")]
pub mod browser;
mod hub;
pub mod kernel;
mod process;
pub mod raw;
mod relay;

pub use hub::*;
pub use process::*;
pub use relay::*;
