//! Whole logs, read as their users expect.

use std::io::{Cursor, Read};

use proptest::collection::vec;
use proptest::prelude::*;

use super::*;
use crate::can::any_frame;

/// Each record as `TIME INTERFACE FRAME` with a dash for what is absent, and each error as its text.
fn read(bytes: impl Into<Vec<u8>>) -> Vec<String> {
    let show = |record: Record| {
        let time = record.time.map_or("-".to_owned(), |time| time.to_string());
        format!("{time} {} {}", record.interface.as_deref().unwrap_or("-"), record.frame)
    };
    let reader = Reader::new("test", Cursor::new(bytes.into())).unwrap();
    reader.map(|record| record.map_or_else(|error| error.to_string(), show)).collect()
}

const CLEAN: &str = "(1.500000) can0 123#DEAD\n(2.000000) can1 00000123#R3\n";
const CLEAN_RECORDS: [&str; 2] = ["1.500000 can0 123#DEAD", "2.000000 can1 00000123#R3"];

#[test]
fn every_way_of_saving_reads_like_the_clean_file() {
    let utf16 =
        |text: &str, order: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(order).collect::<Vec<_>>();
    let marked = format!("\u{FEFF}{CLEAN}");
    for variant in [
        marked.clone().into_bytes(),
        utf16(&marked, u16::to_le_bytes),
        utf16(&marked, u16::to_be_bytes),
        utf16(CLEAN, u16::to_le_bytes),
        utf16(CLEAN, u16::to_be_bytes),
        CLEAN.replace('\n', "\r\n").into(),
        CLEAN.replace('\n', "\r").into(),
        CLEAN.replace(' ', "\t ").into(),
        CLEAN.trim_end().into(),
        CLEAN.replace('\n', " R\n").into(),
        CLEAN.replace('\n', "  <- the door opens\n").into(),
        CLEAN.replace('\n', " # was 123#00\n\n").into(),
        CLEAN.replace("00000)", "00000999)").into(),
        CLEAN.replace("00000)", ")").into(),
        [b"# T\xFCr\n// two\n; three\n", CLEAN.as_bytes(), b"\x1a"].concat(),
        format!("pi@car:~ $ candump -L any\n{CLEAN}^C\npi@car:~ $ ").into(),
        format!("sudo /usr/bin/candump -L any,0:0,#FFFFFFFF\n{CLEAN}").into(),
        format!("```text\n{CLEAN}```\n\0\0\0").into(),
        format!("$ cat door.log\n{CLEAN}").into(),
    ] {
        assert_eq!(read(variant.clone()), CLEAN_RECORDS, "{:?}", String::from_utf8_lossy(&variant));
    }
}

