//! The server against literal bytes, on a virtual clock.

use std::time::{Duration, Instant};

use proptest::collection::vec;
use proptest::prelude::*;

use super::message::{Address, Nack};
use super::server::{Server, fuzz};
use super::testers::TesterId;

const ECU: Address = Address(0x10);
const MS: Duration = Duration::from_millis(1);
const ACTIVATE: &str = "02fd0005000000070e000000000000";
const ACTIVATED: &str = "02fd0006000000090e0000101000000000";
const READ_VIN: &str = "02fd8001000000070e00001022f190";
const TESTER_PRESENT: &str = "02fd8001000000060e0000103e80";
const ACK: &str = "02fd80020000000500100e0000";

struct Rig {
    server: Server,
    now: Instant,
    /// Messages for the ECUs, and `None` for each close.
    sent: Vec<(Address, Option<Vec<u8>>)>,
}

impl Rig {
    /// With tester 0 active, and tester 1 connected.
    fn new() -> Self {
        let mut rig =
            Self { server: Server::new(vec![ECU, Address(0x11)]), now: Instant::now(), sent: Vec::new() };
        (0..2).for_each(|tester| rig.server.testers.handle_connected(TesterId(tester), rig.now));
        assert_eq!(rig.say(0, ACTIVATE), ACTIVATED);
        rig
    }

    /// Gives the server one byte at a time, and tells what it answers.
    fn say(&mut self, tester: u64, message: &str) -> String {
        for byte in hex::decode(message).unwrap() {
            self.server.handle_input(TesterId(tester), &[byte], &mut self.sent, self.now);
        }
        self.after(Duration::ZERO, tester)
    }

    /// What a tester has heard once `span` has passed, and a full stop if it is then disconnected.
    fn after(&mut self, span: Duration, tester: u64) -> String {
        self.now += span;
        self.server.handle_timeouts(&mut self.sent, self.now);
        let (output, is_closed) = self.server.testers.output(TesterId(tester)).unwrap();
        hex::encode(std::mem::take(output)) + if is_closed { "." } else { "" }
    }

    fn confirm(&mut self, result: Result<(), Nack>) -> String {
        self.server.routes.handle_sent(ECU, result, &mut self.server.testers, self.now);
        self.after(Duration::ZERO, 0)
    }

    fn answer(&mut self, data: &[u8]) -> String {
        self.server.routes.handle_answer(ECU, data, &mut self.server.testers, self.now);
        self.after(Duration::ZERO, 0)
    }
}

#[test]
fn a_request_is_acknowledged_once_it_has_been_on_the_bus_and_every_answer_is_passed_on() {
    let mut rig = Rig::new();
    assert_eq!(rig.say(0, READ_VIN), "");
    assert_eq!(rig.sent, [(ECU, Some(vec![0x22, 0xF1, 0x90]))]);
    assert_eq!(rig.confirm(Ok(())), ACK);
    assert_eq!(rig.answer(&[0x7F, 0x22, 0x78]), "02fd80010000000700100e007f2278");
    assert_eq!(rig.answer(&[0x62]), "02fd80010000000500100e0062");
}

#[test]
fn a_slow_request_or_one_without_an_answer_is_acknowledged_early_and_only_once() {
    let mut rig = Rig::new();
    assert_eq!([rig.say(0, TESTER_PRESENT), rig.say(0, READ_VIN)], [ACK, ""]);
    assert_eq!([rig.after(1499 * MS, 0), rig.after(MS, 0)], ["", ACK]);
    assert_eq!([rig.confirm(Ok(())), rig.confirm(Ok(()))], ["", ""]);
}

