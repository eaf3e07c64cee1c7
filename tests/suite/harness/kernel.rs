//! For tests under a kernel with SocketCAN.
//!
//! They are `#[ignore]`d and have `kernel` in their path; `scripts/test.sh` runs them one at a time through
//! `scripts/with-can.sh`, which has vcan0 and vcan1, and can0 and can1 on one emulated wire.

use std::process::Command;

use super::{Process, eventually, run};

/// A program with its arguments, written as one line.
pub fn tool(line: &str) -> Command {
    let mut words = line.split_whitespace();
    let mut command = Command::new(words.next().unwrap());
    command.args(words);
    command
}

/// Runs a line that must succeed, and gives its output.
#[track_caller]
pub fn shell(line: &str) -> String {
    run(tool(line)).success()
}

/// `candump -L`, once it is listening.
pub fn candump(interface: &str) -> Process {
    let name = interface.split(',').next().unwrap();
    let listeners = || {
        let table = std::fs::read_to_string("/proc/net/can/rcvlist_all").unwrap();
        table.lines().filter(|line| line.split_whitespace().next() == Some(name)).count()
    };
    let before = listeners();
    let process = Process::start(tool(&format!("candump -L {interface}")));
    eventually("candump's socket", || (listeners() > before).then_some(()));
    process
}

/// The frames in the lines of a candump log.
pub fn logged_frames(log: &str) -> Vec<&str> {
    log.lines().map(|line| line.split(' ').nth(2).unwrap()).collect()
}
