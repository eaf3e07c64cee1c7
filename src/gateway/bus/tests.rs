use std::time::Duration;

use super::*;

fn topic(text: &str) -> Topic {
    text.parse().unwrap()
}

fn subscriber(bus: &TopicBus, pattern: &str) -> Port {
    let port = bus.port();
    port.subscribe(&pattern.parse().unwrap());
    port
}

fn server(bus: &TopicBus, pattern: &str) -> Port {
    let port = bus.port();
    port.serve(&pattern.parse().unwrap());
    port
}

fn drain(port: &Port) -> Vec<String> {
    let show = |message: Message| {
        format!("{:?} {} {}", message.kind, message.topic, message.payload.as_bytes().escape_ascii())
    };
    std::iter::from_fn(|| port.next_message()).map(show).collect()
}

fn dropped(bus: &TopicBus, reason: &str) -> u64 {
    let mut counters = Counters::default();
    bus.report(&mut counters);
    counters.dropped_for(reason).unwrap()
}

#[test]
fn a_message_arrives_once_in_order_and_never_returns_to_its_sender() {
    let bus = TopicBus::default();
    let (sender, reader) = (subscriber(&bus, "#"), subscriber(&bus, "a/#"));
    reader.subscribe(&"+/b".parse().unwrap());
    sender.publish(&topic("a/b"), Payload::json(1));
    sender.retain(&topic("a"), Payload::json(2));
    sender.publish(&topic("c"), Payload::json(3));
    sender.publish(&topic("c/b"), Payload::json(4));
    sender.unretain(&topic("a"));
    assert_eq!(drain(&reader), ["Plain a/b 1", "Retained a 2", "Plain c/b 4", "Removed a "]);
    assert_eq!(drain(&sender), [""; 0]);
    assert!(sender.is_wanted(&topic("a")) && !sender.is_wanted(&topic("c")));
    drop(reader);
    assert!(!sender.is_wanted(&topic("a")));
}

#[test]
fn replay_gives_the_current_values_of_others() {
    let bus = TopicBus::default();
    let (sender, reader) = (bus.port(), bus.port());
    for (name, value) in [("s", 0), ("s/a", 1), ("s/b", 2), ("s/a", 3), ("s/gone", 4), ("sx", 5)] {
        sender.retain(&topic(name), Payload::json(value));
    }
    sender.unretain(&topic("s/gone"));
    reader.retain(&topic("s/own"), Payload::json(6));
    reader.replay(&"s/#".parse().unwrap());
    assert_eq!(drain(&reader), ["Replayed s 0", "Replayed s/a 3", "Replayed s/b 2"]);
    assert_eq!(reader.retained(&topic("s/b")), Some(Payload::json(2)));
}

#[test]
fn a_value_that_nobody_reads_is_never_encoded() {
    struct Spy(Rc<Cell<u32>>);
    impl serde::Serialize for Spy {
        fn serialize<S: serde::Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
            self.0.set(self.0.get() + 1);
            out.serialize_unit()
        }
    }
    let (bus, encodings) = (TopicBus::default(), Rc::new(Cell::new(0)));
    let (sender, first, second) = (bus.port(), subscriber(&bus, "b"), subscriber(&bus, "b"));
    sender.retain(&topic("a"), Payload::json(Spy(encodings.clone())));
    assert_eq!(encodings.get(), 0);
    sender.retain(&topic("b"), Payload::json(Spy(encodings.clone())));
    assert_eq!(drain(&first), drain(&second));
    assert_eq!(encodings.get(), 1);
}

#[test]
fn a_slow_reader_loses_old_messages_but_not_the_state_and_holds_up_nobody() {
    let bus = TopicBus::default();
    let (sender, slow, fast) = (bus.port(), subscriber(&bus, "#"), subscriber(&bus, "#"));
    slow.limit_backlog(Backlog { plain_bytes: 100, retained_bytes: 100 });
    for value in 0..100 {
        sender.publish(&topic("p"), Payload::json(value));
        sender.retain(&topic("r"), Payload::json(value));
    }
    assert_eq!(drain(&slow), ["Retained r 0", "Retained r 99", "Plain p 99"]);
    assert_eq!(slow.losses(), Losses { dropped: 99, merged: 98 });
    assert_eq!(drain(&fast).len(), 200);
    drop(slow);
    assert_eq!(dropped(&bus, "slow_reader"), 99);
}

