//! What scripts and the page ask for.

use canhub::client::OpenOptions;
use serde_json::{Value, json};

use super::rig::{Console, vehicle_dbc};
use crate::harness::{Hub, Process, canhub, numbered, run};

#[test]
fn buses_are_searched_and_described_without_being_opened_on_any_transport() {
    let mut hub = Hub::start();
    let names: Vec<String> = (0..16).map(|number| format!("can{number}=virtual")).collect();
    let _rig = hub.agent("tls", "rig", &names.iter().map(String::as_str).collect::<Vec<_>>());
    let _truck = hub.agent("quic", "truck", &["--pace-rate", "500000", "can0=sim"]);
    let console = Console::start(&hub, "quic", &[]);
    let is_measured = |answer: &Value| {
        let bus = &answer["buses"][0];
        [&bus["load_percent"], &bus["link"]["bytes"], &bus["link"]["round_trip_ms"]]
            .iter()
            .all(|figure| figure.as_f64() > Some(0.0))
    };
    let answer = console.await_json("/api/buses?q=TRUCK", is_measured);
    assert_eq!(
        (&answer["total"], &answer["matching"], &answer["agents"]),
        (&json!(17), &json!(1), &json!(2))
    );
    let truck = &answer["buses"][0];
    assert!(truck["name"] == "truck/can0" && truck["state"] == "up" && truck["readers"] == 0, "{truck}");
    assert!(truck["bitrate"] == 500_000 && truck["link"]["transport"] == "quic", "{truck}");
    assert_eq!(
        console.get("/api/buses?sort=-name&offset=1&limit=1").success()["buses"][0]["name"],
        "rig/can9"
    );
    console.get("/api/buses?limit=many").refusal(400, "limit");
    console.get("/api/bus?bus=no/such").refusal(404, "no bus no/such");

    // A bus that the console may not read shows only the name that every client can list.
    hub.admin(&["acl", "add", "*", "truck/*", "none"]);
    let hidden = console.await_json("/api/bus?bus=truck/can0", |bus| bus["state"] == "listed");
    assert!(hidden["frames"].is_null() && hidden["link"].is_null(), "{hidden}");

    hub.process.kill();
    let console = Console::start(&hub, "unix", &[]);
    console.get("/api/buses").refusal(503, "cannot connect");
    hub.restart();
    console.await_json("/api/buses", |answer| answer["total"].is_number());
}

#[test]
fn a_bus_is_open_only_while_it_is_looked_at_and_only_for_the_ids_needed() {
    let hub = Hub::start();
    let _agent = hub.agent("quic", "rig", &["can0=virtual"]);
    let console = Console::start(&hub, "unix", &["--dbc", &vehicle_dbc()]);
    let mut tap = hub.open("unix", "rig/can0", OpenOptions::new().write(true));
    let await_readers =
        |count: u32| hub.await_admin(&["interfaces"], |buses| buses[0]["subscribers"] == count + 1);
    let mut watcher = console.watch(&console.token, "rig/can0", json!({"mode": "plot"}));
    assert_eq!(watcher.next().unwrap()["state"], "idle");

    watcher.show(json!({"mode": "plot", "signals": ["Drive.Speed"]}));
    watcher.until("the bus", |update| update["state"] == "live");
    ["0C9#0000000000000000", "123#01", "1A0#14000000"].iter().for_each(|frame| tap.confirm(frame));
    watcher.until("the speed", |update| update["series"][0]["text"] == "10 km/h");
    let peers = hub.admin_json(&["peers"]);
    let view = peers.as_array().unwrap().iter().find(|peer| peer["name"] == "console:owner").unwrap();
    assert_eq!(view["forwarded"], 1);

    watcher.show(json!({"mode": "trace", "every_ms": 60_000}));
    watcher.until("the trace", |update| update["state"] == "live" && update["trace"].is_object());
    ["123#01", "123#02", "124#"].iter().for_each(|frame| tap.confirm(frame));
    let mut ids = Vec::new();
    while ids.last() != Some(&json!("124")) {
        ids.extend(
            watcher.next().unwrap()["trace"]["lines"]
                .as_array()
                .unwrap()
                .iter()
                .map(|line| line["id"].clone()),
        );
    }
    assert_eq!(ids, ["123", "124"]);

    watcher.show(json!({"mode": "table", "paused": true}));
    await_readers(0);
    watcher.show(json!({"mode": "table"}));
    await_readers(1);
    drop(watcher);
    await_readers(0);
}

#[test]
fn a_browser_that_does_not_read_costs_only_itself() {
    let hub = Hub::start();
    let _agent = hub.agent("unix", "rig", &["can0=virtual"]);
    let console = Console::start(&hub, "unix", &[]);
    let [mut stuck, mut awake] =
        [(); 2].map(|()| console.watch(&console.token, "rig/can0", json!({"mode": "trace"})));
    for watcher in [&mut stuck, &mut awake] {
        watcher.until("the bus", |update| update["state"] == "live");
    }
    let mut tap = hub.open("unix", "rig/can0", OpenOptions::new().write(true).reliable(true).echo(false));
    let last_data =
        |update: &Value| update["trace"]["lines"].as_array().unwrap().last().map(|line| line["data"].clone());
    let mut sent = 0;
    for round in 0..10 {
        let frames = numbered(round * 500..(round + 1) * 500);
        tap.send(&frames);
        sent += frames.len() as u64;
        let last = json!(hex::encode_upper(frames[499].data()));
        awake.until("the round's last frame", |update| last_data(update).as_ref() == Some(&last));
    }
    // What it missed comes as a count, and not as a backlog.
    let (mut shown, mut skipped) = (0, 0);
    while shown + skipped < sent {
        let trace = stuck.next().unwrap()["trace"].take();
        shown += trace["lines"].as_array().unwrap().len() as u64;
        skipped += trace["skipped"].as_u64().unwrap();
    }
    assert!(shown <= 500 && shown + skipped == sent, "{shown} {skipped}");
}

