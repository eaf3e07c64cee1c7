//! `canhub console`: its access rules and API over real sockets, and its page in real Chromium.

mod access;
mod api;
mod page;
mod rig;
