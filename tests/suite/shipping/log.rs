//! A standard error that nobody reads stops no frame.

use std::fs::File;
use std::io::Write;
use std::os::unix::fs::OpenOptionsExt;
use std::process::Command;

use canhub::client::OpenOptions;

use crate::harness::raw::{AGENT, Raw};
use crate::harness::*;

/// Their log lines are more than a pipe and the queue hold.
const REGISTRATIONS: usize = 3000;

#[test]
fn a_hub_routes_while_its_log_is_unread_and_then_counts_what_it_dropped() {
    let (hub, site) = super::site::hub_with_site();
    let _agent = hub.agent("tcp", "rig", &["can0=virtual"]);
    let unread = hub.process.stop_reading_log();
    for number in 0..REGISTRATIONS {
        Raw::connect(&hub, "unix").hello(AGENT).serving(&format!("{number:0>120}"));
    }
    hub.open("tcp", "rig/can0", OpenOptions::new().write(true)).confirm("123#11");
    drop(unread);

    let dropped: u64 = hub.process.await_log("] dropped ").split(' ').next().unwrap().parse().unwrap();
    let metrics = site.get("/metrics");
    let counted = metrics.lines().find_map(|line| line.strip_prefix("canhub_log_lines_dropped_total "));
    assert!(dropped > 0 && counted.unwrap().parse::<u64>().unwrap() >= dropped, "{dropped}, {counted:?}");
    assert!(hub.process.stop().status.success());
}

#[test]
fn an_agent_and_a_client_work_and_end_with_a_full_standard_error() {
    let hub = Hub::start();
    let path = hub.path("stderr");
    nix::unistd::mkfifo(path.as_str(), nix::sys::stat::Mode::S_IRWXU).unwrap();
    let mut pipe = File::options().read(true).write(true).custom_flags(libc::O_NONBLOCK).open(&path).unwrap();
    while pipe.write(&[b'\n'; 512]).is_ok() {}
    let start = |command: Command| {
        let mut shell = Command::new("sh");
        shell.args(["-c", "exec \"$@\" 2>\"$0\"", &path]).arg(command.get_program()).args(command.get_args());
        Process::start(shell)
    };

    let agent = start(hub.agent_command(hub.url("tcp"), "rig", &["can0=sim"]));
    hub.await_admin(&["agents"], |agents| agents.as_array().unwrap().len() == 1);
    let dump = start(hub.client("tcp", &["dump", "--count", "3", "rig/can0"]));
    let refused = start(hub.client("tcp", &["send", "rig/can9", "123#11"]));
    assert_eq!(dump.finish().success().lines().count(), 3);
    assert_eq!(refused.finish().status.code(), Some(1));
    agent.stop().success();
}
