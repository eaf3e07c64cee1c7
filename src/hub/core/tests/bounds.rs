//! What one peer can make the hub do, and keep.

use super::fixture::*;
use crate::net::outbox::LOSSY_BUDGET_BYTES;
use crate::wire::MAX_CHANNELS;

fn reader_with_every_channel(hub: &mut Hub, agent: PeerId) -> PeerId {
    let client = hub.client(Via::Tls("stranger"));
    (0..MAX_CHANNELS).for_each(|_| _ = hub.open(client, agent, 0));
    client
}

fn flaps(count: usize) -> Vec<u8> {
    [Availability::BusDown, Availability::Online]
        .map(|state| encoded(&bus_state(state)))
        .concat()
        .repeat(count)
}

#[test]
fn a_flood_of_reports_is_told_to_each_channel_once_a_flush() {
    let mut hub = Hub::new();
    let agent = hub.agent(Via::Tls("stranger"), "a");
    let client = reader_with_every_channel(&mut hub, agent);
    let loss = LossReport {
        channel: BUS,
        reason: LossReason::BusOverrun as u8,
        frames: 1.into(),
        ..LossReport::default()
    };
    let paces = (1..=100)
        .flat_map(|rate| encoded(&InterfaceStatus::new([Pace { rate: rate.into(), ..Pace::default() }; 16])));
    hub.feed(agent, Lane::Main, &[flaps(2000), encoded(&loss).repeat(2000), paces.collect()].concat());
    assert!(hub.core.cx.peers.get_mut(client).unwrap().outbox.is_empty());
    hub.flush();
    let mail = hub.take(client);
    assert_eq!(mail.states(), [Availability::BusDown, Availability::Online].repeat(MAX_CHANNELS));
    assert_eq!(mail.all::<InterfaceStatus>().len(), MAX_CHANNELS);
    assert_eq!(mail.lost(LossReason::BusOverrun), 2000 * MAX_CHANNELS as u64);
}

#[test]
fn a_bus_that_keeps_changing_does_not_get_a_slow_reader_expelled() {
    let mut hub = Hub::new();
    let agent = hub.agent(Via::Tcp, "a");
    let client = reader_with_every_channel(&mut hub, agent);
    hub.block(client, true);
    (0..1000).for_each(|_| hub.send_bytes(agent, &flaps(1)));
    hub.block(client, false);
    let states = hub.take(client).states();
    assert!(states.len() < 1000 && states.ends_with(&[Availability::BusDown, Availability::Online]));
}

#[test]
fn reliable_channels_that_come_and_go_cost_the_agent_two_messages() {
    let mut hub = Hub::new();
    let (agent, client) = (hub.agent(Via::Quic("k"), "a"), hub.client(Via::Tcp));
    for _ in 0..1000 {
        let channel = hub.open(client, agent, Open::RELIABLE);
        hub.send(client, &Close { channel, reserved: [0; 3] });
    }
    hub.wait(200 * MS);
    let asked: Vec<u8> = hub.take(agent).all::<ReliableUplink>().iter().map(|request| request.on).collect();
    assert_eq!(asked, [1, 0]);
    assert_eq!((hub.sink(agent).opened.len(), hub.sink(agent).finished.len()), (1, 1));
}

#[test]
fn an_expelled_peer_leaves_only_its_last_words_behind() {
    let mut hub = Hub::new();
    hub.agent(Via::Tcp, "a");
    let client = hub.client(Via::Tcp);
    hub.block(client, true);
    hub.send_bytes(client, &encoded(&List::default()).repeat(10_000));
    let farewell = &hub.farewells[&client];
    assert_eq!(farewell.one::<ErrorReport>().code.get(), ErrorCode::Kicked as u16);
    assert!(farewell.0.concat().len() < 5000);
}

#[test]
fn a_slow_reader_holds_its_budget_through_a_burst_and_gives_the_memory_back() {
    let mut hub = Hub::new();
    let agent = hub.connect_with(Via::Tcp, Role::Agent, 0);
    hub.register(agent, "a");
    let client = reader_with_every_channel(&mut hub, agent);
    hub.block(client, true);
    let allocated = |hub: &Hub| hub.core.cx.peers.get(client).unwrap().outbox.allocated_bytes();
    for _ in 0..20 {
        hub.feed(agent, Lane::Main, &burst(BUS, 1000));
        assert!(allocated(&hub) < 2 * LOSSY_BUDGET_BYTES, "{}", allocated(&hub));
    }
    for _ in 0..21 {
        hub.wait(1000 * MS);
        hub.block(client, false);
        hub.send_bytes(agent, &burst(BUS, 1));
    }
    assert!(allocated(&hub) <= MAX_CHANNELS * 4096, "{}", allocated(&hub));
    let mail = hub.take(client);
    let accounted =
        mail.frames().len() as u64 + mail.lost(LossReason::HubBacklog) + mail.lost(LossReason::Stale);
    assert_eq!(accounted, 20_021 * MAX_CHANNELS as u64);
}

#[test]
fn a_reliable_reader_is_expelled_within_the_burst_that_takes_it_past_its_bound() {
    let mut hub = Hub::new();
    let (agent, client) = (hub.agent(Via::Tcp, "a"), hub.client(Via::Tcp));
    (0..32).for_each(|_| _ = hub.open(client, agent, Open::RELIABLE));
    (0..20).for_each(|_| hub.feed(agent, Lane::Main, &burst(BUS, 1000)));
    assert!(!hub.is_connected(client));
    assert_eq!(hub.core.snapshot().counters.offered, 150_000);
}

/// Taking a channel out of a bus moves one other at most, so its cost does not grow with the bus.
#[test]
fn a_leaving_client_disturbs_no_more_channels_than_it_had() {
    let mut hub = Hub::new();
    let agent = hub.agent(Via::Tcp, "a");
    let clients = [(); 8].map(|()| reader_with_every_channel(&mut hub, agent));
    let order = |hub: &Hub| {
        let readers = hub.core.buses.get(hub.bus_of(agent)).unwrap().readers();
        readers.iter().map(|reader| reader.id.channel).collect::<Vec<_>>()
    };
    let before = order(&hub);
    hub.disconnect(clients[0]);
    assert_eq!(order(&hub).iter().zip(&before).filter(|(now, before)| now != before).count(), MAX_CHANNELS);
}
