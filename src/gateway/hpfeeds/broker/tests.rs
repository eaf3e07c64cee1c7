use std::path::Path;

use serde_json::json;

use super::*;
use crate::gateway::bus::{Payload, TopicBus};
use crate::gateway::hpfeeds::packet::{self, Header};
use crate::gateway::hpfeeds::users;

const NONCE: [u8; 4] = [1, 2, 3, 4];
const BACKLOG_BYTES: usize = 1000;

struct Bench {
    broker: Broker,
    local: Port,
    now: Instant,
}

fn table(secret: &str, channels: &[&str]) -> Users {
    let user = json!({"owner": "o", "secret": secret, "pubchans": channels, "subchans": channels});
    users::parse(Path::new(""), &json!({"ann": user}).to_string()).unwrap()
}

fn publish<'a>(channel: &'a str, payload: &'a [u8]) -> Packet<'a> {
    Packet::Publish { ident: "ann", channel, payload }
}

impl Bench {
    fn new() -> Self {
        let bus = TopicBus::default();
        let login_time = Duration::from_secs(10);
        let policy = Policy { name: "hub".into(), max_clients: 8, backlog_bytes: BACKLOG_BYTES, login_time };
        let users = table("s", &["a", "b", "a/#", "rpc/x", "rpc/x/reply"]);
        Self { broker: Broker::new(policy, users, bus.port()), local: bus.port(), now: Instant::now() }
    }

    fn connect(&mut self) -> ClientId {
        let id = self.broker.connect("test", NONCE, self.now).unwrap();
        assert_eq!(self.heard(id), ["INFO hub"]);
        id
    }

    fn subscriber(&mut self, channels: &[&str]) -> ClientId {
        let id = self.connect();
        self.say(id, Packet::Auth { ident: "ann", digest: packet::digest(&NONCE, "s").as_ref() });
        channels.iter().for_each(|channel| self.say(id, Packet::Subscribe { ident: "", channel }));
        id
    }

    fn say(&mut self, id: ClientId, packet: Packet<'_>) {
        self.broker.receive(id, &packet.encode().unwrap(), self.now);
    }

    fn heard(&mut self, id: ClientId) -> Vec<String> {
        self.broker.relay(self.now);
        let (mut bytes, mut heard) = (Vec::new(), Vec::new());
        self.broker.write(id, |output| bytes.extend(output.drain(..)));
        while let Some(header) = Header::parse(&bytes).unwrap() {
            heard.push(match Packet::parse(header, &bytes).unwrap() {
                Packet::Info { name, .. } => format!("INFO {name}"),
                Packet::Error { text } => text.to_owned(),
                Packet::Publish { ident, channel, payload } => {
                    format!("{ident} {channel} {}", String::from_utf8_lossy(payload))
                }
                other => panic!("a broker sent {other:?}"),
            });
            bytes.drain(..header.length);
        }
        heard
    }
}

proptest::proptest! {
    #[test]
    fn messages_arrive_whole_and_in_order_however_the_stream_is_cut(
        messages in proptest::collection::vec(("[ab]", "x{0,9}"), 0..12),
        size in 1..60_usize,
    ) {
        let mut bench = Bench::new();
        let id = bench.subscriber(&["a", "b"]);
        let stream: Vec<u8> =
            messages.iter().flat_map(|(channel, text)| publish(channel, text.as_bytes()).encode().unwrap()).collect();
        stream.chunks(size).for_each(|chunk| bench.broker.receive(id, chunk, bench.now));
        let expected: Vec<_> = messages.iter().map(|(channel, text)| format!("ann {channel} {text}")).collect();
        assert_eq!(bench.heard(id), expected);
    }
}

#[test]
fn each_offence_gets_its_error_and_nothing_after_it_counts() {
    let wrong = packet::digest(&NONCE, "");
    for (logged_in, packet, text) in [
        (false, publish("a", b""), "First message was not AUTH"),
        (false, Packet::Auth { ident: "ann", digest: wrong.as_ref() }, "Authentication failed for ann"),
        (false, Packet::Auth { ident: "ann", digest: &[] }, "Authentication failed for ann"),
        (false, Packet::Auth { ident: "bob", digest: wrong.as_ref() }, "Authentication failed for bob"),
        (
            true,
            Packet::Publish { ident: "bob", channel: "a", payload: b"" },
            "Invalid authkey in message, ident=bob",
        ),
        (true, publish("c", b""), "Authkey not allowed to pub here. ident=ann, chan=c"),
        (
            true,
            Packet::Subscribe { ident: "ann", channel: "c" },
            "Authkey not allowed to sub here. ident=ann, chan=c",
        ),
        (true, Packet::Error { text: "" }, "Only a broker sends ERROR and INFO"),
    ] {
        let mut bench = Bench::new();
        let witness = bench.subscriber(&["a"]);
        let id = if logged_in { bench.subscriber(&[]) } else { bench.connect() };
        bench.say(id, packet);
        bench.say(id, publish("a", b"late"));
        assert_eq!((bench.heard(id), bench.heard(witness)), (vec![text.to_owned()], vec![]));
        assert!(bench.broker.write(id, |_| ()));
    }
}

