//! A client whose bus is not on its first hub.

use std::io::{BufRead, BufReader, Write};
use std::net::TcpStream;

use canhub::client::{Error, Event};
use serde_json::{Value, json};

use super::*;

/// `near/can0` is on the first hub, and `BUS` on the second.
fn fleet(arguments: &[&str]) -> ([Hub; 2], [Process; 2]) {
    let hubs = two_hubs();
    let agents = [hubs[0].agent("unix", "near", &["can0=virtual"]), hubs[1].agent("unix", "rig", arguments)];
    (hubs, agents)
}

#[test]
fn every_tool_finds_its_bus_on_the_second_hub() {
    let folder = tempfile::tempdir().unwrap();
    let (ring, log) = (folder.path().join("ring"), folder.path().join("drive.log"));
    std::fs::write(&log, "(1.000000) can0 123#01\n").unwrap();
    let (hubs, _agents) = fleet(&["--record", ring.to_str().unwrap(), "can0=sim"]);
    let tool = |arguments: &[&str]| run(client(&hubs, arguments));
    assert!(tool(&["send", BUS, "123#"]).stderr.contains("is pinned to another key than"));
    for arguments in [
        &["send", BUS, "123#"][..],
        &["dump", "--count", "1", BUS],
        &["dump", "--count", "1", "rig/*"],
        &["dump", "--count", "1", "--since", "now", BUS],
        &["play", BUS, log.to_str().unwrap()],
        &["isotp", "--timeout", "30", BUS, "7E0:7E8", "3E00"],
        &["show", BUS],
    ] {
        let finished = tool(arguments);
        assert!(
            !finished.stderr.contains("another key") && !finished.stderr.contains("waiting"),
            "{finished:?}"
        );
        finished.success();
    }
    hubs[1].admin(&["acl", "add", "*", "*/*", "rwa"]);
    run(client(&hubs, &["configure", BUS, "bitrate", "250k"])).failure(&["only a SocketCAN interface"]);
    for adapter in
        [&["doip", "--listen", "0", BUS, "10=7E0:7E8"][..], &["cannelloni", BUS, "--listen", "tcp://0"]]
    {
        Process::start(client(&hubs, adapter)).await_log("listening on");
    }
}

#[test]
fn the_error_says_what_each_hub_said() {
    let (mut hubs, _agents) = fleet(&["can0=virtual"]);
    let [first, second] = [hubs[0].url("quic"), hubs[1].url("tls")].map(str::to_owned);
    let lacking = [&first, &second].map(|url| format!("{url} has no such bus"));
    for arguments in
        [&["dump", "typo/can0"][..], &["show", "typo/can0"], &["dump", "--since", "1s", "typo/can0"]]
    {
        run(client(&hubs, arguments)).failure(&["cannot find the bus typo/can0", &lacking[0], &lacking[1]]);
    }
    run(client(&hubs, &["dump", "typo/*"])).failure(&[&first, &second]);
    run(client(&hubs, &["dump", "near/can0", BUS])).failure(&[&lacking[0], "one client for each hub"]);
    hubs[1].admin(&["acl", "add", "*", "*/*", "none"]);
    run(client(&hubs, &["dump", BUS])).failure(&[&lacking[0], &format!("{second}: read denied")]);
    hubs[1].process.kill();
    run(client(&hubs, &["dump", BUS])).failure(&[&lacking[0], &format!("cannot connect to {second}")]);
}

#[test]
fn dumps_follow_their_bus_from_hub_to_hub() {
    let hubs = two_hubs();
    let ring = hubs[0].path("ring");
    let start_on = |hub: &Hub| hub.agent("unix", "rig", &["--record", &ring, "can0=virtual"]);
    let mut agent = start_on(&hubs[0]);
    let dumps = [&["dump", BUS][..], &["dump", "--since", "now", BUS]]
        .map(|dump| Process::start(client(&hubs, dump)));
    dumps[0].await_log("is online");
    dumps[1].await_log("fetching from");
    for (round, hub) in [(2, &hubs[1]), (3, &hubs[0])] {
        agent.stop().success();
        agent = start_on(hub);
        dumps[0].await_nth_log("is online", round);
        run(hub.client("unix", &["send", BUS, &format!("12{round}#")])).success();
        dumps.iter().for_each(|dump| drop(dump.await_stdout(&format!("12{round} [0]"))));
    }
    // The connections that only asked have ended.
    hubs[1].await_admin(&["status"], |status| status["clients"] == 0);
}

#[test]
fn the_library_moves_only_when_nothing_is_open_and_all_has_been_sent() {
    let (hubs, _agents) = fleet(&["can0=virtual"]);
    let options = OpenOptions::new().write(true).reliable(true);
    let mut witness = hubs[0].open("unix", "near/can0", options.clone());
    let mut near = Tap::open(connect(&hubs), "near/can0", options.clone().echo(false));
    assert!(matches!(
        near.client.open(BUS.parse().unwrap(), options.clone()),
        Err(Error::BusNotFound { .. })
    ));
    assert!(matches!(near.client.show(BUS.parse().unwrap()), Err(Error::BusNotFound { .. })));
    let frames = numbered(0..20_000);
    near.send(&frames);
    near.client.close(near.channel);
    let mut far = Tap::open(near.client, BUS, options);
    frames.iter().for_each(|frame| assert_eq!(witness.receive().frame, *frame));
    far.confirm("123#");
    while let Some(event) = far.client.next_event(std::time::Duration::ZERO).unwrap() {
        assert!(!matches!(event, Event::Disconnected { .. } | Event::Lost { .. }), "{event:?}");
    }
}

