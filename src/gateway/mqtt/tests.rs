use std::path::Path;
use std::time::{Duration, Instant};

use super::Config;
use super::bridge::Bridge;
use crate::gateway::Counters;
use crate::gateway::bus::{CALL_TIMEOUT, Payload, Port, Topic, TopicBus};

const CONNACK: &[u8] = b"\x20\x03\0\0\0";
const PINGRESP: &[u8] = b"\xD0\0";

fn opened(now: Instant) -> (Bridge, Port) {
    importing("a", now)
}

fn importing(pattern: &str, now: Instant) -> (Bridge, Port) {
    let section = format!("broker = ''\nprefix = 'p'\nexport = ['a']\nimport = ['{pattern}']");
    let config: Config = toml::from_str(&section).unwrap();
    let bus = TopicBus::default();
    let mut bridge = Bridge::new(config.settings(Path::new("")).unwrap(), &bus);
    bridge.open(now).unwrap();
    (bridge, bus.port())
}

#[test]
fn a_dead_broker_is_noticed_even_while_we_publish() {
    let start = Instant::now();
    let (mut bridge, local) = opened(start);
    bridge.receive(CONNACK, start).unwrap();
    let given_up = (1..100).find(|seconds| {
        local.publish(&Topic::new(["a"]), Payload::json(1));
        bridge.tick(start + Duration::from_secs(*seconds)).is_err()
    });
    assert_eq!(given_up, Some(45));
}

#[test]
fn a_broker_that_never_greets_is_given_up() {
    let (mut bridge, _) = opened(Instant::now());
    assert!(bridge.tick(bridge.next_wake().unwrap()).is_err());
}

const STATUS: &[u8] = b"\x31\x14\0\x10p/gateway/status\x001";

/// The broker's retained value of `a`.
fn value(digit: u8) -> Vec<u8> {
    [b"\x31\x07\0\x03p/a\0", &[b'0' + digit][..]].concat()
}

/// Whether the last of `packets`, all heard `delay` after connecting, takes the place of our value.
fn replaces_ours(imports: &str, packets: &[&[u8]], delay: u64) -> bool {
    let (now, topic) = (Instant::now(), Topic::new(["a"]));
    let (mut bridge, local) = importing(imports, now);
    local.retain(&topic, Payload::json(2));
    bridge.receive(&[CONNACK, PINGRESP].concat(), now).unwrap();
    bridge.receive(&packets.concat(), now + Duration::from_secs(delay)).unwrap();
    assert_eq!(dropped(&bridge, "bad_topic"), 0);
    local.retained(&topic).is_some()
}

#[test]
fn the_brokers_old_copy_does_not_replace_our_value_however_late_but_a_new_one_does() {
    assert!(!replaces_ours("a", &[&value(1)], 5));
    assert!(!replaces_ours("a", &[&value(1), STATUS], 0));
    assert!(replaces_ours("a", &[&value(1), &value(3)], 0));
    assert!(replaces_ours("a", &[STATUS, &value(3)], 0));
    assert!(replaces_ours("a", &[&value(3)], 30));
}

#[test]
fn a_status_that_an_import_brings_does_not_pass_for_the_end_of_the_old_copies() {
    const IDENTIFIED: &[u8] = b"\x31\x16\0\x10p/gateway/status\x02\x0B\x011";
    assert!(!replaces_ours("#", &[STATUS, &value(1)], 0));
    assert!(replaces_ours("#", &[STATUS, IDENTIFIED, &value(3)], 0));
}

#[test]
fn a_broker_cannot_call_what_was_not_imported() {
    let now = Instant::now();
    let (mut bridge, local) = opened(now);
    local.serve(&"#".parse().unwrap());
    bridge.receive(&[CONNACK, b"\x30\x07\0\x03p/b\x001", b"\x30\x07\0\x03q/a\x001"].concat(), now).unwrap();
    assert!(local.next_call().is_none());
    bridge.receive(b"\x30\x07\0\x03p/a\x001", now).unwrap();
    assert!(local.next_call().is_some());
}

/// Runs the timers, and gives what the bridge has sent since the last time.
fn sent(bridge: &mut Bridge, now: Instant) -> String {
    bridge.tick(now).unwrap();
    bridge.output().unwrap().drain(..).map(char::from).collect()
}

fn dropped(bridge: &Bridge, reason: &str) -> u64 {
    let mut counters = Counters::default();
    bridge.report(&mut counters);
    counters.dropped_for(reason).unwrap()
}

#[test]
fn a_call_that_the_network_may_have_held_up_is_refused() {
    const CALL: &[u8] = b"\x30\x07\0\x03p/a\x001";
    let mut now = Instant::now();
    let (mut bridge, local) = opened(now);
    local.serve(&"a".parse().unwrap());
    bridge.receive(CONNACK, now).unwrap();
    for _ in 0..10 {
        bridge.receive(PINGRESP, now).unwrap();
        now = bridge.next_wake().unwrap();
        bridge.receive(CALL, now).unwrap();
        assert!(!sent(&mut bridge, now).contains("stale") && local.next_call().is_some());
    }
    // Even a pong can be old.
    now += CALL_TIMEOUT;
    bridge.receive(&[PINGRESP, CALL].concat(), now).unwrap();
    assert!(sent(&mut bridge, now).contains("p/a/reply\0{\"ok\":false,\"err\":\"stale"));
    assert!(local.next_call().is_none() && dropped(&bridge, "stale_call") == 1);
    bridge.receive(&[PINGRESP, CALL].concat(), now).unwrap();
    assert!(local.next_call().is_some());
}

#[test]
fn what_went_into_a_dead_connection_is_counted_or_sent_again() {
    const REMOVAL: &str = "\x31\x06\0\x03p/a\0";
    let (mut now, topic) = (Instant::now(), Topic::new(["a"]));
    let (mut bridge, local) = opened(now);
    bridge.receive(&[CONNACK, PINGRESP].concat(), now).unwrap();
    for pongs in [2, 0] {
        local.publish(&topic, Payload::json(1));
        local.retain(&topic, Payload::json(2));
        local.unretain(&topic);
        assert!(sent(&mut bridge, now).contains(REMOVAL));
        for _ in 0..pongs {
            now = bridge.next_wake().unwrap();
            sent(&mut bridge, now);
            bridge.receive(PINGRESP, now).unwrap();
        }
        bridge.close("unplugged");
        bridge.open(now).unwrap();
        bridge.receive(&[CONNACK, PINGRESP].concat(), now).unwrap();
        assert_eq!(sent(&mut bridge, now).contains(REMOVAL), pongs == 0);
        assert_eq!(dropped(&bridge, "unconfirmed"), u64::from(pongs == 0));
    }
}

proptest::proptest! {
    #[test]
    fn no_bytes_from_a_broker_cause_a_panic(
        greeted: bool,
        packets in proptest::collection::vec((0..=255_u8, proptest::collection::vec(0..4_u8, 0..8)), 0..4),
    ) {
        let now = Instant::now();
        let (mut bridge, _) = opened(now);
        let mut bytes = if greeted { CONNACK.to_vec() } else { Vec::new() };
        packets.iter().for_each(|(kind, body)| bytes.extend([&[*kind, body.len() as u8], &body[..]].concat()));
        if let Err(reason) = bridge.receive(&bytes, now) {
            assert!(reason.contains("MQTT 5") || reason.contains("the broker"), "{reason}");
        }
    }
}