#[test]
fn a_forbidden_message_cannot_hide_in_a_run_of_permitted_ones() {
    let mut bench = Bench::new();
    let (witness, id) = (bench.subscriber(&["a"]), bench.subscriber(&[]));
    let forged = Packet::Publish { ident: "bob", channel: "a", payload: b"2" };
    let stream =
        [publish("a", b"1"), forged, publish("a", b"3")].map(|packet| packet.encode().unwrap()).concat();
    bench.broker.receive(id, &stream, bench.now);
    assert_eq!(bench.heard(witness), ["ann a 1"]);
}

#[test]
fn subscriptions_are_a_set_and_end_with_their_client() {
    let mut bench = Bench::new();
    let (twice, gone) = (bench.subscriber(&["a", "a"]), bench.subscriber(&["a", "a"]));
    bench.broker.remove(gone);
    bench.say(twice, publish("a", b"1"));
    bench.say(twice, Packet::Unsubscribe { ident: "", channel: "a" });
    bench.say(twice, Packet::Unsubscribe { ident: "", channel: "never held" });
    bench.say(twice, publish("a", b"2"));
    assert_eq!(bench.heard(twice), ["ann a 1"]);
    assert!(!bench.local.is_wanted(&Topic::new(["a"])));
}

#[test]
fn a_channel_is_never_a_wildcard() {
    let mut bench = Bench::new();
    let id = bench.subscriber(&["a/#"]);
    bench.local.subscribe(&"#".parse().unwrap());
    bench.local.publish(&Topic::new(["a", "b"]), Payload::json(1));
    bench.say(id, publish("a/#", b"untouched"));
    assert_eq!(bench.heard(id), ["ann a/# untouched"]);
    assert!(bench.local.next_message().is_none());
}

#[test]
fn a_retained_value_greets_only_the_new_subscriber() {
    let mut bench = Bench::new();
    let (early, topic) = (bench.subscriber(&["a"]), Topic::new(["a"]));
    bench.local.retain(&topic, Payload::json(1));
    assert_eq!(bench.heard(early), ["hub a 1"]);
    let late = bench.subscriber(&["a"]);
    bench.local.publish(&topic, Payload::bytes(&[0; 1 << 20]));
    bench.local.unretain(&topic);
    assert_eq!(bench.heard(late), ["hub a 1", "hub a "]);
    assert_eq!((bench.heard(early), bench.broker.stats.too_large), (vec!["hub a ".into()], 1));
}

#[test]
fn a_publish_makes_a_call_but_a_reply_does_not() {
    let mut bench = Bench::new();
    bench.local.serve(&"rpc/#".parse().unwrap());
    let id = bench.subscriber(&["rpc/x/reply"]);
    bench.say(id, publish("rpc/x", b"1"));
    bench.local.reply(bench.local.next_call().unwrap().id, Ok(Payload::json(2)));
    assert_eq!(bench.heard(id), [r#"hub rpc/x/reply {"ok":true,"payload":2}"#]);
    bench.say(id, publish("rpc/x/reply", b"1"));
    assert!(bench.local.next_call().is_none());
}

#[test]
fn a_slow_reader_gets_an_unbroken_stream_and_then_an_error() {
    let mut bench = Bench::new();
    let (slow, fast) = (bench.subscriber(&["a"]), bench.subscriber(&["a"]));
    for number in 0..100 {
        bench.say(fast, publish("a", format!("{number:09}").as_bytes()));
        assert_eq!(bench.heard(fast).len(), 1);
    }
    let whole = (0..=BACKLOG_BYTES / 20).map(|number| format!("ann a {number:09}"));
    assert_eq!(bench.heard(slow), whole.chain([TOO_SLOW.to_owned()]).collect::<Vec<_>>());
    assert_eq!(bench.broker.stats.slow_subscriber, 1);
}

#[test]
fn many_slow_readers_share_one_bound() {
    let mut bench = Bench::new();
    let ids: Vec<_> = (0..8).map(|_| bench.subscriber(&["a"])).collect();
    bench.say(ids[0], publish("a", &[0; 900]));
    assert!(bench.broker.clients.total_backlog() <= FULL_BACKLOGS * BACKLOG_BYTES);
    assert_eq!(bench.broker.stats.slow_subscriber, 4);
    assert_eq!(bench.broker.connect("ninth", NONCE, bench.now), None);
}

#[test]
fn only_those_who_log_in_outlive_the_deadline() {
    let mut bench = Bench::new();
    let (silent, _member) = (bench.connect(), bench.subscriber(&[]));
    bench.now = bench.broker.next_deadline().unwrap();
    assert_eq!(bench.broker.expire(bench.now), []);
    assert_eq!(bench.heard(silent), ["Login deadline expired"]);
    assert_eq!(bench.broker.expire(bench.now + CLOSING_LIMIT), [silent]);
}

#[test]
fn a_new_table_binds_those_already_logged_in() {
    let mut bench = Bench::new();
    let (kept, narrowed) = (bench.subscriber(&["a"]), bench.subscriber(&["b"]));
    bench.broker.set_users(table("s", &["a"]), bench.now);
    assert_eq!(bench.heard(narrowed), ["Authkey not allowed to sub here. ident=ann, chan=b"]);
    assert_eq!(bench.heard(kept), [""; 0]);
    bench.broker.set_users(table("changed", &["a"]), bench.now);
    assert_eq!(bench.heard(kept), ["Authentication revoked for ann"]);
}
