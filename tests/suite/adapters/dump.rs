//! `dump` of several buses, its filters, and options after the command.

use serde_json::Value;

use super::{BUS, Rig};
use crate::files::{Scratch, frames};
use crate::harness::{Process, canhub, run};

fn send(rig: &Rig, bus: &str, frames: &[&str]) {
    run(rig.hub.client("unix", &[&["send", "--timeout", "30", bus], frames].concat())).success();
}

fn dump(rig: &Rig, arguments: &[&str], buses: usize) -> Process {
    let dump = Process::start(rig.hub.client("quic", &[&["dump"], arguments].concat()));
    dump.await_nth_log("is online", buses);
    dump
}

#[test]
fn each_frame_of_several_buses_comes_once_and_under_its_name() {
    let rig = Rig::start();
    let _truck = rig.hub.agent("unix", "truck", &["can0=virtual", "can1=virtual"]);
    let dumps = ["text", "json", "log"]
        .map(|format| dump(&rig, &["--format", format, "truck/*", "100:700", BUS, "truck/can0"], 3));
    for (bus, id) in [("truck/can0", "101"), ("truck/can1", "102"), (BUS, "103")] {
        send(&rig, bus, &["200#", &format!("{id}#")]);
        dumps
            .iter()
            .zip([&format!(" {id} "), bus, &format!(" {id}#")])
            .for_each(|(dump, mark)| drop(dump.await_stdout(mark)));
    }
    let [text, json, log] = dumps.map(|dump| dump.stop().success());
    let untimed: Vec<&str> = text.lines().map(|line| line.split_once(' ').unwrap().1).collect();
    assert_eq!(untimed, ["truck/can0 101 [0]", "truck/can1 102 [0]", "rig/can0 103 [0]"]);
    assert_eq!(
        json.lines()
            .map(|line| serde_json::from_str::<Value>(line).unwrap()["id"].clone())
            .collect::<Vec<_>>(),
        [0x101, 0x102, 0x103]
    );
    // Two of the buses are called can0, and must not become one when the recording is read.
    let scratch = Scratch::new();
    for recording in [text, json, log] {
        let log = run(canhub(&["convert", "--format", "log", &scratch.file("log", &recording)])).success();
        let names: std::collections::BTreeSet<&str> =
            log.lines().map(|line| line.split(' ').nth(1).unwrap()).collect();
        assert_eq!((frames(&log), names.len()), (vec!["101#", "102#", "103#"], 3), "{recording}{log}");
    }
}

#[test]
fn a_star_finds_a_bus_that_comes_later_and_passes_over_one_that_is_denied() {
    let rig = Rig::start();
    let _secret = rig.hub.agent("unix", "secret", &["can0=virtual"]);
    rig.hub.admin(&["acl", "add", "*", "secret/*", "none"]);
    let dump = dump(&rig, &["--count", "1", "*/can0"], 1);
    dump.await_log("secret/can0");
    let _late = rig.hub.agent("unix", "late", &["can0=virtual"]);
    dump.await_log("late/can0 is online");
    send(&rig, "late/can0", &["123#"]);
    assert!(dump.finish().success().ends_with(" late/can0 123 [0]\n"));
    for (arguments, phrase) in [
        (&["nobody/*"][..], "no bus fits nobody/*"),
        (&["secret/*"], "denied"),
        (&[BUS, "secret/can0"], "denied"),
        (&[BUS, "rig/can9"], "rig/can9"),
        (&[BUS, "can1"], "a filter is ID"),
    ] {
        run(rig.hub.client("quic", &[&["dump"], arguments].concat())).failure(&[phrase]);
    }
}

#[test]
fn an_inverted_filter_passes_the_other_frames() {
    let rig = Rig::start();
    let cases = [
        (&["123~7FF"][..], ["18FEF100#", "124#"]),
        (&["18FEF100~9FFFFFFF"], ["123#", "124#"]),
        (&["100~700", "124"], ["18FEF000#", "124#"]),
    ];
    for (filters, expected) in cases {
        let dump = dump(&rig, &[&["--format", "log", "--count", "2", BUS], filters].concat(), 1);
        send(&rig, BUS, &["123#", if filters.len() == 1 { "18FEF100#" } else { "18FEF000#" }, "124#"]);
        assert_eq!(frames(&dump.finish().success()), expected);
    }
}

#[test]
fn the_clients_options_are_good_after_its_command() {
    let rig = Rig::start();
    let (url, state, hub) = (rig.hub.url("tls"), rig.hub.path("other"), rig.hub.fingerprint("hub", "hub"));
    let options =
        ["--connect", url, "--state-dir", &state, "--name", "late-label", "--hub-fingerprint", &hub];
    let dump = Process::start(canhub(&[&["client", "dump", BUS], &options[..]].concat()));
    dump.await_log("is online");
    assert!(
        run(canhub(&["admin", "peers", "--connect", rig.hub.url("unix")])).success().contains("late-label")
    );
}
