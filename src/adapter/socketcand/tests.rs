//! Conversations with the core, on a virtual clock.

use std::time::{Duration, Instant};

use proptest::prelude::*;

use super::connection::{Connection, Request, fuzz};
use crate::can::{Kind, Timestamp, any_frame};

struct Talk {
    connection: Connection,
    now: Instant,
}

impl Talk {
    fn greeted() -> Self {
        let mut talk = Self { connection: Connection::new("test".to_owned()), now: Instant::now() };
        assert_eq!(talk.heard(), "< hi >");
        talk
    }

    /// A connection that has opened a bus and then said `commands`.
    fn open(commands: &str) -> Self {
        let mut talk = Self::greeted();
        talk.say("< open car/can0 >");
        assert_eq!(talk.connection.poll_request(), Some(Request::Open("car/can0".to_owned())));
        talk.connection.grant(talk.now);
        assert_eq!(talk.heard(), "< ok >");
        talk.say(commands);
        talk.heard();
        talk
    }

    fn isotp() -> Self {
        let mut talk = Self::open("< isotpmode >");
        assert_eq!(talk.connection.poll_request(), Some(Request::Reliable(true)));
        talk.connection.grant(talk.now);
        talk
    }

    /// The frames that `text` puts on the bus.
    fn say(&mut self, text: &str) -> Vec<String> {
        self.connection.handle_input(text.as_bytes());
        self.wait(0)
    }

    fn wait(&mut self, millis: u64) -> Vec<String> {
        self.now += Duration::from_millis(millis);
        std::iter::from_fn(|| self.connection.poll_frame(self.now)).map(|frame| frame.to_string()).collect()
    }

    /// The ISO-TP messages that may go now.
    fn messages(&mut self) -> Vec<String> {
        self.wait(0);
        std::iter::from_fn(|| self.connection.poll_message()).map(hex::encode).collect()
    }

    /// What the client hears once the bus has carried `frames`.
    fn bus(&mut self, frames: &[&str]) -> String {
        for frame in frames {
            self.connection.handle_frame(
                &frame.parse().unwrap(),
                Timestamp::from_micros(5_000_250),
                false,
                self.now,
            );
        }
        self.heard()
    }

    fn heard(&mut self) -> String {
        let text = String::from_utf8(self.connection.output(self.now).to_vec()).unwrap();
        self.connection.consume_output(text.len());
        text
    }
}

#[test]
fn anything_but_open_ends_a_new_connection() {
    for (command, reply) in [
        ("< echo >", "< error could not open bus >"),
        ("< can0 C 1 0 2 >", "< error configuring interface can0 >"),
        ("< can0 B 500000 >", "< error configuring interface can0 >"),
        (&"x".repeat(16 << 10), "< error command too long >"),
    ] {
        let mut talk = Talk::greeted();
        talk.say(command);
        assert_eq!(talk.heard(), reply);
        assert!(talk.connection.is_closed());
    }
}

#[test]
fn the_ok_of_raw_mode_goes_alone_and_no_frame_is_lost_for_it() {
    let mut talk = Talk::open("");
    talk.say("< rawmode >");
    assert_eq!(talk.bus(&["123#0A1B2C"]), "< ok >");
    assert_eq!(talk.connection.next_wake(), Some(talk.now + Duration::from_millis(250)));
    talk.wait(250);
    assert_eq!(talk.heard(), "< frame 123 5.000250 0A1B2C >");
    assert_eq!(
        talk.bus(&["00000123#", "123#R", "123##1AA", "20000004#00"]),
        "< frame 00000123 5.000250  >< fdframe 123 5.000250 AA >< error 004 5.000250 >"
    );
    talk.connection.handle_frame(&"123#".parse().unwrap(), Timestamp::default(), true, talk.now);
    assert_eq!(talk.heard(), "");
}

