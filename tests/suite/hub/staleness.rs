//! A command that was held up anywhere must not reach the bus when the way clears.

use std::time::Duration;

use super::*;
use crate::harness::raw::*;
use crate::harness::*;

/// Twice the default maximum age. Growing old takes time, so here a sleep is the point.
const OUTAGE: Duration = Duration::from_secs(1);

/// Sends a command during an outage, and shows that it is counted as stale while later ones get through.
fn assert_dropped(hub: &Hub, writer: &mut Tap, bus: &str, set_outage: impl Fn(bool)) {
    let mut watcher = hub.open("unix", bus, lossy());
    writer.confirm("001#");
    set_outage(true);
    writer.send(&[frame("666#DEAD")]);
    std::thread::sleep(OUTAGE);
    set_outage(false);
    assert_eq!(await_outgoing_loss(writer), LossReason::Stale, "{bus}");
    writer.confirm("002#");
    assert_eq!(watcher.until("002#"), ["001#"], "{bus}");
}

fn suspend(process: &Process, is_suspended: bool) {
    process.signal(if is_suspended { Signal::SIGSTOP } else { Signal::SIGCONT });
    let state = || std::fs::read_to_string(format!("/proc/{}/status", process.id())).unwrap();
    eventually("the signal's effect", || (state().contains("T (stopped)") == is_suspended).then_some(()));
}

#[test]
fn a_stalled_link_to_the_agent() {
    let hub = Hub::start();
    for scheme in ["tcp", "tls", "quic"] {
        let (relay, bus) = (Relay::new(&hub, scheme, Weather::default()), format!("{scheme}/can0"));
        let _agent = hub.agent_at(&relay.url, scheme, &["can0=virtual"]);
        assert_dropped(&hub, &mut hub.open("unix", &bus, lossy()), &bus, |on| {
            relay.change(|weather| weather.hold_from_hub = on)
        });
    }
}

#[test]
fn a_stalled_link_from_the_client() {
    let hub = Hub::start();
    hub.allow_writing();
    let _agent = hub.agent("unix", "rig", &["can0=virtual"]);
    for scheme in ["tcp", "tls", "quic"] {
        let relay = Relay::new(&hub, scheme, Weather::default());
        let mut writer = Tap::open(hub.connect_at(&relay.url), "rig/can0", lossy());
        assert_dropped(&hub, &mut writer, "rig/can0", |on| relay.change(|weather| weather.hold_to_hub = on));
    }
}

#[test]
fn a_suspended_agent() {
    let hub = Hub::start();
    for scheme in SCHEMES {
        let (agent, bus) = (hub.agent(scheme, scheme, &["can0=virtual"]), format!("{scheme}/can0"));
        assert_dropped(&hub, &mut hub.open("unix", &bus, lossy()), &bus, |on| suspend(&agent, on));
    }
    assert_eq!(hub.admin_json(&["status"])["lost_elsewhere"]["stale"], 4);
}

#[test]
fn a_suspended_hub_even_with_a_client_that_stamps_nothing() {
    let hub = Hub::start();
    let _agent = hub.agent("quic", "rig", &["can0=virtual"]);
    let (foreign, channel) = Raw::connect(&hub, "tcp").hello(CLIENT).opening("rig", 0);
    let foreign = std::cell::RefCell::new(foreign);
    assert_dropped(&hub, &mut hub.open("tcp", "rig/can0", lossy()), "rig/can0", |on| {
        suspend(&hub.process, on);
        (0..u8::from(on)).for_each(|_| foreign.borrow_mut().send(&frame_message(channel, 0x667, &[], 0)));
    });
    hub.await_admin(&["status"], |status| status["dropped_by_hub"]["stale"] == 2);
}

#[test]
fn a_bridge_from_a_stalled_link() {
    let hub = Hub::start();
    let relay = Relay::new(&hub, "tcp", Weather::default());
    let _agents =
        [hub.agent_at(&relay.url, "a", &["can0=virtual"]), hub.agent("tcp", "b", &["can0=virtual"])];
    hub.admin(&["bridges", "add", "a/can0", "b/can0"]);
    let (mut writer, mut watcher) =
        (hub.open("unix", "a/can0", lossy()), hub.open("unix", "b/can0", lossy()));
    relay.change(|weather| weather.hold_to_hub = true);
    writer.send(&[frame("666#DEAD")]);
    std::thread::sleep(OUTAGE);
    relay.change(|weather| weather.hold_to_hub = false);
    writer.confirm("002#");
    assert!(watcher.until("002#").is_empty());
}

#[test]
fn nothing_queued_for_one_connection_is_replayed_on_the_next_however_fresh() {
    let hub = Hub::with_flags(&AGELESS);
    let mut agent = hub.agent("tcp", "rig", &["--pace-rate", "1000", "can0=virtual"]);
    let mut tap = hub.open("unix", "rig/can0", lossy());
    tap.send(&numbered(0..1000));
    tap.receive();
    agent.kill();
    assert_eq!(await_outgoing_loss(&mut tap), LossReason::Offline);
    await_offline(&mut tap);
    assert!(tap.client.send(tap.channel, &[frame("666#")]).is_err());
    let _agent = hub.agent("tcp", "rig", &["can0=virtual"]);
    await_online(&mut tap);
    tap.send(&[frame("002#")]);
    assert!(tap.until("002#").is_empty());
}

#[test]
fn a_reliable_channel_is_exempt() {
    let hub = Hub::start();
    let agent = hub.agent("tls", "rig", &["can0=virtual"]);
    let mut tap = hub.open("unix", "rig/can0", reliable());
    suspend(&agent, true);
    tap.send(&[frame("001#")]);
    std::thread::sleep(OUTAGE);
    suspend(&agent, false);
    assert_eq!(tap.receive().frame, frame("001#"));
}
