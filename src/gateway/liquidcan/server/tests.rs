//! The server against our nodes and against scripted ones, on a bus in memory with a virtual clock.

use serde_json::json;

use super::*;
use crate::can::Id;
use crate::gateway::liquidcan::{DataType, Definition, Node, Parameter};

const TICK: Duration = Duration::from_millis(10);

fn id(number: u8) -> NodeId {
    NodeId::new(number).unwrap()
}

fn engine() -> Definition {
    Definition::new("engine")
        .telemetry("tank_p", Value::F32(12.5), TICK)
        .parameter(Parameter::new("valve", Value::U16(7)).limits(Value::U16(0), Value::U16(1000)))
}

struct Network {
    now: Instant,
    server: Server<u32>,
    nodes: Vec<Node>,
    events: Vec<Event<u32>>,
    sent: Vec<String>,
}

impl Network {
    fn new(definitions: impl IntoIterator<Item = Definition>) -> Self {
        let settings =
            Settings { heartbeat_period: 100 * TICK, missed_heartbeats: 5, bit_rate_switch: false };
        let (now, mut server) = (Instant::now(), Server::new(settings));
        let nodes =
            definitions.into_iter().zip(3..).map(|(it, number)| Node::new(id(number), it, now).unwrap());
        server.bus_found(now);
        let mut network = Self { now, server, nodes: nodes.collect(), events: Vec::new(), sent: Vec::new() };
        network.settle();
        network
    }

    /// A node 3 that answers nothing by itself, with `tank_p` in group 1 and `valve`.
    fn scripted() -> Self {
        let mut network = Self::new([]);
        network.inject(&[
            "0101010100000002000000410000",
            "14810074616e6b5f7000",
            "15010576616c766500",
            "1e0181",
        ]);
        network.inject(&["3d01000700"]);
        network.events.clear();
        network.sent.clear();
        network
    }

    fn inject(&mut self, messages: &[&str]) {
        for message in messages {
            self.deliver(&format!("061##0{message}").parse().unwrap());
        }
        self.settle();
    }

    fn deliver(&mut self, frame: &Frame) {
        self.server.handle_frame(frame, Timestamp::default(), self.now);
        self.nodes.iter_mut().for_each(|node| node.handle_frame(frame, self.now));
    }

    fn settle(&mut self) {
        loop {
            let ours = self.server.poll_frame().inspect(|frame| self.sent.push(frame.to_string()));
            let Some(frame) = ours.or_else(|| self.nodes.iter_mut().find_map(Node::poll_frame)) else {
                break;
            };
            self.deliver(&frame);
        }
        self.events.extend(std::iter::from_fn(|| self.server.poll_event()));
    }

    fn run(&mut self, ticks: u32) {
        for _ in 0..ticks {
            self.now += TICK;
            self.server.handle_timeout(self.now);
            assert!(self.server.next_wake().is_none_or(|wake| wake > self.now), "the loop would spin");
            self.nodes.iter_mut().for_each(|node| node.handle_timeout(self.now));
            self.settle();
        }
    }

    fn start_call(&mut self, caller: u32, field: &str, action: Action) {
        let request = Request { field: field.to_owned(), action, deadline: self.now + 200 * TICK };
        self.server.call(caller, id(3), &request, self.now);
        self.settle();
    }

    fn answers(&mut self) -> Vec<(u32, Result<Answer, CallError>)> {
        let answer =
            |event| if let Event::Answer(caller, outcome) = event { Some((caller, outcome)) } else { None };
        self.events.drain(..).filter_map(answer).collect()
    }

    fn call(&mut self, field: &str, action: Action) -> Result<Answer, CallError> {
        self.start_call(0, field, action);
        self.run(3);
        let [(_, outcome)] = self.answers().try_into().unwrap();
        outcome
    }

    fn values(&self, name: &str) -> Vec<Value> {
        let value = |event: &Event<u32>| match event {
            Event::Value { field, value, .. } if field == name => Some(*value),
            _ => None,
        };
        self.events.iter().filter_map(value).collect()
    }
}

