use serde_json::{Value, json};

use super::*;
use crate::gateway::bus::{Answer, Backlog, CALL_TIMEOUT, Pattern, TopicBus};

const SECOND: Duration = Duration::from_secs(1);

/// A session with the usual timers, the peer's view of it, and another party on its bus.
struct Bench {
    bus: TopicBus,
    session: FabricSession,
    local: Port,
    now: Instant,
}

impl Bench {
    fn opened() -> Self {
        let rules = |pairs: &[(&str, &str)]| -> Vec<Rule> {
            let rule = |(local, remote): &(&str, &str)| json!({"local": local, "remote": remote});
            serde_json::from_value(pairs.iter().map(rule).collect()).unwrap()
        };
        let settings = Settings {
            name: "mcu".into(),
            node: "host".into(),
            peer: Some("mcu".into()),
            import: rules(&[("first/+", "state/+"), ("peer/#", "state/#")]),
            export: rules(&[("out/#", "config/#"), ("out/twice", "again")]),
            call_in: rules(&[("served/+", "rpc/+")]),
            call_out: rules(&[("rpc/mcu/#", "rpc/#")]),
            max_line: 512,
            liveness: Some(Liveness { hello_retry: 10 * SECOND, ping: 15 * SECOND, stale: 45 * SECOND }),
        };
        let (bus, now) = (TopicBus::default(), Instant::now());
        let mut session =
            FabricSession::new(Rc::new(settings), bus.port(), Some((bus.port(), topic("link"))), now);
        session.open(now);
        let local = bus.port();
        local.serve(&"served/+".parse().unwrap());
        Self { bus, session, local, now }
    }

    fn ready() -> Self {
        let mut bench = Self::opened();
        bench.say(hello("one"));
        assert_eq!(bench.types(), ["hello", "hello_ack", "ping"]);
        bench
    }

    fn say(&mut self, line: impl fmt::Display) {
        self.session.receive(format!("{line}\n").as_bytes(), self.now);
    }

    fn lines(&mut self) -> Vec<Value> {
        self.bus.expire(self.now);
        self.session.tick(self.now);
        std::iter::from_fn(|| self.session.next_line(self.now)).map(|line| line.parse().unwrap()).collect()
    }

    fn types(&mut self) -> Vec<String> {
        self.lines().iter().map(|line| line["t"].as_str().unwrap().to_owned()).collect()
    }

    /// Moves to the session's next timer, and tells how far that was.
    fn sleep(&mut self) -> u64 {
        let before = std::mem::replace(&mut self.now, self.session.next_wake().unwrap());
        (self.now - before).as_secs()
    }

    fn state(&self) -> Value {
        self.local.retained(&topic("link")).unwrap().parse::<Value>().unwrap()["state"].take()
    }

    /// Calls the peer, and gives the id on the wire.
    fn call(&mut self) -> Value {
        self.local.call(&topic("rpc/mcu/reboot"), Payload::json(1), self.now + CALL_TIMEOUT);
        self.lines().remove(0)["id"].take()
    }

    fn answer(&self) -> Option<Answer> {
        self.local.next_reply().map(|(_, answer)| answer)
    }

    fn failure(&self) -> String {
        self.answer().unwrap().unwrap_err().to_string()
    }
}

fn topic(text: &str) -> Topic {
    text.parse().unwrap()
}

fn hello(sid: &str) -> Value {
    json!({"t": "hello", "node": "mcu", "peer": "host", "sid": sid, "proto": 1})
}

fn call(id: &str, name: &str) -> Value {
    json!({"t": "call", "id": id, "topic": ["rpc", name], "payload": 1})
}

