//! What the edges' drivers share.

pub(super) mod listen;
mod polled;

pub(super) use polled::PolledStream;
