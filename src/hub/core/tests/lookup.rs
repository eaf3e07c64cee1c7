use super::fixture::*;
use crate::can::Filter;
use crate::wire::admin::{InterfaceEntry, Interfaces};
use crate::wire::decode_page;
use crate::wire::lookup::{ListFrom, OpenNamed, Retry};

fn open_named(hub: &mut Hub, client: PeerId, agent: &str, filters: &[Filter]) -> Mail {
    let mut request = Vec::new();
    OpenNamed::encode_with(&format!("{agent}/can0").parse().unwrap(), 0, filters, 0, &mut request);
    hub.send_bytes(client, &request);
    hub.take(client)
}

#[test]
fn a_bus_is_opened_by_name_with_its_filters_in_one_request() {
    let mut hub = Hub::new();
    let (agent, client) = (hub.agent(Via::Tcp, "a"), hub.client(Via::Tcp));
    let mail = open_named(&mut hub, client, "a", &["200".parse().unwrap()]);
    assert_eq!(
        (mail.one::<OpenAck>().interface.get(), mail.states()),
        (hub.bus_of(agent).0, vec![Availability::Online])
    );
    hub.send_bytes(agent, &[frame("100#", BUS).bytes(), frame("200#", BUS).bytes()].concat());
    assert_eq!(hub.take(client).frames().len(), 1);
}

#[test]
fn a_refused_client_is_told_once_when_its_bus_comes_or_its_access_changes() {
    let mut hub = Hub::new();
    hub.grant("k", Access::NONE);
    let client = hub.client(Via::Tls("k"));
    assert_eq!(open_named(&mut hub, client, "a", &[]).one::<OpenAck>().flags, OpenAck::WATCHED);
    ["b", "a"].into_iter().for_each(|name| _ = hub.agent(Via::Tcp, name));
    assert_eq!(hub.take(client).one::<Retry>().agent.get(), Some("a"));
    assert_eq!(
        open_named(&mut hub, client, "a", &[]).one::<OpenAck>().status,
        u8::from(OpenStatus::ReadDenied)
    );
    [Access::READ, Access::FULL].into_iter().for_each(|access| hub.grant("k", access));
    assert_eq!(hub.take(client).kinds(), [Retry::KIND]);
}

#[test]
fn a_client_that_asks_for_ever_more_names_starts_afresh() {
    let mut hub = Hub::new();
    let client = hub.client(Via::Tcp);
    let retries: Vec<Retry> =
        (0..600).flat_map(|name| open_named(&mut hub, client, &name.to_string(), &[]).all()).collect();
    assert_eq!(retries, [Retry::default(); 2]);
}

#[test]
fn every_bus_is_listed_beyond_65536_while_agents_leave() {
    let mut hub = Hub::with_places(5000);
    let interfaces = std::array::from_fn(|index| Text::new(&index.to_string()));
    let mut agents: Vec<PeerId> = (0..4200).map(|_| hub.connect(Via::Tcp, Role::Agent)).collect();
    for &agent in &agents {
        hub.ask(
            agent,
            &Register { agent: Text::new(&agent.to_string()), count: 16, interfaces, ..Register::default() },
        );
    }
    let page = hub.administer(&Interfaces { offset: 4.into(), reserved: [1, 0] });
    assert_eq!(decode_page::<InterfaceEntry>(&page.0[0]).unwrap().0[0].common.id.get(), 65_541);

    let (client, mut ids, mut has_more) = (hub.client(Via::Tcp), Vec::new(), true);
    while has_more {
        let first = ids.last().map_or(0, |last| last + 1).into();
        for page in hub.ask(client, &ListFrom { first, pages: u8::MAX, reserved: [0; 3] }).0 {
            let (rows, more) = decode_page::<ListEntry>(&page).unwrap();
            ids.extend(rows.iter().map(|row| row.id.get()));
            has_more = more;
        }
        hub.disconnect(agents.remove(0));
    }
    assert!(ids.into_iter().eq(1..=67_200u32));
}
