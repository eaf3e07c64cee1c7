//! NoCAN through a real hub: the gateway's manager and server, `canhub nocan` and `canhub sim nocan`.

mod replay;

use std::fs;
use std::process::Command;

use canhub::can::{Frame, Id};
use canhub::gateway::nocan::{Client, ClientError, Image, NodeId, NodeState};
use serde_json::json;

use crate::gateway::rig::Gateway;
use crate::harness::{Finished, Process, Signal, canhub, eventually, run};
use crate::liquidcan::bench::{self, BUS, Bench};

const TOKEN: &str = "password";

struct House {
    gateway: Gateway,
    bench: Bench,
}

impl House {
    fn start(settings: &str) -> Self {
        Self::over("quic", settings)
    }

    fn over(scheme: &str, settings: &str) -> Self {
        let bench = Bench::start();
        let section =
            format!("[[nocan]]\nname = 'house'\nbus = '{BUS}'\nlisten = '127.0.0.1:0'\ntoken = '{TOKEN}'");
        let gateway =
            Gateway::start(&format!("connect = '{}'\n{section}\n{settings}\n", bench.hub.url(scheme)));
        gateway.await_counter("nocan house", "/bus_online", 1);
        Self { gateway, bench }
    }

    fn address(&self) -> String {
        self.gateway.process.await_log("nocan house: listening on ")
    }

    /// Simulated nodes, once they all run.
    fn nodes(&self, count: usize, options: &[&str]) -> Process {
        let nodes = self.bench.sim("nocan", &[&["--nodes", &count.to_string()], options].concat());
        nodes.await_nth_log("has started", count);
        nodes
    }

    fn client(&self) -> Client {
        Client::connect(&self.address(), TOKEN).unwrap()
    }

    fn command(&self, arguments: &[&str]) -> Command {
        let mut command = canhub(&[&["nocan", "--server", &self.address()], arguments].concat());
        command.env("CANHUB_NOCAN_TOKEN", TOKEN).current_dir(self.gateway.folder.path());
        command
    }

    fn run(&self, arguments: &[&str]) -> Finished {
        run(self.command(arguments))
    }

    /// Publishes on a node's lamp, and waits until the node says what it heard.
    fn switch_lamp(&self, node: u8, value: &str) {
        self.run(&["publish", &format!("node{node}/led"), value]).success();
        let state = format!("nocan/house/channel/node{node}%2Fled%2Fstate");
        self.gateway.await_value(&state, |state| state["value"] == value);
    }

    fn save(&self, name: &str, image: &Image) {
        fs::write(self.gateway.path(name), image.to_intel_hex()).unwrap();
    }
}

fn firmware(size: usize) -> Image {
    let mut bytes = vec![0; size];
    fastrand::Rng::with_seed(8).fill(&mut bytes);
    Image::new(0x2000, &bytes).unwrap()
}

fn one() -> NodeId {
    NodeId::new(1).unwrap()
}

