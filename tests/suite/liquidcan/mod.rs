//! LiquidCAN through a real hub: the gateway's server, and `canhub sim liquidcan`.

pub mod bench;

use std::collections::BTreeMap;

use canhub::can::{Frame, Id, Timestamp};
use serde_json::{Value, json};

use self::bench::{BUS, Bench};
use crate::gateway::fabric_peer::FabricPeer;
use crate::gateway::hpfeeds_peer;
use crate::gateway::rig::{Gateway, Mosquitto, messages};
use crate::harness::{Process, Signal, canhub, eventually, run};

const SET: &str = "liquidcan/stand/2/set";

fn section(bench: &Bench, settings: &str) -> String {
    format!(
        "connect = '{}'\n[[liquidcan]]\nname = 'stand'\nbus = '{BUS}'\n{settings}\n",
        bench.hub.url("quic")
    )
}

fn await_online(gateway: &Gateway, online: bool) -> Value {
    gateway.await_value("liquidcan/stand/2/info", |info| info["online"] == online)
}

/// Waits until `watch` has seen `count` samples of each of `nodes`, and checks that none was skipped.
fn await_unbroken_samples(watch: &Process, nodes: usize, count: usize) {
    let samples = eventually("the samples", || {
        let output = Some(watch.stdout()).filter(|output| output.lines().count() >= nodes * count)?;
        let mut samples = BTreeMap::<String, Vec<u64>>::new();
        for (topic, reading) in messages(&output) {
            samples.entry(topic).or_default().push(reading["value"].as_u64().unwrap());
        }
        (samples.len() == nodes && samples.values().all(|seen| seen.len() >= count)).then_some(samples)
    });
    for (topic, seen) in samples {
        assert_eq!(seen.windows(2).find(|pair| pair[1] != pair[0] + 1), None, "{topic}");
    }
}

#[test]
fn a_full_bus_registers_at_once_loses_no_telemetry_and_keeps_its_heartbeats() {
    let bench = Bench::start();
    let gateway = Gateway::start(&section(&bench, "heartbeat_ms = 250\nmissed_heartbeats = 40"));
    gateway.await_counter("liquidcan stand", "/bus_online", 1);
    let mut heartbeats = bench.tap(&["03E"]);
    let watch = gateway.watch("liquidcan/stand/+/field/sample");
    let stand = bench.sim("liquidcan", &["--nodes", "29", "--rate", "100"]);
    await_unbroken_samples(&watch, 29, 300);
    assert_eq!(messages(&watch.stdout()).iter().filter(|(_, reading)| reading["value"] == 1).count(), 29);

    let counters = gateway.counters("liquidcan stand");
    assert_eq!(counters["nodes_online"], 29);
    assert!(counters["dropped"].as_object().unwrap().values().all(|count| *count == 0), "{counters}");
    assert!(!stand.stderr().contains("safe state"));
    let beats = std::iter::repeat_with(|| heartbeats.receive()).filter(|beat| beat.frame.data()[0] == 40);
    let times: Vec<f64> = beats.take(12).map(|beat| beat.time.as_secs_f64()).collect();
    let mut gaps: Vec<f64> = times.windows(2).map(|pair| pair[1] - pair[0]).collect();
    gaps.sort_by(f64::total_cmp);
    // The median is what a busy test machine leaves alone.
    assert!((0.15..0.35).contains(&gaps[5]), "{gaps:?}");
}

#[test]
fn a_value_reaches_hpfeeds_and_mqtt_and_a_fabric_call_sets_a_parameter() {
    let (bench, broker, ports) = (Bench::start(), Mosquitto::start(), tempfile::tempdir().unwrap());
    let (device, valve) = (ports.path().join("uart"), "liquidcan/stand/2/field/valve");
    let mut microcontroller = FabricPeer::on_device(&device);
    let config = [
        section(&bench, "writable = true"),
        format!("[[fabric]]\ndevice = '{}'\nnode = 'cm5-local'\npeer = 'mcu-1'\n", device.display()),
        format!("call_in = [{{ remote = 'rpc/set', local = '{SET}' }}]\n"),
        format!("[mqtt]\nbroker = '{}'\nprefix = 'site7'\nexport = ['liquidcan/#']\n", broker.url()),
        hpfeeds_peer::SECTION.to_owned(),
    ];
    let pressure = "liquidcan/stand/2/field/pressure";
    let gateway = Gateway::with_files(&config.concat(), &[("users.json", &hpfeeds_peer::users(&[pressure]))]);
    microcontroller.shake_hands();
    let mut hpfeeds = hpfeeds_peer::subscriber(&gateway, &[pressure]);
    let mut mqtt = broker.subscribe("site7/#");
    let _stand = bench.sim("liquidcan", &["--nodes", "1"]);
    assert_eq!(hpfeeds_peer::next_json(&mut hpfeeds)["value"], 1.0);
    assert_eq!(mqtt.next_on(&format!("site7/{pressure}"))["value"], 1.0);

    let reply = microcontroller.call("rpc/set", json!({"field": "valve", "value": 140}));
    assert_eq!((&reply["ok"], &reply["payload"]), (&json!(true), &json!({"value": 100})), "{reply}");
    eventually("the open valve", || (mqtt.next_on(&format!("site7/{valve}"))["value"] == 100).then_some(()));
    eventually("the tank to fill", || (hpfeeds_peer::next_json(&mut hpfeeds)["value"] != 1.0).then_some(()));
}

