//! CAN buses over the network.

mod adapter;
mod agent;
mod base;
pub mod can;
mod cli;
pub mod client;
#[cfg(any(test, fuzzing))]
#[doc(hidden)]
pub mod fuzz;
#[cfg(feature = "full")]
pub mod gateway;
mod hub;
mod net;
#[cfg(test)]
mod simulation;
#[cfg(feature = "full")]
mod status;
mod wire;

#[doc(hidden)]
pub use cli::run as run_command_line;
