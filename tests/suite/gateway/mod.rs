//! `canhub gateway` and `canhub topic`.

mod can;
mod config;
mod fabric;
pub mod fabric_peer;
mod hpfeeds;
pub mod hpfeeds_peer;
mod mqtt;
pub mod rig;
mod topic;