#[test]
fn hello_is_repeated_until_it_is_acknowledged_and_an_ack_is_never_answered() {
    let mut bench = Bench::opened();
    assert_eq!((bench.types(), bench.state()), (vec!["hello".into()], json!("opening")));
    assert_eq!((bench.sleep(), bench.types()), (10, vec!["hello".into()]));
    let ack = json!({"t": "hello_ack", "node": "mcu", "sid": "one", "proto": 1, "ok": true});
    bench.say(&ack);
    assert_eq!((bench.types(), bench.state()), (vec!["ping".into()], json!("ready")));
    bench.say(&ack);
    assert_eq!(bench.types(), [""; 0]);
}

#[test]
fn a_silent_peer_is_pinged_then_given_up_then_greeted_under_a_new_sid() {
    let mut bench = Bench::ready();
    let old_sid = bench.session.sid.clone();
    for _ in 0..2 {
        assert_eq!((bench.sleep(), bench.types()), (15, vec!["ping".into()]));
    }
    assert_eq!((bench.sleep(), bench.types(), bench.state()), (15, vec![], json!("down")));
    assert_eq!(bench.sleep(), 1);
    let greeting = bench.lines().remove(0);
    assert!(greeting["t"] == "hello" && greeting["sid"] != old_sid);
}

#[test]
fn traffic_in_one_direction_does_not_stop_the_pings() {
    for we_talk in [true, false] {
        let mut bench = Bench::ready();
        let mut pings = 0;
        for _ in 0..40 {
            bench.now += SECOND;
            if we_talk {
                bench.local.publish(&topic("out/a"), Payload::json(1));
            } else {
                bench.say(json!({"t": "pub", "topic": ["a"]}));
            }
            pings += bench.types().iter().filter(|kind| *kind == "ping").count();
        }
        assert_eq!(pings, 2);
    }
}

#[test]
fn the_first_import_rule_decides_and_every_export_rule_sends() {
    let mut bench = Bench::ready();
    bench.local.subscribe(&Pattern::everything());
    for names in [json!(["state", "a/#"]), json!(["state"]), json!(["other"])] {
        bench.say(json!({"t": "pub", "topic": names, "payload": 1}));
    }
    let imported: Vec<_> =
        std::iter::from_fn(|| bench.local.next_message()).map(|message| message.topic).collect();
    assert_eq!(imported, [topic("first/a%2F%23"), topic("peer")]);
    assert_eq!(bench.session.stats().not_imported, 1);
    bench.local.publish(&topic("out/twice"), Payload::json(1));
    let exported: Vec<_> = bench.lines().iter().map(|line| line["topic"].clone()).collect();
    assert_eq!(exported, [json!(["config", "twice"]), json!(["again"])]);
}

#[test]
fn every_hello_replays_and_a_removal_during_a_break_is_not_lost() {
    let mut bench = Bench::ready();
    bench.local.retain(&topic("out/kept"), Payload::json(1));
    bench.local.retain(&topic("out/gone"), Payload::json(2));
    assert_eq!(bench.types(), ["pub", "pub"]);
    bench.say(hello("one"));
    assert_eq!(bench.types(), ["hello_ack", "ping", "pub", "pub"]);
    bench.local.publish(&topic("out/stale"), Payload::json(3));
    bench.session.close("unplugged", bench.now);
    assert!(!bench.local.is_wanted(&topic("out/kept")));
    bench.local.unretain(&topic("out/gone"));
    bench.session.open(bench.now);
    bench.say(hello("one"));
    assert_eq!(
        bench.lines()[3..],
        [
            json!({"t": "unretain", "topic": ["config", "gone"]}),
            json!({"t": "pub", "topic": ["config", "kept"], "payload": 1, "retain": true})
        ]
    );
    assert_eq!(bench.session.stats().session_ended, 1);
}

