//! CAN buses over the network.
//!
//! An *agent* beside the hardware dials out to a *hub*, and *clients* anywhere list, watch and write its buses.
//! The `canhub` program is all three; this library is the client.
//!
//! To try it, start a hub and a bus that needs no hardware, each in a terminal of its own:
//!
//! ```text
//! canhub hub
//! canhub agent --name bench can0=virtual
//! ```
//!
//! Then this sends a frame, and reads it back from the bus:
//!
//! ```no_run
//! use std::time::Duration;
//!
//! use canhub::client::{Client, OpenOptions, Options};
//!
//! fn main() -> Result<(), Box<dyn std::error::Error>> {
//!     // With no `url`, this is $CANHUB_URL or the hub on this machine.
//!     let mut client = Client::connect(Options::new())?;
//!     let channel = client.open("bench/can0".parse()?, OpenOptions::new().write(true))?;
//!
//!     client.send(channel, &["123#DEADBEEF".parse()?])?;
//!     let received = client.receive(Duration::from_secs(3))?.ok_or("nothing came")?;
//!     println!("{} {}", received.time, received.frame);
//!     Ok(())
//! }
//! ```
//!
//! - [`client`] connects to a hub, opens channels, sends and receives. It blocks, and needs no runtime.
//! - [`client::play`] sends a recording to a bus at its recorded pace.
//! - [`can`] has the frame, its cansend notation, and filters. [`can::log`] reads and writes log files, and
//!   [`can::dbc`] decodes signals, J1939's among them.
#![cfg_attr(
    feature = "full",
    doc = "- [`gateway`] has clients and nodes for the protocols that `canhub gateway` speaks: hpfeeds, NoCAN and LiquidCAN."
)]

mod adapter;
mod agent;
mod base;
pub mod can;
mod cli;
pub mod client;
#[cfg(feature = "full")]
mod console;
#[cfg(any(test, fuzzing))]
#[doc(hidden)]
pub mod fuzz;
#[cfg(feature = "full")]
pub mod gateway;
#[cfg(feature = "full")]
mod http;
mod hub;
mod net;
#[cfg(test)]
mod simulation;
#[cfg(feature = "full")]
mod status;
mod wire;

#[doc(hidden)]
pub use cli::run as run_command_line;
