//! Relaying fetches.

use super::fixture::*;
use crate::wire::fetch::*;

const FIRST: FetchNumber = FetchNumber::new(1);
const CAPABILITIES: u32 = capability::EXTENDED | capability::FETCH;

fn client(hub: &mut Hub, key: &'static str) -> PeerId {
    let client = hub.connect_with(Via::Tls(key), Role::Client, CAPABILITIES);
    hub.take(client);
    client
}

fn agent(hub: &mut Hub) -> PeerId {
    let agent = hub.connect_with(Via::Tcp, Role::Agent, CAPABILITIES);
    hub.register(agent, "truck");
    agent
}

fn request(number: u32, agent: &str) -> Vec<u8> {
    let (fetch, mut bytes) = (FetchNumber::new(number), Vec::new());
    Fetch { fetch, id: 0.into(), agent: Text::new(agent), interface: Text::new("can0") }
        .encode_with(b"query", &mut bytes);
    bytes
}

/// So many bytes of the first fetch's answer.
fn answer(bytes: &[u8]) -> Vec<u8> {
    let mut messages = Vec::new();
    bytes.chunks(4000).for_each(|chunk| FetchData { fetch: FIRST }.encode_with(chunk, &mut messages));
    messages
}

/// A hub with an agent that has been asked for a client's fetch number 7.
fn fetching() -> (Hub, PeerId, PeerId) {
    let mut hub = Hub::new();
    let (agent, client) = (agent(&mut hub), client(&mut hub, "reader"));
    hub.send_bytes(client, &request(7, "truck"));
    let asked = hub.take(agent);
    assert_eq!(
        AgentFetch::decode_with(&asked.0[0]),
        Ok((AgentFetch { fetch: FIRST, interface: Text::new("can0") }, &b"query"[..]))
    );
    (hub, agent, client)
}

/// Confirms all that comes for two seconds. Gives the bytes, and the status of any end.
fn drain(hub: &mut Hub, client: PeerId) -> (Vec<u8>, Option<FetchStatus>) {
    let (mut bytes, mut end) = (Vec::new(), None);
    for _ in 0..1000 {
        let mail = hub.take(client);
        for message in mail.0.iter().filter(|message| message[0] == FetchData::KIND) {
            assert_eq!(end, None);
            bytes.extend(FetchData::decode_with(message).unwrap().1);
            hub.send(client, &FetchReceipt { messages: 1.into() });
        }
        end = end.or(mail.all::<FetchEnd>().pop().and_then(|end| FetchStatus::from_code(end.status)));
        hub.wait(2 * MS);
    }
    (bytes, end)
}

#[test]
fn an_answer_is_relayed_whole_and_only_the_clients_credit_lets_it_go_on() {
    let (mut hub, agent, client) = fetching();
    let bytes: Vec<u8> = (0..CREDIT_BYTES).map(|index| (index % 251) as u8).collect();
    hub.send_bytes(agent, &answer(&bytes));
    assert_eq!(hub.take(agent).one::<FetchReceipt>().messages.get(), 17);
    assert_eq!(drain(&mut hub, client), (bytes, None));
    assert!(hub.take(agent).all::<FetchCredit>().is_empty());
    for _ in 0..10_000 {
        hub.send(client, &FetchCredit { fetch: FetchNumber::new(7), bytes: 64.into() });
    }
    let credits: Vec<u32> =
        hub.take(agent).all::<FetchCredit>().iter().map(|credit| credit.bytes.get()).collect();
    assert_eq!(credits, [CREDIT_BYTES as u32 / 4; 4]);
    hub.send_bytes(agent, &answer(&[0; CREDIT_BYTES + 1]));
    assert!(!hub.is_connected(agent) && hub.is_connected(client));
}

#[test]
fn history_waits_behind_live_frames_and_reaches_no_channel() {
    let (mut hub, agent, client) = fetching();
    hub.open(client, agent, 0);
    hub.block(client, true);
    hub.send_bytes(agent, &burst(BUS, 1));
    hub.send_bytes(agent, &answer(&burst(BUS, 5)));
    hub.send_bytes(agent, &burst(BUS, 1));
    hub.block(client, false);
    assert_eq!(hub.take(client).kinds(), [FrameView::KIND, FrameView::KIND, FetchData::KIND]);
}

#[test]
fn what_an_agent_sent_before_it_went_is_delivered_first() {
    let (mut hub, agent, client) = fetching();
    hub.send_bytes(agent, &answer(&[5; 9000]));
    hub.disconnect(agent);
    assert_eq!(drain(&mut hub, client), (vec![5; 9000], Some(FetchStatus::AgentGone)));
}

#[test]
fn a_revoked_grant_ends_a_fetch_with_all_that_is_queued() {
    let (mut hub, agent, client) = fetching();
    hub.send_bytes(agent, &answer(&[5; 9000]));
    hub.take(client);
    hub.grant("reader", Access::NONE);
    assert_eq!(hub.take(agent).one::<FetchEnd>(), FetchEnd::new(FIRST, FetchStatus::Closed));
    hub.send_bytes(agent, &answer(&[5; 9000]));
    assert_eq!(drain(&mut hub, client), (Vec::new(), Some(FetchStatus::ReadDenied)));
}

#[test]
fn a_client_that_goes_stops_its_agent() {
    let (mut hub, agent, client) = fetching();
    hub.disconnect(client);
    assert_eq!(hub.take(agent).one::<FetchEnd>(), FetchEnd::new(FIRST, FetchStatus::Closed));
}

#[test]
fn refusals_name_their_cause() {
    let (mut hub, _, reader) = fetching();
    hub.agent(Via::Tcp, "old");
    hub.grant("stranger", Access::NONE);
    let [stranger, second, third] = ["stranger", "second", "third"].map(|key| client(&mut hub, key));
    let mut refusals = |client, agent, numbers: std::ops::Range<u32>| {
        numbers.for_each(|number| hub.send_bytes(client, &request(number, agent)));
        hub.take(client)
            .all::<FetchEnd>()
            .iter()
            .filter_map(|end| FetchStatus::from_code(end.status))
            .collect::<Vec<_>>()
    };
    assert_eq!(refusals(reader, "nobody", 0..1), [FetchStatus::NoSuchBus]);
    assert_eq!(refusals(reader, "old", 1..2), [FetchStatus::Unsupported]);
    assert_eq!(refusals(stranger, "truck", 0..1), [FetchStatus::ReadDenied]);
    assert_eq!(refusals(reader, "truck", 8..24), [FetchStatus::TooMany]);
    assert_eq!(refusals(second, "truck", 0..16), []);
    assert_eq!(refusals(third, "truck", 0..1), [FetchStatus::TooMany]);
}

#[test]
fn asking_and_cancelling_without_end_costs_the_agents_link_little() {
    let (mut hub, agent, client) = fetching();
    for number in 8..10_008 {
        hub.send_bytes(client, &request(number, "truck"));
        hub.send(client, &FetchEnd::new(FetchNumber::new(number), FetchStatus::Closed));
        hub.wait(MS / 10);
    }
    assert!(hub.take(agent).0.len() <= 2 * 20);
}
