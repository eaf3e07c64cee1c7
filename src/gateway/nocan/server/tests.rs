use proptest::collection::vec;
use proptest::prelude::*;

use super::*;
use crate::gateway::nocan::manager::{self, AddressBook};
use crate::gateway::nocan::network::{Channel, ChannelId};
use crate::gateway::nocan::testbed::{SETTINGS, Testbed};

const LOGIN: &str = "020870617373776f7264";
const PUBLISH_ON: &str = "091001ffff096e6f6465312f6c6564026f6e";

/// Sends `request` on a new connection, and checks the answer and whether the server then hangs up.
#[track_caller]
fn check(bed: &mut Testbed, request: &str, answer: &str, closes: bool) {
    let client = bed.server.connect(bed.now).unwrap();
    let got = hex::encode(bed.exchange(client, &hex::decode(request).unwrap()));
    assert_eq!((got.as_str(), bed.is_closed(client)), (answer, closes), "{request}");
}

#[track_caller]
fn check_after_login(bed: &mut Testbed, request: &str, answer: &str, closes: bool) {
    check(bed, &format!("{LOGIN}{request}"), &format!("040100{answer}"), closes);
}

fn led(status: ChannelStatus, value: &[u8]) -> Event {
    Event::Channel(status, Channel { id: ChannelId(1), name: "node1/led".to_owned(), value: value.to_vec() })
}

#[test]
fn only_the_token_opens_the_door() {
    let mut bed = Testbed::new(0);
    check(&mut bed, &format!("020178{LOGIN}0e00"), "0401020401000f00", false);
    check(&mut bed, &format!("0200020470617373020178{LOGIN}"), "040102040102040102", true);
    check(&mut bed, "01000e00", "0504454d0100040102", true);
    check(&mut bed, "02820401", "040101", true);
    assert_eq!((bed.server.counters.wrong_tokens, bed.server.counters.protocol_errors), (4, 2));
}

#[test]
fn the_later_dialect_and_a_long_value_are_named_in_the_log() {
    let long_publish = format!("{LOGIN}094701ffff017841{}", "55".repeat(65));
    for (request, answer, words) in
        [("016e6f63616e63", "", "encrypted dialect"), (&long_publish, "040100040101", "at most 64 bytes")]
    {
        let Testbed { mut server, now, .. } = Testbed::new(0);
        let client = server.connect(now).unwrap();
        server.client_state(client).unwrap().receive(&hex::decode(request).unwrap());
        server.turn(now);
        assert!(
            matches!(server.poll_report(), Some(Report::ClientError(_, reason)) if reason.contains(words))
        );
        let state = server.client_state(client).unwrap();
        assert_eq!(hex::encode(state.output().drain(..).collect::<Vec<u8>>()), answer);
        assert!(state.is_finished());
    }
}

#[test]
fn requests_get_the_answers_of_the_original_server() {
    let mut bed = Testbed::new(1);
    bed.carried.clear();
    for (request, answer, closes) in [
        ("0c0109", "0d12090000000000000000000000000000000000", false),
        ("0c0101", "0d1201020102030405060708000000003b9aca00", false),
        ("0803000000", "09090100000474656d7000", false),
        ("080700010474656d70", "09090100000474656d7000", false),
        ("0807ffff046e6f7065", "090903ffff046e6f706500", false),
        ("090a01ffff046e6f70650178", "040103", true),
        ("140109", "040103", false),
        ("140180", "040103", false),
        ("11060901ffffffff", "130609ff00000000", true),
        ("100f01000000000000001fff0000000155", "130601ff00000000", true),
        ("1006010000000000", "130601ff00000000", true),
        ("1500", "", false),
        ("1600", "171a43414e485542202043414e300000000000000000000000000000", false),
        ("0301061500", "040100060b4000000000000000000000", false),
        ("070100", "040104", false),
        ("0e0100", "040101", true),
        ("0e8400100001", "040101", true),
        ("1a00", "", true),
        ("040100", "", true),
    ] {
        check_after_login(&mut bed, request, answer, closes);
    }
    assert_eq!(bed.carried, []);
    check_after_login(&mut bed, "140189", "040100", false);
    assert_eq!(bed.carried, ["11340601#".parse().unwrap()]);
}

#[test]
fn a_read_only_network_gets_no_frame_from_a_client() {
    let mut bed = Testbed::with(
        manager::Settings { writable: false, ..SETTINGS },
        AddressBook::default(),
        Instant::now(),
    );
    bed.server.settings.can_switch_power = true;
    bed.power_up(1);
    bed.carried.clear();
    let upload = "100f010000000000000020000000000155";
    for request in [PUBLISH_ON, "09050200000000", "090600ffff017800"] {
        check_after_login(&mut bed, request, "040102", true);
    }
    for request in [upload, "1106010100000048"] {
        check_after_login(&mut bed, request, "130601ff00000000", true);
    }
    check_after_login(&mut bed, "140181070100", "040102040102", false);
    assert_eq!((bed.carried.len(), bed.server.manager.channels().len()), (0, 2));
}

