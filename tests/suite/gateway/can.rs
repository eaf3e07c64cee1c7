//! CAN buses through the gateway, with real hubs and agents.

use canhub::client::OpenOptions;
use canhub::gateway::hpfeeds;
use serde_json::json;

use super::fabric_peer::FabricPeer;
use super::hpfeeds_peer::{self, next_json};
use super::rig::{Gateway, Mosquitto, folder_with, messages};
use crate::harness::{Hub, Process, Signal, Tap, canhub, eventually, numbered, project_path, run};

pub(super) const DBC: &str = r#"VERSION ""
NS_ :
BS_:
BU_: Ecu
BO_ 256 Engine: 3 Ecu
 SG_ Speed : 0|16@1+ (0.5,0) [0|300] "km/h" Ecu
 SG_ Gear : 16|8@1+ (1,0) [0|8] "" Ecu
VAL_ 256 Gear 3 "Drive" ;
"#;
/// 88.5 km/h in gear 3.
const ENGINE: &str = "100#B10003";
const SEND: &str = "can/truck42/can0/send";
const SPEED: &str = "can/truck42/can0/signal/Engine/Speed";

fn start(hub: &Hub, settings: &str) -> Gateway {
    let config = format!(
        "connect = '{}'\n[[can]]\nbus = 'truck42/can0'\ndbc = 'truck.dbc'\n{settings}",
        hub.url("quic")
    );
    let users = hpfeeds_peer::users(&[SEND, &format!("{SEND}/reply")]);
    Gateway::with_files(&config, &[("truck.dbc", DBC), ("users.json", &users)])
}

fn truck(hub: &Hub) -> Process {
    hub.agent("quic", "truck42", &["can0=virtual"])
}

fn tap(hub: &Hub) -> Tap {
    hub.open("unix", "truck42/can0", OpenOptions::new().write(true))
}

fn await_online(gateway: &Gateway, online: bool) {
    gateway.await_value("can/+/+/state", |state| state["online"] == online);
}

#[test]
fn every_ms_publishes_one_frame_of_each_id_in_that_time() {
    let hub = Hub::start();
    let (_truck, gateway, mut tap) = (truck(&hub), start(&hub, "every_ms = 3600000"), tap(&hub));
    await_online(&gateway, true);
    let watch = gateway.watch("can/truck42/can0/frame");
    [ENGINE, "100#C80003", "101#AB"].into_iter().for_each(|text| tap.confirm(text));
    let published = watch.await_stdout("AB");
    assert!(watch.stdout().contains("B10003") && !watch.stdout().contains("C80003"), "{published}");
}

#[test]
fn frames_and_signals_are_published_and_signals_are_kept_for_later_readers() {
    let hub = Hub::start();
    let (_truck, gateway, mut tap) = (truck(&hub), start(&hub, ""), tap(&hub));
    await_online(&gateway, true);
    tap.confirm(ENGINE);
    let gear = gateway.await_value("can/+/+/signal/Engine/Gear", |_| true);
    let time = &gear["time"];
    assert_eq!(gear, json!({"value": 3, "label": "Drive", "time": time}));
    assert_eq!(
        gateway.get(SPEED),
        [(SPEED.to_owned(), json!({"value": 88.5, "unit": "km/h", "time": time}))]
    );

    let watch = gateway.watch("can/truck42/can0/frame");
    let dump = hub.client_online("unix", &["dump", "--format", "json", "--count", "1", "truck42/can0"]);
    tap.confirm("1ABCDEF0##1DEAD");
    assert_eq!(watch.await_stdout("frame "), dump.finish().success().trim_end());
}

#[test]
fn a_burst_larger_than_a_turn_arrives_whole_and_in_order() {
    let hub = Hub::start();
    let (_truck, gateway) = (truck(&hub), start(&hub, "reliable = true"));
    await_online(&gateway, true);
    let watch = gateway.watch("can/+/+/frame");
    let mut tap = hub.open("unix", "truck42/can0", OpenOptions::new().reliable(true).echo(false));
    tap.send(&numbered(0..5000));
    watch.await_stdout(&format!("{:016X}", 4999));
    let data = messages(&watch.stdout()).into_iter().map(|(_, frame)| frame["data"].clone());
    assert!(data.eq((0..5000).map(|serial| json!(format!("{serial:016X}")))));
}