#[test]
fn groups_are_decoded_at_their_own_rates_and_parameters_are_fetched() {
    let mut network = Network::new([engine().telemetry("slow", Value::I8(-3), 25 * TICK)]);
    network.run(99);
    assert_eq!(network.values("tank_p"), [Value::F32(12.5); 99]);
    assert_eq!(network.values("slow"), [Value::I8(-3); 4]);
    assert_eq!(network.values("valve").last(), Some(&Value::U16(7)));
    assert_eq!(network.sent[0], "03F##000");
    assert!(!network.nodes[0].is_in_safe_state());
}

#[test]
fn a_field_may_be_in_two_groups() {
    let mut network = Network::new([]);
    let registration =
        ["0101010100000002000000410000", "14810074616e6b5f7000", "15010576616c766500", "1e0181", "1e0281"];
    for registrations in 1..=2 {
        network.events.clear();
        network.inject(&registration);
        network.inject(&["1f010000803f", "1f0200000040"]);
        network.run(60);
        assert_eq!(network.values("tank_p"), [Value::F32(1.0), Value::F32(2.0)]);
        let counters = network.server.counters();
        assert_eq!(
            (counters.registrations, counters.broken_registrations, counters.unexpected),
            (registrations, 0, 0)
        );
    }
    network.inject(&["1e0381"]);
    assert_eq!(network.server.counters().unexpected, 1);
}

#[test]
fn the_largest_node_registers() {
    let add = |node: Definition, number| {
        let parameter = Parameter::new(&format!("p{number}"), Value::I32(number));
        node.telemetry(&format!("t{number:059}"), Value::I32(number), TICK).parameter(parameter)
    };
    let mut network = Network::new([(0..127).fold(Definition::new(&"n".repeat(52)), add)]);
    network.run(1);
    for number in 0..127 {
        assert_eq!(network.values(&format!("t{number:059}")), [Value::I32(number)]);
        assert_eq!(network.values(&format!("p{number}")).last(), Some(&Value::I32(number)));
    }
}

#[test]
fn calls_end_in_what_the_node_says() {
    let mut network = Network::new([engine()]);
    assert_eq!(network.call("tank_p", Action::Get), Ok(Answer::Value(Value::F32(12.5))));
    assert_eq!(network.call("valve", Action::Set(json!(5000))), Ok(Answer::Value(Value::U16(1000))));
    assert_eq!(network.call("valve", Action::Lock(true)), Ok(Answer::Locked(true)));
    assert_eq!(network.call("valve", Action::Set(json!(1))), Err(CallError::Locked(Value::U16(1000))));
    network.server.bus_found(network.now);
    network.run(1);
    assert_eq!(network.server.peer(id(3)).unwrap().locks.values().collect::<Vec<_>>(), [&true]);
    assert_eq!(network.call("valve", Action::Lock(false)), Ok(Answer::Locked(false)));
    assert_eq!(network.call("valve", Action::Set(json!(1))), Ok(Answer::Value(Value::U16(1))));
}

#[test]
fn a_call_that_cannot_succeed_sends_nothing() {
    let mut network = Network::scripted();
    assert_eq!(network.call("valve", Action::Set(json!(65536))), Err(CallError::DoesNotFit(DataType::U16)));
    assert_eq!(network.call("tank_p", Action::Set(json!(1))), Err(CallError::NotAParameter));
    assert_eq!(network.call("tank_p", Action::Lock(true)), Err(CallError::NotAParameter));
    assert_eq!(network.call("Valve", Action::Get), Err(CallError::UnknownField));
    assert!(network.sent.iter().all(|frame| frame.starts_with("023##028")), "{:?}", network.sent);
    assert_eq!(Network::new([]).call("valve", Action::Get), Err(CallError::UnknownNode));
}

