//! python-can-hub, unmodified, as a peer; and upstream's program names.

use super::reliable::bad_weather;
use super::transports::KINDS;
use super::*;
use crate::harness::*;

fn upstream_client(hub: &Hub, url: &str, arguments: &[&str]) -> Process {
    let client = Process::start(python(
        "upstream_client.py",
        &[&[url, &hub.path("client"), "rig/can0"], arguments].concat(),
    ));
    client.await_log("open");
    client
}

#[test]
fn it_receives_and_sends_over_every_transport_with_our_identity_files() {
    let hub = Hub::start();
    let _agent = hub.agent("quic", "rig", &["can0=virtual"]);
    hub.admin(&["acl", "add", &hub.fingerprint("client", "client"), "rig/can0", "rw"]);
    for scheme in SCHEMES {
        let receiver = upstream_client(&hub, hub.url(scheme), &["receive", "6"]);
        run(hub.client(scheme, &[&["send", "rig/can0"], &KINDS[..]].concat())).success();
        assert_eq!(receiver.finish().success().lines().collect::<Vec<_>>(), KINDS, "{scheme}");

        let mut tap = hub.open("unix", "rig/can0", lossy());
        let sender = upstream_client(&hub, hub.url(scheme), &["send"]);
        assert_eq!(tap.until("456##0010203040506070809000000"), ["123#DEAD", "00000123#R"], "{scheme}");
        sender.finish().success();
    }
}

#[test]
fn its_own_identity_files_work_in_our_client() {
    let hub = Hub::start();
    let _agent = hub.agent("quic", "rig", &["can0=sim"]);
    std::fs::create_dir(hub.path("client")).unwrap();
    let theirs = upstream_client(&hub, hub.url("quic"), &["receive", "1"]);
    let peers = hub.admin(&["peers"]);
    theirs.finish().success();
    assert!(peers.contains(&hub.fingerprint("client", "client")));
    assert!(!run(hub.client("quic", &["list"])).stderr.contains("first contact"));
    run(hub.client("tls", &["list"])).success();
}

#[test]
fn its_reliable_bus_moves_ten_thousand_frames_each_way_through_loss_and_reordering() {
    let hub = Hub::start();
    hub.allow_writing();
    let relay = Relay::new(&hub, "quic", bad_weather());
    let _agent = hub.agent_at(&relay.url, "rig", &["can0=virtual"]);
    let mut ours = hub.open("unix", "rig/can0", reliable().echo(false));
    let theirs = upstream_client(&hub, &relay.url, &["exchange", "10000"]);
    ours.send(&numbered(0..10_000));
    theirs.await_stdout(&numbered(9999..10_000)[0].to_string());
    for expected in numbered(0..10_000) {
        assert_eq!(ours.receive().frame.data(), expected.data());
    }
    let expected: Vec<String> = numbered(0..10_000).iter().map(ToString::to_string).collect();
    let received = theirs.finish().success();
    assert_eq!(
        (received.lines().zip(&expected).find(|(got, wanted)| got != wanted), received.lines().count()),
        (None, 10_000)
    );
}

#[test]
fn the_binary_answers_to_upstreams_four_names() {
    let folder = tempfile::tempdir().unwrap();
    let (state, url) =
        (folder.path().display().to_string(), format!("unix://{}/hub.sock", folder.path().display()));
    let named = |name: &str, arguments: &[&str]| {
        let link = folder.path().join(name);
        std::os::unix::fs::symlink(env!("CARGO_BIN_EXE_canhub"), &link).unwrap();
        let mut command = std::process::Command::new(link);
        command.args(arguments).env("CANHUB_URL", &url);
        Process::start(command)
    };
    let hub = named("can-hub", &["--state-dir", &state, "--listen", &url, "--listen", "tcp://0"]);
    hub.await_log("listening on tcp://127.0.0.1:");
    let agent = named("can-hub-agent", &["--name", "rig", "can0=virtual"]);
    agent.await_log("registered with");
    assert_eq!(cells(&named("can-hub-client", &["list"]).finish().success())[1], ["1", "rig", "can0"]);
    assert!(named("can-hub-cli", &["status"]).finish().success().contains("agents 1"));
    agent.stop().success();
    hub.stop().success();
    assert!(!folder.path().join("hub.sock").exists());
}