#[test]
fn each_clients_way_of_sending_is_understood() {
    let mut talk = Talk::open("< rawmode >");
    for (command, frame) in [
        ("< send 00000001 2 1 f1 >", "00000001#01F1"),
        ("< send 001 0  >", "001#"),
        ("< send 001 2  >", "001#R2"),
        ("< send 001 C 0 1 2 3 4 5 6 7 8 9 a b >", "001##0000102030405060708090A0B"),
        ("< sendfd 001 1 ff >", "001##0FF"),
        ("< send 1a 1 ffffffffffffff80 >", "01A#80"),
        ("< send ffffffff9abcdef0 2 -80 ffffff81 >", "1ABCDEF0#8081"),
        ("< send -65432110 0 >", "1ABCDEF0#"),
        ("< send 80000005 0 >", "00000005#"),
        ("\r\n<send 7ff 1 1>\n", "7FF#01"),
    ] {
        assert_eq!(talk.say(command), [frame]);
    }
    assert!(talk.say("< send 12").is_empty());
    assert_eq!(talk.say("3 1 01 >< send 124 0 >"), ["123#01", "124#"]);
}

#[test]
fn a_doubtful_send_is_void_and_counted_without_a_reply() {
    let mut talk = Talk::open("< rawmode >");
    let arguments =
        ["123 2 01", "123 1 01 02", "123 2", "800 0", "123 1 100", "20000004 0", "100000123 0", ""];
    for arguments in arguments {
        assert!(talk.say(&format!("< send {arguments} >")).is_empty(), "{arguments}");
    }
    assert_eq!((talk.heard().as_str(), talk.connection.failures()), ("", 8));
    talk.say("< rawmode >< add 1 0 123 0 >< echo >");
    assert_eq!(talk.heard(), "< error unknown command >< error unknown command >< echo >");
}

#[test]
fn cyclic_jobs_keep_their_phase_and_never_catch_up() {
    let mut talk = Talk::open("");
    assert_eq!(talk.say("< add 0 100000 123 1 01 >"), ["123#01"]);
    assert!(talk.wait(99).is_empty());
    assert!(talk.say("< update 123 1 02 >").is_empty());
    assert_eq!(talk.wait(1), ["123#02"]);
    assert_eq!(talk.wait(1030), ["123#02"]);
    assert_eq!(talk.connection.next_wake(), Some(talk.now + Duration::from_millis(70)));
    talk.say("< delete 123 >");
    assert!(talk.wait(1000).is_empty());
    talk.say("< add 0 1000 123 0 >< add 4294967295 4294967295 124 0 >< controlmode >< bcmmode >");
    assert!(talk.wait(1000).is_empty());
}

#[test]
fn a_throttle_delivers_the_latest_frame() {
    let mut talk = Talk::open("< subscribe 1 0 123 >");
    assert_eq!(talk.bus(&["123#0A1B", "123#02", "00000123#09", "123#03"]), "< frame 123 5.000250 0A 1B  >");
    talk.wait(1000);
    assert_eq!(talk.heard(), "< frame 123 5.000250 03  >");
    talk.say("< unsubscribe 123 >");
    talk.wait(1000);
    assert_eq!(talk.bus(&["123#04"]), "");
}

#[test]
fn filters_report_changes_under_their_masks() {
    let groups = "FF 00 00 00 00 00 00 00 01 0F 00 00 00 00 00 00 02 F0 00 00 00 00 00 00";
    let mut talk = Talk::open(&format!("< filter 0 0 100 2 00 0F >< muxfilter 0 0 200 3 {groups} >"));
    for (frame, is_reported) in [
        ("100#0000", true),
        ("100#FFF0", false),
        ("100#FFF1", true),
        ("200#0100", true),
        ("200#0200", true),
        ("200#01F0", false),
        ("200#02F0", true),
        ("200#03FF", false),
    ] {
        assert_eq!(!talk.bus(&[frame]).is_empty(), is_reported, "{frame}");
    }
}

#[test]
fn control_mode_reports_totals_and_no_frames() {
    let mut talk = Talk::open("< controlmode >< statistics 500 >");
    assert_eq!(talk.bus(&["123#0102", "123#03"]), "");
    talk.wait(500);
    assert_eq!(talk.heard(), "< stat 3 2 0 0 >");
    talk.say("< statistics 0 >");
    assert_eq!(talk.connection.next_wake(), None);
}

