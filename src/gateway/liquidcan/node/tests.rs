use super::*;
use crate::gateway::liquidcan::DataType;

const PERIOD: Duration = Duration::from_millis(100);
const HEARTBEAT: &str = "023##02802010000";

fn id(number: u8) -> NodeId {
    NodeId::new(number).unwrap()
}

fn ecu() -> Definition {
    Definition::new("ECU1")
        .hashes(0x1122_3344, 0xAABB_CCDD)
        .telemetry("valid", Value::Bool(true), PERIOD)
        .telemetry("tank_p", Value::F32(12.5), PERIOD)
        .telemetry("temp", Value::I16(-2), PERIOD)
        .parameter(Parameter::new("valve", Value::U16(0)).safe(Value::U16(0)))
}

fn frames(node: &mut Node) -> Vec<String> {
    std::iter::from_fn(|| node.poll_frame()).map(|frame| frame.to_string()).collect()
}

fn events(node: &mut Node) -> Vec<Event> {
    std::iter::from_fn(|| node.poll_event()).collect()
}

/// A node that has registered and had a heartbeat, if it is node 3.
fn running(number: u8, definition: Definition, now: Instant) -> Node {
    let mut node = Node::new(id(number), definition, now).unwrap();
    node.handle_frame(&HEARTBEAT.parse().unwrap(), now);
    frames(&mut node);
    events(&mut node);
    node
}

#[track_caller]
fn converse(node: &mut Node, now: Instant, script: &[(&str, &[&str])]) {
    for (request, answers) in script {
        node.handle_frame(&request.parse().unwrap(), now);
        assert_eq!(frames(node), *answers, "{request}");
    }
}

#[test]
fn registers_at_power_up_and_when_asked_with_ids_in_name_order() {
    let registration = [
        "061##001030144332211DDCCBBAA4543553100",
        "061##014810074616E6B5F70000000",
        "061##014820274656D7000",
        "061##014830776616C696400000000",
        "061##015010576616C766500000000",
        "061##01E01818283",
    ];
    let now = Instant::now();
    let mut node = Node::new(id(3), ecu(), now).unwrap();
    assert_eq!(frames(&mut node), registration);
    converse(&mut node, now, &[("03F##000", &registration), ("423##100", &registration), ("024##000", &[])]);
    node.handle_timeout(now);
    assert_eq!(frames(&mut node), ["061##01F0100004841FEFF01000000"]);
    assert_eq!(node.next_wake(), Some(now + PERIOD));
}

#[test]
fn answers_the_way_existing_peers_expect() {
    let now = Instant::now();
    let script: &[(&str, &[&str])] = &[
        (HEARTBEAT, &["061##02903010000"]),
        ("023##028FFFFFFFF", &["061##02900000000"]),
        ("023##03201E803", &["061##0330100E803"]),
        ("023##0320105", &["061##0330101E803"]),
        ("023##032810102030405060708", &["061##033810101020304"]),
        ("023##0348101", &["061##035810101"]),
        ("023##03C81", &["061##03D810000004841"]),
        ("023##03C7F", &["061##03D7F0100000000"]),
        ("083##03E76616C766500", &["064##03F010005"]),
        ("083##03E56616C766500", &["064##03F000106"]),
        ("023#3C81", &[]),
        ("083##02800000000", &[]),
    ];
    converse(&mut running(3, ecu(), now), now, script);
    let by_the_book = ecu().lookup_order(LookupOrder::TypeFirst).bit_rate_switch(true);
    converse(&mut running(3, by_the_book, now), now, &[("083##03E76616C766500", &["064##13F010500"])]);
}

#[test]
fn only_the_locker_and_the_server_unlock_and_nobody_writes_meanwhile() {
    let now = Instant::now();
    let script: &[(&str, &[&str])] = &[
        ("083##0340101", &["064##035010100", "061##035010100"]),
        ("0A3##0340101", &["065##035010100"]),
        ("0A3##0340100", &["065##035010100"]),
        ("083##032010100", &["064##03301020000"]),
        ("023##032010100", &["061##03301020000"]),
        ("083##0340100", &["064##035010000", "061##035010000"]),
        ("0A3##032010100", &["065##03301000100", "061##03301030100"]),
        ("0A3##0340101", &["065##035010100", "061##035010100"]),
        ("023##0340100", &["061##035010000"]),
    ];
    converse(&mut running(3, ecu(), now), now, script);
}

