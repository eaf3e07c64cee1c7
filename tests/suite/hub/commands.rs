//! The command line as a newcomer meets it.

use std::io::BufRead;
use std::process::Stdio;

use super::*;
use crate::harness::raw::*;
use crate::harness::*;

#[test]
fn the_demo_shows_decoded_frames_and_leaves_nothing_behind() {
    let folder = tempfile::tempdir().unwrap();
    let mut demo = canhub(&["demo", "--seconds", "2"]);
    demo.env("TMPDIR", folder.path()).env("HOME", folder.path());
    let shown = run(demo).success();
    assert!(shown.contains(") 0C9 [8] ") && shown.contains("Speed=") && shown.contains("km/h"), "{shown}");
    assert_eq!(folder.path().read_dir().unwrap().count(), 0);
}

#[test]
fn each_likely_first_mistake_names_its_cause_and_remedy() {
    let hub = Hub::start();
    let _agent = hub.agent("tcp", "rig", &["can0=virtual"]);
    let (state, tls_port, tcp_port) = (hub.path("other"), hub.address("tls"), hub.address("tcp"));
    let client = |url: &str| canhub(&["client", "--state-dir", &state, "--connect", url, "list"]);
    let listen = |url: &str| canhub(&["hub", "--state-dir", &state, "--listen", url]);
    let agent = |arguments: &[&str]| hub.agent_command(hub.url("tcp"), "x", arguments);
    for (command, phrases) in [
        (listen(hub.url("quic")), ["in use", "--listen elsewhere"]),
        (listen(hub.url("tls")), ["in use", "--listen elsewhere"]),
        (client("http://hub"), ["http://hub", "quic://"]),
        (client(&format!("tls://{tcp_port}")), ["TLS failed", "not tcp://"]),
        (client(&format!("tcp://{tls_port}")), ["speaks TLS", "tls://"]),
        (client(&format!("quic://{tcp_port}")), ["nothing listens there", "scheme"]),
        (client("unix:///nonexistent"), ["nothing listens there", "canhub hub"]),
        (hub.client("tcp", &["dump", "rig/can1"]), ["no bus rig/can1", "canhub client list"]),
        (hub.client("tcp", &["dump", "can0"]), ["AGENT/INTERFACE", "canhub client list"]),
        (hub.client("tcp", &["dump", "rig/can0", "12G"]), ["12G", "ID:MASK"]),
        (hub.client("tcp", &["send", "rig/can0", "123:DEAD"]), ["123:DEAD", "123#DEADBEEF"]),
        (hub.client("tcp", &["send", "rig/can0", "123#ABC"]), ["123#ABC", "pairs of hex digits"]),
        (hub.client("tcp", &["send", "rig/can0", "20000001#"]), ["error frames", "1FFFFFFF"]),
        (hub.client("quic", &["send", "rig/can0", "123#"]), ["write denied", "canhub admin acl add"]),
        (agent(&["can0=simulated"]), ["can0=simulated", "NAME=sim"]),
        (agent(&["can0=replay:/nonexistent"]), ["/nonexistent", "No such file"]),
        (agent(&["a=sim", "a=virtual"]), ["given twice", "name of its own"]),
        (agent(&[]), ["1 to 16 buses", "can0=sim"]),
    ] {
        run(command).failure(&phrases);
    }
    Process::start(agent(&["nosuchcan0"]))
        .await_log("there is no interface nosuchcan0; `ip link` lists them");
}

#[test]
fn send_fails_unless_the_echo_comes_back() {
    let hub = Hub::start();
    let (mut agent, bus) = Raw::connect(&hub, "tcp").hello(AGENT).serving("rig");
    let send =
        Process::start(hub.client("unix", &["send", "--timeout", "1", "rig/can0", "123#01", "--no-echo"]));
    agent.expect(FRAME);
    // The same frame from another node, or another client, proves nothing.
    agent.send(&[frame_message(bus, 0x123, &[1], 0), frame_message(bus, 0x123, &[1], 2)].concat());
    send.finish().failure(&["no echo of 123#01", "wiring"]);
}

#[test]
fn dump_into_a_closed_pipe_ends_quietly_whether_or_not_frames_come() {
    let hub = Hub::start();
    let _agent = hub.agent("tcp", "rig", &["busy=sim", "silent=virtual"]);
    for bus in ["rig/busy", "rig/silent"] {
        let mut command = hub.client("quic", &["--log-level", "warn", "dump", bus]);
        let mut dump = command.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
        let lines = std::io::BufReader::new(dump.stdout.take().unwrap()).lines();
        lines.take(usize::from(bus == "rig/busy")).for_each(|line| assert!(line.unwrap().starts_with('(')));
        eventually("the end of dump", || dump.try_wait().unwrap());
        let ended = dump.wait_with_output().unwrap();
        assert_eq!((ended.status.code(), ended.stderr), (Some(0), Vec::new()));
    }
}

#[test]
fn a_replay_goes_round_in_order_and_a_bad_line_stops_it_at_the_start() {
    let hub = Hub::start();
    let (path, log) =
        (hub.path("drive.log"), "(1.000) can0 001#\n(1.001) can0 002#R\n(1.002) can0 00000003##1AA\n");
    std::fs::write(&path, log).unwrap();
    let _agent = hub.agent("quic", "car", &[&format!("can0=replay:{path}")]);
    let mut tap = hub.open("quic", "car/can0", lossy());
    tap.until("001#");
    (0..3).for_each(|_| assert_eq!(tap.until("001#"), ["002#R", "00000003##1AA"]));
    std::fs::write(hub.path("bad.log"), format!("{log}(1.003) can0 004#1\n")).unwrap();
    run(hub.agent_command(hub.url("tcp"), "bad", &[&format!("can0=replay:{}", hub.path("bad.log"))]))
        .failure(&["bad.log, line 4"]);
}
