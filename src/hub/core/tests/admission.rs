use super::fixture::*;

fn code(hub: &Hub, peer: PeerId) -> u16 {
    hub.farewells[&peer].one::<ErrorReport>().code.get()
}

#[test]
fn on_a_full_hub_a_pinned_or_granted_key_takes_a_strangers_place_an_idle_one_first() {
    let mut hub = Hub::with_places(3);
    hub.pin("truck", "pinned");
    hub.grant("granted", Access::READ);
    hub.grant("banned", Access::NONE);
    let (local, idle, busy) =
        (hub.agent(Via::Tcp, "a"), hub.client(Via::Tls("idle")), hub.client(Via::Tls("busy")));
    hub.open(busy, local, 0);
    for refused in [Via::Tls("another"), Via::Tls("banned"), Via::Tcp] {
        let peer = hub.client(refused);
        assert_eq!(code(&hub, peer), ErrorCode::HubFull as u16);
    }
    let connected = |hub: &Hub| [local, idle, busy].map(|peer| hub.is_connected(peer));
    hub.agent(Via::Quic("pinned"), "truck");
    assert_eq!(connected(&hub), [true, false, true]);
    hub.client(Via::Tls("granted"));
    assert_eq!(connected(&hub), [true, false, false]);
    hub.client(Via::Tls("granted"));
    assert_eq!(connected(&hub), [false; 3]);
    let one_too_many = hub.client(Via::Tls("granted"));
    assert_eq!([idle, one_too_many].map(|peer| code(&hub, peer)), [ErrorCode::HubFull as u16; 2]);
}

#[test]
fn a_key_that_has_lost_its_grant_is_a_stranger_again() {
    let mut hub = Hub::with_places(1);
    ["old", "new"].into_iter().for_each(|name| hub.grant(name, Access::READ));
    let (old, refused) = (hub.client(Via::Tls("old")), hub.client(Via::Tls("new")));
    hub.grant("old", Access::NONE);
    let new = hub.client(Via::Tls("new"));
    assert_eq!([old, refused, new].map(|peer| hub.is_connected(peer)), [false, false, true]);
}

#[test]
fn the_spare_places_are_for_administrators() {
    let mut hub = Hub::with_places(1);
    hub.client(Via::Tcp);
    let client = hub.client(Via::Unix);
    let admins = [(); 5].map(|()| hub.connect(Via::Unix, Role::Admin));
    assert!(!hub.is_connected(client));
    assert_eq!(admins.map(|admin| hub.is_connected(admin)), [true, true, true, true, false]);
}

#[test]
fn a_pinned_key_wins_its_name_from_plain_tcp_and_keeps_it() {
    let mut hub = Hub::new();
    hub.pin("truck", "pinned");
    let squatter = hub.agent(Via::Tcp, "truck");
    let owner = hub.agent(Via::Tls("pinned"), "truck");
    assert_eq!(code(&hub, squatter), ErrorCode::Kicked as u16);
    let rivals = [Via::Tcp, Via::Tls("other")].map(|via| hub.connect(via, Role::Agent));
    let statuses = rivals.map(|rival| hub.register(rival, "truck").unwrap());
    assert_eq!(statuses, [RegisterStatus::Rejected, RegisterStatus::IdentityMismatch]);
    assert!(hub.is_connected(owner));
}

#[test]
fn an_agent_of_ours_that_falls_silent_is_dropped() {
    let mut hub = Hub::new();
    let agent = hub.agent(Via::Tcp, "a");
    hub.wait(7900 * MS);
    assert!(hub.is_connected(agent));
    hub.wait(1200 * MS);
    assert!(!hub.is_connected(agent));
}
