//! One party is not looking: a hung hub, a program that missed an outage, a pager that waits for a key.

use std::io::{BufRead, BufReader};
use std::process::{Child, Stdio};
use std::time::Duration;

use canhub::client::Error;

use super::*;
use crate::harness::*;

/// Longer than a QUIC connection lives when nobody answers for it.
const ABSENCE: Duration = Duration::from_secs(9);

#[test]
fn a_hung_hub_whose_kernel_still_accepts_does_not_keep_anybody_from_the_standby() {
    let (hung, standby) = (Hub::start(), Hub::start());
    hung.process.signal(Signal::SIGSTOP);
    let agent = Process::start(hung.agent_command(
        hung.url("tcp"),
        "rig",
        &["--connect", standby.url("tcp"), "a=sim"],
    ));
    run(hung.client("unix", &["--connect", standby.url("unix"), "list"])).success();
    agent.await_log(&format!("registered with {}", standby.url("tcp")));
}

#[test]
fn a_fingerprint_that_plain_tcp_cannot_check_is_refused_and_not_ignored() {
    let hub = Hub::start();
    let pinned = ["--hub-fingerprint", &hub.fingerprint("hub", "hub")];
    let phrases = [hub.url("tcp"), "no fingerprint", "tls://"];
    run(hub.client("tcp", &[&pinned[..], &["list"]].concat())).failure(&phrases);
    let fallback = [&pinned[..], &["--connect", hub.url("tcp"), "a=sim"]].concat();
    run(hub.agent_command(hub.url("quic"), "rig", &fallback)).failure(&phrases);
}

#[test]
fn finish_fails_if_the_last_frames_went_down_with_their_connection() {
    let hub = Hub::start();
    let _agent = hub.agent("unix", "rig", &["can0=virtual"]);
    let relay = Relay::new(&hub, "tcp", Weather::default());
    let [mut cut_off, mut resent] =
        [0, 1].map(|_| Tap::open(hub.connect_at(&relay.url), "rig/can0", lossy()));
    relay.change(|weather| weather.hold_to_hub = true);
    cut_off.send(&[frame("001#")]);
    resent.send(&[frame("002#")]);
    relay.change(|weather| (weather.cuts, weather.hold_to_hub) = (1, false));
    for tap in [&mut cut_off, &mut resent] {
        await_offline(tap);
        await_online(tap);
    }
    assert!(matches!(cut_off.client.finish(PATIENCE), Err(Error::NotConnected(_))));
    resent.send(&[frame("002#")]);
    assert_eq!(resent.client.finish(PATIENCE), Ok(()));
}

#[test]
fn finish_fails_if_the_last_frames_went_stale_in_the_queue() {
    let hub = Hub::start();
    hub.allow_writing();
    let _agent = hub.agent("unix", "rig", &["can0=virtual"]);
    let relay = Relay::new(&hub, "quic", Weather::default());
    let mut tap = Tap::open(hub.connect_at(&relay.url), "rig/can0", lossy());
    relay.change(|weather| weather.hold_to_hub = true);
    tap.send(&numbered(0..4000));
    tap.client.close(tap.channel);
    assert_eq!(await_outgoing_loss(&mut tap), LossReason::Stale);
    relay.change(|weather| weather.hold_to_hub = false);
    assert!(matches!(tap.client.finish(PATIENCE), Err(Error::Unsent(1..4000))));
}

/// A `dump` whose output nobody reads yet.
struct Paged(Child);

impl Paged {
    fn start(hub: &Hub, arguments: &[&str]) -> Self {
        let mut command = hub.client("quic", &[&["dump"], arguments].concat());
        let mut dump = Self(command.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap());
        let mut log = BufReader::new(dump.0.stderr.as_mut().unwrap()).lines();
        assert!(log.any(|line| line.unwrap().contains("is online")));
        dump
    }
}

impl Drop for Paged {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

#[test]
fn dump_into_a_full_pipe_keeps_its_connection_and_still_obeys_sigterm() {
    let hub = Hub::with_flags(&AGELESS);
    let _agent = hub.agent("unix", "rig", &["can0=virtual"]);
    let [mut resumed, mut stopped] =
        [0, 1].map(|_| Paged::start(&hub, &["--reliable", "--format", "log", "--count", "8000", "rig/can0"]));
    let (mut writer, frames) = (hub.open("unix", "rig/can0", reliable()), numbered(0..8000));
    writer.send(&frames[..7999]);
    std::thread::sleep(ABSENCE);
    writer.send(&frames[7999..]);

    nix::sys::signal::kill(nix::unistd::Pid::from_raw(stopped.0.id() as i32), Signal::SIGTERM).unwrap();
    assert!(eventually("the end of dump", || stopped.0.try_wait().unwrap()).success());

    let lines = BufReader::new(resumed.0.stdout.take().unwrap()).lines();
    let shown: Vec<_> = lines.map(|line| frame(line.unwrap().rsplit(' ').next().unwrap())).collect();
    assert!(shown == frames, "{} frames", shown.len());
}