#[test]
fn isotp_messages_follow_each_other_and_other_commands_wait_for_them() {
    let mut talk = Talk::isotp();
    talk.say("< sendpdu 01 >< isotpconf 7E0 7E8 206 0 0 0 AA >< sendpdu 01 >");
    talk.say("< isotpconf 7E0 7E8 206 0 0 0 AA 00 F1 10 >< sendpdu 01020304050607 >< sendpdu 3E >< echo >");
    let options = talk.connection.isotp_config().unwrap().options.clone();
    assert_eq!(
        [options.send_padding, options.send_address, options.receive_address],
        [0xAA, 0xF1, 0x10].map(Some)
    );
    assert!(talk.messages().is_empty() && talk.connection.handle_socket_ready());
    assert_eq!(talk.messages(), ["01020304050607", "3e"]);
    for heard in ["< ok >< pdu 5.000250 7E00 >", "< pdu 5.000250 7E00 >< echo >"] {
        talk.connection.handle_sent(Ok::<_, &String>(()), talk.now);
        talk.connection.handle_message(&[0x7E, 0], Timestamp::from_micros(5_000_250));
        talk.wait(0);
        assert_eq!(talk.heard(), heard);
    }
}

#[test]
fn a_failed_message_is_counted_and_is_the_last_of_a_client_that_has_gone() {
    let mut talk = Talk::isotp();
    talk.say(&format!("< isotpconf 7E0 7E8 0 0 0 >{}", "< sendpdu 01 >".repeat(200)));
    talk.connection.handle_socket_ready();
    assert_eq!(talk.messages().len(), 64);
    talk.connection.handle_socket_closed(&"the agent has gone", talk.now);
    assert_eq!((talk.messages().len(), talk.connection.failures()), (64, 64));
    talk.connection.handle_end();
    talk.connection.handle_sent(Err(&"no flow control came"), talk.now);
    assert!(talk.messages().is_empty() && talk.connection.is_closed());
}

#[test]
fn a_client_that_does_not_read_costs_bounded_memory_and_can_still_send() {
    let mut talk = Talk::open("< rawmode >< echo >");
    let frame = "123#0102030405060708".parse().unwrap();
    (0..20_000).for_each(|_| talk.connection.handle_frame(&frame, Timestamp::default(), false, talk.now));
    assert_eq!(talk.say("< send 123 0 >"), ["123#"]);
    let reports = talk.heard().matches("frame").count() as u64;
    assert!(reports < 10_000 && reports + talk.connection.dropped() == 20_000);
}

proptest! {
    #[test]
    fn a_frame_survives_the_send_command(frame in any_frame()) {
        // A remote frame of length 0 is written like an empty data frame.
        prop_assume!(frame.kind() != Kind::Error && (frame.kind(), frame.length()) != (Kind::Remote, 0));
        let word = if frame.kind() == Kind::Fd { "sendfd" } else { "send" };
        let bytes: Vec<String> = frame.data().iter().map(|byte| format!("{byte:x}")).collect();
        let command = format!("< {word} {} {} {} >", frame.id(), frame.length(), bytes.join(" "));
        prop_assert_eq!(Talk::open("").say(&command), [frame.with_bit_rate_switch(false).to_string()]);
    }

    #[test]
    fn no_input_causes_a_panic(
        text in "(< (send|add|filter|subscribe|rawmode|isotpmode|isotpconf|sendpdu|controlmode|statistics)\
                 ( (0|1|-80|0102030405060708|ffffffff|4294967295|é)){0,6} >|.){0,20}",
    ) {
        fuzz(text.as_bytes());
    }
}

#[test]
fn timing_commands_wait_for_the_hub_and_a_refusal_ends_the_connection() {
    let mut talk = Talk::greeted();
    talk.say("< can0 B 500000 875 0 0 0 0 2 0 >< can0 C 1 0 1 >< open can0 >");
    let asked = |words: &str| Some(Request::Configure("can0".to_owned(), words.parse().unwrap()));
    assert_eq!(talk.connection.poll_request(), asked("bitrate 500k sample-point 0.875 sjw 2"));
    talk.connection.grant(talk.now);
    talk.say("");
    assert_eq!(talk.connection.poll_request(), asked("listen-only on loopback off triple-sampling on"));
    talk.connection.refuse_change("apply failed: <no>");
    talk.say("");
    assert_eq!(talk.heard(), "< ok >< error apply failed:  no  >");
    assert!(talk.connection.is_closed() && talk.connection.poll_request().is_none());
}
