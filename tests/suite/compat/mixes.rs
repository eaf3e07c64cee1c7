//! Every mix of old and new hub, agent and client, on datagrams and on a stream.

use std::io::Write;
use std::net::TcpStream;
use std::process::Command;
use std::time::Duration;

use serde_json::Value;

use super::Version::{self, New, Old};
use crate::files::{LOG, Scratch, frames};
use crate::harness::{Hub, Process, Relay, Signal, Weather, eventually, numbered, run};

const BUS: &str = "rig/can0";
/// Three times the default maximum age. Growing old takes time, so here a sleep is the point.
const OUTAGE: Duration = Duration::from_millis(1500);

/// A hub, and an agent and clients that each reach it through a relay.
struct Mix {
    agent: Process,
    agent_link: Relay,
    client_link: Relay,
    client: Version,
    hub: Hub,
}

impl Mix {
    fn start(scheme: &str, [hub, agent, client]: [Version; 3]) -> Self {
        let hub = Hub::of_program(hub.program(), tempfile::tempdir().unwrap(), &[]);
        hub.allow_writing();
        let [agent_link, client_link] = [(); 2].map(|()| Relay::new(&hub, scheme, Weather::default()));
        let agent = Process::start(agent.of(hub.agent_command(
            &agent_link.url,
            "rig",
            &["can0=virtual", "can1=sim"],
        )));
        agent.await_log("registered with");
        Self { agent, agent_link, client_link, client, hub }
    }

    fn client(&self, arguments: &[&str]) -> Command {
        let state = self.hub.path("client");
        self.client.canhub(
            &[&["client", "--connect", &self.client_link.url, "--state-dir", &state], arguments].concat(),
        )
    }

    fn dump(&self, arguments: &[&str]) -> Process {
        let dump = Process::start(self.client(&[&["dump", "--format", "log"], arguments].concat()));
        dump.await_log("is online");
        dump
    }

    fn carries_every_kind_of_frame_through_filters(&self) {
        assert!(run(self.client(&["list"])).success().contains("can1"));
        let (all, filtered) =
            (self.dump(&["--count", "7", BUS]), self.dump(&["--count", "2", BUS, "400:700"]));
        run(self.client(&[&["send", "--timeout", "30", BUS], &frames(LOG)[..]].concat())).success();
        assert_eq!(frames(&all.finish().success()), frames(LOG));
        assert_eq!(frames(&filtered.finish().success()), frames(LOG)[4..6]);
    }

    /// The first fits into SUBSCRIBE as plain filters, and the second does not.
    fn applies_inverted_filters(&self) {
        let dumps = ["123~7FF", "123~1FFFFFFF"].map(|filter| self.dump(&["--count", "5", BUS, filter]));
        run(self.client(&[&["send", "--timeout", "30", BUS], &frames(LOG)[..]].concat())).success();
        dumps.into_iter().for_each(|dump| assert_eq!(frames(&dump.finish().success()), frames(LOG)[2..]));
    }

    fn delivers_reliably_through_loss(&self) {
        let (scratch, sent) = (Scratch::new(), serials(1000));
        let dump = self.dump(&["--reliable", "--count", "1000", BUS]);
        self.set_loss(0.05);
        run(self.client(&["play", "--speed", "max", BUS, &scratch.file("log", sent.join("\n"))])).success();
        assert_eq!(frames(&dump.finish().success()), sent);
        self.set_loss(0.0);
    }

    fn set_loss(&self, loss: f64) {
        [&self.agent_link, &self.client_link]
            .iter()
            .for_each(|link| link.change(|weather| weather.loss = loss));
    }

