//! ISO-TP steps and sockets.

use super::*;
use crate::can::isotp::{Config, Fd, Options};
use crate::wire::transaction::Progress;

const SOCKET: TransactionId = TransactionId::new(9);

fn answered_by(first_byte: u8, options: Options) -> Template {
    Template { isotp: Some((id(0x7E8), options)), ..waiting(on_7e8().byte(0, first_byte), 50) }
}

impl Rig {
    fn message(&mut self, template: u8, bytes: &[u8]) {
        self.step(template, Content::Message { id: id(0x7E0), bytes, is_continued: false });
    }

    fn open_socket(&mut self, number: TransactionId, send_id: u32, receive_id: u32) {
        let config = Config { send_id: id(send_id), receive_id: id(receive_id), options: Options::default() };
        self.tell(&SocketOpen::new(CHANNEL, number, &config));
    }

    fn write_socket(&mut self, data: &[u8]) {
        let mut bytes = Vec::new();
        SocketData::encode_with(CHANNEL, SOCKET, Timestamp::default(), data, &mut bytes);
        self.input(&bytes);
    }

    fn news(&self) -> Vec<SocketNews> {
        self.told::<SocketReport>().iter().filter_map(SocketReport::news).collect()
    }

    fn messages(&self) -> Vec<Vec<u8>> {
        let (pieces, mut partial) =
            (wire::messages(&self.to_hub).filter(|it| wire::kind(it) == SocketData::KIND), Vec::new());
        pieces.filter_map(|piece| Some(SocketData::assemble(piece, &mut partial).unwrap()?.0)).collect()
    }
}

#[test]
fn a_download_keeps_to_the_nodes_pace_on_classic_and_fd() {
    for (fd, frames) in [(None, 586), (Fd::new(64, true), 66)] {
        let templates =
            [0x74, 0x76, 0x77].map(|answer| answered_by(answer, Options { fd, ..Options::default() }));
        let mut rig = Rig { ecu: Some(Ecu::default()), ..Rig::with(&templates) };
        rig.message(0, &[0x34, 0, 0x21, 0, 0x0F, 0xFD]);
        rig.message(1, &[&[0x36, 1], &[0x5A; 4093][..]].concat());
        rig.message(2, &[0x37]);
        rig.finish();
        rig.run(1000 * MS);
        assert_eq!((rig.outcome(), rig.written.len()), (done(3), frames + 2));
        assert!(rig.written[2..=frames].windows(2).all(|pair| pair[1].0 - pair[0].0 == FRAME_TIME + MS));
        // The message left the window long before it was over.
        assert_eq!(rig.told::<Progress>()[0].released_bytes.get(), 16 + 4232);
    }
}

#[test]
fn an_answer_that_began_in_time_may_outlast_the_timeout_and_its_start_is_reported() {
    let slowly = Options { block_size: 2, separation: 1, ..Options::default() };
    let failing = Template { failure: Some(on_7e8().byte(0, 0x62)), ..answered_by(0, slowly) };
    let mut rig = Rig { ecu: Some(Ecu::default()), ..Rig::with(&[failing]) };
    rig.message(0, &[0x22, 0xFD, 0x01]);
    rig.run(2000 * MS);
    let outcome = rig.outcome().unwrap();
    assert_eq!((outcome.reason, outcome.frame_length), (Some(AbortReason::FailureMatched), 64));
    assert_eq!(
        (&outcome.frame.unwrap().data()[..5], &rig.frames()[1][..]),
        (&[0x62, 0xFD, 1, 3, 4][..], "7E0#300201")
    );
}

#[test]
fn each_failure_of_isotp_has_its_reason() {
    let first = "7E8#100F010203040506";
    for (length, heard, reason, last_frame) in [
        (20, &[][..], AbortReason::FlowControlTimeout, "7E0#1014000000000000"),
        (20, &["7E8#320000"], AbortReason::Overflow, "7E0#1014000000000000"),
        (20, &["7E8#310000"; 11], AbortReason::WaitLimit, "7E0#1014000000000000"),
        (1, &[first], AbortReason::ConsecutiveFrameTimeout, "7E0#300000"),
        (1, &[first, "7E8#2201020304050607"], AbortReason::SequenceError, "7E0#300000"),
        (1, &["7E8#1000000010000000"], AbortReason::Overflow, "7E0#320000"),
        (1, &["7E8#00", "7E8#0101"], AbortReason::Timeout, "7E0#0100"),
    ] {
        let mut rig = Rig::with(&[answered_by(0x76, Options::default())]);
        rig.message(0, &vec![0; length]);
        heard.iter().for_each(|frame| rig.hear(&[frame]));
        rig.run(1000 * MS);
        assert_eq!((rig.reason(), rig.frames().pop().as_deref()), (Some(reason), Some(last_frame)));
    }
}

