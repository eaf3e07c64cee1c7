//! Transactions, ISO-TP and DoIP, mostly with the simulated bus's ECU.

mod doip;
mod endings;
mod isotp;
mod kernel;
mod library;
mod upstream;

use canhub::can::Id;
use canhub::client::{IsoTp, OpenOptions};

use crate::harness::*;

const VIN: &str = "1CANHUB0SIM000042";

/// A hub on which everybody may write, and an agent that serves `rig/can0` with the ECU and `rig/can1` without.
fn rig(scheme: &str) -> (Hub, Process) {
    let hub = Hub::start();
    hub.allow_writing();
    let agent = hub.agent(scheme, "rig", &["can0=sim", "can1=virtual"]);
    (hub, agent)
}

fn reliable() -> OpenOptions {
    OpenOptions::new().reliable(true)
}

fn id(value: u32) -> Id {
    Id::standard(value).unwrap()
}

fn ecu() -> IsoTp {
    IsoTp::new(id(0x7E0), id(0x7E8))
}

fn await_running(hub: &Hub, count: usize) {
    hub.await_admin(&["transactions"], |rows| {
        let rows = rows.as_array().unwrap();
        rows.len() == count && rows.iter().all(|row| row["state"] == "active")
    });
}

/// As `client isotp` prints them.
fn spaced(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02X}")).collect::<Vec<_>>().join(" ")
}