#[test]
fn an_unanswered_call_times_out_and_those_behind_it_are_never_sent() {
    let mut network = Network::scripted();
    (0..65).for_each(|caller| network.start_call(caller, "valve", Action::Set(json!(caller))));
    assert_eq!(network.answers(), [(64, Err(CallError::Busy))]);
    network.inject(&["3301030900"]);
    network.run(300);
    assert_eq!(
        network.answers(),
        (0..64).map(|caller| (caller, Err(CallError::Timeout))).collect::<Vec<_>>()
    );
    assert_eq!(network.sent.iter().filter(|frame| frame.starts_with("023##032")).count(), 1);
    assert_eq!(network.server.counters().timeouts, 64);
}

#[test]
fn a_duplicate_confirmation_does_not_answer_the_next_call() {
    let mut network = Network::scripted();
    network.start_call(1, "valve", Action::Set(json!(1)));
    network.start_call(2, "valve", Action::Set(json!(2)));
    network.inject(&["3301000100", "3301000100"]);
    network.run(3);
    network.inject(&["3301000200"]);
    let read_back = |value| Ok(Answer::Value(Value::U16(value)));
    assert_eq!(network.answers(), [(1, read_back(1)), (2, read_back(2))]);
}

#[test]
fn a_late_confirmation_does_not_answer_the_next_call() {
    let mut network = Network::scripted();
    let writes = |network: &Network| network.sent.iter().filter(|it| it.starts_with("023##032")).count();
    network.start_call(1, "valve", Action::Set(json!(1)));
    network.run(200);
    network.start_call(2, "valve", Action::Set(json!(2)));
    network.inject(&["3301000100"]);
    assert_eq!((network.answers(), writes(&network)), (vec![(1, Err(CallError::Timeout))], 1));
    assert_eq!(network.sent.last().unwrap(), "023##03C01");
    network.inject(&["3d01000100", "3301000200"]);
    assert_eq!((network.answers(), writes(&network)), (vec![(2, Ok(Answer::Value(Value::U16(2))))], 2));
}

#[test]
fn a_silent_node_goes_offline_after_five_heartbeats_and_comes_back() {
    let mut network = Network::new([engine(), engine()]);
    let unplugged = network.nodes.remove(0);
    network.run(499);
    assert_eq!(network.server.nodes_online(), 2);
    network.run(2);
    assert_eq!(network.call("valve", Action::Get), Err(CallError::Offline));
    network.nodes.push(unplugged);
    network.run(100);
    assert_eq!(network.server.nodes_online(), 2);
    assert_eq!(network.call("valve", Action::Get), Ok(Answer::Value(Value::U16(7))));
    for node in ["023##028", "024##028"] {
        let counters: Vec<_> = network.sent.iter().filter_map(|frame| frame.strip_prefix(node)).collect();
        assert_eq!(counters[..3], ["00000000", "01000000", "02000000"]);
    }
}

#[test]
fn a_heartbeat_is_answered_by_its_counter_or_the_next() {
    for (offset, online) in [(0, 1), (1, 1), (1000, 0)] {
        let mut network = Network::scripted();
        for counter in 1..10_u32 {
            network.run(if counter == 1 { 1 } else { 100 });
            network.inject(&[&format!("29{}", hex::encode((counter + offset).to_le_bytes()))]);
        }
        assert_eq!(network.server.nodes_online(), online, "{offset}");
    }
}

#[test]
fn without_a_bus_nothing_is_sent_and_its_return_brings_discovery() {
    let mut network = Network::new([engine()]);
    network.server.bus_lost();
    network.sent.clear();
    network.run(600);
    assert_eq!((network.sent.len(), network.server.nodes_online()), (0, 0));
    assert!(network.nodes[0].is_in_safe_state());
    network.server.bus_found(network.now);
    network.run(1);
    assert_eq!((network.sent[0].as_str(), network.server.nodes_online()), ("03F##000", 1));
    assert!(!network.nodes[0].is_in_safe_state());
}