#[test]
fn nothing_is_sent_unless_both_the_configuration_and_the_hub_allow_it() {
    let hub = Hub::start();
    let (_truck, mut tap) = (truck(&hub), tap(&hub));
    let writable = start(&hub, "writable = true");
    await_online(&writable, true);
    writable.try_call(SEND, r#"{"frame":"123#01"}"#).failure(&["write denied", "acl add"]);
    hub.allow_writing();
    let read_only = start(&hub, "");
    await_online(&read_only, true);
    read_only.try_call(SEND, r#"{"frame":"123#02"}"#).failure(&["read_only", "writable = true"]);

    writable.try_call(SEND, r#"{"frame":"123#0"}"#).failure(&["bad_request"]);
    writable.try_call(SEND, r#"{"frame":"123#03","count":2}"#).failure(&["bad_request", "count"]);
    writable.publish(SEND, r#"{"frame":"123#04"}"#);
    writable.retain(SEND, r#"{"frame":"123#05"}"#);
    eventually("the new right", || {
        writable.try_call(SEND, r#"{"frame":"123#DEAD"}"#).status.success().then_some(())
    });
    assert_eq!(tap.until("123#DEAD"), [""; 0]);
}

#[test]
fn it_waits_for_its_bus_and_rides_out_a_restart_without_sending_late() {
    let mut hub = Hub::start();
    hub.allow_writing();
    let gateway = start(&hub, "writable = true");
    gateway.await_value("can/+/+/state", |state| state["reason"].to_string().contains("no bus truck42/can0"));
    gateway.try_call(SEND, r#"{"frame":"123#01"}"#).failure(&["offline"]);
    let _truck = hub.agent("tls", "truck42", &["can0=virtual"]);
    await_online(&gateway, true);

    hub.process.signal(Signal::SIGTERM);
    await_online(&gateway, false);
    gateway.try_call(SEND, r#"{"frame":"123#02"}"#).failure(&["offline"]);
    hub.restart();
    await_online(&gateway, true);
    assert!(gateway.call(SEND, r#"{"frame":"123#03"}"#)["time"].is_f64());
    assert_eq!(gateway.counters("can truck42/can0")["frames"], 1);
}

#[test]
fn the_state_says_why_a_hub_cannot_be_reached() {
    let gateway = Gateway::start("connect = 'unix://absent.sock'\n[[can]]\nbus = 'a/b'");
    let socket = gateway.path("absent.sock").display().to_string();
    gateway.await_value("can/a/b/state", |state| state["reason"].to_string().contains(&socket));
}

#[test]
fn a_refused_bus_is_opened_once_the_hub_allows_it() {
    let hub = Hub::start();
    hub.admin(&["acl", "add", "*", "*/*", "none"]);
    let (_truck, gateway) = (truck(&hub), start(&hub, ""));
    gateway.process.await_log("read denied");
    hub.allow_writing();
    await_online(&gateway, true);
}

#[test]
fn calls_come_back_from_hpfeeds_and_mqtt_but_never_from_a_retained_message() {
    let (hub, broker) = (Hub::start(), Mosquitto::start());
    hub.allow_writing();
    let settings = format!(
        "writable = true\n{}[mqtt]\nbroker = '{}'\nimport = ['{SEND}']",
        hpfeeds_peer::SECTION,
        broker.url()
    );
    let (_truck, gateway, mut tap) = (truck(&hub), start(&hub, &settings), tap(&hub));
    await_online(&gateway, true);
    gateway.process.await_log("mqtt: connected");

    let mut fleet = broker.subscribe("+/+/+/send/reply");
    fleet.publish(SEND, r#"{"frame":"123#01"}"#, true);
    fleet.publish(SEND, r#"{"frame":"123#02"}"#, false);
    assert_eq!(fleet.next_on(&format!("{SEND}/reply"))["ok"], true);
    let mut client = hpfeeds_peer::subscriber(&gateway, &[&format!("{SEND}/reply")]);
    client.publish(SEND, br#"{"frame":"123#03"}"#).unwrap();
    assert_eq!(next_json(&mut client)["ok"], true);
    assert_eq!(tap.until("123#03"), ["123#02"]);
}

#[test]
fn two_hubs_and_their_gateways_feed_one_broker() {
    let broker = Mosquitto::start();
    let mut fleet = broker.subscribe(&format!("+/{SPEED}"));
    let sites = [("north", "100#020000", 1.0), ("south", "100#040000", 2.0)].map(|(site, frame, speed)| {
        let hub = Hub::start();
        let mqtt =
            format!("[mqtt]\nbroker = '{}'\nprefix = '{site}'\nexport = ['can/+/+/signal/#']", broker.url());
        (truck(&hub), start(&hub, &mqtt), hub, site, frame, speed)
    });
    for (_, gateway, hub, site, frame, speed) in &sites {
        await_online(gateway, true);
        tap(hub).confirm(frame);
        assert_eq!(fleet.next_on(&format!("{site}/{SPEED}"))["value"], *speed);
    }
    assert!(sites.iter().all(|(_, gateway, ..)| gateway.counters("mqtt")["connections"] == 1));
}

#[test]
fn the_example_in_the_manual_carries_a_signal_to_every_edge_and_a_call_back() {
    let (hub, broker) = (Hub::start(), Mosquitto::start());
    hub.allow_writing();
    let manual = std::fs::read_to_string(project_path("doc/gateway.md")).unwrap();
    let block =
        |language| manual.split(&format!("```{language}\n")).nth(1).unwrap().split("```").next().unwrap();
    let config = [
        ("quic://hub.example.com:7227", hub.url("quic")),
        ("127.0.0.1:10000", "127.0.0.1:0"),
        ("/dev/ttyAMA0", "tty"),
        ("mqtt://127.0.0.1:1883", &broker.url()),
    ]
    .iter()
    .fold(block("toml").to_owned(), |config, (theirs, ours)| {
        assert!(config.contains(theirs), "the example no longer has {theirs}");
        config.replace(theirs, ours)
    });
    let folder = folder_with(&[("gateway.toml", &config), ("users.json", block("json")), ("truck.dbc", DBC)]);
    run(canhub(&["gateway", "--check", folder.path().join("gateway.toml").to_str().unwrap()])).success();
    let (_truck, gateway, mut tap) = (truck(&hub), Gateway::start_in(folder), tap(&hub));
    let mut mcu = FabricPeer::on_device(&gateway.path("tty"));
    mcu.shake_hands();
    await_online(&gateway, true);

    tap.confirm(ENGINE);
    let mut dashboard =
        hpfeeds::Client::connect(&hpfeeds_peer::address(&gateway), "dashboard", "change me").unwrap();
    dashboard.subscribe(SPEED).unwrap();
    assert_eq!(next_json(&mut dashboard)["value"], 88.5);
    assert_eq!(broker.subscribe("site7/#").next_on(&format!("site7/{SPEED}"))["value"], 88.5);
    let exported = mcu.expect("pub");
    assert_eq!(
        (&exported["topic"], &exported["payload"]["value"]),
        (&json!(["signal", "Engine", "Speed"]), &json!(88.5))
    );
    assert_eq!(mcu.call("rpc/can/send", json!({"frame": "123#DEAD"}))["ok"], true);
    tap.until("123#DEAD");
}

#[test]
fn j1939_senders_have_topics_of_their_own_and_an_exact_id_keeps_its_topic() {
    let hub = Hub::start();
    let dbc = "BO_ 2364539904 EEC1: 8 Ecu\n SG_ Speed : 0|16@1+ (0.125,0) [0|0] \"rpm\" Ecu\n\
               BO_ 2565734654 Long: 10 Ecu\n SG_ Last : 72|8@1+ (1,0) [0|0] \"\" Ecu\n";
    let section =
        "bus = 'truck42/can0'\ndbc = ['truck.dbc', 'j1939.dbc']\nj1939 = true\ndbc_encoding = 'gbk'";
    let config = format!("connect = '{}'\n[[can]]\n{section}", hub.url("tcp"));
    let (_truck, gateway) =
        (truck(&hub), Gateway::with_files(&config, &[("truck.dbc", DBC), ("j1939.dbc", dbc)]));
    await_online(&gateway, true);
    let transfer = ["1CEC2103#100A0002FF00EE00", "1CEB2103#0100000000000000", "1CEB2103#0200002AFFFFFFFF"];
    let frames =
        [&["0CF00400#401F", "0CF00401#803E", "0CF00402#401F", "0CF00402#FFFF"], &transfer[..], &[ENGINE]]
            .concat();
    run(hub
        .client("unix", &[&["send", "--reliable", "--timeout", "30", "truck42/can0"], &frames[..]].concat()))
    .success();
    gateway.await_value(SPEED, |_| true);
    let row = |(topic, reading): (String, serde_json::Value)| {
        format!("{} {} {}", topic.split_once("signal/").unwrap().1, reading["value"], reading["source"])
    };
    let expected = [
        "EEC1/Speed 1000.0 0",
        "EEC1/Speed/1 2000.0 1",
        "EEC1/Speed/2 null 2",
        "Engine/Gear 3 null",
        "Engine/Speed 88.5 null",
        "Long/Last/3/33 42 3",
    ];
    assert_eq!(gateway.get("can/+/+/signal/#").into_iter().map(row).collect::<Vec<_>>(), expected);
}