#[test]
fn without_heartbeats_even_a_locked_parameter_goes_safe_and_stays_so() {
    let now = Instant::now();
    let mut node = running(3, ecu(), now);
    node.set("valve", Value::U16(9)).unwrap();
    converse(&mut node, now, &[("023##0340101", &["061##03301030900", "061##035010100"])]);
    node.handle_timeout(now + Duration::from_millis(4999));
    assert!(!node.is_in_safe_state());
    frames(&mut node);

    let later = now + Duration::from_secs(5);
    converse(&mut node, later, &[("023##0340100", &["061##03301030000", "061##035010000"])]);
    converse(&mut node, later, &[("023##032010100", &["061##03301020000"])]);
    assert_eq!(node.set("valve", Value::U16(1)), Err(Error::Locked("valve".to_owned())));
    node.handle_frame(&HEARTBEAT.parse().unwrap(), later);
    assert_eq!(events(&mut node), [Event::EnteredSafeState, Event::LeftSafeState]);
    assert_eq!(node.value("valve"), Some(Value::U16(0)));
}

#[test]
fn one_node_reaches_the_fields_of_another() {
    let now = Instant::now();
    let wrong_type = Error::WrongType { field: "valve".to_owned(), expected: DataType::U16 };
    let script = [
        ("tank_p", Access::Get, Ok(Reply::Value(Value::F32(12.5)))),
        ("valve", Access::Set(Value::U16(4)), Ok(Reply::Value(Value::U16(4)))),
        ("valve", Access::Set(Value::U8(4)), Err(wrong_type)),
        ("tank_p", Access::Lock(true), Err(Error::NotAParameter("tank_p".to_owned()))),
        ("nope", Access::Get, Err(Error::UnknownField("nope".to_owned()))),
        ("valve", Access::Lock(true), Ok(Reply::Locked(true))),
        ("valve", Access::Set(Value::U16(5)), Err(Error::Locked("valve".to_owned()))),
    ];
    for order in [LookupOrder::StatusFirst, LookupOrder::TypeFirst] {
        let mut nodes =
            [running(4, Definition::new("asker"), now), running(3, ecu().lookup_order(order), now)];
        nodes[0].request(id(9), "absent", Access::Get, now).unwrap();
        script.iter().for_each(|(field, access, _)| nodes[0].request(id(3), field, *access, now).unwrap());
        while let Some(frame) = nodes.iter_mut().find_map(Node::poll_frame) {
            nodes.iter_mut().for_each(|node| node.handle_frame(&frame, now));
        }
        let deadline = nodes[0].next_wake().unwrap();
        nodes[0].handle_timeout(deadline);
        let answered =
            |peer, field: &str, outcome| Event::Answered { peer: id(peer), field: field.into(), outcome };
        let mut expected = script.clone().map(|(field, _, outcome)| answered(3, field, outcome)).to_vec();
        expected.push(answered(9, "absent", Err(Error::Timeout)));
        assert_eq!(events(&mut nodes[0]), expected);
        assert_eq!(
            events(&mut nodes[1]),
            [Event::Written { field: "valve".into(), value: Value::U16(4), by: id(4) }]
        );
    }
}

#[test]
fn a_late_lookup_leads_to_no_write_and_is_not_taken_for_the_next() {
    let (now, write) = (Instant::now(), Access::Set(Value::U16(4)));
    let (late, valve, vent) = (now + Duration::from_secs(2), "064##03F010005", "064##03F020005");
    for is_noticed_first in [false, true] {
        let mut node = running(4, Definition::new("asker"), now);
        node.request(id(3), "valve", write, now).unwrap();
        node.request(id(3), "vent", write, now + Duration::from_secs(1)).unwrap();
        frames(&mut node);
        if is_noticed_first {
            node.handle_timeout(late);
        }
        let script: &[(&str, &[&str])] = &[
            (valve, &["083##03C01"]),
            ("064##03D01000000", &["083##03E76656E7400"]),
            (vent, &["083##032020400"]),
        ];
        converse(&mut node, late, script);
    }
}

#[test]
fn a_definition_that_cannot_work_is_refused() {
    let on = Value::Bool(true);
    let crowd =
        (0..128).fold(ecu(), |node, number| node.parameter(Parameter::new(&format!("p{number}"), on)));
    for (definition, phrase) in [
        (Definition::new(&"x".repeat(53)), "1 to 52 ASCII"),
        (ecu().telemetry("é", on, PERIOD), "1 to 60 ASCII"),
        (ecu().telemetry("valve", on, PERIOD), "two fields"),
        (ecu().telemetry("fast", on, Duration::ZERO), "a time must be"),
        (ecu().safe_after(Duration::MAX), "a time must be"),
        (ecu().parameter(Parameter::new("p", on).safe(Value::U8(0))), "takes bool"),
        (ecu().parameter(Parameter::new("p", on).limits(on, Value::Bool(false))), "give the least first"),
        (crowd, "at most 127"),
    ] {
        let error = Node::new(id(3), definition, Instant::now()).unwrap_err().to_string();
        assert!(error.contains(phrase), "{error}");
    }
}
