//! The hub is killed under a fleet and started again: how soon all are back, and what that does to a bus that is.

use std::process::Command;
use std::time::{Duration, Instant};

use crossbeam_channel::{TryRecvError, bounded};

use crate::Result;
use crate::load::{Comeback, Load, Outcome, Paced, Shape, Target};
use crate::process::Cpus;
use crate::server::Server;

const LIMIT: Duration = Duration::from_secs(90);
const WATCHED: Shape =
    Shape { paced: Some(Paced { agents: 1, frames_per_second: 1000 }), flood: None, visits_per_second: 0 };
const WATCH_STEP: Duration = Duration::from_millis(20);

/// Gives the time from the kill until all `agents` are back, and what the watched bus delivered meanwhile.
pub fn run(
    target: &Target<'_>,
    agents: usize,
    server: &mut Server,
    cpus: &Cpus,
) -> Result<(Duration, Outcome)> {
    // The new hub then has their pins to load.
    let mut before = Comeback::new(target, agents)?;
    before.run(LIMIT)?;
    let killed_at = Instant::now();
    server.restart(cpus)?;
    server.await_listening()?;
    drop(before);

    let mut watched = Load::connect(target, WATCHED, false)?;
    watched.start_counting();
    std::thread::scope(|scope| {
        let ((report, reports), (_stay, dismissal)) = (bounded(1), bounded::<()>(0));
        scope.spawn(move || {
            let fleet = come_back(target, agents);
            let _ = report.send(fleet.as_ref().map(|_| Instant::now()).map_err(ToString::to_string));
            // The fleet's leaving is no part of its return, so it stays until the watch is over.
            let _ = dismissal.recv();
        });
        let back_at = loop {
            match reports.try_recv() {
                Err(TryRecvError::Empty) => watched.run(WATCH_STEP)?,
                report => break report.map_err(|_| "the fleet's thread panicked")??,
            }
        };
        Ok((back_at - killed_at, watched.finish()?))
    })
}

/// It shares a CPU with the watched bus, whose delay must not include the load's own handshakes.
fn come_back(target: &Target<'_>, agents: usize) -> Result<Comeback> {
    let thread = nix::unistd::gettid().to_string();
    if !Command::new("chrt").args(["--idle", "--pid", "0", &thread]).status()?.success() {
        return Err("chrt cannot lower the priority of the fleet's thread".into());
    }
    let mut fleet = Comeback::new(target, agents)?;
    fleet.run(LIMIT)?;
    Ok(fleet)
}
