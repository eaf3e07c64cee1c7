use super::fixture::*;
use crate::wire::admin::{Pins, PlainReply, ReplyStatus};
use crate::wire::{Entry, admin, decode_page};

const CONFIRMED: ReliableUplink = ReliableUplink { channel: BUS, on: 1, reserved: [0; 2] };

#[test]
fn reliable_opens_wait_for_their_agents_side_by_side_and_are_answered_in_order() {
    let mut hub = Hub::new();
    let (agents, client) = (["a", "b"].map(|name| hub.agent(Via::Tcp, name)), hub.client(Via::Tcp));
    agents.iter().for_each(|&agent| hub.send(client, &hub.open_request(agent, Open::RELIABLE)));
    hub.send(client, &List::default());
    assert_eq!(agents.map(|agent| hub.take(agent).one::<ReliableUplink>()), [CONFIRMED; 2]);
    hub.send(agents[1], &CONFIRMED);
    assert_eq!(hub.ask(client, &Ping {}).kinds(), [Ping::KIND]);
    hub.send(agents[0], &CONFIRMED);
    let mail = hub.take(client);
    let opened: Vec<_> = mail.all::<OpenAck>().iter().map(|ack| InterfaceId(ack.interface.get())).collect();
    assert_eq!(opened, agents.map(|agent| hub.bus_of(agent)));
    assert_eq!(mail.kinds().last(), Some(&ListEntry::REPLY_KIND));
}

#[test]
fn a_waiting_open_is_refused_when_its_agent_leaves_or_never_confirms() {
    for leaves in [true, false] {
        let mut hub = Hub::new();
        let (agent, client) = (hub.agent(Via::Tcp, "a"), hub.client(Via::Tcp));
        hub.send(client, &hub.open_request(agent, Open::RELIABLE));
        if leaves {
            hub.disconnect(agent);
        }
        for _ in 0..if leaves { 0 } else { 11 } {
            hub.wait(1000 * MS);
            hub.send(agent, &Ping {});
        }
        assert_eq!(
            OpenStatus::from_code(hub.take(client).one::<OpenAck>().status),
            Some(OpenStatus::Rejected)
        );
    }
}

#[test]
fn interface_changes_run_side_by_side_and_are_answered_in_order() {
    let mut hub = Hub::new();
    let (agents, admin) =
        (["a", "b"].map(|name| hub.agent(Via::Tcp, name)), hub.connect(Via::Unix, Role::Admin));
    let interface = Text::new("can0");
    for agent in ["a", "b", "absent"].map(Text::new) {
        hub.send(admin, &admin::Configure { agent, interface, ..admin::Configure::default() });
    }
    agents.iter().for_each(|&agent| assert_eq!(hub.take(agent).kinds(), [Ifconfig::KIND]));
    hub.send(agents[1], &IfconfigReply { interface, ..IfconfigReply::default() });
    assert!(hub.take(admin).0.is_empty());
    hub.wait(5000 * MS);
    let statuses: Vec<u8> =
        hub.take(admin).0.iter().map(|reply| PlainReply::decode(reply).unwrap()).collect();
    assert_eq!(
        statuses,
        [ReplyStatus::AgentUnreachable, ReplyStatus::Ok, ReplyStatus::Refused].map(u8::from)
    );
}

#[test]
fn a_question_that_follows_a_change_sees_it() {
    let mut hub = Hub::new();
    let admin = hub.connect(Via::Unix, Role::Admin);
    let pin =
        PinEntry { agent: Text::new("a"), fingerprint: Text::new(&key("k").to_string()), padding: [0; 3] };
    hub.send_bytes(admin, &[encoded(&PinAdd { pin }), encoded(&Pins::default())].concat().repeat(2));
    let mail = hub.take(admin);
    assert_eq!(mail.kinds(), [PinAdd::KIND + 1, PinEntry::REPLY_KIND].repeat(2));
    assert_eq!(decode_page(&mail.0[1]), Ok((&[pin][..], false)));
}

#[test]
fn requests_behind_an_unanswered_one_are_bounded() {
    let mut hub = Hub::new();
    let (agent, client) = (hub.agent(Via::Tcp, "a"), hub.client(Via::Tcp));
    hub.send_bytes(client, &encoded(&hub.open_request(agent, Open::RELIABLE)).repeat(10_000));
    assert_eq!(hub.farewells[&client].one::<ErrorReport>().code.get(), ErrorCode::Kicked as u16);
    assert_eq!(hub.take(agent).kinds(), [ReliableUplink::KIND]);
}