    /// socketcand is the one writer among the commands whose channel is lossy and lasts.
    fn drops_and_reports_stale_commands(&self) {
        let holds: [&dyn Fn(bool); 2] =
            [&|on| self.agent_link.change(|weather| weather.hold_from_hub = on), &|on| {
                self.client_link.change(|weather| weather.hold_to_hub = on)
            }];
        for hold in holds {
            let watcher = self.hub.client_online("unix", &["dump", "--reliable", BUS]);
            let server = Process::start(self.client(&["socketcand", "--listen", "127.0.0.1:0"]));
            let address = server.await_log("listening on ");
            let mut writer = TcpStream::connect(address.split([' ', ',']).next().unwrap()).unwrap();
            write!(writer, "< open {BUS} >").unwrap();
            let mut send_until_seen = |id: &str| {
                eventually("a fresh frame", || {
                    write!(writer, "< send {id} 0 >").unwrap();
                    watcher.stdout().contains(&format!(" {id} [0]")).then_some(())
                });
                writer.try_clone().unwrap()
            };
            let mut late = send_until_seen("001");
            hold(true);
            write!(late, "< send 666 0 >").unwrap();
            std::thread::sleep(OUTAGE);
            hold(false);
            server.await_log("frames to the bus");
            send_until_seen("002");
            assert!(!watcher.stdout().contains(" 666 "), "a stale frame reached the bus");
        }
    }

    fn accounts_for_what_a_stopped_reader_missed(&self, scheme: &str) {
        const FRAMES: u64 = 20_000;
        // Not through the relay, whose buffers would hold it all.
        let dump = Process::start(self.client.of(self.hub.client(scheme, &["dump", "--format", "log", BUS])));
        dump.await_log("is online");
        let scratch = Scratch::new();
        let log = scratch.file("log", serials(FRAMES).join("\n"));
        dump.signal(Signal::SIGSTOP);
        run(self.hub.client("unix", &["play", "--speed", "max", BUS, &log])).success();
        std::thread::sleep(OUTAGE);
        dump.signal(Signal::SIGCONT);
        dump.await_log("frames from the bus");
        // A last frame shows that all before it has been printed or reported.
        let mut markers = 0;
        eventually("the marker", || {
            run(self.hub.client("unix", &["send", "--timeout", "30", BUS, &format!("7FF#{markers:04X}")]))
                .success();
            markers += 1;
            dump.stdout().contains("7FF#").then_some(())
        });
        let finished = dump.stop();
        let total = finished.stderr.lines().find_map(|line| line.strip_suffix(" frames were lost in all"));
        let lost: u64 = total.unwrap().rsplit(' ').next().unwrap().parse().unwrap();
        let printed = finished.stdout.lines().filter(|line| line.contains(" 100#")).count() as u64;
        assert!((FRAMES..FRAMES + markers).contains(&(printed + lost)), "{printed} printed and {lost} lost");
    }

    fn reports_lost_datagrams(&self) {
        for link in [&self.agent_link, &self.client_link] {
            let dump = self.dump(&["rig/can1"]);
            dump.await_stdout("can1");
            link.change(|weather| weather.loss = 0.2);
            dump.await_log("frames from the bus");
            link.change(|weather| weather.loss = 0.0);
        }
    }
}

fn serials(count: u64) -> Vec<String> {
    numbered(0..count).iter().map(ToString::to_string).collect()
}

fn check(scheme: &str, versions: [Version; 3]) {
    let mix = Mix::start(scheme, versions);
    mix.carries_every_kind_of_frame_through_filters();
    if mix.client == New {
        mix.applies_inverted_filters();
    }
    mix.drops_and_reports_stale_commands();
    mix.accounts_for_what_a_stopped_reader_missed(scheme);
    mix.delivers_reliably_through_loss();
    if scheme == "quic" {
        mix.reports_lost_datagrams();
    }
}

macro_rules! mixes {
    ($($name:ident: $versions:expr,)*) => {$(
        mod $name {
            use super::*;

            #[test]
            #[ignore = "needs the last release; run scripts/compat.sh"]
            fn on_quic() {
                check("quic", $versions);
            }

            #[test]
            #[ignore = "needs the last release; run scripts/compat.sh"]
            fn on_tls() {
                check("tls", $versions);
            }
        }
    )*};
}

// If `all_old` fails, the fault is in the test.
mixes! {
    all_old: [Old, Old, Old],
    new_hub: [New, Old, Old],
    new_agent: [Old, New, Old],
    new_client: [Old, Old, New],
    old_hub: [Old, New, New],
    old_agent: [New, Old, New],
    old_client: [New, New, Old],
    all_new: [New, New, New],
}

