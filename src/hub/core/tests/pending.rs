use super::fixture::*;
use crate::wire::admin::AclRevoke;
use crate::wire::decode_page;
use crate::wire::pending::{RefusalReason, Rejected, RejectedEntry};

fn locked_hub() -> Hub {
    Hub::with(Settings { require_known_agents: true, require_known_clients: true, ..Hub::SETTINGS })
}

fn pending(hub: &mut Hub) -> Vec<RejectedEntry> {
    let page = |offset: u16| {
        let reply = hub.administer(&Rejected { offset: offset.into(), reserved: [0; 2] });
        decode_page(&reply.0[0]).unwrap().0.to_vec()
    };
    [0, 15].into_iter().flat_map(page).collect()
}

fn knock(hub: &mut Hub, key: &'static str, name: &str) {
    let agent = hub.connect(Via::Tls(key), Role::Agent);
    assert_ne!(hub.register(agent, name), Some(RegisterStatus::Ok));
}

#[test]
fn a_client_needs_a_grant_of_its_own_at_any_level_for_as_long_as_it_stays() {
    let mut hub = locked_hub();
    let everyone = GrantEntry {
        agent: Text::new("*"),
        interface: Text::new("*"),
        fingerprint: Text::new("*"),
        can_read: 1,
        ..GrantEntry::default()
    };
    hub.administer(&AclSet { grant: everyone });
    hub.pin("truck", "pinned");
    hub.grant("named", Access::NONE);
    let clients =
        [Via::Tls("stranger"), Via::Quic("pinned"), Via::Tls("named"), Via::Tcp].map(|via| hub.client(via));
    assert_eq!(clients.map(|client| hub.is_connected(client)), [false, false, true, true]);
    assert_eq!(hub.farewells[&clients[0]].one::<ErrorReport>().code.get(), ErrorCode::RoleRejected as u16);
    hub.administer(&AclRevoke {
        grant: GrantEntry { fingerprint: Text::new(&key("named").to_string()), ..everyone },
    });
    assert!(!hub.is_connected(clients[2]));
}

#[test]
fn a_refused_key_is_listed_once_for_each_role_until_it_is_admitted() {
    let mut hub = locked_hub();
    hub.pin("taken", "owner");
    ["free", "taken"].into_iter().for_each(|name| knock(&mut hub, "k", name));
    hub.client(Via::Tls("k"));
    hub.wait(3000 * MS);
    let summary = |row: RejectedEntry| {
        (row.role, row.reason, row.name.to_string(), row.attempts.get(), row.seconds_since.get())
    };
    let agent = (Role::Agent.into(), RefusalReason::PinnedToAnother.into(), "taken".to_owned(), 2, 3);
    let client = (Role::Client.into(), RefusalReason::NotKnown.into(), String::new(), 1, 3);
    assert_eq!(pending(&mut hub).into_iter().map(summary).collect::<Vec<_>>(), [agent, client.clone()]);
    hub.pin("free", "k");
    assert_eq!(pending(&mut hub).into_iter().map(summary).collect::<Vec<_>>(), [client]);
    hub.grant("k", Access::READ);
    assert!(pending(&mut hub).is_empty());
}

#[test]
fn a_stream_of_new_keys_does_not_push_out_one_that_keeps_trying() {
    let mut hub = locked_hub();
    (0..2).for_each(|_| knock(&mut hub, "real", "truck"));
    (0..100).for_each(|index| knock(&mut hub, index.to_string().leak(), "noise"));
    let rows = pending(&mut hub);
    assert_eq!((rows.len(), rows[0].name.get()), (16, Some("truck")));
    assert_eq!(rows[1].fingerprint.to_string(), key("85").to_string());
}
