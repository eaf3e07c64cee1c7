//! Interface settings and health.

use super::fixture::*;
use crate::can::interface::{InterfaceInfo, InterfaceSettings};
use crate::wire::settings::*;

const OURS: u32 = capability::RELIABLE | capability::EXTENDED | capability::HEALTH;
const RELEASE: u32 = capability::RELIABLE | capability::EXTENDED;
const UPSTREAM: u32 = capability::RELIABLE;

fn agent_with(hub: &mut Hub, capabilities: u32) -> PeerId {
    let agent = hub.connect_with(Via::Tcp, Role::Agent, capabilities);
    hub.register(agent, "rig");
    agent
}

/// No words make a query.
fn configure(words: &str) -> ConfigureBus {
    ConfigureBus::new(&"rig/can0".parse().unwrap(), words.parse().ok().as_ref())
}

fn statuses(mail: &Mail) -> Vec<ConfigureStatus> {
    mail.all::<ConfigureReply>()
        .iter()
        .map(|reply| ConfigureStatus::from_code(reply.status).unwrap())
        .collect()
}

fn long_reply(request: &LongIfconfig, status: IfconfigStatus) -> LongIfconfigReply {
    let LongIfconfig { request, settings, .. } = *request;
    LongIfconfigReply { request, status: status.into(), reserved: [0; 3], settings, detail: Text::new("why") }
}

fn report(settings: InterfaceSettings) -> BusInfo {
    BusInfo { channel: BUS, reserved: [0; 3], info: (&InterfaceInfo::from(settings)).into() }
}

#[test]
fn configuring_and_asking_need_rwa() {
    let mut hub = Hub::new();
    let (agent, client) = (agent_with(&mut hub, OURS), hub.client(Via::Tls("k")));
    hub.grant("k", Access::new(true, true, false));
    for words in ["down", ""] {
        assert_eq!(statuses(&hub.ask(client, &configure(words))), [ConfigureStatus::NotAllowed]);
    }
    assert!(hub.take(agent).0.is_empty());
    hub.grant("k", Access::FULL);
    hub.send(client, &configure("down"));
    assert_eq!(hub.take(agent).one::<LongIfconfig>().settings, configure("down").settings);
}

#[test]
fn answers_keep_the_order_of_the_questions_and_come_within_five_seconds() {
    let mut hub = Hub::new();
    let (agent, client) = (agent_with(&mut hub, OURS), hub.client(Via::Tcp));
    ["up", "down", "fd off", ""].iter().for_each(|words| hub.send(client, &configure(words)));
    let asked = hub.take(agent).all::<LongIfconfig>();
    hub.send(agent, &long_reply(&asked[1], IfconfigStatus::Failed));
    hub.send(agent, &long_reply(&asked[0], IfconfigStatus::Ok));
    let mail = hub.take(client);
    assert_eq!(statuses(&mail), [ConfigureStatus::Ok, ConfigureStatus::Failed]);
    assert_eq!(mail.all::<ConfigureReply>()[1].detail.get(), Some("why"));
    hub.wait(4500 * MS);
    hub.send(agent, &long_reply(&asked[2], IfconfigStatus::Ok));
    hub.send(client, &configure("up"));
    hub.disconnect(agent);
    assert_eq!(statuses(&hub.take(client)), [ConfigureStatus::AgentUnreachable; 3]);
}

#[test]
fn an_older_agent_gets_what_its_layout_can_say() {
    for capabilities in [RELEASE, UPSTREAM] {
        let mut hub = Hub::new();
        let (agent, client) = (agent_with(&mut hub, capabilities), hub.client(Via::Tcp));
        ["bitrate 250k", "one-shot on", ""].iter().for_each(|words| hub.send(client, &configure(words)));
        if capabilities == UPSTREAM {
            // It reads the probe in its own layout.
            let Ifconfig { interface, .. } = hub.take(agent).one();
            assert_eq!(interface.get(), Some(""));
            hub.send(agent, &IfconfigReply { interface, status: 1, reserved: [0; 3] });
        }
        let mail = hub.take(agent);
        let Ifconfig { interface, bitrate, .. } = mail.one();
        assert_eq!((mail.0[0].len(), bitrate.get()), (28, 250_000));
        hub.send(agent, &IfconfigReply { interface, status: 0, reserved: [0; 3] });
        let expected = [ConfigureStatus::Ok, ConfigureStatus::Failed, ConfigureStatus::Failed];
        assert_eq!(statuses(&hub.take(client)), expected);
    }
}

