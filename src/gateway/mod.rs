//! The topic bus and its edges.

pub mod liquidcan;
pub mod nocan;