#[test]
fn a_full_store_keeps_no_outdated_value() {
    let bus = TopicBus::default();
    let (sender, reader) = (bus.port(), bus.port());
    sender.retain(&topic("a"), Payload::json(1));
    sender.retain(&topic("a"), Payload::bytes(&vec![0; retained::MAX_BYTES]));
    assert_eq!(reader.retained(&topic("a")), None);
    (0..=retained::MAX_TOPICS).for_each(|n| sender.retain(&Topic::new([n.to_string()]), Payload::json(n)));
    assert_eq!(dropped(&bus, "retained_store_full"), 2);
    sender.publish(&Topic::new(["x"; 33]), Payload::json(1));
    assert_eq!(dropped(&bus, "topic_too_long"), 1);
}

#[test]
fn a_call_goes_to_the_closest_server_and_gets_one_reply() {
    let (bus, now) = (TopicBus::default(), Instant::now());
    let (caller, wide, close) = (server(&bus, "rpc/a"), server(&bus, "rpc/#"), server(&bus, "rpc/+"));
    let id = caller.call(&topic("rpc/a"), Payload::json(1), now);
    assert_eq!(close.next_call().unwrap().id, id);
    wide.reply(id, Ok(Payload::json("not asked")));
    close.reply(id, Ok(Payload::json(2)));
    close.reply(id, Ok(Payload::json(3)));
    bus.expire(now);
    assert_eq!(caller.next_reply(), Some((id, Ok(Payload::json(2)))));
    assert_eq!(caller.next_reply(), None);
    assert_eq!(dropped(&bus, "late_reply"), 2);
}

#[test]
fn a_call_that_timed_out_is_never_served() {
    let (bus, now) = (TopicBus::default(), Instant::now());
    let (caller, server) = (bus.port(), server(&bus, "a"));
    let id = caller.call(&topic("a"), Payload::json(1), now + CALL_TIMEOUT);
    bus.expire(now + CALL_TIMEOUT - Duration::from_millis(1));
    assert_eq!((caller.next_reply(), bus.next_wake()), (None, Some(now + CALL_TIMEOUT)));
    bus.expire(now + CALL_TIMEOUT);
    assert_eq!(caller.next_reply(), Some((id, Err(CallError::Timeout))));
    assert!(server.next_call().is_none());
}

#[test]
fn calls_that_cannot_be_served_are_answered_too() {
    let (bus, now) = (TopicBus::default(), Instant::now());
    let (caller, server) = (bus.port(), server(&bus, "a"));
    let call = |name| caller.call(&topic(name), Payload::json(1), now);
    let lost = call("b");
    assert_eq!(caller.next_reply(), Some((lost, Err(CallError::NoRoute))));
    let last = (0..=MAX_CALLS_PER_PORT).map(|_| call("a")).max().unwrap();
    assert_eq!(caller.next_reply(), Some((last, Err(CallError::Busy))));
    drop(server);
    let failures = std::iter::from_fn(|| caller.next_reply()).filter(|(_, answer)| answer.is_err());
    assert_eq!(failures.count(), MAX_CALLS_PER_PORT);
}

#[test]
fn values_that_the_store_refuses_cannot_pile_up_before_a_slow_reader() {
    let bus = TopicBus::default();
    let (sender, slow) = (bus.port(), subscriber(&bus, "#"));
    let payload = Payload::bytes(&vec![0; retained::MAX_BYTES / 2 - 1]);
    for _ in 0..2 {
        (0..10).for_each(|number| sender.retain(&Topic::new([number.to_string()]), payload.clone()));
        assert_eq!(std::iter::from_fn(|| slow.next_message()).count(), 4);
    }
    assert_eq!(slow.losses().dropped, 12);
}

#[test]
fn callers_that_come_and_go_cannot_pile_up_calls() {
    let (bus, now) = (TopicBus::default(), Instant::now());
    let (caller, server) = (bus.port(), server(&bus, "a"));
    for _ in 0..MAX_CALLS_PER_SERVER {
        bus.port().call(&topic("a"), Payload::json(1), now);
    }
    let refused = caller.call(&topic("a"), Payload::json(1), now);
    assert_eq!(caller.next_reply(), Some((refused, Err(CallError::Busy))));
    bus.expire(now);
    let taken = caller.call(&topic("a"), Payload::json(1), now);
    assert_eq!(server.next_call().unwrap().id, taken);
}
