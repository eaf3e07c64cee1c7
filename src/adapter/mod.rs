//! Foreign ways to reach raw frames.

pub(crate) mod cannelloni;
pub(crate) mod socketcand;
