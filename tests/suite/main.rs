//! Tests of the real binary against real peers. They share one executable, and so one link step.

mod adapters;
mod compat;
#[cfg(feature = "full")]
mod console;
mod files;
#[cfg(feature = "full")]
mod gateway;
mod harness;
mod hub;
mod hubs;
#[cfg(feature = "full")]
mod liquidcan;
#[cfg(feature = "full")]
mod nocan;
mod recorder;
mod shipping;
mod signals;
mod transactions;
