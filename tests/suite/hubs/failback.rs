//! An agent on a fallback URL.

use canhub::can::Filter;
use canhub::client::{FetchOptions, When};

use super::*;

/// An agent that has found `hubs[0]` down and registered with `hubs[1]`.
fn on_standby(hubs: &mut [Hub; 2], flags: &[&str]) -> Process {
    hubs[0].process.kill();
    let [first, standby] = &*hubs;
    let arguments = [&["--connect", standby.url("quic")], flags, &["can0=virtual"]].concat();
    let agent = Process::start(first.agent_command(first.url("tls"), "rig", &arguments));
    agent.await_log(&format!("registered with {}", standby.url("quic")));
    agent
}

/// Whether the hub has an agent's connection and no bus, which is what a probe looks like.
fn is_probed(status: &serde_json::Value) -> bool {
    status["agents"] == 1 && status["interfaces"] == 0
}

#[test]
fn it_goes_back_when_the_first_hub_is_healthy_and_has_not_registered_there_before() {
    let mut hubs = two_hubs();
    let agent = on_standby(&mut hubs, &["--failback", "2"]);
    agent.await_log("is not back yet: nothing listens there");
    hubs[0].restart();
    agent.await_log(&format!("registered with {}", hubs[0].url("tls")));
    hubs[1].await_admin(&["status"], |status| status["agents"] == 0);
    run(hubs[0].client("unix", &["send", BUS, "123#"])).success();
    assert_eq!(hubs[0].process.stderr().matches("has registered").count(), 1);
    assert_eq!(agent.stderr().matches("is pinned to another key than").count(), 1);
}

#[test]
fn any_user_keeps_it_on_the_standby() {
    type Use = fn(&Hub) -> Box<dyn FnOnce(&Hub)>;
    let reader: Use = |hub| {
        let tap = hub.open("unix", BUS, OpenOptions::new());
        Box::new(|_| drop(tap))
    };
    let writer: Use = |hub| {
        let tap = hub.open(
            "unix",
            BUS,
            OpenOptions::new().write(true).filters(&[Filter::exact(frame("1FF#").id())]),
        );
        Box::new(|_| drop(tap))
    };
    let fetch: Use = |hub| {
        let mut client = hub.connect("unix");
        client.fetch(BUS.parse().unwrap(), FetchOptions::new(When::NOW)).unwrap();
        Box::new(|_| drop(client))
    };
    let bridge: Use = |hub| {
        hub.admin(&["bridge", "add", "other/can0", BUS]);
        Box::new(|hub| drop(hub.admin(&["bridge", "delete", "other/can0", BUS])))
    };
    std::thread::scope(|scope| {
        for start_using in [reader, writer, fetch, bridge] {
            scope.spawn(move || {
                let mut hubs = two_hubs();
                let _other = hubs[1].agent("unix", "other", &["can0=virtual"]);
                let ring = hubs[0].path("ring");
                let agent = on_standby(&mut hubs, &["--failback", "3", "--record", &ring]);
                hubs[0].restart();
                hubs[0].await_admin(&["status"], is_probed);
                let stop_using = start_using(&hubs[1]);
                agent.await_log("is back, but the buses are in use here");
                stop_using(&hubs[1]);
                agent.await_log(&format!("registered with {}", hubs[0].url("tls")));
            });
        }
    });
}

#[test]
fn it_goes_back_to_quic_on_the_same_hub_without_a_conflict_with_itself() {
    let hub = Hub::start();
    let relay = Relay::new(&hub, "quic", Weather { loss: 1.0, ..Weather::default() });
    let agents = ["tls", "tcp"].map(|scheme| {
        let arguments = ["--connect", hub.url(scheme), "--failback", "1", "can0=virtual"];
        Process::start(hub.agent_command(&relay.url, scheme, &arguments))
    });
    agents.iter().for_each(|agent| drop(agent.await_log("registered with t")));
    relay.change(|weather| weather.loss = 0.0);
    for agent in &agents {
        agent.await_log("registered with quic");
        let log = agent.stderr();
        assert!(log.matches("registered with").count() == 2 && !log.contains("another key"), "{log}");
    }
    hub.await_admin(&["status"], |status| status["agents"] == 2 && status["interfaces"] == 2);
}

#[test]
fn a_probe_checks_the_pin_and_another_key_is_warned_of_at_the_start() {
    let mut hubs = two_hubs();
    let pins = [(&hubs[0], "tls", "ab".repeat(32)), (&hubs[1], "quic", hubs[1].fingerprint("hub", "hub"))];
    let pins = pins.map(|(hub, scheme, pin)| format!("{} {pin}\n", hub.address(scheme)));
    std::fs::create_dir(hubs[0].path("rig")).unwrap();
    std::fs::write(hubs[0].path("rig/known_hubs"), pins.concat()).unwrap();
    let agent = on_standby(&mut hubs, &["--failback", "1"]);
    hubs[0].restart();
    agent.await_nth_log("is not back yet: the hub's fingerprint has changed", 2);
    let log = agent.stderr();
    let warning = format!("the fallback {} is pinned to another key than", hubs[1].address("quic"));
    assert!(log.split("no connection to").next().unwrap().contains(&warning), "{log}");
    assert!(log.matches(&warning).count() == 1 && !log.contains("going back"), "{log}");
}

#[test]
fn a_first_hub_that_refuses_the_name_leaves_it_on_the_standby() {
    let mut hubs = [Hub::with_flags(&["--require-known-agents"]), Hub::start()];
    let agent = on_standby(&mut hubs, &["--failback", "1"]);
    hubs[0].restart();
    agent.await_log("the hub admits only known agents");
    agent.await_nth_log(&format!("registered with {}", hubs[1].url("quic")), 2);
}
