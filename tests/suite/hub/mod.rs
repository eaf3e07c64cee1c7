//! The hub, its agents and its clients.

mod access;
mod accounting;
mod admin;
mod bridges;
mod commands;
mod foreign_hub;
mod groups;
mod identity;
mod inattention;
mod isolation;
mod kernel;
mod kernel_adapters;
mod kernel_settings;
mod limits;
mod metered;
mod placement;
mod protocol;
mod quic_peer;
mod recovery;
mod reliable;
mod settings;
mod staleness;
mod store;
mod transports;
mod upstream;

use canhub::client::{Direction, Event, LossReason, OpenOptions};

use crate::harness::Tap;

/// For tests that are not about staleness, so that a slow machine drops nothing.
const AGELESS: [&str; 2] = ["--max-frame-age", "60000"];

fn lossy() -> OpenOptions {
    OpenOptions::new()
}

fn reliable() -> OpenOptions {
    OpenOptions::new().reliable(true)
}

fn await_online(tap: &mut Tap) {
    tap.await_event(|event| matches!(event, Event::Online { .. }).then_some(()));
}

fn await_offline(tap: &mut Tap) -> canhub::client::Error {
    tap.await_event(|event| if let Event::Offline { reason, .. } = event { Some(reason) } else { None })
}

fn await_failure(tap: &mut Tap) -> String {
    tap.await_event(
        |event| if let Event::Failed { error, .. } = event { Some(error.to_string()) } else { None },
    )
}

/// Why the next frames that the tap has sent were dropped.
fn await_outgoing_loss(tap: &mut Tap) -> LossReason {
    tap.await_event(|event| match event {
        Event::Lost { loss, .. } if loss.direction == Direction::Outgoing => Some(loss.reason),
        _ => None,
    })
}

/// The words of each line of a table.
fn cells(table: &str) -> Vec<Vec<&str>> {
    table.lines().map(|line| line.split_whitespace().collect()).collect()
}