#[test]
fn broadcasts_reach_the_other_subscribers_only() {
    let mut bed = Testbed::new(0);
    let (publisher, subscriber, other) = (bed.client(&[9]), bed.client(&[9, 200]), bed.client(&[13]));
    bed.power_up(1);
    assert_eq!(bed.listen(publisher).last(), Some(&led(ChannelStatus::Created, b"")));
    assert_eq!((bed.listen(subscriber).len(), bed.listen(other).len()), (2, 3));
    assert_eq!(bed.ask(publisher, &led(ChannelStatus::Updated, b"on")), []);
    assert_eq!(
        (bed.listen(subscriber), bed.listen(other)),
        (vec![led(ChannelStatus::Updated, b"on")], vec![])
    );

    assert_eq!(bed.ask(publisher, &led(ChannelStatus::Destroyed, b"")), []);
    assert_eq!(bed.ask(publisher, &led(ChannelStatus::Created, b"")), []);
    assert_eq!(bed.listen(subscriber), []);
    assert_eq!(bed.server.manager.find_channel(ChannelId::NONE, "node1/led"), Some(ChannelId(2)));
}

#[test]
fn what_a_client_wrote_before_it_hung_up_is_carried_out() {
    let mut bed = Testbed::new(1);
    let client = bed.client(&[]);
    bed.carried.clear();
    let state = bed.server.client_state(client).unwrap();
    state.receive(&hex::decode(PUBLISH_ON.repeat(100)).unwrap());
    state.receive(&[]);
    bed.settle();
    assert_eq!(bed.carried, ["10100001#6F6E".parse().unwrap(); 100]);
    assert!(bed.is_closed(client));
}

#[test]
fn orders_that_waited_out_a_stall_are_refused() {
    let (mut bed, frame) = (Testbed::new(1), "10100001#6F6E".parse().unwrap());
    bed.now += 2 * STALL;
    for order in [PUBLISH_ON, "140101"] {
        check_after_login(&mut bed, order, "040104", true);
    }
    check_after_login(&mut bed, "1106010100000048", "130601ff00000000", true);
    check_after_login(&mut bed, "0803000000", "09090100000474656d7000", false);
    assert!(!bed.carried.contains(&frame));
    bed.run(1);
    check_after_login(&mut bed, PUBLISH_ON, "", false);
    assert!(bed.carried.contains(&frame));
}

#[test]
fn power_follows_the_bus_and_the_command() {
    let mut bed = Testbed::new(1);
    bed.server.settings.can_switch_power = true;
    let client = bed.client(&[6, 7]);
    for (succeeded, answer, nodes) in [
        (false, vec![Event::Ack(Ack::Failure)], 1),
        (true, vec![Event::Power(false), Event::Ack(Ack::Success)], 0),
    ] {
        assert_eq!(bed.ask(client, &Event::Power(false)), []);
        assert_eq!(bed.reports.pop(), Some(Report::SwitchPower(false)));
        bed.server.power_switched(succeeded, bed.now);
        assert_eq!((bed.listen(client), bed.server.manager.nodes().len()), (answer, nodes));
    }
    bed.ask(client, &Event::Power(true));
    bed.server.power_switched(true, bed.now);
    bed.listen(client);
    bed.server.manager.bus_lost();
    bed.run(10);
    let status = Event::PowerStatus { status: 0, volts: 0.0, current_sense: 0, reference_volts: 0.0 };
    assert_eq!(bed.listen(client), [Event::Power(false), status]);
    check_after_login(&mut bed, PUBLISH_ON, "040104", true);
}

#[test]
fn an_upload_outlives_its_client_and_a_download_does_not() {
    for (request, failed_jobs) in [("100f010000000000000020000000000155", 0), ("1106010100000000", 1)] {
        let mut bed = Testbed::new(1);
        let client = bed.client(&[]);
        bed.server.client_state(client).unwrap().receive(&hex::decode(request).unwrap());
        bed.server.turn(bed.now);
        bed.server.disconnect(client, bed.now);
        bed.settle();
        let (counters, _) = bed.server.manager.counters();
        assert_eq!((counters.jobs, counters.failed_jobs), (1, failed_jobs));
        assert_eq!(bed.nodes[0].publish("temp", b"running"), Ok(()));
    }
}

#[test]
fn idle_strangers_slow_readers_and_crowds_are_turned_away() {
    let mut bed = Testbed::new(1);
    let (slow, fast) = (bed.client(&[9]), bed.client(&[9]));
    let strangers: Vec<_> = std::iter::from_fn(|| bed.server.connect(bed.now)).collect();
    assert_eq!(strangers.len(), MAX_CLIENTS - 2);
    bed.run(10);
    for stranger in strangers {
        assert!(bed.is_closed(stranger));
        bed.server.disconnect(stranger, bed.now);
    }
    bed.server.client_state(slow).unwrap().output().resize(4 << 20, 0);
    bed.nodes[0].publish("temp", b"1").unwrap();
    assert_eq!((bed.listen(fast).len(), bed.is_closed(slow)), (1, true));
    let Counters { over_limit, timed_out, slow_readers, .. } = bed.server.counters;
    assert_eq!((over_limit, timed_out, slow_readers), (1, 62, 1));
}

proptest! {
    #[test]
    fn no_requests_upset_the_server(packets in vec((0..27_u8, vec(0..3_u8, 0..8)), 0..20)) {
        let mut bed = Testbed::new(0);
        for (number, value) in packets {
            let client = bed.client(&[]);
            bed.exchange(client, &[&[number, value.len() as u8][..], &value].concat());
        }
        check_after_login(&mut bed, "0e00", "0f00", false);
    }
}
