use std::path::Path;
use std::time::{Duration, Instant};

use super::Config;
use super::bridge::Bridge;
use crate::gateway::bus::{Bus, Payload, Port, Topic};

const CONNACK: &[u8] = b"\x20\x03\0\0\0";
const PINGRESP: &[u8] = b"\xD0\0";

fn opened(now: Instant) -> (Bridge, Port) {
    let config: Config = toml::from_str("broker = ''\nprefix = 'p'\nexport = ['a']\nimport = ['a']").unwrap();
    let bus = Bus::default();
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

#[test]
fn the_brokers_old_copy_does_not_replace_our_value_but_a_new_one_does() {
    let (now, topic) = (Instant::now(), Topic::new(["a"]));
    let (mut bridge, local) = opened(now);
    local.retain(&topic, Payload::json(2));
    bridge.receive(&[CONNACK, b"\x31\x07\0\x03p/a\x001", PINGRESP].concat(), now).unwrap();
    assert_eq!(local.retained(&topic), None);
    bridge.receive(b"\x31\x07\0\x03p/a\x003", now).unwrap();
    assert_eq!(local.retained(&topic), Some(Payload::json(3)));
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
