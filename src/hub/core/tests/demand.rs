//! What agents are told that their readers want, and what that costs.

use super::fixture::*;
use crate::can::Filter;
use crate::net::Lane;
use crate::net::server::PeerId;
use crate::wire::control::{Close, Open, OpenAck, OpenStatus, Role, Subscribe, capability};
use crate::wire::demand::{AgentPath, Demand, DemandAck, DemandHead};
use crate::wire::extension::ReliableUplink;
use crate::wire::lookup::OpenNamed;
use crate::wire::{Channel, Message, frame_flag};

const ACK: DemandAck = DemandAck { channel: BUS, reserved: [0; 3] };

/// An agent that follows demand, and has confirmed that there is none.
fn agent(hub: &mut Hub) -> PeerId {
    let agent = hub.connect_with(Via::Tcp, Role::Agent, capability::ALL);
    hub.register(agent, "a");
    hub.send(agent, &ACK);
    hub.wait(1000 * MS);
    agent
}

fn demands(hub: &mut Hub, agent: PeerId) -> Vec<Demand> {
    let mail = hub.take(agent);
    mail.0
        .iter()
        .filter(|message| message[0] == DemandHead::KIND)
        .map(|message| Demand::decode(message).unwrap().1)
        .collect()
}

fn exact(id: u32) -> [Filter; 1] {
    [Filter::new(id, 0x7FF)]
}

fn open_named(filters: &[Filter], every_millis: u32) -> Vec<u8> {
    let mut bytes = Vec::new();
    OpenNamed::encode_with(&"a/can0".parse().unwrap(), 0, filters, every_millis, &mut bytes);
    bytes
}

fn open(hub: &mut Hub, client: PeerId, agent: PeerId, filters: &[Filter]) -> Channel {
    hub.send_bytes(client, &open_named(filters, 0));
    hub.send(agent, &ACK);
    hub.take(client).one::<OpenAck>().channel
}

#[test]
fn an_open_waits_for_the_agent_only_if_it_widens_the_demand() {
    let mut hub = Hub::new();
    let (agent, client) = (agent(&mut hub), hub.client(Via::Tcp));
    hub.send_bytes(client, &open_named(&exact(1), 500));
    assert!(hub.take(client).0.is_empty());
    let [demand] = &demands(&mut hub, agent)[..] else { panic!("not one demand") };
    assert_eq!([demand.interval(1), demand.interval(2)], [Some(500 * MS), None]);
    hub.send(agent, &ACK);
    let first = hub.take(client).one::<OpenAck>().channel;
    hub.send_bytes(client, &open_named(&exact(1), 900));
    let second = hub.take(client).one::<OpenAck>().channel;
    assert_eq!(demands(&mut hub, agent), []);

    [first, second].into_iter().for_each(|channel| hub.send(client, &Close { channel, reserved: [0; 3] }));
    hub.wait(1000 * MS);
    assert_eq!(demands(&mut hub, agent), [Demand::default()]);
}

#[test]
fn an_open_is_refused_if_the_agent_talks_and_never_confirms() {
    let mut hub = Hub::new();
    let (agent, client) = (agent(&mut hub), hub.client(Via::Tcp));
    hub.send_bytes(client, &open_named(&[], 0));
    for _ in 0..11 {
        hub.send(agent, &AgentPath::default());
        hub.wait(1000 * MS);
    }
    assert_eq!(hub.take(client).one::<OpenAck>().status, u8::from(OpenStatus::Rejected));
    assert!(hub.is_connected(agent));
}

#[test]
fn a_reliable_open_ends_however_far_apart_its_two_confirmations_come() {
    let mut hub = Hub::new();
    let (agent, client) = (agent(&mut hub), hub.client(Via::Tcp));
    hub.send(client, &hub.open_request(agent, Open::RELIABLE));
    hub.send(agent, &ACK);
    hub.wait(2000 * MS);
    hub.send(agent, &ReliableUplink { channel: BUS, on: 1, reserved: [0; 2] });
    assert_eq!(hub.take(client).one::<OpenAck>().status, u8::from(OpenStatus::Ok));
}

#[test]
fn ten_thousand_changes_of_filters_cost_the_link_a_few_messages() {
    let mut hub = Hub::new();
    let (agent, client) = (agent(&mut hub), hub.client(Via::Tcp));
    let channel = open(&mut hub, client, agent, &exact(0));
    demands(&mut hub, agent);
    let subscribe = |hub: &mut Hub, id| {
        let mut bytes = Vec::new();
        Subscribe::encode_with(channel, &exact(id), &mut bytes);
        hub.send_bytes(client, &bytes);
    };
    (0..10_000).for_each(|change| subscribe(&mut hub, change % 0x800));
    let sent = demands(&mut hub, agent);
    assert_eq!((sent.len(), sent.last()), (4, Some(&Demand::everything())));
    sent.iter().for_each(|_| hub.send(agent, &ACK));
    hub.wait(1000 * MS);
    let [narrow] = &demands(&mut hub, agent)[..] else { panic!("not one demand") };
    assert_eq!([narrow.interval(9999 % 0x800).is_some(), narrow.interval(0).is_some()], [true, false]);
}

#[test]
fn injections_are_marked_while_a_wider_demand_is_unconfirmed() {
    let mut hub = Hub::new();
    let (agent, client) = (agent(&mut hub), hub.client(Via::Tcp));
    let channel = open(&mut hub, client, agent, &exact(1));
    let is_marked = |hub: &mut Hub| {
        hub.feed(client, Lane::Main, frame("001#", channel).bytes());
        hub.flush();
        hub.take(agent).frames()[0].has_flag(frame_flag::AHEAD_OF_DEMAND)
    };
    assert!(!is_marked(&mut hub));
    let mut bytes = Vec::new();
    Subscribe::encode_with(channel, &[], &mut bytes);
    hub.feed(client, Lane::Main, &bytes);
    assert!(is_marked(&mut hub));
    hub.send(agent, &ACK);
    assert!(!is_marked(&mut hub));
}

#[test]
fn peers_without_the_capability_hear_nothing_of_it() {
    let mut hub = Hub::new();
    let (agent, client) = (hub.agent(Via::Tcp, "a"), hub.client(Via::Tcp));
    hub.send_bytes(client, &open_named(&exact(1), 0));
    hub.wait(1000 * MS);
    let kinds = [hub.take(agent).kinds(), hub.take(client).kinds()].concat();
    assert!(
        kinds.contains(&OpenAck::KIND) && kinds.iter().all(|kind| !(0x80..0x90).contains(kind)),
        "{kinds:02X?}"
    );
}