#[test]
fn each_refusal_has_its_code() {
    let too_long = format!("02fd8001000010040e000010{}", "00".repeat(4096));
    let far_too_long = format!("02fd800100004001{}", "00".repeat(0x4001));
    for (tester, message, reply) in [
        (0, "02fe000500000000", "02fd00000000000100."),
        (0, "02fd400100000002aaaa02fd000700000000", "02fd0000000000010102fd0008000000020010"),
        (0, &far_too_long, "02fd00000000000102"),
        (0, "02fd8001000000040e000010", "02fd00000000000104."),
        (0, "02fd00000000000101", ""),
        (0, "02fd8001000000050e0100103e", "02fd80030000000500100e0102."),
        (1, READ_VIN, "02fd80030000000500100e0002."),
        (0, "02fd8001000000050e0000993e", "02fd80030000000500990e0003"),
        (0, &too_long, "02fd80030000000500100e0004"),
        (0, "02fd0005000000070e010000000000", "02fd0006000000090e0100100200000000."),
        (1, "03fc0005000000070e01e000000000", "03fc0006000000090e0100100600000000."),
    ] {
        let mut rig = Rig::new();
        assert_eq!((rig.say(tester, message).as_str(), rig.sent.len()), (reply, 0));
    }
    let mut rig = Rig::new();
    rig.say(0, &READ_VIN.repeat(2));
    assert_eq!(rig.confirm(Err(Nack::TransportError)), "02fd80030000000500100e0008");
    rig.server.routes.handle_unreachable(ECU, &mut rig.server.testers);
    assert_eq!(rig.after(MS, 0), "02fd80030000000500100e0006");
}

#[test]
fn an_address_goes_to_a_newcomer_only_if_its_tester_fails_the_alive_check() {
    let mut rig = Rig::new();
    assert_eq!([rig.say(1, ACTIVATE), rig.after(MS, 0)], ["", "02fd000700000000"]);
    rig.say(0, "02fd0008000000020e00");
    assert_eq!(rig.after(MS, 1), "02fd0006000000090e0000100300000000.");

    let mut rig = Rig::new();
    rig.say(1, ACTIVATE);
    assert_eq!([rig.after(500 * MS, 1), rig.after(MS, 0)], [ACTIVATED, "02fd000700000000."]);
}

#[test]
fn silent_testers_are_disconnected() {
    let mut rig = Rig::new();
    assert_eq!(
        [rig.after(2000 * MS, 1), rig.after(297_000 * MS, 0), rig.after(1000 * MS, 0)],
        [".", "", "."]
    );
}

#[test]
fn an_ecu_that_owes_one_tester_an_answer_is_refused_to_another() {
    let (mut rig, request) = (Rig::new(), "02fd8001000000060e0100103e00");
    rig.say(1, "02fd0005000000070e010000000000");
    rig.say(0, READ_VIN);
    rig.confirm(Ok(()));
    rig.answer(&[0x7F, 0x22, 0x78]);
    assert_eq!(rig.say(1, request), "02fd80030000000500100e0105");
    rig.answer(&[0x62]);
    assert_eq!([rig.say(1, request), rig.confirm(Ok(())), rig.answer(&[0x7E, 0])], ["", "", ""]);
    assert!(rig.after(MS, 1).ends_with("0e017e00"));
}

#[test]
fn the_requests_of_a_tester_that_has_gone_are_stopped() {
    for (request, lingers) in [(READ_VIN, Duration::ZERO), (TESTER_PRESENT, 500 * MS)] {
        let mut rig = Rig::new();
        rig.say(0, request);
        rig.server.testers.remove(TesterId(0));
        rig.after(Duration::ZERO, 1);
        assert_eq!(rig.sent.len(), if lingers.is_zero() { 2 } else { 1 });
        rig.after(lingers, 1);
        assert_eq!(rig.sent[1..], [(ECU, None)]);
    }
}

proptest! {
    #[test]
    fn no_bytes_cause_a_panic(edits in vec(any::<(prop::sample::Index, u8)>(), 0..4)) {
        let mut input = hex::decode([ACTIVATE, "02fd0008000000020e00", READ_VIN, TESTER_PRESENT].concat()).unwrap();
        edits.iter().for_each(|(place, byte)| *place.get_mut(&mut input) = *byte);
        fuzz(&input);
    }
}