#[test]
fn calls_end_in_the_answer_of_the_node_or_say_why_not() {
    let bench = Bench::start();
    let stand = bench.sim("liquidcan", &["--nodes", "1"]);
    let gateway = Gateway::start(&section(&bench, "writable = true\nmissed_heartbeats = 30"));
    let info = await_online(&gateway, true);
    let limit = json!({"name": "limit", "id": 1, "type": "u16", "kind": "parameter", "locked": null});
    assert_eq!((&info["name"], &info["fields"][0]), (&json!("tank2"), &limit));
    assert_eq!(gateway.call(SET, r#"{"field":"trim","value":-5}"#), json!({"value": -5}));
    assert_eq!(gateway.call("liquidcan/stand/2/get", r#"{"field":"trim"}"#), json!({"value": -5}));
    assert_eq!(
        gateway.call("liquidcan/stand/2/lock", r#"{"field":"trim","locked":true}"#),
        json!({"locked": true})
    );
    gateway.await_value("liquidcan/stand/2/info", |info| info["fields"][1]["locked"] == true);
    for (topic, arguments, phrase) in [
        (SET, r#"{"field":"trim","value":1}"#, "locked: the parameter is locked"),
        (
            SET,
            r#"{"field":"valve","value":256}"#,
            "bad_value: the field is u8, so the value must be a whole number",
        ),
        (SET, r#"{"field":"pressure","value":1}"#, "not_a_parameter"),
        (SET, r#"{"field":"nope","value":1}"#, "unknown_field"),
        (SET, r#"{"field":"valve"}"#, "bad_request"),
        ("liquidcan/stand/9/get", r#"{"field":"valve"}"#, "unknown_node"),
        ("liquidcan/stand/31/set", r#"{"field":"valve","value":1}"#, "unknown_node"),
    ] {
        gateway.try_call(topic, arguments).failure(&[phrase]);
    }

    let statuses = gateway.watch("liquidcan/stand/2/status");
    gateway.call(SET, r#"{"field":"limit","value":0}"#);
    gateway.call(SET, r#"{"field":"valve","value":100}"#);
    statuses.await_stdout(r#"{"level":"warning","text":"pressure over the limit; valve closed"}"#);
    gateway.await_value("liquidcan/stand/2/field/valve", |valve| valve["value"] == 0);
    stand.signal(Signal::SIGSTOP);
    gateway.try_call(SET, r#"{"field":"vent","value":true}"#).failure(&["timeout"]);
}

#[test]
fn a_network_is_read_only_unless_it_says_otherwise_and_warns_of_another_protocol() {
    let bench = Bench::start();
    let (gateway, stand) =
        (Gateway::start(&section(&bench, "reliable = false")), bench.sim("liquidcan", &[]));
    stand.await_log("node 2 has heartbeats");
    gateway.try_call(SET, r#"{"field":"valve","value":1}"#).failure(&["read_only", "writable = true"]);
    gateway.try_call("liquidcan/stand/2/lock", r#"{"field":"valve","locked":true}"#).failure(&["read_only"]);
    assert_eq!(gateway.call("liquidcan/stand/2/get", r#"{"field":"valve"}"#), json!({"value": 0}));

    let statuses = gateway.watch("liquidcan/stand/30/status");
    bench.tap(&["7FF"]).send(&["3C1##00100000100000002000000456e67696e65".parse().unwrap()]);
    statuses.await_stdout("its protocol hash 00000002 differs from node 2's 00010500");
    gateway.process.await_log("its protocol hash 00000002 differs");
}

#[test]
fn a_gateway_that_may_not_write_says_so_and_starts_once_it_may() {
    let bench = Bench::start();
    bench.hub.admin(&["acl", "delete", "*", "*/*"]);
    let (gateway, stand) = (Gateway::start(&section(&bench, "")), bench.sim("liquidcan", &[]));
    gateway.process.await_log("write denied on rig/can0");
    bench.hub.allow_writing();
    stand.await_log("node 2 has heartbeats");
    assert_eq!(gateway.process.stderr().matches("write denied").count(), 1);
}

#[test]
fn heartbeats_stop_with_the_gateway_and_the_node_goes_safe() {
    let bench = Bench::start();
    let gateway =
        Gateway::start(&section(&bench, "writable = true\nheartbeat_ms = 100\nmissed_heartbeats = 50"));
    let stand = bench.sim("liquidcan", &["--nodes", "1", "--safe-after", "2000"]);
    stand.await_log("node 2 has heartbeats");
    assert_eq!(gateway.call(SET, r#"{"field":"valve","value":40}"#), json!({"value": 40}));
    let folder = gateway.stop();
    stand.await_log("node 2 has no heartbeats, and is in its safe state");

    let gateway = Gateway::start_in(folder);
    stand.await_nth_log("node 2 has heartbeats", 2);
    assert_eq!(gateway.await_value("liquidcan/stand/2/field/valve", |_| true)["value"], 0);
    stand.stop().success();
}

#[test]
fn a_node_is_marked_offline_and_back_when_it_or_its_bus_goes() {
    let mut bench = Bench::start();
    let gateway = Gateway::start(&section(&bench, "heartbeat_ms = 100\nmissed_heartbeats = 15"));
    let mut stand = bench.sim("liquidcan", &["--nodes", "1"]);
    await_online(&gateway, true);
    stand.kill();
    await_online(&gateway, false);
    gateway.try_call("liquidcan/stand/2/get", r#"{"field":"valve"}"#).failure(&["offline"]);
    let _stand = bench.sim("liquidcan", &["--nodes", "1"]);
    await_online(&gateway, true);

    bench.unplug();
    await_online(&gateway, false);
    bench.plug_in();
    await_online(&gateway, true);
    let now = Timestamp::now().as_secs_f64();
    gateway.await_value("liquidcan/stand/2/field/sample", |sample| sample["time"].as_f64() > Some(now));
}

#[test]
fn random_and_truncated_frames_disturb_no_registered_node() {
    let bench = Bench::start();
    let gateway = Gateway::start(&section(&bench, "writable = true"));
    let mut tap = bench.tap(&["041", "7FF"]);
    let stand = bench.sim("liquidcan", &["--nodes", "2", "--rate", "50"]);
    let mut real: Vec<Frame> = (0..30).map(|_| tap.receive().frame).collect();
    // A cut update that is still long enough is a true one, sent twice.
    real.retain(|frame| frame.data()[0] != 31);
    real.push("041##01F0100000000000000".parse().unwrap());
    stand.await_log("node 3 has heartbeats");
    let info = await_online(&gateway, true);
    let (watch, infos) =
        (gateway.watch("liquidcan/stand/+/field/sample"), gateway.watch("liquidcan/stand/2/info"));

    let mut random = fastrand::Rng::with_seed(8);
    for _ in 0..5000 {
        let (id, mut data) = (Id::standard(random.u32(..0x800)).unwrap(), vec![0; random.usize(..=64)]);
        random.fill(&mut data);
        tap.send(&[Frame::new(id, &data)
            .ok()
            .filter(|_| random.bool())
            .unwrap_or(Frame::fd(id, &data).unwrap())]);
    }
    for frame in real {
        (0..frame.length().min(9))
            .for_each(|end| tap.send(&[Frame::fd(frame.id(), &frame.data()[..end]).unwrap()]));
    }
    tap.confirm("7FF#");
    await_unbroken_samples(&watch, 2, watch.stdout().lines().count() / 2 + 60);
    assert!(messages(&infos.stdout()).iter().all(|(_, seen)| *seen == info), "{}", infos.stdout());
    assert_eq!(gateway.call(SET, r#"{"field":"valve","value":7}"#), json!({"value": 7}));
    assert!(gateway.counters("liquidcan stand")["dropped"]["malformed"].as_u64().unwrap() > 10);
    assert!(!stand.stderr().contains("safe state"));
}

#[test]
fn mistakes_are_named_and_the_example_of_the_manual_is_valid() {
    bench::check_example(
        "doc/liquidcan.md",
        &[
            ("\"stand\"", "\"\"", "liquidcan.name"),
            ("rig/can0", "can0", "liquidcan.bus"),
            ("writable = true", "heartbeat_ms = 0", "liquidcan.heartbeat_ms: must be from 10"),
            ("writable", "writeable", "unknown field `writeable`"),
        ],
    );
    run(canhub(&["sim", "liquidcan", BUS, "--nodes", "30"])).failure(&["2 to 30"]);
    run(canhub(&["sim", "liquidcan", BUS, "--rate", "0"])).failure(&["--rate"]);
}
