//! The state directory.

use rusqlite::Connection;

use super::*;
use crate::harness::*;

/// What upstream 0.3 makes, with a pin and a grant.
const UPSTREAM: &str = "
    CREATE TABLE agent_identities (name TEXT PRIMARY KEY, fingerprint TEXT NOT NULL,
        first_seen_at INTEGER NOT NULL DEFAULT (strftime('%s','now')));
    CREATE TABLE client_acls (fingerprint TEXT, agent_name TEXT, interface_name TEXT, can_read INTEGER,
        can_write INTEGER, PRIMARY KEY (fingerprint, agent_name, interface_name));
    INSERT INTO agent_identities VALUES ('truck', 'abcd', 1700000000);
    INSERT INTO client_acls VALUES ('*', 'truck', '*', 0, 0);
    PRAGMA user_version = 1;";

/// What our first release adds to it.
const FIRST_RELEASE: &str = "
    CREATE TABLE canhub_schema (version INTEGER NOT NULL);
    INSERT INTO canhub_schema VALUES (1);
    CREATE TABLE canhub_bridges (from_bus TEXT NOT NULL, to_bus TEXT NOT NULL, filters TEXT NOT NULL,
        PRIMARY KEY (from_bus, to_bus));
    INSERT INTO canhub_bridges VALUES ('a/can0', 'b/can1', '00000100:00000700 80000123:9FFFFFFF');";

fn folder_with(script: &str) -> (tempfile::TempDir, String) {
    let folder = tempfile::tempdir().unwrap();
    std::fs::create_dir(folder.path().join("hub")).unwrap();
    let path = format!("{}/hub/hub.db", folder.path().display());
    Connection::open(&path).unwrap().execute_batch(script).unwrap();
    (folder, path)
}

fn hub_in(state: &str, socket: &str) -> std::process::Command {
    canhub(&[
        "hub",
        "--state-dir",
        state,
        "--listen",
        &format!("unix://{socket}"),
        "--listen",
        "tcp://127.0.0.1:0",
    ])
}

#[test]
fn an_acknowledged_change_survives_kill_9_and_the_dead_hubs_socket_is_reclaimed() {
    let (mut hub, fingerprint) = (Hub::start(), "0f".repeat(32));
    for (change, table, row) in [
        (vec!["pins", "add", "truck", &fingerprint], "pins", Some(vec!["truck", &fingerprint])),
        (vec!["acl", "add", "*", "truck/*", "none"], "acl", Some(vec!["truck/*", "none", "*"])),
        (
            vec!["bridges", "add", "a/can0", "b/can0", "00000123"],
            "bridges",
            Some(vec!["a/can0", "b/can0", "00000123", "waiting", "0", "0"]),
        ),
        (vec!["pins", "delete", "truck"], "pins", None),
        (vec!["acl", "delete", "*", "truck/*"], "acl", None),
        (vec!["bridges", "delete", "a/can0", "b/can0"], "bridges", None),
    ] {
        hub.admin(&change);
        hub.restart();
        assert_eq!(cells(&hub.admin(&[table])).get(1), row.as_ref());
    }
}

#[test]
fn upstreams_directory_and_our_first_releases_open_whole() {
    for ours in ["", FIRST_RELEASE] {
        let (folder, path) = folder_with(&format!("{UPSTREAM}{ours}"));
        let hub = Hub::in_folder(folder, &[]);
        assert_eq!(cells(&hub.admin(&["pins"]))[1], ["truck", "abcd"]);
        assert_eq!(cells(&hub.admin(&["acl"]))[1], ["truck/*", "none", "*"]);
        assert_eq!(hub.admin(&["bridges"]).contains("a/can0  b/can1  100:700,00000123"), !ours.is_empty());
        let query = "SELECT user_version, first_seen_at FROM pragma_user_version, agent_identities";
        assert_eq!(
            Connection::open(path).unwrap().query_row(query, [], |row| row.try_into()),
            Ok((1, 1_700_000_000))
        );
    }
}

#[test]
fn a_database_that_is_damaged_or_too_new_stops_the_hub_and_is_left_alone() {
    let keep: fn(&mut Vec<u8>) = |_| {};
    for (script, spoil, verdict) in [
        ("PRAGMA user_version = 2;".to_owned(), keep, "newer program"),
        (format!("{FIRST_RELEASE} UPDATE canhub_schema SET version = 99;"), keep, "newer program"),
        ("DROP TABLE client_acls;".to_owned(), keep, "damaged"),
        (String::new(), |bytes| bytes.clear(), "damaged"),
        (String::new(), |bytes| bytes.truncate(6000), "damaged"),
        (String::new(), |bytes| bytes[4096..].fill(0xA5), "damaged"),
        (String::new(), |bytes| bytes.fill(b'x'), "damaged"),
    ] {
        let (_folder, path) = folder_with(&format!("{UPSTREAM}{script}"));
        let mut bytes = std::fs::read(&path).unwrap();
        spoil(&mut bytes);
        std::fs::write(&path, &bytes).unwrap();
        run(hub_in(path.trim_end_matches("/hub.db"), &format!("{path}.sock")))
            .failure(&[&path, verdict, "backup"]);
        assert_eq!(std::fs::read(&path).unwrap(), bytes);
    }
}

#[test]
fn a_second_hub_on_the_same_directory_or_socket_is_refused() {
    let hub = Hub::start();
    run(hub_in(&hub.path("hub"), &hub.path("other.sock"))).failure(&["another hub is using"]);
    run(hub_in(&hub.path("other"), &hub.path("hub.sock"))).failure(&["cannot listen", "in use"]);
    hub.admin(&["status"]);
}

#[test]
fn a_disk_that_hangs_or_fails_stops_no_frame_and_no_change_is_pretended() {
    let hub = Hub::start();
    let _agent = hub.agent("quic", "rig", &["can0=virtual"]);
    let (mut tap, blocker) =
        (hub.open("unix", "rig/can0", lossy()), Connection::open(hub.path("hub/hub.db")).unwrap());
    blocker.execute_batch("BEGIN EXCLUSIVE").unwrap();
    let admin = Process::start(hub.admin_command(&["acl", "add", "*", "*", "rw"]));
    hub.await_admin(&["status"], |status| status["peers"] == 4);
    tap.confirm("123#");
    assert!(!hub.process.stderr().contains("cannot write hub.db"), "the frame waited for the disk");
    admin.finish().failure(&["could not store"]);
    assert_eq!(hub.admin_json(&["acl"]), serde_json::json!([]));
    drop(blocker);
    hub.allow_writing();
}

#[test]
fn rw_does_not_become_rwa_by_a_migration_or_by_another_programs_change() {
    let rw = "INSERT OR REPLACE INTO client_acls VALUES ('*', 'truck', '*', 1, 1);";
    let (folder, path) = folder_with(&format!("{UPSTREAM}{FIRST_RELEASE}{rw}"));
    let mut hub = Hub::in_folder(folder, &[]);
    let level = |hub: &Hub| cells(&hub.admin(&["acl"]))[1][1].to_owned();
    assert_eq!(level(&hub), "rw");
    for (change, expected) in [("", "rwa"), (rw, "rw"), ("UPDATE client_acls SET can_write = 0", "ro")] {
        hub.admin(&["acl", "add", "*", "truck/*", "rwa"]);
        Connection::open(&path).unwrap().execute_batch(change).unwrap();
        hub.restart();
        assert_eq!(level(&hub), expected);
    }
}
