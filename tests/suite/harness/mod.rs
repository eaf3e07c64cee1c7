//! What the tests share: processes with deadlines, a hub with its agents, and unreliable networks.

mod process;

pub use process::*;