#[test]
fn a_node_that_starts_anew_for_ever_does_not_hold_the_step() {
    let mut rig = Rig::with(&[answered_by(0x76, Options::default())]);
    rig.step(0, Content::Wait(id(0x7E0)));
    (0..52).for_each(|_| rig.hear(&["7E8#100F010203040506"]));
    assert_eq!(rig.reason(), Some(AbortReason::Timeout));
}

#[test]
fn a_socket_passes_on_every_answer_whole_beside_a_transaction() {
    let mut rig = Rig { ecu: Some(Ecu::default()), ..Rig::with(&[]) };
    rig.open_socket(SOCKET, 0x7E0, 0x7E8);
    [&[0x3E, 0x80][..], &[0x31, 1, 0xFF, 0], &[0x22, 0xFD, 0x01]]
        .into_iter()
        .for_each(|data| rig.write_socket(data));
    rig.run(1000 * MS);
    let sent = |bytes| SocketNews::Sent { result: Ok(()), bytes };
    assert_eq!(rig.news(), [SocketNews::Opened, sent(18), sent(20), sent(19)]);
    let messages = rig.messages();
    assert_eq!(messages[..2], [vec![0x7F, 0x31, 0x78], vec![0x71, 1, 0xFF, 0]]);
    assert_eq!((messages[2].len(), messages[2][4094]), (4095, 0xFE));
}

#[test]
fn two_sockets_of_one_bus_can_talk_to_each_other() {
    let mut rig = Rig::new();
    rig.open_socket(SOCKET, 1, 2);
    rig.open_socket(SOCKET.next(), 2, 1);
    rig.write_socket(&[7; 100]);
    rig.run(50 * MS);
    assert_eq!(rig.messages(), [[7; 100]]);
}

#[test]
fn a_socket_outlives_a_failed_message_and_announces_a_slow_one() {
    let mut rig = Rig::new();
    rig.open_socket(SOCKET, 0x7E0, 0x7E8);
    rig.write_socket(&[7; 100]);
    rig.hear(&["7E8#320000", "7E8#100F010203040506"]);
    rig.run(1000 * MS);
    let failed = SocketNews::Sent { result: Err(AbortReason::Overflow), bytes: 116 };
    let unfinished = SocketNews::ReceiveFailed(AbortReason::ConsecutiveFrameTimeout);
    assert_eq!(rig.news(), [SocketNews::Opened, failed, SocketNews::Receiving, unfinished]);
}

#[test]
fn closing_a_socket_stops_it_within_a_message() {
    let mut rig = Rig { ecu: Some(Ecu::default()), ..Rig::new() };
    rig.open_socket(SOCKET, 0x7E0, 0x7E8);
    (0..2).for_each(|_| rig.write_socket(&[7; 1000]));
    rig.run(10 * MS);
    let frames = rig.written.len();
    rig.tell(&SocketClose { channel: CHANNEL, reserved: 0, id: SOCKET });
    rig.run(5000 * MS);
    assert!(frames > 1 && rig.written.len() == frames && !rig.engine.is_active(BUS));
}

#[test]
fn sockets_and_their_queues_are_bounded() {
    let mut rig = Rig::new();
    (0..=MAX_SOCKETS_PER_BUS as u16).for_each(|number| rig.open_socket(TransactionId::new(number), 1, 2));
    assert_eq!(rig.news().pop(), Some(SocketNews::Refused(BeginStatus::Busy)));
    (0..4).for_each(|_| rig.write_socket(&[7; 4095]));
    assert_eq!(rig.news().pop(), Some(SocketNews::Closed(AbortReason::Overrun)));
}