#[test]
fn a_frame_needs_an_armed_bus_and_is_in_the_audit_log_with_its_user() {
    let hub = Hub::start();
    let _agent = hub.agent("quic", "rig", &["can0=virtual", "can1=virtual"]);
    let console = Console::start(&hub, "unix", &[]);
    let (ann, mut tap) =
        (console.users(&["add", "ann", "write"]), hub.open("unix", "rig/can0", OpenOptions::new()));
    let send = |token: &str, bus, frame| {
        console.ask_as(token, "POST /api/send", &json!({"bus": bus, "frame": frame}))
    };
    send(&ann, "rig/can0", "111#").refusal(409, "not armed");
    console.ask_as(&ann, "POST /api/arm", &json!({"bus": "rig/can0"})).success();
    send(&ann, "rig/can1", "222#").refusal(409, "not armed");
    send(&console.token, "rig/can0", "333#").refusal(409, "not armed");
    send(&ann, "rig/can0", "444#1").refusal(400, "frame");
    assert!(send(&ann, "rig/can0", "555#01").success()["confirmed_ms"].is_number());
    assert_eq!(tap.receive().frame.to_string(), "555#01");

    let last = console.get("/api/admin/audit").success()["audit"][0].take();
    assert!(
        last["user"] == "ann" && last["details"]["frame"] == "555#01" && last["outcome"] == "done",
        "{last}"
    );
    let log = format!("{}/console-audit.log", console.state_dir);
    std::fs::remove_file(&log).and_then(|()| std::fs::create_dir(&log)).unwrap();
    send(&ann, "rig/can0", "666#").refusal(500, "audit log");
    std::fs::remove_dir(&log).unwrap();
    send(&ann, "rig/can0", "777#").success();
    assert_eq!(tap.receive().frame.to_string(), "777#");
}

#[test]
fn a_recording_is_plotted_with_its_spike_and_downloaded_in_every_format() {
    let hub = Hub::start();
    let _plain = hub.agent("quic", "plain", &["can0=virtual"]);
    let _agent = hub.agent("quic", "rig", &["--record", &hub.path("ring"), "can0=virtual"]);
    let console = Console::start(&hub, "unix", &["--dbc", &vehicle_dbc()]);
    let mut tap = hub.open("unix", "rig/can0", OpenOptions::new().write(true));
    let mut frames: Vec<String> =
        (0..100).map(|index| format!("1A0#{:02X}000000", if index == 37 { 200 } else { 2 })).collect();
    frames.push("123#AB".to_owned());
    frames.iter().for_each(|frame| tap.confirm(frame));
    let since = tap.receive().time;

    let span = format!("bus=rig/can0&since={since}");
    let history = console.get(&format!("/api/history?{span}&signal=Drive.Speed&points=2")).success();
    let points = history["series"][0]["points"].as_array().unwrap();
    assert!(points.len() <= 20 && points.contains(&json!(100.0)), "{history}");
    assert_eq!(console.get(&format!("/api/gaps?{span}")).success()["gaps"], json!([]));
    assert!(console.get("/api/recording?bus=rig/can0").success()["recorded"]["since"].is_number());
    assert!(console.get("/api/recording?bus=plain/can0").success()["recorded"].is_null());
    console.get("/api/download?bus=plain/can0&since=10s").refusal(502, "--record");

    let formats = console.ask("POST /session", Value::Null).success()["formats"].take();
    assert!(formats.as_array().unwrap().len() >= 8, "{formats}");
    for format in formats.as_array().unwrap().iter().map(|format| format.as_str().unwrap()) {
        std::fs::write(
            hub.path("saved"),
            console.get(&format!("/api/download?{span}&format={format}")).unchunked(),
        )
        .unwrap();
        let log = run(canhub(&["convert", "--format", "log", &hub.path("saved")])).success();
        assert_eq!(
            log.lines().map(|line| line.split(' ').nth(2).unwrap()).collect::<Vec<_>>(),
            frames,
            "{format}"
        );
    }
    let decoded =
        console.get(&format!("/api/download?{span}&format=text&decode=true&filter=speed")).unchunked();
    let decoded = String::from_utf8(decoded).unwrap();
    assert!(decoded.lines().count() == 100 && decoded.contains("Speed=100 km/h"), "{decoded}");
}

#[test]
fn the_demo_has_signals_a_recording_and_a_hub_to_administer() {
    let console = Console::of(Process::start(canhub(&["demo", "--console"])), String::new());
    console.await_json("/api/buses", |answer| answer["buses"][0]["name"] == "demo/can0");
    let history = "/api/history?bus=demo/can0&since=10s&signal=Engine.Rpm";
    console.await_json(history, |answer| answer["series"][0]["points"][1].is_number());
    assert_eq!(console.get("/api/admin/pins").success()["pins"][0]["agent"], "demo");
    console.ask("POST /api/arm", json!({"bus": "demo/can0"})).success();
    console.process.stop().success();
}
