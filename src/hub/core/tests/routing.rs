use super::fixture::*;
use crate::wire::{Route, frame_flag};

#[test]
fn a_frame_reaches_each_reader_whose_filters_pass_it_on_that_readers_channel() {
    let mut hub = Hub::new();
    let (agent, client) = (hub.agent(Via::Tcp, "a"), hub.client(Via::Tcp));
    let (all, some) = (hub.open(client, agent, 0), hub.open(client, agent, 0));
    let mut subscribe = Vec::new();
    Subscribe::encode_with(some, &["200".parse().unwrap()], &mut subscribe);
    hub.send_bytes(client, &subscribe);
    hub.send_bytes(agent, &[frame("100#01", BUS).bytes(), frame("200#02", BUS).bytes()].concat());
    let mut got: Vec<_> =
        hub.take(client).frames().iter().map(|frame| (frame.channel(), frame.word())).collect();
    got.sort();
    assert_eq!(got, [(all, 0x100), (all, 0x200), (some, 0x200)]);
}

#[test]
fn only_the_channel_that_sent_a_frame_has_its_echo_marked_as_its_own() {
    let mut hub = Hub::new();
    let agent = hub.agent(Via::Tcp, "a");
    let clients = [hub.client(Via::Tcp), hub.client(Via::Tcp)];
    let channels = clients.map(|client| hub.open(client, agent, 0));
    hub.send_bytes(clients[0], frame("123#", channels[0]).bytes());
    let origin = hub.take(agent).frames()[0].route().origin();
    hub.send_bytes(agent, frame("123#", BUS).route(Route::new(false, true, origin)).bytes());
    assert_eq!(clients.map(|client| hub.take(client).frames()[0].has_flag(frame_flag::OWN)), [true, false]);
}

#[test]
fn a_channel_outlives_its_agent_and_is_told_of_even_the_shortest_outage() {
    let mut hub = Hub::new();
    let (agent, client) = (hub.agent(Via::Tls("k"), "a"), hub.client(Via::Tcp));
    hub.open(client, agent, 0);
    let successor = hub.agent(Via::Tls("k"), "a");
    hub.send_bytes(successor, &burst(BUS, 1));
    let mail = hub.take(client);
    assert_eq!(
        (mail.states(), mail.frames().len()),
        (vec![Availability::AgentGone, Availability::Online], 1)
    );
}

#[test]
fn a_reliable_reader_does_not_switch_off_ageing_for_a_lossy_one() {
    let mut hub = Hub::new();
    let (agent, lossy, reliable) =
        (hub.agent(Via::Tcp, "a"), hub.client(Via::Tcp), hub.client(Via::Tls("stranger")));
    // The agent's wall clock is the hub's.
    let start = hub.core.cx.clock.hub_time();
    hub.send(agent, &Clock { hub_time: start.into(), wall_time: start.into(), ..Clock::default() });
    hub.open(lossy, agent, 0);
    let channel = hub.open(reliable, agent, Open::RELIABLE);
    hub.wait(3000 * MS);
    let stamped = |millis: u64| frame("123#", BUS).timestamp(start + millis * 1000).bytes().to_vec();
    hub.send_bytes(agent, &[0, 1000, 2400, 2600, 3000].map(stamped).concat());
    let (lossy_mail, reliable_mail) = (hub.take(lossy), hub.take(reliable));
    assert_eq!((lossy_mail.frames().len(), lossy_mail.lost(LossReason::Stale)), (2, 3));
    assert_eq!(reliable_mail.frames().len(), 5);

    // What waited in the agent still comes after the reliable reader has gone.
    hub.send(reliable, &Close { channel, reserved: [0; 3] });
    hub.wait(2000 * MS);
    hub.send_bytes(agent, &stamped(3100));
    let mail = hub.take(lossy);
    assert_eq!((mail.frames().len(), mail.lost(LossReason::Stale)), (0, 1));
}

#[test]
fn a_loss_is_told_once_even_if_it_expels_a_reader_with_two_channels() {
    let mut hub = Hub::new();
    let agent = hub.agent(Via::Tcp, "a");
    let (foreign, ours) =
        (hub.connect_with(Via::Tcp, Role::Client, capability::RELIABLE), hub.client(Via::Tcp));
    hub.open(foreign, agent, 0);
    hub.open(foreign, agent, Open::RELIABLE);
    hub.open(ours, agent, 0);
    let (reason, flags) = (LossReason::BusOverrun as u8, LossReport::RELIABLE);
    hub.send(agent, &LossReport { channel: BUS, reason, flags, origin: 0, frames: 10.into() });
    hub.wait(200 * MS);
    assert_eq!(hub.take(ours).lost(LossReason::BusOverrun), 10);
    assert_eq!(hub.farewells[&foreign].one::<ErrorReport>().code.get(), ErrorCode::ReliableFailed as u16);
}

#[test]
fn a_loss_fails_no_reliable_channel_that_was_opened_after_it() {
    let mut hub = Hub::new();
    let (agent, early, late) = (hub.agent(Via::Tcp, "a"), hub.client(Via::Tcp), hub.client(Via::Tcp));
    hub.open(early, agent, Open::RELIABLE);
    let (reason, flags) = (LossReason::BusOverrun as u8, LossReport::RELIABLE);
    hub.feed(
        agent,
        Lane::Main,
        &encoded(&LossReport { channel: BUS, reason, flags, origin: 0, frames: 1.into() }),
    );
    hub.send(late, &hub.open_request(agent, Open::RELIABLE));
    let is_broken = |client| hub.take(client).one::<ChannelState>().flags & ChannelState::BROKEN != 0;
    assert_eq!([early, late].map(is_broken), [true, false]);
}