#[test]
fn a_new_sid_fails_our_calls_and_drops_replies_in_both_directions() {
    for restart in [
        hello("two"),
        json!({"t": "ping", "sid": "two"}),
        json!({"t": "hello_ack", "node": "mcu", "sid": "two"}),
    ] {
        let mut bench = Bench::ready();
        let id = bench.call();
        bench.say(call("wire-1", "a"));
        let theirs = bench.local.next_call().unwrap();
        bench.say(restart);
        assert!(bench.failure().starts_with("session_replaced"));
        bench.say(json!({"t": "reply", "corr": id, "ok": true}));
        bench.local.reply(theirs.id, Ok(Payload::json(1)));
        assert!(!bench.types().contains(&"reply".into()));
        assert_eq!((bench.answer(), bench.session.stats().late_reply), (None, 2));
    }
}

#[test]
fn a_reused_call_id_never_gets_the_earlier_reply() {
    let mut bench = Bench::ready();
    for name in ["before_restart", "after_restart"] {
        bench.say(call("wire-1", name));
    }
    while let Some(call) = bench.local.next_call() {
        bench.local.reply(call.id, Ok(Payload::json(call.topic.to_string())));
    }
    assert_eq!(
        bench.lines(),
        [json!({"t": "reply", "corr": "wire-1", "ok": true, "payload": "served/after_restart"})]
    );
}

#[test]
fn every_call_of_the_peer_gets_one_reply() {
    let mut bench = Bench::opened();
    bench.say(call("no_session", "a"));
    bench.say(hello("one"));
    bench.say(json!({"t": "call", "id": "no_route", "topic": ["nowhere"]}));
    bench.say(call("bad_message", "#"));
    for (id, answer) in
        [("jammed", Err(CallError::failed("jammed"))), ("too_large", Ok(Payload::json("x".repeat(512))))]
    {
        bench.say(call(id, "a"));
        bench.local.reply(bench.local.next_call().unwrap().id, answer);
    }
    bench.say(json!({"t": "call", "id": "timeout", "topic": ["rpc", "a"], "timeout_ms": 100}));
    bench.now += SECOND / 10;
    let replies: Vec<_> = bench.lines().into_iter().filter(|line| line["t"] == "reply").collect();
    assert_eq!(replies.len(), 6);
    for reply in replies {
        assert!(reply["err"].as_str().unwrap().starts_with(reply["corr"].as_str().unwrap()), "{reply}");
    }
}

#[test]
fn our_call_ends_once_and_is_never_sent_late() {
    let mut bench = Bench::ready();
    let id = bench.call();
    bench.local.call(&topic("rpc/mcu/held_up"), Payload::json(1), bench.now + CALL_TIMEOUT);
    bench.session.tick(bench.now);
    bench.now += CALL_TIMEOUT;
    assert_eq!(bench.types(), [""; 0]);
    bench.say(json!({"t": "reply", "corr": id, "ok": true}));
    assert_eq!([bench.failure(), bench.failure()], ["timeout", "timeout"]);
    assert_eq!((bench.answer(), bench.session.stats().late_reply), (None, 1));

    bench.local.call(&topic("rpc/mcu/a"), Payload::json("x".repeat(512)), bench.now + CALL_TIMEOUT);
    assert!(bench.types().is_empty() && bench.failure().starts_with("too_large"));
    bench.call();
    bench.session.close("unplugged", bench.now);
    bench.local.call(&topic("rpc/mcu/a"), Payload::json(1), bench.now + CALL_TIMEOUT);
    assert!(bench.types().is_empty());
    assert!(bench.failure().starts_with("link_down") && bench.failure().starts_with("link_down"));
}

