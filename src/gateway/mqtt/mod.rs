//! A client of an MQTT 5 broker.
//!
//! Version 5 is needed for safety: only it keeps our own messages from coming back, and keeps the retain
//! flag on a live message, so that a retained value can never pass for a call.

mod bridge;
mod catch_up;
mod config;
mod dialler;
mod settings;
#[cfg(test)]
mod tests;
mod wire;

pub(super) use config::Config;
