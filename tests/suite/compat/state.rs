//! What the release stored, and the configurations that it took, opened by this program.

use std::fs;
use std::path::Path;
use std::process::Command;

use canhub::gateway::hpfeeds;
use serde_json::Value;
use tempfile::TempDir;

use super::Version::{self, New, Old};
use super::{is_saving, read, release, saved};
use crate::files::command;
use crate::harness::{Hub, PATIENCE, Process, eventually, project_path, run};

const TABLES: [&str; 3] = ["pins", "acl", "bridges"];
const ROLES: [(&str, &str); 3] = [("agent", "pi"), ("client", "client"), ("client", "gateway")];
const FORMATS: [&str; 3] = ["log", "text", "json"];

/// A temporary folder with the contents of `folders`.
fn copy_of(folders: &[&Path]) -> TempDir {
    let copy = tempfile::tempdir().unwrap();
    folders.iter().for_each(|folder| copy_into(folder, copy.path()));
    copy
}

fn copy_into(from: &Path, to: &Path) {
    run(command("cp", &["-RT", from.to_str().unwrap(), to.to_str().unwrap()])).success();
}

/// What a user writes by hand: configurations, a DBC file and a log.
fn written() -> std::path::PathBuf {
    project_path("tests/suite/compat/written")
}

/// A hub with an agent and a gateway, all of one version and with their state in the hub's folder.
struct Site {
    gateway: Process,
    agent: Process,
    hub: Hub,
    version: Version,
}

impl Site {
    fn start(version: Version, hub: Hub) -> Self {
        let agent = Process::start(version.of(hub.agent_command(hub.url("quic"), "pi", &["can0=virtual"])));
        agent.await_log("registered with");
        let mut command = version.canhub(&["gateway", &hub.path("gateway.toml")]);
        command.env("CANHUB_URL", hub.url("quic"));
        let gateway = Process::start(command);
        gateway.await_log("the gateway is ready");
        Self { gateway, agent, hub, version }
    }

    /// A simulated NoCAN node, once it runs.
    fn node(&self, udid: &str) -> Process {
        let words =
            ["sim", "--connect", self.hub.url("unix"), "nocan", "--nodes", "1", "--udid", udid, "pi/can0"];
        let node = Process::start(self.version.canhub(&words));
        node.await_log("has started");
        node
    }

    /// Some columns of each row of `canhub nocan nodes` or `channels`.
    fn nocan(&self, table: &str, columns: &[usize]) -> String {
        let mut command = self.version.canhub(&[
            "nocan",
            "--server",
            &self.gateway.await_log("nocan house: listening on "),
            table,
        ]);
        command.env("CANHUB_NOCAN_TOKEN", "token");
        let row = |line: &str| {
            let words: Vec<&str> = line.split_whitespace().collect();
            columns.iter().map(|&column| words[column]).collect::<Vec<_>>().join(" ") + "\n"
        };
        run(command).success().lines().skip(1).map(row).collect()
    }

    /// All that has been stored, as the programs show it.
    fn describe(&self) -> String {
        let shown = |command: Command| run(self.version.of(command)).success();
        let stored = |table: &str| {
            let rows: Value =
                serde_json::from_str(&shown(self.hub.admin_command(&[table, "--json"]))).unwrap();
            rows.as_array().unwrap().iter().map(|row| format!("{table} {row}\n")).collect::<String>()
        };
        let identity = |(role, folder)| {
            format!(
                "{folder} {}",
                shown(self.version.canhub(&[role, "--state-dir", &self.hub.path(folder), "--show-identity"]))
            )
        };
        [TABLES.map(stored).concat(), ROLES.map(identity).concat(), self.nocan("channels", &[0, 1])].concat()
    }
}

fn convert(version: Version, folder: &Path, format: &str, file: &str) -> String {
    let dbc: &[&str] = if format == "log" { &[] } else { &["--dbc", "car.dbc"] };
    let mut command = version.canhub(&[&["convert", "--format", format, file], dbc].concat());
    command.current_dir(folder);
    run(command).success()
}

/// Lets the release work, and gives a folder with what it stored and what it showed.
fn store_with_release() -> TempDir {
    let hub = Hub::of_program(Old.program(), copy_of(&[&written()]), &[]);
    let admin = |arguments: &[&str]| run(Old.of(hub.admin_command(arguments))).success();
    for folder in ["client", "gateway"] {
        let identity =
            run(Old.canhub(&["client", "--state-dir", &hub.path(folder), "--show-identity"])).success();
        admin(&["acl", "add", identity.trim(), "pi/*", "rw"]);
    }
    admin(&["acl", "add", "*", "*/*", "none"]);
    admin(&["pins", "add", "away", &"0f".repeat(32)]);
    admin(&["bridges", "add", "away/can0", "away/can1", "100:700", "18FEF100"]);
    let site = Site::start(Old, hub);
    run(Old.of(site.hub.client("quic", &["list"]))).success();
    // One after the other, so that each has a known address.
    let nodes = ["A1", "A2"].map(|udid| site.node(udid));
    eventually("all channels", || (site.nocan("channels", &[0]).lines().count() == 6).then_some(()));
    drop(nodes);

    let stored = tempfile::tempdir().unwrap();
    fs::write(stored.path().join("shown.txt"), site.describe()).unwrap();
    let Site { gateway, agent, mut hub, .. } = site;
    [gateway, agent].into_iter().for_each(|process| drop(process.stop().success()));
    // As after a power cut, with the last changes still in SQLite's journal.
    hub.process.kill();
    for folder in ["hub", "pi", "client", "gateway"] {
        copy_into(Path::new(&hub.path(folder)), &stored.path().join(folder));
    }
    copy_into(&release().join("etc"), &stored.path().join("etc"));
    for format in FORMATS {
        fs::write(
            stored.path().join(format!("drive.{format}")),
            convert(Old, &written(), format, "frames.log"),
        )
        .unwrap();
    }
    run(Old.canhub(&["gateway", "--check", written().join("everything.toml").to_str().unwrap()])).success();
    stored
}

