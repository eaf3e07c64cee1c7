//! Groups, known peers and upstream's spellings, from the command line.

use super::*;
use crate::harness::*;

#[test]
fn a_group_joins_its_members_is_a_bus_itself_and_survives_a_restart() {
    let mut hub = Hub::start();
    hub.admin(&["group", "add", "lab", "100:700"]);
    hub.admin(&["group", "join", "lab", "a/can0"]);
    hub.admin(&["group", "join", "lab", "b/can0", "receives", "123"]);
    hub.restart();
    let _agents =
        [("quic", "a"), ("tls", "b")].map(|(scheme, name)| hub.agent(scheme, name, &["can0=virtual"]));
    let [mut a, mut b, mut all] = ["a/can0", "b/can0", "group/lab"].map(|bus| hub.open("tcp", bus, lossy()));
    a.send(&[frame("200#01"), frame("101#02")]);
    let (copy, heard) = (b.receive(), all.receive());
    assert_eq!((copy.frame, copy.bridged, heard.frame), (frame("101#02"), true, frame("101#02")));

    run(hub.client("quic", &["send", "group/lab", "7FF#03"])).failure(&["acl add", "group/lab"]);
    run(hub.client("tcp", &["send", "group/lab", "7FF#03"])).success();
    assert_eq!([b.receive().frame, all.receive().frame], [frame("7FF#03"); 2]);
    assert_eq!(
        hub.admin(&["group"]),
        "lab forwarded 3 dropped 0 ids 100:700\n  a/can0 online both ids all\n  b/can0 online receives ids 123\n"
    );
    assert!(
        cells(&run(hub.client("tls", &["list"])).success()).iter().any(|row| row[1..] == ["group", "lab"])
    );

    hub.admin(&["group", "leave", "lab", "a/can0"]);
    run(hub.admin_command(&["group", "leave", "lab", "a/can0"])).failure(&["a/can0", "member"]);
    hub.admin(&["group", "delete", "lab"]);
    hub.admin(&["group", "add", "lab"]);
    hub.restart();
    assert_eq!(hub.admin(&["groups"]), "lab forwarded 0 dropped 0 ids all\n");
    run(hub.admin_command(&["group", "add", "no good"])).failure(&["1 to 15"]);
}

#[test]
fn a_member_that_nobody_reads_still_feeds_its_group() {
    let hub = Hub::start();
    let _agent = hub.agent("quic", "car", &["can0=sim"]);
    hub.admin(&["group", "add", "fleet"]);
    hub.admin(&["group", "join", "fleet", "car/can0", "sends"]);
    assert!(!hub.open("tcp", "group/fleet", lossy()).receive().bridged);
}

#[test]
fn the_commands_that_pending_prints_admit_those_that_wait() {
    let hub = Hub::with_flags(&["--require-known-peers"]);
    let agent = Process::start(hub.agent_command(hub.url("quic"), "rig", &["can0=virtual"]));
    run(hub.client("tls", &["list"])).failure(&["canhub admin pending"]);
    hub.await_admin(&["pending"], |rows| rows.as_array().unwrap().len() == 2);
    let printed = hub.admin(&["pending"]);
    let rows = cells(&printed);
    assert_eq!(rows[0], ["role", "name", "origin", "reason", "attempts", "last-seen", "fingerprint"]);
    assert!(
        rows[1..3].iter().any(|row| (row[0], row[1], row[3]) == ("agent", "rig", "not-allowed")),
        "{printed}"
    );
    for command in rows.iter().filter(|row| row.starts_with(&["canhub", "admin"])) {
        hub.admin(&command[2..].iter().map(|word| word.trim_matches('\'')).collect::<Vec<_>>());
    }
    agent.await_log("registered");
    assert!(run(hub.client("tls", &["list"])).success().contains("rig"));
    assert_eq!(hub.admin_json(&["pending"]), serde_json::json!([]));
}

#[test]
fn upstreams_word_for_bridges_prints_upstreams_columns() {
    let hub = Hub::start();
    hub.admin(&["bridge", "add", "a/can0", "b/can0"]);
    let table = hub.admin(&["bridge"]);
    assert_eq!(
        cells(&table),
        [
            ["source", "destination", "state", "forwarded", "dropped", "ids"],
            ["a/can0", "b/can0", "waiting", "0", "0", "all"]
        ]
    );
    hub.admin(&["bridge", "delete", "a/can0", "b/can0"]);
    assert_eq!(cells(&hub.admin(&["bridges"])).len(), 1);
}