#[test]
fn a_request_that_waits_for_the_probe_goes_with_its_grant_its_owner_or_its_time() {
    let mut hub = Hub::new();
    let agent = agent_with(&mut hub, UPSTREAM);
    let [late, revoked, gone, patient] =
        [Via::Tcp, Via::Tls("k"), Via::Tcp, Via::Tcp].map(|via| hub.client(via));
    hub.grant("k", Access::FULL);
    hub.send(late, &configure("down"));
    hub.wait(4500 * MS);
    [revoked, gone].into_iter().for_each(|client| hub.send(client, &configure("down")));
    hub.send(patient, &configure("up"));
    hub.grant("k", Access::new(true, true, false));
    hub.disconnect(gone);
    let probe = hub.take(agent).one();
    let sent: LongIfconfig = hub.ask(agent, &long_reply(&probe, IfconfigStatus::Ok)).one();
    assert_eq!(sent.settings, configure("up").settings);
    assert_eq!(statuses(&hub.take(revoked)), [ConfigureStatus::NotAllowed]);
}

#[test]
fn a_flood_of_requests_reaches_the_agent_as_a_few() {
    let mut hub = Hub::new();
    let (agent, client) = (agent_with(&mut hub, OURS), hub.client(Via::Tcp));
    hub.send_bytes(client, &encoded(&configure("")).repeat(10_000));
    assert_eq!(hub.take(agent).0.len(), 16);
}

#[test]
fn another_programs_fd_report_counts_until_a_change_says_otherwise() {
    let mut hub = Hub::new();
    let (agent, client) = (hub.connect_with(Via::Tcp, Role::Agent, UPSTREAM), hub.client(Via::Tcp));
    let mut request = Register { agent: Text::new("rig"), count: 1, ..Register::default() };
    request.interfaces[0] = Text::new("can0");
    request.report_fd([false]);
    hub.ask(agent, &request);
    let channel = hub.open(client, agent, 0);
    let mode = |hub: &mut Hub| hub.administer(&crate::wire::admin::Interfaces::default()).0[0][8 + 5];
    hub.send_bytes(client, frame("123##0", channel).bytes());
    assert_eq!((hub.take(client).lost(LossReason::NotFd), mode(&mut hub)), (1, 1));

    hub.send(client, &configure("fd on"));
    let asked = hub.take(agent).one();
    hub.send(agent, &long_reply(&asked, IfconfigStatus::Ok));
    hub.send_bytes(client, frame("123##0", channel).bytes());
    assert_eq!((hub.take(agent).frames().len(), mode(&mut hub)), (1, 2));
}

#[test]
fn whoever_may_read_is_shown_the_last_report_and_the_agent_is_not_asked() {
    let mut hub = Hub::new();
    let (agent, client) = (agent_with(&mut hub, OURS), hub.connect_with(Via::Tls("k"), Role::Client, OURS));
    let show = |hub: &mut Hub| hub.ask(client, &Show::new(&"rig/can0".parse().unwrap())).one::<ShowReply>();
    assert_eq!(show(&mut hub).status, u8::from(ShowStatus::NotReported));
    let report = report("up bitrate 250k".parse().unwrap());
    hub.send(agent, &report);
    assert_eq!(show(&mut hub).info, report.info);
    hub.grant("k", Access::NONE);
    assert_eq!(show(&mut hub), ShowReply { status: ShowStatus::ReadDenied.into(), ..ShowReply::default() });
    assert!(hub.take(agent).0.is_empty());
}

#[test]
fn listen_only_is_told_to_clients_that_understand_and_stops_the_frames_of_all() {
    let mut hub = Hub::new();
    let agent = agent_with(&mut hub, OURS);
    let clients = [OURS, RELEASE].map(|capabilities| hub.connect_with(Via::Tcp, Role::Client, capabilities));
    let channels = clients.map(|client| hub.open(client, agent, 0));
    hub.send(agent, &report("listen-only on".parse().unwrap()));
    let is_told = |mail: Mail| {
        mail.all::<ChannelState>().iter().any(|state| state.flags & ChannelState::LISTEN_ONLY != 0)
    };
    assert_eq!(clients.map(|client| is_told(hub.take(client))), [true, false]);
    hub.send_bytes(clients[1], frame("123#", channels[1]).bytes());
    assert_eq!((hub.take(clients[1]).lost(LossReason::Invalid), hub.take(agent).frames().len()), (1, 0));
}

#[test]
fn fd_frames_are_paced_by_the_data_bitrate_if_the_agent_tells_it() {
    for (capabilities, expected) in [(OURS, 2610..2900), (RELEASE, 700..730)] {
        let mut hub = Hub::new();
        let (agent, client) = (agent_with(&mut hub, capabilities), hub.client(Via::Tcp));
        let channel = hub.open(client, agent, 0);
        hub.send(agent, &report("bitrate 500k fd on dbitrate 2M".parse().unwrap()));
        hub.send(
            agent,
            &InterfaceStatus::new([Pace { channel: BUS, rate: 500_000.into(), ..Pace::default() }]),
        );
        let burst = frame(&format!("123##1{}", "A5".repeat(64)), channel).bytes().repeat(40);
        for _ in 0..100 {
            hub.send_bytes(client, &burst);
            hub.wait(10 * MS);
        }
        let carried = hub.take(agent).frames().len();
        assert!(expected.contains(&carried), "{carried}");
    }
}
