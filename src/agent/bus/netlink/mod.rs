//! Asking the kernel about interfaces and changing them, on a thread of its own because both can block.

mod change;

use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use crossbeam_channel::{Receiver, RecvTimeoutError, Sender};
use parking_lot::Mutex;
use socketcan::CanInterface;
use socketcan::nl::{CanState, Mtu};

use crate::agent::core::{BusIndex, BusStatus, Operation};
use crate::base::{ThreadGroup, Throttle, clock};

const PROBE_PERIOD: Duration = Duration::from_millis(500);
/// More than the core lets wait for all its buses.
const QUEUE_SLOTS: usize = 512;

/// What the kernel says of an interface.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(in crate::agent) enum Probe {
    Missing,
    Found { index: u32, status: BusStatus, is_bus_off: bool },
}

pub(in crate::agent) enum Report {
    Probed(BusIndex, Probe),
    Configured(BusIndex, bool),
}

pub(in crate::agent) struct Netlink {
    pub requests: Sender<(BusIndex, Operation)>,
    pub reports: Receiver<Report>,
}

impl Netlink {
    /// Watches `interfaces` until dropped, and wakes the agent with each round of reports.
    pub(in crate::agent) fn start(
        interfaces: Vec<(BusIndex, String)>,
        waker: Arc<mio::Waker>,
        threads: &ThreadGroup,
    ) -> io::Result<Self> {
        let ((requests, inbox), (outbox, reports)) =
            (crossbeam_channel::bounded(QUEUE_SLOTS), crossbeam_channel::bounded(QUEUE_SLOTS));
        threads.spawn("netlink", move || {
            let mut due = Instant::now() + PROBE_PERIOD;
            loop {
                let done = match inbox.recv_deadline(due) {
                    Ok((bus, operation)) => interfaces
                        .iter()
                        .find(|(index, _)| *index == bus)
                        .map(|(_, name)| Report::Configured(bus, configure_and_log(name, operation))),
                    Err(RecvTimeoutError::Timeout) => None,
                    Err(RecvTimeoutError::Disconnected) => return Ok(()),
                };
                // The new state comes before the answer, so that whoever asked finds it in force.
                let probes =
                    interfaces.iter().filter_map(|(bus, name)| Some(Report::Probed(*bus, probe(name)?)));
                if probes.chain(done).try_for_each(|report| outbox.send(report).map_err(drop)).is_err() {
                    return Ok(());
                }
                waker.wake()?;
                due = Instant::now() + PROBE_PERIOD;
            }
        })?;
        Ok(Self { requests, reports })
    }
}

/// Gives nothing when the question itself failed, which says nothing about the interface.
pub(in crate::agent) fn probe(name: &str) -> Option<Probe> {
    static WARNINGS: Mutex<Option<Throttle>> = Mutex::new(None);
    let warn = |error: &io::Error| {
        let remedy = "the agent needs a free descriptor and AF_NETLINK sockets";
        WARNINGS
            .lock()
            .get_or_insert_default()
            .warn(clock::now(), format_args!("cannot ask the kernel about {name}: {error}; {remedy}"));
    };
    try_probe(name).inspect_err(warn).ok()
}

fn try_probe(name: &str) -> io::Result<Probe> {
    let index = match nix::net::if_::if_nametoindex(name) {
        Err(nix::Error::ENODEV) => return Ok(Probe::Missing),
        index => index?,
    };
    let details = CanInterface::open_iface(index).details().map_err(io::Error::other)?;
    let is_bus_off = details.can.state == Some(CanState::BusOff);
    let status = BusStatus {
        is_up: details.is_up && !is_bus_off,
        carries_fd: details.mtu != Some(Mtu::Standard),
        bitrate: details.can.bit_timing.map_or(0, |timing| timing.bitrate),
    };
    Ok(Probe::Found { index, status, is_bus_off })
}

fn configure_and_log(name: &str, operation: Operation) -> bool {
    let wish = match operation {
        Operation::SetBitrate(bitrate) => format!("set {name} to {bitrate} bit/s"),
        Operation::Up => format!("bring {name} up"),
        Operation::Down => format!("take {name} down"),
    };
    log::info!("the hub's administrator asks to {wish}");
    let Err(error) = configure(name, operation) else { return true };
    let is_forbidden = error.kind() == io::ErrorKind::PermissionDenied;
    log::warn!("cannot {wish}: {error}{}", if is_forbidden { "; the agent needs CAP_NET_ADMIN" } else { "" });
    false
}

fn configure(name: &str, operation: Operation) -> io::Result<()> {
    let index = nix::net::if_::if_nametoindex(name)?;
    match operation {
        Operation::Up => change::set_up(index, true),
        Operation::Down => change::set_up(index, false),
        Operation::SetBitrate(bitrate) => {
            let was_up = CanInterface::open_iface(index).details().map_err(io::Error::other)?.is_up;
            change::set_up(index, false)?;
            let result = change::set_bitrate(index, bitrate);
            // A refused bitrate must not leave a working bus down.
            let restored = change::set_up(index, was_up || result.is_ok());
            result.and(restored)
        }
    }
}