#[test]
fn each_option_of_candumps_screen_is_read() {
    for (line, record) in [
        ("  can0  123   [2]  DE AD", "- can0 123#DEAD"),
        ("  can0  00000123   [0] ", "- can0 00000123#"),
        ("  can0  123   [3]  remote request", "- can0 123#R3"),
        ("  can0  123   [3]  20 5B 27   ' [8] 12'", "- can0 123#205B27"),
        ("  can0  123   [2]  AD`DE   `..`", "- can0 123#DEAD"),
        ("  can0  123   [2]  11011110 00000001", "- can0 123#DE01"),
        ("  can0  123   [2]  00000001`11011110", "- can0 123#DE01"),
        ("  can0  TX B E  123  [02]  DE AD", "- can0 123##3DEAD"),
        ("  can0  RX - E  123  [00]", "- can0 123##2"),
        ("  can0  123   {C}  01 02 03 04 05 06 07 08", "- can0 123#0102030405060708"),
        (" \x1b[1m\x1b[31m can0\x1b[0m  123   [1]  01\x1b[0m", "- can0 123#01"),
        ("  can0  20000040   [1]  00   ERRORFRAME\n\tbus-off\n\terror-counter{{1}{2}}", "- can0 20000040#00"),
        (" (1970-01-02 00:00:01.250000)  can0  123   [1]  01", "86401.250000 can0 123#01"),
        ("(7.000001) 123 [02] DE AD BRS  # Door: Open=1", "7.000001 - 123##1DEAD"),
        (r#"{"time":null,"id":291.0,"extended":true,"data":"de","length":1.0},"#, "- - 00000123#DE"),
        ("123#DEAD", "- - 123#DEAD"),
    ] {
        assert_eq!(read(line), [record]);
    }
}

#[test]
fn gaps_are_told_from_times_since_the_start() {
    let times = |command: &str, stamps: &[&str]| {
        let lines: String = stamps.iter().map(|stamp| format!(" (000.{stamp})  can0  123   [0]\n")).collect();
        read(format!("{command}\n{lines}")).iter().map(|record| record[2..4].to_owned()).collect::<Vec<_>>()
    };
    assert_eq!(times("# candump -t d can0", &["00", "10", "20"]), ["00", "10", "30"]);
    assert_eq!(times("$ candump -xtd can0", &["00", "10", "20"]), ["00", "10", "30"]);
    assert_eq!(times("$ candump -tz can0", &["00", "30", "20", "10"]), ["00", "30", "20", "10"]);
    assert_eq!(times("", &["00", "10", "30", "29", "40"]), ["00", "10", "30", "29", "40"]);
    assert_eq!(times("", &["00", "01", "01", "01", "02"]), ["00", "01", "01", "01", "02"]);
    assert_eq!(times("", &["00", "10", "05", "20", "05"]), ["00", "10", "15", "35", "40"]);
}

#[test]
fn a_bad_line_is_named_with_its_cause_and_reading_goes_on() {
    for (line, cause) in [
        ("Monday's drive", "no frame of a candump"),
        ("(1.0) can0 123#DEA", "pairs of hex digits"),
        ("(1.0) can0 123#DE AD", "more data follows"),
        ("(1.0) can0 123#DE R(1.1) can0 124#00", "more data follows"),
        ("(1.0) canhub 123#0", "pairs of hex digits"),
        ("canhub 123 [3] 01 02", "given as 3"),
        ("can0 123#0 # from candump", "pairs of hex digits"),
        ("pi@car:~ $   can0  123   [1]  01", "no frame of a candump"),
        ("(1.0) can0 800#00", "a standard id ends at 7FF"),
        ("(1.0) can0", "found the end of the line"),
        ("(-1.0) can0 123#00", "expected a time"),
        ("(99999999999999999.0) can0 123#00", "expected a time"),
        ("can0 123 [3] 01 02", "given as 3, but the data has 2"),
        ("can0 123 [1] 01 02", "more data follows"),
        ("can0 123 [2] 01 0", "expected a data byte"),
        ("can0 0123 [1] 01", "expected an id"),
        ("(1.0) can0 45123#81:00:12345678#11", "CAN XL"),
        ("can0 45123 [0001] (81|00:12345678) 11", "CAN XL"),
        ("0.5 1 123 Rx d 1 00", "base hex"),
        (r#"{"id":291,"data":"00"}"#, "missing field `extended`"),
        (r#"{"id":291,"extended":false,"data":"00","length":2}"#, "given as 2"),
        ("\x1b]0;title\x07", r"\u{1b}]0;title"),
    ] {
        let results = read(format!("# remark\r\n{line}\r\n{CLEAN}"));
        assert!(results[0].starts_with("test, line 2: ") && results[0].contains(cause), "{results:?}");
        assert_eq!(results[1..], CLEAN_RECORDS);
    }
}

#[test]
fn an_endless_line_is_not_kept() {
    let input = std::io::repeat(b'#').take(4 << 20).chain(Cursor::new(format!("\n{CLEAN}")));
    let results: Vec<_> = Reader::new("test", input).unwrap().collect();
    assert!(results[0].as_ref().unwrap_err().to_string().contains("lines of more than"));
    assert_eq!(results.iter().flatten().count(), 2);
}

#[test]
fn a_binary_log_is_named() {
    let error = Reader::new("drive.blf", &b"LOGG\x90\0\0\0"[..]).err().unwrap();
    assert_eq!(error.to_string(), "cannot read drive.blf: it is a Vector BLF file; export it as ASC");
}

#[test]
fn vector_asc_is_read() {
    let log = "date Fre Jan 2 12:00:01.500 am 1970\nbase hex  timestamps absolute\nno internal events logged
        Begin Triggerblock
        0.000000 Start of measurement
        0.1 1  7B   Rx d 2 DE AD  Length = 1 BitCount = 2 ID = 123
        0.2 2  7Bx  Tx r 3
        0.2 2  7Bx  TxRq r 3
        0.3 1  StartButton Rx d 1 01 Length = 1 BitCount = 2 ID = 123x
        0.4 1  Statistic: D 0 R 0
        0.5 1  ErrorFrame
        0.6 CANFD 1 Rx 7B Door 1 0 2 2 DE AD 10 20 3000 0
        0.7 CANFD 1 Rx 7B 0 0 1 1 DE 10 20 0 0
        0.8 CANFD 1 Rx 7B 0 0 5 0 10 20 10 0
        0.9 Li 12 Rx 2 00 00
        End TriggerBlock";
    let records = read(log);
    let expected = [
        "86401.600000 can0 07B#DEAD",
        "86401.700000 can1 0000007B#R3",
        "86401.800000 can0 0000007B#01",
        "86402.000000 can0 20000080#0000000000000000",
        "86402.100000 can0 07B##1DEAD",
        "86402.200000 can0 07B#DE",
        "86402.300000 can0 07B#R5",
    ];
    assert_eq!(records[..7], expected);
    assert!(records[7].contains("line 15: this is a LIN frame"), "{records:?}");

    let decimal =
        "base dec timestamps relative\n0.5 1 123 Rx d 2 222 7\n0.25 CAN 1 Status:ok\n0.25 1 16 Rx r";
    assert_eq!(read(decimal), ["0.500000 can0 07B#DE07", "1.000000 can0 010#R"]);
}

#[test]
fn each_version_of_peak_trc_is_read() {
    for (log, record) in [
        ("1) 1500 0123 2 DE AD\n2) 1600 FFFFFFFF 4 00 00 00 08 BUSHEAVY", "1.500000 - 123#DEAD"),
        (";$FILEVERSION=1.1\n;$STARTTIME=25570.5\n1) 0.5 Rx 00000123 3 RTR", "129600.000500 - 00000123#R3"),
        (";$FILEVERSION=1.2\n1) 1.0 2 Rx 0123 1 01", "0.001000 can1 123#01"),
        (";$FILEVERSION=1.3\n1) 1.0 2 Tx 0123 - 1 01", "0.001000 can1 123#01"),
        (";$FILEVERSION=2.0\n1 1.0 BI 0123 Rx 1 01\n2 2.0 ST Rx 00 00 00 08", "0.001000 - 123##301"),
        (";$FILEVERSION=2.0\n1 1.0 ER Rx 04 00 02 00 00", "0.001000 - 20000080#0000000000000000"),
        (";$FILEVERSION=2.1\n;$COLUMNS=O,T,I,L,D\n1.0 RR 0123 4", "0.001000 - 123#R4"),
        (
            ";$FILEVERSION=2.1\n1 1.0 FB 1 0123 Rx - 9 00 01 02 03 04 05 06 07 08 09 0A 0B",
            "0.001000 can0 123##1000102030405060708090A0B",
        ),
    ] {
        assert_eq!(read(log), [record]);
    }
}

#[test]
fn the_written_formats_are_exact() {
    let frame = "123#DEADBEEF".parse().unwrap();
    let time = Some(Timestamp::from_micros(1_780_847_295_078_524));
    let written = |format, interface| {
        let mut out = Vec::new();
        Line { time, interface, frame: &frame, decoded: None }.write(format, &mut out);
        String::from_utf8(out).unwrap()
    };
    assert_eq!(written(Format::Text, "car/can1"), "(1780847295.078524) 123 [4] DE AD BE EF\n");
    assert_eq!(written(Format::Log, "car/can1"), "(1780847295.078524) can1 123#DEADBEEF\n");
    assert_eq!(
        written(Format::Log, "a very long name"),
        "(1780847295.078524) a_very_long_nam 123#DEADBEEF\n"
    );
    let json = r#"{"time":1780847295.078524,"id":291,"extended":false,"data":"DEADBEEF","length":4,"#
        .to_owned()
        + r#""remote":false,"error":false,"fd":false,"interface":"car/can1"}"#;
    assert_eq!(written(Format::Json, "car/can1"), json + "\n");
}

proptest! {
    #[test]
    fn what_is_written_reads_back(frame in any_frame(), passive: bool, micros in 0..4_000_000_000_000_000u64) {
        let (frame, time) = (frame.with_error_passive(passive), Timestamp::from_micros(micros));
        for (format, interface) in [(Format::Text, "-"), (Format::Log, "can7"), (Format::Json, "can7")] {
            let mut out = Vec::new();
            Line { time: Some(time), interface: "can7", frame: &frame, decoded: None }.write(format, &mut out);
            prop_assert_eq!(read(out), [format!("{time} {interface} {frame}")]);
        }
    }

    #[test]
    fn no_input_causes_a_panic(
        bytes in vec(any::<u8>(), 0..200),
        words in "(base hex\n|;\\$FILEVERSION=2.1\n)?((\\(1.5\\)|1\\)|0.5|CANFD|Rx|d|r|DT|1|8|123|DE|\\[1\\]|123#|é|\n) ){0,30}",
    ) {
        fuzz(&bytes);
        fuzz(words.as_bytes());
    }
}
