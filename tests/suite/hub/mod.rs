//! The hub, its agents and its clients.

mod transports;
