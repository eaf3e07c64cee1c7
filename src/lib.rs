//! CAN buses over the network.

mod adapter;
mod base;
pub mod can;
mod cli;
#[cfg(feature = "full")]
pub mod gateway;

#[doc(hidden)]
pub use cli::run as run_command_line;
