//! One peer, or a slip of the administrator's, must not hurt the others in silence.

use std::time::Duration;

use super::*;
use crate::harness::raw::*;
use crate::harness::*;

#[test]
fn a_lossy_reader_gets_nothing_stale_beside_a_reliable_one() {
    for scheme in ["tls", "quic"] {
        let hub = Hub::start();
        let relay = Relay::new(&hub, scheme, Weather::default());
        let _agent = hub.agent_at(&relay.url, "rig", &["can0=sim"]);
        let (mut reader, mut keen) =
            (hub.open("tcp", "rig/can0", lossy()), hub.open("tls", "rig/can0", reliable()));
        keen.receive();
        relay.change(|weather| weather.hold_to_hub = true);
        std::thread::sleep(Duration::from_millis(1500));
        relay.change(|weather| weather.hold_to_hub = false);
        reader.await_event(|event| {
            matches!(event, Event::Lost { loss, .. } if loss.reason == LossReason::Stale).then_some(())
        });
    }
}

#[test]
fn a_pinned_agent_gets_its_place_and_its_name_on_a_hub_full_of_strangers() {
    let hub = Hub::with_flags(&["--max-peers", "3"]);
    hub.admin(&["pins", "add", "rig", &hub.fingerprint("agent", "rig")]);
    hub.await_admin(&["peers"], |peers| peers.as_array().unwrap().len() == 1);
    let (mut squatter, _) = Raw::connect(&hub, "tcp").hello(AGENT).serving("rig");
    let mut strangers = [0, 1].map(|_| Raw::connect(&hub, "tls").hello(CLIENT));
    strangers.iter_mut().for_each(Raw::sync);
    let _agent = hub.agent("quic", "rig", &["can0=virtual"]);
    assert!(strangers[1].expect_expulsion(3).contains("pinned or granted"));
    assert!(squatter.expect_expulsion(5).contains("pinned"));
}

#[test]
fn a_bus_among_thousands_is_opened_over_a_long_path_and_all_are_listed() {
    let hub = Hub::start();
    let interfaces: Vec<String> = (0..16).map(|index| format!("can{index}")).collect();
    let register = |index| {
        let mut agent = Raw::connect(&hub, "tcp").hello(AGENT);
        agent.register(&format!("truck{index}"), &interfaces.iter().map(String::as_str).collect::<Vec<_>>());
        agent
    };
    let _fleet: Vec<Raw> = (0..400).map(register).collect();
    let _agent = hub.agent("tcp", "rig", &["can0=virtual"]);
    // Paging through 6,400 buses would take 40 s here, and the client gives a request 15.
    let relay = Relay::new(&hub, "quic", Weather { delay: Duration::from_millis(50), ..Weather::default() });
    let mut client = hub.connect_at(&relay.url);
    client.open("rig/can0".parse().unwrap(), lossy()).unwrap();
    assert_eq!(hub.connect("tcp").list().unwrap().len(), 6401);
}

#[test]
fn a_bridge_from_an_unpinned_name_comes_with_a_warning() {
    let hub = Hub::start();
    let warning = |hub: &Hub| run(hub.admin_command(&["bridges", "add", "a/can0", "b/can0"])).stderr;
    assert!(warning(&hub).contains("canhub admin pins add a FINGERPRINT"));
    hub.admin(&["pins", "add", "a", &"0f".repeat(32)]);
    assert!(!warning(&hub).contains("pins add"));
}

#[test]
fn a_hub_whose_database_has_vanished_says_so() {
    let mut hub = Hub::start();
    assert!(!hub.process.stderr().contains("vanished"));
    std::fs::remove_file(hub.path("hub/hub.db")).unwrap();
    hub.restart();
    let log = hub.process.stderr();
    assert!(log.lines().any(|line| line.contains("ERROR") && line.contains("hub.db has vanished")), "{log}");
}
