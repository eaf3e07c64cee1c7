//! `play`, and the recordings that `dump` makes for it and for other tools.

use std::ops::ControlFlow;
use std::time::Duration;

use canhub::can::ParseFrameError;
use canhub::client::Options;
use canhub::client::play::{PlayError, PlayOptions, Player};

use super::{BUS, Rig, next_frames};
use crate::files::{LOG, Scratch, frames};
use crate::harness::{Process, Relay, Signal, Weather, canhub, numbered, python, run};

#[test]
fn a_played_log_is_recorded_again_as_python_can_reads_it() {
    let (rig, scratch) = (Rig::start(), Scratch::new());
    let dump = rig.hub.client_online("unix", &["dump", "--format", "log", "--count", "7", BUS]);
    let log = scratch.file("drive.log", format!("(1700000000.0) can0 20000004#0004000000000000\n{LOG}"));
    let play = run(rig.hub.client("unix", &["play", "--no-echo", BUS, &log]));
    assert!(
        play.stderr.contains("left out 1 error frames") && play.stderr.contains("played 7 frames"),
        "{play:?}"
    );
    play.success();
    let recorded = scratch.file("recorded.log", dump.finish().success());
    assert_eq!(frames(&run(python("tools_log.py", &[&recorded])).success()), frames(LOG));
}

#[test]
fn no_frame_goes_before_its_time() {
    let (rig, scratch) = (Rig::start(), Scratch::new());
    let mut tap = rig.tap();
    let log: String =
        (0..=10).map(|tenth| format!("({}.{}) can0 123#\n", 5 + tenth / 10, tenth % 10)).collect();
    let before = canhub::can::Timestamp::now().as_micros();
    run(rig.hub.client("unix", &["play", "--speed", "2", BUS, &scratch.file("log", log)])).success();
    for index in 0..=10 {
        assert!(tap.receive().time.as_micros() >= before + index * 50_000, "frame {index} came early");
    }
}

#[test]
fn every_frame_arrives_in_order_through_loss() {
    let (rig, scratch) = (Rig::start(), Scratch::new());
    rig.hub.allow_writing();
    let weather =
        Weather { loss: 0.05, reordering: 0.05, delay: Duration::from_millis(5), ..Weather::default() };
    let relay = Relay::new(&rig.hub, "quic", weather);
    let sent: Vec<String> = numbered(0..10_000).iter().map(ToString::to_string).collect();
    let (log, state, mut tap) = (scratch.file("log", sent.join("\n")), rig.hub.path("client"), rig.tap());
    let arguments =
        ["client", "--connect", &relay.url, "--state-dir", &state, "play", "--speed", "max", BUS, &log];
    let play = Process::start(canhub(&arguments));
    assert_eq!(next_frames(&mut tap, sent.len()), sent);
    play.finish().success();
}

#[test]
fn a_doubtful_log_sends_nothing_until_the_user_decides() {
    let (rig, scratch) = (Rig::start(), Scratch::new());
    let mut tap = rig.tap();
    let log = scratch.file("log", "(1.0) can0 100#\n(1.0) can1 101#\n(1.0) can1 102#0\n(1.0) can0 103#\n");
    let play =
        |scheme, flags: &[&str]| run(rig.hub.client(scheme, &[&["play"], flags, &[BUS, &log]].concat()));
    play("unix", &["--interface", "can0"]).failure(&["line 3", "nothing was sent"]);
    play("unix", &["--skip-bad-lines"]).failure(&["several interfaces (can0, can1)"]);
    play("unix", &["--skip-bad-lines", "--interface", "can2"]).failure(&["no frames of can2"]);
    play("unix", &["--speed", "0"]).failure(&["above 0"]);
    play("quic", &["--skip-bad-lines", "--interface", "can0"]).failure(&["write denied", "acl add"]);
    play("unix", &["--skip-bad-lines", "--interface", "can1"]).success();
    play("unix", &["--skip-bad-lines", "--interface", "any"]).success();
    assert_eq!(next_frames(&mut tap, 4), ["101#", "100#", "101#", "103#"]);
}

#[test]
fn a_play_that_is_cut_short_fails_and_says_how_far_it_came() {
    let (mut rig, scratch) = (Rig::start(), Scratch::new());
    let mut tap = rig.tap();
    let log = scratch.file("log", "(0.0) can0 100#\n(9999999999999.0) can0 101#\n");
    let interrupted = Process::start(rig.hub.client("unix", &["play", "--speed", "1e-9", BUS, &log]));
    let mut piped = Process::start(rig.hub.client("unix", &["play", BUS, "/dev/stdin"]));
    piped.type_line("100#");
    assert_eq!(next_frames(&mut tap, 2), ["100#", "100#"]);
    interrupted.signal(Signal::SIGINT);
    interrupted.finish().failure(&["interrupted", "1 frames sent"]);
    rig.agent.kill();
    piped.await_log("has disconnected");
    piped.finish().failure(&["1 frames sent"]);
}

#[test]
fn a_loop_repeats_the_frames_that_pass_and_cuts_the_gaps() {
    let (rig, scratch) = (Rig::start(), Scratch::new());
    let mut tap = rig.tap();
    let log = scratch.file("log", "(0.0) can0 100#\n(1.0) can0 7DF#\n(86400.0) can0 101#\n");
    let play = |words: &[&str]| rig.hub.client("unix", &[&["play", "--max-gap", "0.01"], words].concat());
    run(play(&[BUS, &log, "555"])).failure(&["no frame to play"]);
    run(play(&["--loop", BUS, "/dev/stdin"])).failure(&["--loop needs a file"]);
    run(play(&["--loop", "0", BUS, &log])).failure(&["a number from 1"]);
    run(play(&["--loop", "2", BUS, &log, "7DF~7FF"])).success();
    let endless = Process::start(play(&["--loop", BUS, &log, "7DF"]));
    assert_eq!(next_frames(&mut tap, 7), ["100#", "101#", "100#", "101#", "7DF#", "7DF#", "7DF#"]);
    endless.stop().success();
}

#[test]
fn the_librarys_player_confirms_what_came_before_a_fault_of_its_source() {
    let rig = Rig::start();
    let (mut tap, options) = (rig.tap(), Options::new().url(rig.hub.url("unix").parse().unwrap()));
    let mut player = Player::open(options, BUS.parse().unwrap(), PlayOptions::new()).unwrap();
    let frames =
        ["100#", "20000004#00", "101#", "x", "102#"].map(|text| text.parse().map(|frame| (None, frame)));
    let error = player.play::<ParseFrameError>(frames, |_| ControlFlow::Continue(())).unwrap_err();
    assert!(matches!(error, PlayError::Source(_)), "{error}");
    player.finish(|_| ControlFlow::Continue(())).unwrap();
    assert_eq!((player.progress().confirmed, player.progress().error_frames), (2, 1));
    assert_eq!(next_frames(&mut tap, 2), ["100#", "101#"]);
}