/// The paths of all keys in `value`, with the first element standing for an array.
fn keys(value: &Value) -> Vec<String> {
    let below = |(key, value): (&String, &Value)| {
        keys(value).into_iter().map(|path| format!("{key}/{path}")).chain([key.clone()]).collect::<Vec<_>>()
    };
    match value {
        Value::Object(fields) => fields.iter().flat_map(below).collect(),
        Value::Array(rows) => rows.first().map(keys).unwrap_or_default(),
        _ => Vec::new(),
    }
}

#[test]
#[ignore = "needs the last release; run scripts/compat.sh"]
fn either_admin_manages_either_hub_and_no_field_is_gone() {
    for hub in Version::BOTH {
        let mix = Mix::start("quic", [hub, New, New]);
        let _reader = mix.dump(&[BUS]);
        let admin = |version: Version, arguments: &[&str]| {
            run(version.of(mix.hub.admin_command(arguments))).success()
        };
        for (version, name) in [(Old, "old"), (New, "new")] {
            admin(version, &["pins", "add", name, &"0f".repeat(32)]);
            admin(version, &["acl", "add", "*", &format!("{name}/*"), "ro"]);
            admin(version, &["bridges", "add", BUS, &format!("{name}/can0"), "100:700"]);
        }
        // The old hub knows no inverted filter, and is given one for each bit.
        admin(New, &["bridges", "add", "x/can0", "y/can0", "100~300"]);
        assert!(admin(New, &["bridges"]).contains(if hub == Old {
            " 000:100,200:200 "
        } else {
            " 100~300 "
        }));
        for table in ["status", "peers", "agents", "clients", "interfaces", "pins", "acl", "bridges"] {
            let [old, new] = Version::BOTH
                .map(|version| keys(&serde_json::from_str(&admin(version, &[table, "--json"])).unwrap()));
            assert!(
                !old.is_empty() && old.iter().all(|key| new.contains(key)),
                "{hub:?} hub, {table}: {old:?} {new:?}"
            );
        }
        for table in ["pins", "acl", "bridges"] {
            assert!(
                Version::BOTH
                    .map(|version| admin(version, &[table]))
                    .iter()
                    .all(|text| text.contains("old") && text.contains("new"))
            );
        }
    }
}

#[test]
#[ignore = "needs the last release; run scripts/compat.sh"]
fn interface_changes_reach_every_agent_and_what_is_too_old_is_named() {
    for (hub, agent) in [(Old, New), (New, Old), (New, New)] {
        let mix = Mix::start("quic", [hub, agent, New]);
        let admin = |version: Version, arguments: &[&str]| run(version.of(mix.hub.admin_command(arguments)));
        for (done, version) in (1..).zip(Version::BOTH) {
            admin(version, &["interface", "down", BUS]).failure(&["apply failed"]);
            mix.agent.await_nth_log("only a SocketCAN interface can be configured", done);
        }
        let cause = match (hub, agent) {
            (Old, _) => "the hub is too old",
            (_, Old) => "the agent can only set a bitrate",
            _ => "only a SocketCAN interface",
        };
        admin(New, &["interface", "set", BUS, "one-shot", "on"]).failure(&[cause]);
        run(mix.hub.client("unix", &["configure", BUS, "one-shot", "on"])).failure(&[cause]);
        if hub == Old {
            admin(New, &["acl", "add", "*", BUS, "rwa"]).failure(&[cause]);
        }
    }
}

#[test]
#[ignore = "needs the last release; run scripts/compat.sh"]
fn old_peers_carry_on_when_their_hub_is_upgraded() {
    let mut mix = Mix::start("quic", [Old, Old, Old]);
    let dump = mix.dump(&[BUS]);
    mix.hub.restart_as(New.program());
    dump.await_nth_log("is online", 2);
    run(mix.client(&["send", "--timeout", "30", BUS, "123#01"])).success();
    dump.await_stdout("123#01");
}
