//! `attach` and can-utils, under a kernel with SocketCAN.

use super::{BUS, Rig, next_frames};
use crate::files::{LOG, Scratch, frames};
use crate::harness::kernel::{candump, logged_frames, shell, tool};
use crate::harness::{Process, canhub, eventually, run};

fn attach(rig: &Rig, scheme: &str, bus: &str, local: &str) -> Process {
    let process = Process::start(rig.hub.client(scheme, &["attach", bus, local]));
    process.await_log("mirroring");
    process
}

/// Sends `frame` on one interface until a dump of another shows it.
fn await_passage(interface: &str, frame: &str, dump: &Process) {
    eventually(frame, || {
        shell(&format!("cansend {interface} {frame}"));
        dump.stdout().contains(frame).then_some(())
    });
}

/// Newer kernels add a flag of their own to each FD frame.
fn plain_log(dump: &Process) -> String {
    dump.stdout().replace("##5", "##1").replace("##4", "##0")
}

fn await_listeners(count: usize) {
    eventually("the sockets on vcan0", || {
        let table = std::fs::read_to_string("/proc/net/can/rcvlist_all").unwrap();
        (table.lines().filter(|line| line.trim_start().starts_with("vcan0")).count() >= count).then_some(())
    });
}

#[test]
#[ignore = "needs SocketCAN"]
fn attach_mirrors_both_ways_without_a_loop_and_resumes() {
    let mut rig = Rig::start();
    rig.hub.allow_writing();
    let _agent = rig.hub.agent("unix", "car", &["vcan1"]);
    let mirror = attach(&rig, "quic", "car/vcan1", "vcan0");
    let (local, remote) = (candump("vcan0"), candump("vcan1"));
    let mut sent = Vec::new();
    for (interface, marker) in [("vcan0", "7F0#"), ("vcan1", "7F1#"), ("vcan0", "7F2#")] {
        for frame in frames(LOG).into_iter().chain([marker]) {
            shell(&format!("cansend {interface} {frame}"));
            sent.push(frame);
        }
        local.await_stdout(marker);
        remote.await_stdout(marker);
    }
    for dump in [&local, &remote] {
        assert_eq!(logged_frames(&plain_log(dump)), sent);
    }
    run(rig.hub.client("unix", &["attach", "car/vcan1", "vcan0"])).failure(&["attached to vcan0 already"]);

    rig.hub.restart();
    await_passage("vcan1", "7F3#", &local);
    await_passage("vcan0", "7F4#", &remote);
    mirror.stop().success();
}

#[test]
#[ignore = "needs SocketCAN"]
fn attach_reads_when_it_may_not_write_and_follows_its_interface() {
    let rig = Rig::start();
    run(rig.hub.client("unix", &["attach", BUS, "mirror0"])).failure(&["ip link add mirror0"]);
    shell("ip link add mirror0 mtu 16 up type vcan");
    let (mirror, mut tap) = (attach(&rig, "quic", BUS, "mirror0"), rig.tap());
    mirror.await_log("read-only");
    shell("cansend mirror0 666#");
    mirror.await_log("dropped 1 frame: write denied");
    tap.confirm("123##1AA");
    mirror.await_log("does not carry CAN FD");
    shell("ip link delete mirror0");
    shell("ip link add mirror0 mtu 72 up type vcan");
    mirror.await_log("mirror0 is back");
    let dump = candump("mirror0");
    // Deleting an interface can stall the mirror for long enough that it drops the next frames as old.
    eventually("a frame on the new interface", || {
        tap.confirm("124#BB");
        dump.stdout().contains("124#BB").then_some(())
    });
    assert_eq!(next_frames(&mut tap, 2), ["123##1AA", "124#BB"]);
    shell("ip link delete mirror0");
}

#[test]
#[ignore = "needs SocketCAN"]
fn attach_stops_when_the_interface_is_the_bus_itself() {
    let rig = Rig::start();
    let _agent = rig.hub.agent("unix", "car", &["vcan0"]);
    // Over QUIC it may only read, and the agent alone makes the frame circle.
    for scheme in ["unix", "quic"] {
        let mirror = attach(&rig, scheme, "car/vcan0", "vcan0");
        shell("cansend vcan0 123#");
        mirror.finish().failure(&["vcan0 is car/vcan0 itself"]);
    }
}

#[test]
#[ignore = "needs SocketCAN"]
fn play_sends_nothing_of_a_log_that_a_classic_bus_cannot_carry_whole() {
    let (rig, scratch) = (Rig::start(), Scratch::new());
    let _agent = rig.hub.agent("unix", "car", &["can0"]);
    run(rig.hub.client("unix", &["play", "car/can0", &scratch.file("log", LOG)]))
        .failure(&["does not carry CAN FD", "nothing was sent"]);
}

#[test]
#[ignore = "needs SocketCAN"]
fn canplayer_plays_what_dump_has_recorded() {
    let (rig, scratch) = (Rig::start(), Scratch::new());
    let dump = rig.hub.client_online("unix", &["dump", "--format", "log", "--count", "7", BUS]);
    run(rig.hub.client("unix", &["play", BUS, &scratch.file("log", LOG)])).success();
    let recorded = scratch.file("recorded", dump.finish().success());
    let listener = Process::start(tool("candump -L vcan0"));
    await_listeners(1);
    shell(&format!("canplayer -I {recorded} vcan0=can0"));
    listener.await_stdout(" 000#");
    assert_eq!(logged_frames(&plain_log(&listener)), frames(LOG));
}

#[test]
#[ignore = "needs SocketCAN"]
fn candumps_screen_is_read_under_each_of_its_options() {
    let scratch = Scratch::new();
    let sent = format!(
        "{}(1700000000.100000) can0 20000004#0004000000000000\n(1700000000.100000) can0 001#\n",
        LOG.replace("##1", "##0")
    );
    let options = ["-ta -a", "-td -x", "-tz -S -a", "-tA -i", "-i -S -e", "-c -c -c -a -e -d", "-L -x"];
    let dumps =
        options.map(|options| Process::start(tool(&format!("candump -n 9 {options} vcan0,0:0,#FFFFFFFF"))));
    await_listeners(options.len());
    shell(&format!("canplayer -I {} vcan0=can0", scratch.file("log", &sent)));
    for dump in dumps {
        let screen = dump.finish().success();
        let read = run(canhub(&["convert", "--format", "log", &scratch.file("screen", &screen)])).success();
        assert_eq!(frames(&read), frames(&sent), "{screen}");
    }
}