/// Whether `new` is `old`, but for further fields in its JSON objects.
fn extends(new: &str, old: &str) -> bool {
    let object = |line: &str| serde_json::from_str::<serde_json::Map<_, _>>(line.split_once(' ')?.1).ok();
    let has_fields = |new, old| {
        object(new)
            .zip(object(old))
            .is_some_and(|(new, old)| old.iter().all(|(key, value)| new.get(key) == Some(value)))
    };
    new.lines().count() == old.lines().count()
        && new.lines().zip(old.lines()).all(|(new, old)| new == old || has_fields(new, old))
}

fn assert_state_opens(stored: &Path) {
    let hub = Hub::in_folder(copy_of(&[&written(), stored]), &["--require-known-agents"]);
    // The hub has another port than it had, and must still be the one that was pinned.
    let pins = ROLES.map(|(_, folder)| {
        let path = hub.path(&format!("{folder}/known_hubs"));
        let text = format!("{} {}", hub.address("quic"), read(&path).split_once(' ').unwrap().1);
        fs::write(&path, &text).unwrap();
        (path, text)
    });
    let site = Site::start(New, hub);
    let (old, new) = (read(stored.join("shown.txt")), site.describe());
    assert!(extends(&new, &old), "the release showed\n{old}and this program shows\n{new}");
    let _second = site.node("A2");
    assert_eq!(site.nocan("nodes", &[0, 2]), "2 00:00:00:00:00:00:00:a2\n");

    let mut reader =
        hpfeeds::Client::connect(&site.gateway.await_log("hpfeeds: listening on "), "dashboard", "secret")
            .unwrap();
    site.gateway.await_log("pi/can0 is online");
    reader.subscribe("can/pi/can0/signal/Engine/Speed").unwrap();
    let message = eventually("the signal", || {
        run(site.hub.client("quic", &["send", "--timeout", "30", "pi/can0", "123#0A00"])).success();
        reader.receive(PATIENCE / 100).unwrap()
    });
    assert!(message.payload.starts_with(br#"{"value":1.0,"unit":"km/h","time":"#));
    let stranger = [
        "client",
        "--connect",
        site.hub.url("quic"),
        "--state-dir",
        &site.hub.path("stranger"),
        "dump",
        "pi/can0",
    ];
    run(New.canhub(&stranger)).failure(&[]);
    pins.iter().for_each(|(path, text)| assert_eq!(read(path), *text));
}

fn assert_configurations_open(stored: &Path) {
    for file in [stored.join("etc/gateway.toml"), written().join("everything.toml")] {
        run(New.canhub(&["gateway", "--check", file.to_str().unwrap()])).success();
    }
    for role in ["hub", "agent"] {
        let file = read(stored.join(format!("etc/{role}.conf")));
        let options = file.split_once("_OPTIONS=\"").unwrap().1.split('"').next().unwrap();
        let words: Vec<&str> = [role].into_iter().chain(options.split(' ')).chain(["--help"]).collect();
        run(New.canhub(&words)).success();
    }
}

fn assert_logs_open_and_are_written_alike(stored: &Path) {
    for format in FORMATS {
        let file = stored.join(format!("drive.{format}"));
        assert_eq!(convert(New, &written(), format, "frames.log"), read(&file));
        assert_eq!(convert(New, &written(), "log", file.to_str().unwrap()), read(stored.join("drive.log")));
    }
}

#[test]
#[ignore = "needs the last release; run scripts/compat.sh"]
fn all_that_the_release_stores_opens() {
    let stored = store_with_release();
    if is_saving() {
        // Opening and closing folds the journal into the file.
        let copy = copy_of(&[stored.path()]);
        rusqlite::Connection::open(copy.path().join("hub/hub.db"))
            .unwrap()
            .execute_batch("PRAGMA wal_checkpoint")
            .unwrap();
        run(command("find", &[copy.path().to_str().unwrap(), "-name", "*.lock", "-delete"])).success();
        copy_into(copy.path(), &saved(""));
    }
    assert_state_opens(stored.path());
    assert_configurations_open(stored.path());
    assert_logs_open_and_are_written_alike(stored.path());
}

#[test]
fn the_saved_state_opens_whole() {
    assert_state_opens(&saved(""));
}

#[test]
fn the_saved_configurations_open() {
    assert_configurations_open(&saved(""));
}

#[test]
fn the_saved_logs_open_and_are_written_alike() {
    assert_logs_open_and_are_written_alike(&saved(""));
}
