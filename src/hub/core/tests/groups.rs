use super::fixture::*;
use crate::can::Filter;
use crate::wire::admin::PlainReply;
use crate::wire::bridging::*;
use crate::wire::lookup::OpenNamed;
use crate::wire::{BusName, Route, decode_page, frame_flag};

fn bus(agent: &str) -> BusName {
    format!("{agent}/can0").parse().unwrap()
}

fn change(hub: &mut Hub, request: &impl Message) -> RuleStatus {
    RuleStatus::from_code(PlainReply::decode(&hub.administer(request).0[0]).unwrap()).unwrap()
}

fn parsed(filters: &[&str]) -> Vec<Filter> {
    filters.iter().map(|text| text.parse().unwrap()).collect()
}

fn set(hub: &mut Hub, name: &str, filters: &[&str]) -> RuleStatus {
    let (count, filters) = filter_fields(&parsed(filters));
    change(hub, &GroupSet { name: Text::new(name), count, reserved: [0; 3], filters })
}

fn join(
    hub: &mut Hub,
    name: &str,
    member: &BusName,
    direction: MemberDirection,
    filters: &[&str],
) -> RuleStatus {
    let ((count, filters), bus) = (filter_fields(&parsed(filters)), BusField::new(member));
    change(
        hub,
        &GroupJoin {
            name: Text::new(name),
            bus,
            direction: direction.into(),
            count,
            reserved: [0; 2],
            filters,
        },
    )
}

/// The group `lab` of the agents `a`, `b` and `c`, in the given directions.
fn lab(directions: [MemberDirection; 3]) -> (Hub, [PeerId; 3]) {
    let mut hub = Hub::new();
    let agents = ["a", "b", "c"].map(|name| {
        let agent = hub.connect_with(Via::Tcp, Role::Agent, 0);
        hub.register(agent, name);
        agent
    });
    assert_eq!(set(&mut hub, "lab", &[]), RuleStatus::Ok);
    for (name, direction) in ["a", "b", "c"].into_iter().zip(directions) {
        assert_eq!(join(&mut hub, "lab", &bus(name), direction, &[]), RuleStatus::Ok);
    }
    (hub, agents)
}

fn open_lab(hub: &mut Hub, client: PeerId, flags: u8) -> OpenAck {
    let mut request = Vec::new();
    OpenNamed::encode_with(&"group/lab".parse().unwrap(), flags, &[], 0, &mut request);
    hub.send_bytes(client, &request);
    hub.take(client).one()
}

fn words(hub: &mut Hub, peer: PeerId) -> Vec<u32> {
    hub.take(peer).frames().iter().map(|frame| frame.word()).collect()
}

/// The agent puts what it has been given on its bus.
fn echo(hub: &mut Hub, agent: PeerId) {
    for frame in hub.take(agent).frames() {
        hub.send_bytes(
            agent,
            FrameBuffer::copy_of(frame).route(Route::new(false, true, frame.route().origin())).bytes(),
        );
    }
}

use MemberDirection::{Both, Receives, Sends};

#[test]
fn a_frame_goes_from_a_sending_member_through_both_filters_to_the_other_receiving_ones() {
    let (mut hub, agents) = lab([Both, Sends, Receives]);
    let reader = hub.client(Via::Tcp);
    open_lab(&mut hub, reader, 0);
    set(&mut hub, "lab", &["100:700"]);
    join(&mut hub, "lab", &bus("b"), Sends, &["102", "202"]);
    for (agent, texts) in agents.into_iter().zip([["101#", "201#"], ["102#", "103#"], ["104#", "105#"]]) {
        texts.iter().for_each(|text| hub.send_bytes(agent, frame(text, BUS).bytes()));
    }
    assert_eq!(agents.map(|agent| words(&mut hub, agent)), [vec![0x102], vec![], vec![0x101, 0x102]]);
    assert_eq!(words(&mut hub, reader), [0x101, 0x102]);
}

#[test]
fn a_bus_that_is_reached_in_several_ways_gets_one_copy_and_its_echo_goes_no_further() {
    let (mut hub, [a, b, c]) = lab([Both; 3]);
    set(&mut hub, "other", &[]);
    ["a", "b", "c"].into_iter().for_each(|name| _ = join(&mut hub, "other", &bus(name), Both, &[]));
    assert_eq!(
        change(&mut hub, &RouteSet { rule: BridgeRule::between(&bus("a"), &bus("b")) }),
        RuleStatus::Ok
    );
    hub.send_bytes(a, &burst(BUS, 1));
    assert_eq!([a, b, c].map(|agent| hub.sink(agent).sent.len()), [0, 1, 1]);
    [b, c].into_iter().for_each(|agent| echo(&mut hub, agent));
    assert_eq!([a, b, c].map(|agent| hub.sink(agent).sent.len()), [0; 3]);

    let mut forwarded = |offset: u16| {
        let page = hub.administer(&Groups { offset: offset.into(), reserved: [0; 2] });
        decode_page::<GroupEntry>(&page.0[0]).unwrap().0[0].forwarded.get()
    };
    assert_eq!([forwarded(0), forwarded(1)], [1, 0]);
    let page = hub.administer(&Routes::default());
    let route = decode_page::<RouteEntry>(&page.0[0]).unwrap().0[0];
    assert_eq!((route.to.get(), route.online, route.forwarded.get()), (Some(bus("b")), 3, 1));
}