#[test]
fn new_firmware_is_never_decoded_with_the_old_layout_even_if_frames_are_lost() {
    let mut network = Network::new([engine()]);
    let new = Definition::new("engine").hashes(2, 0).telemetry("count", Value::U32(9), TICK);
    let mut node = Node::new(id(3), new, network.now).unwrap();
    network.deliver(&node.poll_frame().unwrap());
    while node.poll_frame().is_some() {}
    network.nodes = vec![node];
    network.run(100);
    assert_eq!((network.values("tank_p").len(), network.values("count")), (0, vec![Value::U32(9); 100]));
    assert!(network.events.contains(&Event::FieldGone(id(3), "tank_p".to_owned())));
    assert_eq!(network.server.counters().broken_registrations, 1);
}

#[test]
fn new_firmware_is_noticed_without_its_announcement() {
    let mut network = Network::new([engine()]);
    let new = Definition::new("engine").hashes(2, 0).telemetry("count", Value::U32(9), TICK);
    network.nodes = vec![Node::new(id(3), new, network.now).unwrap()];
    network.nodes[0].poll_frame();
    network.run(100);
    assert_eq!((network.values("tank_p").len(), network.values("count")), (0, vec![Value::U32(9); 100]));
}

#[test]
fn an_unknown_sender_is_asked_to_register_but_not_for_every_frame() {
    let mut network = Network::new([]);
    for _ in 0..400 {
        network.inject(&["1f0100004841"]);
        network.run(1);
    }
    assert_eq!(network.sent.iter().filter(|frame| *frame == "023##000").count(), 8);
    assert!(network.server.counters().undecodable > 0);
}

#[test]
fn ungrouped_telemetry_is_tolerated() {
    let mut network = Network::new([]);
    network.inject(&["0101000100000002000000410000", "14050074616e6b5f7000"]);
    network.run(51);
    network.inject(&["3d050000004841"]);
    assert_eq!((network.server.nodes_online(), network.values("tank_p")), (1, vec![Value::F32(12.5)]));
}

#[test]
fn differing_protocol_hashes_are_reported_once() {
    let network = Network::new([engine().hashes(1, 5), engine().hashes(2, 5), engine().hashes(1, 6)]);
    let warnings: Vec<_> =
        network.events.iter().filter(|it| matches!(it, Event::HashesDiffer { .. })).collect();
    assert_eq!(warnings, [&Event::HashesDiffer { node: (id(5), 6), other: (id(3), 5) }]);
}

#[test]
fn a_node_that_returns_is_compared_with_those_that_came_meanwhile() {
    let mut network = Network::new([engine().hashes(1, 5)]);
    let unplugged = network.nodes.remove(0);
    network.run(600);
    network.nodes.push(Node::new(id(4), engine().hashes(1, 6), network.now).unwrap());
    network.run(1);
    network.nodes.push(unplugged);
    network.run(200);
    assert!(network.events.contains(&Event::HashesDiffer { node: (id(3), 5), other: (id(4), 6) }));
}

#[test]
fn a_registration_with_a_cut_name_does_not_replace_the_real_one() {
    let mut network = Network::new([engine()]);
    network.events.clear();
    network.inject(&["0101010000000000000000656e67696e6500", "14810074616e", "15010576616c766500", "1e0181"]);
    network.run(100);
    assert_eq!(network.values("tank_p").len(), 100);
    assert!(network.events.iter().all(|event| matches!(event, Event::Value { .. })), "{:?}", network.events);
}

#[test]
fn random_frames_disturb_no_registered_node() {
    let mut network = Network::new([engine()]);
    let mut random = fastrand::Rng::with_seed(8);
    network.events.clear();
    for _ in 0..1000 {
        for _ in 0..50 {
            let mut data = vec![0; random.usize(..=64)];
            random.fill(&mut data);
            network.deliver(&Frame::fd(Id::standard(random.u32(..0x800)).unwrap(), &data).unwrap());
        }
        network.run(1);
    }
    network.run(100);
    assert_eq!(network.values("tank_p"), [Value::F32(12.5); 1100]);
    assert!(!network.events.contains(&Event::Node(id(3))));
    let counters = network.server.counters();
    assert!(counters.malformed > 0 && counters.unexpected > 0 && counters.foreign > 0, "{counters:?}");
}