#[test]
fn the_fifth_bad_frame_within_thirty_seconds_ends_the_session() {
    let mut bench = Bench::ready();
    let bad = ["boot ok".to_owned(), "x".repeat(2000), r#"{"t":"pub"}"#.into(), r#"{"type":"ping"}"#.into()];
    bad.iter().for_each(|line| bench.say(line));
    bench.now += 30 * SECOND;
    bad.iter().for_each(|line| bench.say(line));
    ["", "\r", r#"{"t":"chunk"}"#].iter().for_each(|harmless| bench.say(harmless));
    assert_eq!(bench.state(), "ready");
    bench.say("{");
    assert_eq!(bench.state(), "down");
    let stats = bench.session.stats();
    assert_eq!((stats.bad_frame, stats.unknown_type), (9, 1));
    bench.say(hello("one"));
    assert_eq!(bench.state(), "ready");
}

#[test]
fn another_device_is_not_answered_heard_or_called() {
    for (key, value) in [("node", json!("other")), ("peer", json!("other")), ("proto", json!(2))] {
        let mut bench = Bench::ready();
        let mut greeting = hello("two");
        greeting[key] = value;
        bench.say(greeting);
        bench.say(json!({"t": "pub", "topic": ["state", "a"], "retain": true}));
        assert_eq!((bench.types(), bench.state()), (vec![], json!("down")));
        assert_eq!((bench.local.retained(&topic("first/a")), bench.session.stats().wrong_peer), (None, 1));
    }
}

#[test]
fn values_are_taken_before_the_handshake() {
    let mut bench = Bench::opened();
    bench.say(json!({"t": "pub", "topic": ["state", "a"], "payload": 1, "retain": true}));
    assert_eq!(bench.local.retained(&topic("first/a")), Some(Payload::json(1)));
    bench.say(json!({"t": "unretain", "topic": ["state", "a"]}));
    assert_eq!(bench.local.retained(&topic("first/a")), None);
}

#[test]
fn pongs_replies_and_calls_overtake_a_flood_whose_values_merge() {
    let mut bench = Bench::ready();
    bench.session.port.limit_backlog(Backlog { plain_bytes: 1000, retained_bytes: 0 });
    for value in 0..1000 {
        bench.local.retain(&topic("out/value"), Payload::json(value));
        bench.local.publish(&topic("out/event"), Payload::json(value));
    }
    bench.local.publish(&topic("out/huge"), Payload::json("x".repeat(512)));
    bench.local.call(&topic("rpc/mcu/a"), Payload::json(1), bench.now + CALL_TIMEOUT);
    bench.say(json!({"t": "ping", "ts": 7, "sid": "one"}));
    bench.say(json!({"t": "call", "id": "1", "topic": ["nowhere"]}));
    let lines = bench.lines();
    assert_eq!([&lines[0]["t"], &lines[1]["t"], &lines[2]["t"]], ["pong", "reply", "call"]);
    assert_eq!((&lines[0]["ts"], &lines[3]["payload"]), (&json!(7), &json!(999)));
    let stats = bench.session.stats();
    assert_eq!((stats.merged, stats.slow_link + lines.len() as u64 - 4, stats.unsendable), (999, 1000, 1));
}

#[test]
fn a_peer_that_never_reads_is_no_longer_heard() {
    let mut bench = Bench::ready();
    (0..MAX_URGENT_LINES).for_each(|_| bench.say(json!({"t": "ping"})));
    assert!(!bench.session.wants_input());
    bench.lines();
    assert!(bench.session.wants_input());
}

#[test]
fn a_removal_is_sent_again_after_a_break_unless_pongs_have_confirmed_it() {
    for (pongs, after_break) in [(1, &["hello_ack", "ping", "unretain"][..]), (2, &["hello_ack", "ping"])] {
        let mut bench = Bench::ready();
        bench.local.retain(&topic("out/a"), Payload::json(1));
        bench.local.unretain(&topic("out/a"));
        assert_eq!(bench.types(), ["pub", "unretain"]);
        for _ in 0..pongs {
            // Traffic both ways would otherwise make pings needless.
            bench.now += 14 * SECOND;
            bench.say(json!({"t": "ping"}));
            assert_eq!(
                (bench.types(), bench.sleep(), bench.types()),
                (vec!["pong".into()], 1, vec!["ping".into()])
            );
            bench.say(json!({"t": "pong"}));
        }
        bench.say(hello("two"));
        assert_eq!(bench.types(), after_break);
    }
}
