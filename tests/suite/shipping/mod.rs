//! The status page, the help and the package.

mod help;
#[cfg(feature = "full")]
mod http;
#[cfg(feature = "full")]
mod log;
#[cfg(feature = "full")]
mod metrics;
mod package;
#[cfg(feature = "full")]
mod page;
mod service;
#[cfg(feature = "full")]
mod site;

#[cfg(not(feature = "full"))]
#[test]
fn the_small_build_refuses_http() {
    use crate::harness::{canhub, run};
    run(canhub(&["hub", "--http", "0"])).failure(&["small build", "full build"]);
}
