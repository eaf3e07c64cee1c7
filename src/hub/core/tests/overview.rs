use super::fixture::*;
use crate::wire::decode_page;
use crate::wire::overview::{Overview, OverviewEntry};

fn rows(hub: &mut Hub, client: PeerId, first: u32) -> Vec<OverviewEntry> {
    let pages = hub.ask(client, &Overview { first: first.into(), pages: u8::MAX, reserved: [0; 3] }).0;
    pages.iter().flat_map(|page| decode_page::<OverviewEntry>(page).unwrap().0.to_vec()).collect()
}

#[test]
fn a_bus_that_may_not_be_read_shows_only_its_name() {
    let mut hub = Hub::new();
    hub.grant("k", Access::NONE);
    let (agent, barred, free) =
        (hub.agent(Via::Tcp, "a"), hub.client(Via::Tls("k")), hub.client(Via::Tls("l")));
    hub.send_bytes(agent, &burst(BUS, 3));
    let [full] = rows(&mut hub, free, 0)[..] else { panic!("there is one bus") };
    assert_eq!((full.flags & OverviewEntry::READABLE, full.frames.get(), full.transport), (1, 3, 2));
    let OverviewEntry { id, agent, interface, .. } = full;
    assert_eq!(
        rows(&mut hub, barred, 0),
        [OverviewEntry { id, agent, interface, ..OverviewEntry::default() }]
    );
}

#[test]
fn one_request_has_a_bounded_answer_and_the_next_goes_on_from_there() {
    let mut hub = Hub::with_places(400);
    (0..300).for_each(|number| _ = hub.agent(Via::Tcp, &number.to_string()));
    let client = hub.client(Via::Tcp);
    let mut ids = |first| rows(&mut hub, client, first).into_iter().map(|row| row.id.get());
    assert!(ids(0).eq(1..=208) && ids(209).eq(209..=300) && ids(301).next().is_none());
}
