use super::fixture::*;

/// A bus whose agent reads nothing, and a client that may write it.
fn stuck_bus(via: Via) -> (Hub, PeerId, PeerId) {
    let mut hub = Hub::new();
    hub.grant("writer", Access::FULL);
    let (agent, writer) = (hub.agent(Via::Tcp, "a"), hub.client(via));
    hub.block(agent, true);
    (hub, agent, writer)
}

/// Opens a reliable channel, sends a thousand frames and closes it.
fn write_and_close(hub: &mut Hub, writer: PeerId, agent: PeerId) {
    let channel = hub.open(writer, agent, Open::RELIABLE);
    hub.send_bytes(writer, &[burst(channel, 1000), encoded(&Close { channel, reserved: [0; 3] })].concat());
}

fn frames_that_reach(hub: &mut Hub, agent: PeerId) -> usize {
    hub.block(agent, false);
    hub.send(agent, &Window { channel: BUS, reserved: [0; 3], frames: u32::MAX.into() });
    hub.take(agent).frames().len()
}

#[test]
fn frames_of_closed_channels_are_sent_but_count_against_their_writer() {
    let (mut hub, agent, writer) = stuck_bus(Via::Tls("writer"));
    write_and_close(&mut hub, writer, agent);
    assert_eq!(hub.pauses, []);
    write_and_close(&mut hub, writer, agent);
    assert_eq!(hub.pauses, [(writer, Channel(1), true)]);
    assert_eq!(frames_that_reach(&mut hub, agent), 2000);
    assert_eq!(hub.pauses[1..], [(writer, Channel(1), false)]);
}

#[test]
fn on_quic_the_next_channel_of_a_writer_that_is_far_ahead_starts_paused() {
    let (mut hub, agent, writer) = stuck_bus(Via::Quic("writer"));
    let first = hub.open(writer, agent, Open::RELIABLE);
    hub.feed(writer, Lane::Reliable(first), &burst(first, 2000));
    hub.disconnect(writer);
    let again = hub.client(Via::Quic("writer"));
    let second = hub.open(again, agent, Open::RELIABLE);
    assert_eq!(hub.pauses.last(), Some(&(again, second, true)));
}

#[test]
fn frames_of_closed_channels_go_with_the_grant_even_after_their_connection() {
    // Seventy channels use up the origin tokens, so the last ones share a queue.
    for (channels, has_left) in [(3, false), (3, true), (70, true)] {
        let (mut hub, agent, writer) = stuck_bus(Via::Tls("writer"));
        (0..channels).for_each(|_| write_and_close(&mut hub, writer, agent));
        if has_left {
            hub.disconnect(writer);
        }
        hub.grant("writer", Access::READ);
        assert_eq!(frames_that_reach(&mut hub, agent), 0);
        assert_eq!(hub.core.snapshot().counters.dropped.get(LossReason::Denied), channels * 1000);
    }
}

#[test]
fn a_kick_takes_the_peers_queued_frames_and_no_others() {
    let (mut hub, agent, kicked) = stuck_bus(Via::Tcp);
    let other = hub.client(Via::Tcp);
    [kicked, other, kicked].into_iter().for_each(|writer| write_and_close(&mut hub, writer, agent));
    hub.administer(&KickPeer { id: kicked.short().into() });
    assert_eq!(frames_that_reach(&mut hub, agent), 1000);
}

#[test]
fn a_change_of_access_reaches_the_open_channels_of_that_key_alone() {
    let mut hub = Hub::new();
    let agent = hub.agent(Via::Tcp, "a");
    let clients = ["x", "y"].map(|name| hub.client(Via::Tls(name)));
    clients.iter().for_each(|&client| _ = hub.open(client, agent, 0));
    hub.grant("x", Access::NONE);
    hub.send_bytes(agent, &burst(BUS, 1));
    let seen = clients.map(|client| hub.take(client)).map(|mail| (mail.states(), mail.frames().len()));
    assert_eq!(seen, [(vec![Availability::ReadDenied], 0), (vec![], 1)]);
}