#[test]
fn a_number_from_one_hub_opens_nothing_on_the_next() {
    let (hubs, _agents) = fleet(&["can0=virtual"]);
    let mut client = connect(&hubs);
    let number = client.list().unwrap()[0].id;
    client.show(BUS.parse().unwrap()).unwrap();
    let errors = [
        client.open(number.into(), OpenOptions::new()).unwrap_err(),
        client.show(number.into()).unwrap_err(),
    ];
    assert!(errors.iter().all(|error| error.to_string().contains("the client has moved")), "{errors:?}");
    assert_eq!(client.list().unwrap()[0].id, number);
    client.open(number.into(), OpenOptions::new()).unwrap();
}

#[test]
fn list_numbers_the_hub_that_a_command_dials_and_warns_of_a_name_on_two() {
    let (hubs, _agents) = fleet(&["can0=virtual"]);
    let _twin = hubs[1].agent("unix", "near", &["can0=virtual"]);
    // The first hub has only TLS at this port, so a command ends up on the second.
    let dead = hubs[0].url("tls").replace("tls:", "quic:");
    let arguments = ["--connect", hubs[1].url("quic"), "--connect", hubs[0].url("tls"), "list", "--json"];
    let mut command = canhub(&["client", "--state-dir", &hubs[0].path("lister"), "--connect", &dead]);
    command.args(arguments);
    let finished = run(command);
    assert!(finished.stderr.contains("near/can0 is listed at more than one address"), "{finished:?}");
    let rows: Vec<Value> = serde_json::from_str(&finished.success()).unwrap();
    assert!(rows.len() == 2 && rows.iter().all(|row| row["id"] != 0), "{rows:?}");
}

#[test]
fn list_shows_all_hubs_and_numbers_only_the_first_that_answers() {
    let (mut hubs, _agents) = fleet(&["can0=virtual", "can1=virtual"]);
    let list = |hubs: &[Hub; 2]| run(client(hubs, &["--connect", hubs[1].url("quic"), "list", "--json"]));
    let rows = |text: String| {
        let rows: Vec<Value> = serde_json::from_str(&text).unwrap();
        rows.iter().map(|row| json!([row["id"], row["agent"]])).collect::<Value>()
    };
    assert_eq!(rows(list(&hubs).success()), json!([[1, "near"], [0, "rig"], [0, "rig"]]));
    for number in ["0", "2"] {
        run(client(&hubs, &["send", number, "123#"])).failure(&["the hub has no bus"]);
    }
    hubs[0].process.kill();
    let finished = list(&hubs);
    assert!(finished.stderr.contains(&format!("left out: cannot connect to {}", hubs[0].url("quic"))));
    assert_eq!(rows(finished.success()), json!([[1, "rig"], [2, "rig"]]));
    hubs[1].process.kill();
    list(&hubs).failure(&[hubs[0].url("quic"), hubs[1].url("tls")]);
}

#[test]
fn socketcand_serves_the_buses_of_both_hubs_at_once() {
    let (hubs, _agents) = fleet(&["can0=virtual"]);
    let server = Process::start(client(&hubs, &["socketcand", "--listen", "0"]));
    let address = server.await_log("listening on ");
    let ask = |command: &str| {
        let mut stream = TcpStream::connect(&address).unwrap();
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        stream.write_all(command.as_bytes()).unwrap();
        let answer = BufReader::new(&stream).split(b'>').nth(1).unwrap().unwrap();
        (stream, String::from_utf8(answer).unwrap())
    };
    let mut taps = [(&hubs[0], "near/can0"), (&hubs[1], BUS)]
        .map(|(hub, bus)| hub.open("unix", bus, OpenOptions::new()));
    let opened = ["near/can0", BUS].map(|bus| ask(&format!("< open {bus} >")));
    for ((mut stream, answer), tap) in opened.into_iter().zip(&mut taps) {
        assert_eq!(answer, "< ok ");
        stream.write_all(b"< send 123 0 >").unwrap();
        drop(stream);
        assert_eq!(tap.receive().frame, frame("123#"));
    }
    assert!(ask(&format!("< {BUS} C 1 0 0 >")).1.contains("not allowed"));
    assert!(ask("< typo/can0 C 1 0 0 >").1.contains("unknown interface"));
    drop(taps);
    hubs[0].await_admin(&["status"], |status| status["clients"] == 1);
    hubs[1].await_admin(&["status"], |status| status["clients"] == 0);
}

#[cfg(feature = "full")]
#[test]
fn the_gateway_takes_a_list_of_hubs_and_waits_for_a_bus_on_all() {
    let hubs = two_hubs();
    let _near = hubs[0].agent("unix", "near", &["can0=virtual"]);
    let gateway = crate::gateway::rig::Gateway::start(&format!(
        "connect = ['{}', '{}']\n[[can]]\nbus = 'near/can0'\n[[can]]\nbus = '{BUS}'",
        hubs[0].url("quic"),
        hubs[1].url("quic")
    ));
    gateway.process.await_log(&format!("cannot find the bus {BUS}"));
    let _rig = hubs[1].agent("unix", "rig", &["can0=virtual"]);
    for bus in ["near/can0", BUS] {
        gateway.process.await_log(&format!("{bus} is online"));
    }
}