#[test]
fn the_commands_and_topics_reach_the_nodes() {
    let house = House::start("writable = true");
    let nodes = house.nodes(2, &[]);
    let listing = house.run(&["nodes"]).success();
    let rows: Vec<Vec<&str>> =
        listing.lines().map(|line| line.split_whitespace().take(3).collect()).collect();
    assert_eq!(
        rows[1..],
        [["1", "connected", "00:00:00:00:00:00:00:01"], ["2", "connected", "00:00:00:00:00:00:00:02"]]
    );
    assert_eq!(house.gateway.await_value("nocan/house/node/2", |_| true)["state"], "connected");

    let follower = Process::start(house.command(&["read", "--follow", "--hex", "node2/led/state"]));
    follower.await_stdout("");
    house.switch_lamp(2, &"x".repeat(64));
    assert_eq!(house.run(&["read", "node2/led"]).success(), "x".repeat(64) + "\n");
    house.gateway.call("nocan/house/publish", r#"{"channel":"node2/led","hex":"1bff"}"#);
    follower.await_stdout("1bff");
    follower.stop().success();
    assert!(
        house
            .run(&["channels"])
            .success()
            .lines()
            .any(|row| row.contains("node2/led ") && row.ends_with(r"\u{1b}\xff"))
    );
    let lamp = house.gateway.await_value("nocan/house/channel/node2%2Fled", |_| true);
    assert_eq!((&lamp["value"], &lamp["hex"]), (&json!(null), &json!("1BFF")));

    house.run(&["reboot", "1"]).success();
    nodes.await_nth_log("node 1 has started", 2);
    house.gateway.call("nocan/house/reboot", r#"{"node":1}"#);
    nodes.await_nth_log("node 1 has started", 3);
    nodes.stop().success();
}

#[test]
fn what_cannot_be_done_is_refused_with_its_reason() {
    let mut house = House::start("writable = true");
    let _nodes = house.nodes(1, &[]);
    fs::write(house.gateway.path("boot.hex"), ":02000000ABCD86\n:00000001FF\n").unwrap();
    fs::write(house.gateway.path("blink.bin"), [0, 0x80, 0, 0x20]).unwrap();
    for (arguments, phrase) in [
        (&["--token", "guess", "nodes"][..], "refused the token"),
        (&["read", "nope"], "cannot read nope: the server knows no such"),
        (&["publish", "nope", "x"], "cannot publish on nope: the server knows no such"),
        (&["publish", "node1/led", &"x".repeat(65)], "at most 64"),
        (&["reboot", "9"], "cannot reboot node 9"),
        (&["reboot", "128"], "1 to 127"),
        (
            &["upload", "1", "boot.hex"],
            "boot.hex: line 1: the image has data at 0x0000, inside the bootloader",
        ),
        (&["upload", "1", "blink.bin"], "objcopy -O ihex"),
        (&["download", "9", "boot.hex"], "the node is unknown"),
        (&["download", "1", "nowhere/x.hex"], "cannot write nowhere/x.hex"),
    ] {
        house.run(arguments).failure(&[phrase]);
    }
    assert!(fs::read_to_string(house.gateway.path("boot.hex")).unwrap().contains("ABCD"));
    assert_eq!(house.gateway.counters("nocan house")["firmware_jobs"], 0);
    assert!(!house.gateway.process.stderr().contains("guess"));
    house
        .gateway
        .try_call("nocan/house/publish", r#"{"channel":"nope","value":""}"#)
        .failure(&["unknown_channel"]);
    house.gateway.try_call("nocan/house/reboot", r#"{"node":0,"force":true}"#).failure(&["unknown_node"]);

    house.bench.unplug();
    house.gateway.await_value("nocan/house/node/1", |node| node["state"] == "unknown");
    house.run(&["publish", "node1/led", "on"]).failure(&["bus is reachable"]);
    house.bench.plug_in();
    house.gateway.await_value("nocan/house/node/1", |node| node["state"] == "connected");
    house.switch_lamp(1, "back");
}

#[test]
fn orders_are_refused_while_the_bus_is_stuck_and_taken_again_afterwards() {
    let house = House::start("writable = true");
    let _nodes = house.nodes(1, &[]);
    let (publish, lamp) = ("nocan/house/publish", r#"{"channel":"node1/led","value":"on"}"#);
    house.bench.agent.signal(Signal::SIGSTOP);
    house.gateway.try_call(publish, lamp).failure(&["timeout"]);
    house.gateway.try_call(publish, lamp).failure(&["offline", "nothing was sent"]);
    house.bench.agent.signal(Signal::SIGCONT);
    eventually("the bus", || house.client().publish("node1/led", b"back").ok());
    house.switch_lamp(1, "off");
}

#[test]
fn a_network_is_read_only_unless_it_says_otherwise() {
    let house = House::start("");
    let _nodes = house.nodes(1, &[]);
    house.save("blink.hex", &firmware(10));
    for arguments in [&["publish", "node1/led", "on"][..], &["reboot", "1"], &["upload", "1", "blink.hex"]] {
        house.run(arguments).failure(&["read-only", "writable = true"]);
    }
    house
        .gateway
        .try_call("nocan/house/publish", r#"{"channel":"node1/led","value":"on"}"#)
        .failure(&["read_only"]);
    assert_eq!(house.client().read("node1/led").unwrap().value, b"");
}

#[test]
fn addresses_and_channels_outlive_the_gateway() {
    let house = House::start("writable = true");
    let (mut first, second) = (house.nodes(1, &["--udid", "a1"]), house.nodes(1, &["--udid", "b2"]));
    let saved = || fs::read_to_string(house.gateway.path("state/nocan-house.json")).unwrap();
    assert!(saved().contains("00:b2"));
    eventually("the last channel", || saved().contains("\"node2/led\"").then_some(()));
    let House { mut gateway, bench } = house;
    gateway.process.kill();
    first.kill();

    let house = House { gateway: Gateway::start_in(gateway.folder), bench };
    house.nodes(1, &["--udid", "c3"]).await_log("node 3 has started");
    house.nodes(1, &["--udid", "a1"]).await_log("node 1 has started");
    house.switch_lamp(2, "still mine");
    assert_eq!(second.stderr().matches("has started").count(), 1);
}

#[test]
fn a_whole_flash_is_uploaded_and_downloaded_byte_for_byte() {
    // It takes 20,000 round trips, so they are kept cheap.
    let (house, image) = (House::over("unix", "writable = true"), firmware(248 << 10));
    let nodes = house.nodes(1, &[]);
    house.save("up.hex", &image);
    let crc = format!("CRC-32 {:08x}", crc32fast::hash(&image.to_bytes()));
    assert_eq!(
        house.run(&["upload", "1", "up.hex"]).success(),
        format!("uploaded 253952 bytes ({crc}) to node 1\n")
    );
    nodes.await_log(&format!("node 1 has started; its flash has {crc}"));
    house.run(&["download", "1", "down.hex"]).success();
    assert!(
        fs::read(house.gateway.path("down.hex")).unwrap() == fs::read(house.gateway.path("up.hex")).unwrap()
    );
    let start = house.client().download(one(), Some(70), |_, _| ()).unwrap();
    assert_eq!(start.to_bytes(), image.to_bytes()[..70]);
}

#[test]
fn a_node_that_dies_midway_gives_a_clean_failure_and_the_upload_can_be_repeated() {
    let house = House::start("writable = true");
    let (mut nodes, mut client) = (house.nodes(1, &[]), house.client());
    let mut rival = None;
    let outcome = client.upload(one(), &firmware(248 << 10), |done, _| {
        if done == 640 {
            rival = Some(house.client().download(one(), None, |_, _| ()));
            nodes.kill();
        }
    });
    assert!(matches!(rival, Some(Err(ClientError::TransferRefused))), "{rival:?}");
    assert!(matches!(outcome, Err(ClientError::TransferFailed(640..253_952))), "{outcome:?}");
    house.gateway.process.await_log("the firmware transfer with node 1 failed: the node did not answer");

    let mut boots = house.bench.tap(&["10340700"]);
    let nodes = house.bench.sim("nocan", &["--nodes", "1"]);
    boots.receive();
    eventually("the held node", || {
        client.nodes().unwrap().first().filter(|it| it.state == NodeState::Bootloader).copied()
    });
    assert!(!nodes.stderr().contains("has started"));
    client.upload(one(), &firmware(1000), |_, _| ()).unwrap();
    nodes.await_log("node 1 has started");
    assert_eq!(client.download(one(), Some(1000), |_, _| ()).unwrap(), firmware(1000));
}

#[test]
fn random_and_truncated_frames_disturb_no_registered_node() {
    let house = House::start("writable = true");
    let (nodes, mut client, mut tap) = (house.nodes(3, &[]), house.client(), house.bench.tap(&["7FF"]));
    let names = |client: &mut Client| {
        client.channels().unwrap().into_iter().map(|it| (it.id(), it.name)).collect::<Vec<_>>()
    };
    let before = names(&mut client);
    let mut random = fastrand::Rng::with_seed(8);
    for round in 0..6000 {
        // Cleared bits make half of them look like frames of our nodes.
        let id = Id::extended(random.u32(..) & [0x1FFF_FFFF, 0x1074_FFFF][round % 2]).unwrap();
        tap.send(&[Frame::new(id, &random.u64(..).to_be_bytes()[..random.usize(..=8)]).unwrap()]);
    }
    for head in ["10140104", "10140201", "10340700", "10240A00", "00340A00", "10000000", "00100000"] {
        (0..8).for_each(|length| tap.send(&[format!("{head}#{}", "01".repeat(length)).parse().unwrap()]));
    }
    tap.confirm("7FF#");
    (1..=3).for_each(|node| house.switch_lamp(node, "on"));
    assert_eq!(
        client.nodes().unwrap().iter().map(|node| node.state).collect::<Vec<_>>(),
        [NodeState::Connected; 3]
    );
    assert_eq!((names(&mut client), nodes.stderr().matches("has started").count()), (before, 3));
    assert!(house.gateway.counters("nocan house")["dropped"]["broken_message"].as_u64().unwrap() > 100);
}

#[test]
fn power_is_switched_and_shown() {
    let house = House::start("writable = true\npower_command = ['sh', '-c', 'echo $0 >> switched']");
    assert_eq!(house.run(&["power"]).success(), "on\n");
    for state in ["off", "on"] {
        house.run(&["power", state]).success();
        assert_eq!(house.run(&["power"]).success().trim(), state);
    }
    assert_eq!(fs::read_to_string(house.gateway.path("switched")).unwrap(), "off\non\n");
    house.run(&["power", "1"]).failure(&["`on` or `off`"]);
    House::start("writable = true").run(&["power", "off"]).failure(&["power_command"]);
}

#[test]
fn mistakes_are_named_and_the_example_of_the_manual_is_valid() {
    bench::check_example(
        "doc/nocan.md",
        &[
            ("token = \"change me\"", "", "nocan.token: give `token` or `token_file`"),
            ("change me", "", "nocan.token"),
            ("127.0.0.1:4242", "4242", "nocan.listen"),
            ("writable = true", "power_command = []", "nocan.power_command"),
            ("writable = true", "state_file = 'gateway.toml'", "repair it"),
            ("writable", "writeable", "unknown field `writeable`"),
        ],
    );
    run(canhub(&["sim", "nocan", BUS, "--nodes", "128"])).failure(&["1 to 127"]);
}