#[test]
fn a_written_frame_goes_to_members_and_other_channels_and_is_confirmed_by_the_last_echo() {
    let (mut hub, [a, b, c]) = lab([Both, Sends, Receives]);
    let (writer, reader) = (hub.client(Via::Tcp), hub.client(Via::Tcp));
    let channel = open_lab(&mut hub, writer, 0).channel;
    open_lab(&mut hub, reader, 0);
    hub.send_bytes(writer, frame("123#", channel).bytes());
    assert_eq!([b, reader].map(|peer| words(&mut hub, peer)), [vec![], vec![0x123]]);
    echo(&mut hub, a);
    assert!(hub.take(writer).0.is_empty());
    echo(&mut hub, c);
    assert!(hub.take(writer).frames()[0].has_flag(frame_flag::OWN));
    assert!(hub.take(reader).0.is_empty());
}

#[test]
fn writing_needs_the_groups_own_grant_and_queued_frames_go_with_it() {
    let (mut hub, agents) = lab([Both; 3]);
    let writer = hub.client(Via::Tls("k"));
    assert_eq!(open_lab(&mut hub, writer, Open::WANT_WRITE).status, u8::from(OpenStatus::WriteDenied));
    assert_eq!(open_lab(&mut hub, writer, Open::RELIABLE).status, u8::from(OpenStatus::NotReliable));
    let channel = open_lab(&mut hub, writer, 0).channel;
    hub.send_bytes(writer, &burst(channel, 1));
    hub.grant("k", Access::FULL);
    agents.iter().for_each(|&agent| hub.block(agent, true));
    hub.send_bytes(writer, &burst(channel, 5));
    hub.grant("k", Access::READ);
    agents.iter().for_each(|&agent| hub.block(agent, false));
    hub.wait(100 * MS);
    assert_eq!(agents.map(|agent| words(&mut hub, agent).len()), [0; 3]);
    assert_eq!(hub.take(writer).lost(LossReason::Denied), 6);
}

#[test]
fn a_groups_readers_hear_of_a_members_losses_and_of_the_groups_end() {
    let (mut hub, _) = lab([Both; 3]);
    let (agent, reader) = (hub.agent(Via::Tcp, "d"), hub.client(Via::Tcp));
    join(&mut hub, "lab", &bus("d"), Sends, &[]);
    open_lab(&mut hub, reader, 0);
    hub.send(
        agent,
        &LossReport { reason: LossReason::BusOverrun as u8, frames: 7.into(), ..LossReport::default() },
    );
    change(&mut hub, &GroupDelete { name: Text::new("lab") });
    let mail = hub.take(reader);
    assert_eq!((mail.lost(LossReason::BusOverrun), mail.states()), (7, vec![Availability::AgentGone]));
}

#[test]
fn an_agent_named_group_keeps_its_buses_and_cannot_take_a_groups() {
    let mut hub = Hub::new();
    let agent = hub.agent(Via::Tcp, "group");
    assert_eq!(["can0", "lab"].map(|name| set(&mut hub, name, &[])), [RuleStatus::Invalid, RuleStatus::Ok]);
    assert_eq!(join(&mut hub, "lab", &bus("group"), Both, &[]), RuleStatus::Ok);
    change(&mut hub, &GroupDelete { name: Text::new("lab") });
    hub.disconnect(agent);
    assert_eq!(set(&mut hub, "can0", &[]), RuleStatus::Ok);
    let again = hub.connect(Via::Tcp, Role::Agent);
    assert_eq!(hub.register(again, "group"), Some(RegisterStatus::Rejected));
}

#[test]
fn each_refusal_has_upstreams_status() {
    let (mut hub, _) = lab([Both; 3]);
    let lab: BusName = "group/lab".parse().unwrap();
    let route = |to: &BusName| RouteSet { rule: BridgeRule::between(&bus("a"), to) };
    let invalid = [
        set(&mut hub, "a b", &[]),
        join(&mut hub, "lab", &lab, Both, &[]),
        change(&mut hub, &route(&bus("a"))),
        change(&mut hub, &route(&lab)),
    ];
    assert_eq!(invalid, [RuleStatus::Invalid; 4]);
    let member = GroupJoin { name: Text::new("lab"), bus: BusField::new(&bus("x")), ..GroupJoin::default() };
    let missing = [
        join(&mut hub, "nowhere", &bus("a"), Both, &[]),
        change(&mut hub, &GroupLeave { member }),
        change(&mut hub, &RouteDelete { from: BusField::new(&bus("a")), to: BusField::new(&bus("b")) }),
    ];
    assert_eq!(missing, [RuleStatus::NotFound; 3]);
    let groups: Vec<_> = (1..17).map(|index| set(&mut hub, &index.to_string(), &[])).collect();
    let members: Vec<_> =
        (3..17).map(|index| join(&mut hub, "lab", &bus(&index.to_string()), Both, &[])).collect();
    assert!(
        groups.ends_with(&[RuleStatus::Ok, RuleStatus::Full])
            && members.ends_with(&[RuleStatus::Ok, RuleStatus::Full])
    );
}
