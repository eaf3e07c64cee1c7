//! Ids and transfers, against literal frames.

use proptest::prelude::*;

use super::*;
use crate::can::{Frame, Timestamp};

/// Sixteen bytes of group FECA, from 00 to everybody.
const BAM: &str = "1CECFF00#20100003FFCAFE00";
const ALL: [&str; 3] =
    ["1CEBFF00#0100010203040506", "1CEBFF00#020708090A0B0C0D", "1CEBFF00#030E0FFFFFFFFFFF"];
/// The same to F9.
const RTS: &str = "1CECF900#10100003FFCAFE00";
const CTS: &str = "1CEC00F9#110301FFFFCAFE00";
const ONE: [&str; 3] =
    ["1CEBF900#0100010203040506", "1CEBF900#020708090A0B0C0D", "1CEBF900#030E0FFFFFFFFFFF"];
const DATA: &str = "000102030405060708090a0b0c0d0e0f";

/// The messages in `frames`, which are `gap_ms` apart, and how many transfers were given up.
fn listen(frames: &[&str], gap_ms: u64) -> (Vec<String>, u64) {
    let mut reassembler = Reassembler::default();
    let messages = (0..).zip(frames).filter_map(|(index, frame)| {
        let (frame, time) = (frame.parse::<Frame>().unwrap(), Timestamp::from_micros(index * gap_ms * 1000));
        let (header, data) = reassembler.handle_frame(Header::of(frame.id())?, frame.data(), Some(time))?;
        Some(format!("{} {:02X}>{:02X} {}", header.pgn, header.source, header.destination, hex::encode(data)))
    });
    (messages.collect(), reassembler.incomplete())
}

#[test]
fn only_pdu1_has_a_destination_and_the_pages_belong_to_the_group() {
    for (id, pgn, source, destination) in [
        (0x0CF0_0400, 61444, 0x00, 0xFF),
        (0x18EA_17F9, 59904, 0xF9, 0x17),
        (0x18EF_2A03, 61184, 0x03, 0x2A),
        (0x09F8_0102, 129_025, 0x02, 0xFF),
        (0x1BDA_1001, 0x3_DA00, 0x01, 0x10),
    ] {
        assert_eq!(
            Header::of(Id::extended(id).unwrap()),
            Some(Header { pgn: Pgn(pgn), source, destination })
        );
    }
    assert_eq!(Header::of(Id::standard(0x100).unwrap()), None);
}

#[test]
fn a_broadcast_and_a_connection_of_one_sender_go_side_by_side() {
    let frames = [BAM, RTS, CTS, ALL[0], ONE[0], ONE[1], ALL[1], ALL[1], ONE[2], ALL[2]];
    assert_eq!(listen(&frames, 50), (vec![format!("65226 00>F9 {DATA}"), format!("65226 00>FF {DATA}")], 0));
}

#[test]
fn a_packet_that_the_receiver_asks_for_again_fills_its_hole() {
    let (hold, again) = ("1CEC00F9#1100FFFFFFCAFE00", "1CEC00F9#110102FFFFCAFE00");
    let frames = [RTS, CTS, ONE[0], ONE[2], hold, hold, again, ONE[1]];
    assert_eq!(listen(&frames, 1000), (vec![format!("65226 00>F9 {DATA}")], 0));
}

#[test]
fn a_transfer_with_a_fault_gives_nothing_and_is_counted() {
    let other_first = "1CEBFF00#01AAAAAAAAAAAAAA";
    for (frames, gap_ms) in [
        (&[BAM, ALL[0], ALL[2], ALL[1]][..], 50),
        (&[BAM, ALL[0], ALL[1], ALL[2]], 751),
        // The end of one transfer and the announcement of the next are missing.
        (&[BAM, other_first, ALL[0], ALL[1], ALL[2]], 50),
        (&[BAM, ALL[0], "1CEBFF00#020708", ALL[2]], 50),
        (&[BAM, "1CEBFF00#0000000000000000", ALL[0], ALL[1], ALL[2]], 50),
        (&["1CECFF00#20100002FFCAFE00", ALL[0], ALL[1], ALL[2]], 50),
        (&["1CECFF00#20FFFFFFFFCAFE00", ALL[0]], 50),
        (&[RTS, CTS, ONE[0], ONE[1], ONE[2]], 1251),
        (&[RTS, CTS, ONE[0], "1CEC00F9#FF01FFFFFFCAFE00", ONE[1], ONE[2]], 50),
        (&[RTS, CTS, ONE[0], "1CECF900#FF01FFFFFFCAFE00", ONE[1], ONE[2]], 50),
        (&[RTS, CTS, ONE[0], "1CEC00F9#13100003FFCAFE00", ONE[1], ONE[2]], 50),
        (&[RTS, CTS, ONE[0], "1CEC00F9#110202FFFFCBFE00", ONE[1], ONE[2]], 50),
        (&[RTS, CTS, ONE[0], "1CEBF900#0400000000000000", ONE[1], ONE[2]], 50),
    ] {
        assert_eq!(listen(frames, gap_ms), (vec![], 1), "{frames:?}");
    }
}

#[test]
fn a_new_announcement_replaces_an_unfinished_transfer() {
    let frames = [BAM, "1CEBFF00#01AAAAAAAAAAAAAA", BAM, ALL[0], ALL[1], "1CEBFF00#030E0F"];
    assert_eq!(listen(&frames, 50), (vec![format!("65226 00>FF {DATA}")], 1));
}

#[test]
fn a_flood_of_announcements_displaces_the_oldest() {
    let flood: Vec<String> = (1..=1000).map(|route| format!("1CEC{route:04X}#10F906FFFFCAFE00")).collect();
    let frames: Vec<&str> = flood.iter().map(String::as_str).chain([BAM]).chain(ALL).collect();
    let displaced = 1001 - transport::MAX_TRANSFERS as u64;
    assert_eq!(listen(&frames, 1), (vec![format!("65226 00>FF {DATA}")], displaced));
}

proptest! {
    #[test]
    fn any_frames_are_accounted_for(input in prop::collection::vec(prop::sample::select(&[0_u8, 0, 0, 1, 1, 2, 9, 16, 17, 32, 255][..]), 0..900)) {
        fuzz(&input);
    }
}
