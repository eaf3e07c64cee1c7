//! Coming back after something has died, and noticing that it has.

use std::net::TcpStream;
use std::time::{Duration, Instant};

use super::*;
use crate::harness::raw::*;
use crate::harness::*;

/// The promised ten seconds, and some for a busy machine to run the test's own processes.
const NOTICE_LIMIT: Duration = Duration::from_secs(13);

#[test]
fn agents_and_dumps_resume_on_the_same_names_with_their_filters() {
    let mut hub = Hub::start();
    let start_agents = |hub: &Hub| SCHEMES.map(|scheme| hub.agent(scheme, scheme, &["can0=virtual"]));
    let agents = start_agents(&hub);
    // By number, which a restarted hub gives to another bus.
    let dumps = [0, 1, 2, 3].map(|index| {
        hub.client_online(SCHEMES[index], &["dump", "--count", "2", &(index + 1).to_string(), "123"])
    });
    let send_to_all = |hub: &Hub, round: usize| {
        for (index, dump) in dumps.iter().enumerate() {
            dump.await_nth_log("is online", round);
            run(hub.client(
                "unix",
                &["send", &format!("{}/can0", SCHEMES[index]), "456#", &format!("123#0{index}")],
            ))
            .success();
        }
    };

    drop(agents);
    dumps[..3].iter().for_each(|dump| drop(dump.await_log("has disconnected")));
    let _agents = start_agents(&hub);
    send_to_all(&hub, 2);
    dumps.iter().for_each(|dump| drop(dump.await_stdout("123 [1]")));
    hub.restart();
    send_to_all(&hub, 3);
    for (index, dump) in dumps.into_iter().enumerate() {
        assert_eq!(dump.finish().success().matches(&format!(") 123 [1] 0{index}\n")).count(), 2);
    }
}

#[test]
fn a_peer_that_vanishes_is_noticed_by_both_ends_and_a_quiet_one_is_never_dropped() {
    let hub = Hub::start();
    let (mut source, bus) = Raw::connect(&hub, "tcp").hello(AGENT).serving("source");
    let mut quiet = ["tcp", "tls"].map(|scheme| Raw::connect(&hub, scheme).hello(CLIENT));
    let (mut deaf, _) = Raw::connect(&hub, "tcp").hello(CLIENT).opening("source", 0);
    source.send(&frame_message(bus, 1, &[0; 8], 0).repeat(200_000));
    let _healthy = hub.agent("quic", "healthy", &["can0=virtual"]);
    let mut idle = SCHEMES.map(|scheme| hub.open(scheme, "healthy/can0", lossy()));
    let survivors = hub.admin_json(&["status"])["peers"].clone();

    let relays = ["tcp", "tls", "quic"].map(|scheme| Relay::new(&hub, scheme, Weather::default()));
    let agents =
        [0, 1, 2].map(|index| hub.agent_at(&relays[index].url, &format!("far{index}"), &["can0=virtual"]));
    let mut far_clients =
        [0, 2].map(|index| Tap::open(hub.connect_at(&relays[index].url), "healthy/can0", lossy()));
    // A socket that drops every packet is a host that has lost power: one idle, one with frames in flight.
    let sockets = [0, 1].map(|_| TcpStream::connect(hub.address("tcp")).unwrap());
    let _idle = Raw::over(sockets[0].try_clone().unwrap()).hello(AGENT).serving("unplugged");
    let _busy = Raw::over(sockets[1].try_clone().unwrap()).hello(CLIENT).opening("source", 0);
    let drop_everything = [socket2::SockFilter::new(libc::BPF_RET as u16, 0, 0, 0)];
    sockets.iter().for_each(|socket| socket2::SockRef::from(socket).attach_filter(&drop_everything).unwrap());
    source.send(&frame_message(bus, 2, &[], 0));
    relays.iter().for_each(|relay| {
        relay.change(|weather| (weather.hold_to_hub, weather.hold_from_hub) = (true, true))
    });

    let start = Instant::now();
    agents.iter().for_each(|agent| drop(agent.await_log("no connection to")));
    far_clients.iter_mut().for_each(|tap| drop(await_offline(tap)));
    drop((agents, far_clients));
    // The relay's own kernel still answers for the far TCP client, which to the hub is therefore only quiet.
    hub.await_admin(&["status"], |status| status["agents"] == 2 && status["clients"] == 8);
    assert!(start.elapsed() < NOTICE_LIMIT, "{:?}", start.elapsed());

    drop(relays);
    std::thread::sleep(NOTICE_LIMIT.saturating_sub(start.elapsed()));
    hub.await_admin(&["status"], |status| status["peers"] == survivors);
    quiet.iter_mut().for_each(Raw::sync);
    deaf.send(&[0x7F, 0, 0, 0]);
    deaf.skip_to(0x7F);
    for tap in &mut idle {
        await_online(tap);
        assert_eq!(tap.client.next_event(Duration::ZERO), Ok(None));
    }
}

#[test]
fn a_quic_session_survives_nat_rebinding() {
    let hub = Hub::start();
    hub.allow_writing();
    let relay = Relay::new(&hub, "quic", Weather::default());
    let _agent = hub.agent_at(&relay.url, "rig", &["can0=virtual"]);
    // A reliable channel would fail if either connection were made anew.
    let mut tap = Tap::open(hub.connect_at(&relay.url), "rig/can0", reliable());
    for _ in 0..5 {
        relay.change(|weather| weather.cuts += 1);
        tap.client.send_confirmed(tap.channel, &numbered(0..100), PATIENCE).unwrap();
    }
}

#[test]
fn an_agent_whose_link_is_cut_returns_from_its_new_address() {
    let hub = Hub::start();
    let relay = Relay::new(&hub, "tls", Weather::default());
    let agent = hub.agent_at(&relay.url, "rig", &["can0=virtual"]);
    let mut tap = hub.open("unix", "rig/can0", lossy());
    relay.change(|weather| weather.cuts += 1);
    await_offline(&mut tap);
    await_online(&mut tap);
    tap.confirm("123#");
    assert_eq!(agent.stderr().matches("registered with").count(), 2);
}

#[test]
fn urls_are_tried_in_order_for_blocked_udp_and_for_a_standby_hub() {
    let (mut first, standby) = (Hub::start(), Hub::start());
    let blocked = Relay::new(&first, "quic", Weather { loss: 1.0, ..Weather::default() });
    let others = ["--connect", first.url("tls"), "--connect", standby.url("quic"), "can0=sim"];
    let agent = Process::start(first.agent_command(&blocked.url, "rig", &others));
    agent.await_log("if UDP is blocked on the way, use tls://");
    agent.await_log(&format!("registered with {}", first.url("tls")));
    let dump = first.client_online("tls", &["--connect", standby.url("tls"), "dump", "rig/can0"]);
    first.process.kill();
    agent.await_log(&format!("registered with {}", standby.url("quic")));
    dump.await_nth_log("is online", 2);
}
