//! Whole text logs, read as their users expect.

use std::io::{Cursor, Read};

use proptest::collection::vec;
use proptest::prelude::*;

use crate::can::log::tests::{read, warnings};
use crate::can::log::{Reader, fuzz};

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
        CLEAN.replace(' ', "\u{A0}").into(),
        CLEAN.bytes().map(|byte| if byte == b' ' { 0xA0 } else { byte }).collect(),
        CLEAN.replace(' ', "\u{C2}\u{A0}").into(),
        CLEAN.replace(' ', "&nbsp; \u{2009}").replace('#', "#\u{200B}\u{AD}").into(),
        CLEAN.replace('(', "> > (").replace('\n', "\n>\n").into(),
        CLEAN.replace('(', "\"(").replace('\n', "\",,\n,,\n").into(),
        CLEAN.replace(' ', ";").replace('.', ",").into(),
        CLEAN.replace(' ', ",").into(),
        CLEAN.replace(' ', "\",\"").replace('(', "\"(").replace('\n', "\"\n").into(),
        CLEAN.replace('(', "[2024-03-05 09:15:00.100] (").into(),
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
        ("(soon) can0 123#00", "expected a time"),
        ("(1.0) can(1.1) can0 123#00", "expected a frame"),
        ("09:15:00 can0 123#0 09:15:01 can0 123#00", "pairs of hex digits"),
        ("09:15:00 can0 123 [2] 01", "given as 2"),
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
fn lost_leading_zeros_are_ordinary() {
    for (log, record) in [
        ("(1.0) can0 7B#01\n", "1.000000 can0 07B#01"),
        ("(1.0) can0 CF00400#01\n", "1.000000 can0 0CF00400#01"),
        ("can0 7B [3] 1 0A 0\n", "- can0 07B#010A00"),
        ("can0 7B [2] 1 2", "- can0 07B#0102"),
        ("base hex\n1 1 7B Rx d 2 11 2\n", "1.000000 can0 07B#1102"),
        (";$FILEVERSION=1.1\n1) 1 Rx 7B 2 1 2\n", "0.001000 - 07B#0102"),
    ] {
        assert_eq!(read(log), [record]);
    }
    assert!(read("can0 123 [2] 11 2")[0].contains("expected a data byte"), "the file may end inside a byte");
}

#[test]
fn times_before_a_trigger_keep_their_gaps() {
    let times = |log: &str| read(log).iter().map(|record| record[..8].to_owned()).collect::<Vec<_>>();
    for log in [
        "(-1.5) can0 123#\n(-0.25) can0 123#\n(0.5) can0 123#",
        "base hex\n-1.5 1 123 Rx d 0\n\u{2212}0.25 1 123 Rx d 0\n0.5 1 123 Rx d 0",
        "1) -1500 0123 0\n2) -250 0123 0\n3) 500 0123 0",
        "Time Stamp,ID,Extended,Bus,LEN,D1\n-9001500000,1,0,0,0\n-9000250000,1,0,0,0\n-8999500000,1,0,0,0",
    ] {
        assert_eq!(times(log), ["0.000000", "1.250000", "2.000000"], "{log}");
        assert!(warnings(log).contains("negative times"));
    }
    assert_eq!(read("date Thu Jan 1 00:00:10 1970\nbase hex\n-1.5 1 123 Rx d 0"), ["8.500000 can0 123#"]);
}

#[test]
fn a_terminal_loggers_prefix_gives_the_time() {
    for (prefix, time) in [
        ("09:15:00.100000 ", "33300.100000"),
        ("09:15:00.100 -> ", "33300.100000"),
        ("[09:15:00:100]", "33300.100000"),
        ("Mar 05 09:15:00 ", "33300.000000"),
        ("Mar 05 09:15:00 truck candump[2071]: ", "33300.000000"),
        ("3/5/2024 9:15:00 PM ", "76500.000000"),
        ("[2024-03-05 09:15:00.1] ", "1709630100.100000"),
        ("(2024-03-05 09:15:00.1) ", "1709630100.100000"),
        ("[Tue Mar 05 09:15:00.100 2024] ", "1709630100.100000"),
        ("05.03.2024 09:15:00,1 ", "1709630100.100000"),
        ("2024-03-05T09:15:00.1Z ", "1709630100.100000"),
        ("2024-03-05T10:15:00.1+01:00 ", "1709630100.100000"),
        ("1709630100.100000 ", "1709630100.100000"),
        ("1709630100 ", "1709630100.000000"),
        ("[   12.500000] ", "12.500000"),
        ("candump_1 | ", "-"),
    ] {
        for (line, record) in [
            ("  can0  RX - -  123   [2]  11 22", "can0 123#1122"),
            ("can0  TX - E  1A000001   [0] ", "can0 1A000001#"),
            ("can0 123 [1] 00", "can0 123#00"),
            ("can0 123#11", "can0 123#11"),
            ("123#11", "- 123#11"),
        ] {
            assert_eq!(read(format!("{prefix}{line}\n")), [format!("{time} {record}")], "{prefix}{line}");
        }
    }
    let night = "[23:59:58] pi@car:~ $ candump -e can0\n[23:59:59] can0 20000040 [1] 00 ERRORFRAME\n\
                 [23:59:59] \tbus-off\n[00:00:01] can0 123 [0]\n[00:00:02] ^C";
    assert_eq!(read(night), ["86399.000000 can0 20000040#00", "86401.000000 can0 123#"]);
    let gaps: String = [0, 3, 1, 4, 1].map(|gap| format!("00:00:0{gap}.000000 can0 123 [0]\n")).concat();
    assert_eq!(read(gaps)[4], "9.000000 can0 123#");
}

#[test]
fn an_unknown_format_gets_one_message() {
    for (line, phrase) in [
        ("t1232DEAD\n", "its format is not known"),
        ("#include <a>\nint a[2];\nx#y\nreturn;\n", "its format is not known"),
        ("time;speed;rpm;gear\n", "its format is not known"),
        ("{\"speed\":3}\n", "lines is understood; line 1: this is no frame in JSON"),
        ("0.5 1 123 Rx d 1 00\n", "`base hex timestamps absolute` is not above it"),
    ] {
        for count in [3, 10_001] {
            let results = read(line.repeat(count));
            assert!(matches!(&results[..], [only] if only.contains(phrase)), "{results:?}");
        }
    }
    let late = read(format!("{}{CLEAN}", "booting\n".repeat(300)));
    assert!(late[299].contains("line 300") && late[300..] == CLEAN_RECORDS);
}

#[test]
fn a_name_that_looks_like_an_id_gives_way_to_the_trailing_id() {
    let frame = |line: &str| read(format!("base hex\n0.0 1 {line}\n")).remove(0);
    assert_eq!(frame("DD Rx d 1 22 Length = 1 BitCount = 2 ID = 419363863x"), "0.000000 can0 18FEFC17#22");
    assert_eq!(frame("EEC1 Rx d 1 33 Length = 1 BitCount = 2 ID = 217056256x"), "0.000000 can0 0CF00400#33");
    assert_eq!(frame("ACCx Tx r Length = 1 BitCount = 2 ID=291"), "0.000000 can0 123#R");
    assert_eq!(frame("DD Rx d 1 22"), "0.000000 can0 0DD#22");
    assert!(frame("EEC1 Rx d 1 33").contains("`EEC1` is a name with no `ID =` after it"));
}

#[test]
fn each_writers_asc_header_is_read() {
    for (header, time) in [
        (
            "date Tue Mar 5 10:00:00.000 am 2024\nbase hex\nno internal event logging\n// version 11.0.0",
            "0.000000",
        ),
        (
            "date Tue Mar 05 10:00:00 AM 2024\nbase hex\ninternal\u{A0}events logged\nBegin  Triggerblock",
            "0.000000",
        ),
        ("date Di Mär 5 10:00:00.250 2024\nbase hex", "0.250000"),
        ("date mar. mars 5 10:00:00 2024\nbase hex", "0.000000"),
        ("date Tuesday March 5 10:00:00.123456 2024\nbase hex", "0.123456"),
        ("date 5:3:2024 10:0:0:7\nbase hex\nno internal events logged", "0.007000"),
        ("date 05.03.2024 10:00:00\nBase Hex Timestamps Absolute", "0.000000"),
        ("date Tue Mar 5 10:00:00 2024\nbase hex\nBegin Triggerblock Tue Mar 5 11:00:00 2024", "0.000000"),
        (
            "date Sun Dec 20 05:48:36.184 2026\nbase hex\nBegin Triggerblock Tue Mar 05 10:00:00.5 2024\n\
             0.000000 Start of measurement",
            "0.005000",
        ),
    ] {
        let log = format!("{header}\n0.000000 1 123 Rx d 1 11\nEnd\u{A0} TriggerBlock\n");
        assert_eq!(read(&*log), [format!("170963280{time} can0 123#11")], "{header}");
    }
    assert_eq!(
        read("date mar. déc. 3 00:00:00 2024\nbase hex\n0 1 1 Rx r"),
        ["1733184000.000000 can0 001#R"]
    );
    assert!(warnings("date yesterday\nbase hex\n0.1 1 123 Rx r").contains("date is not understood"));
    let long = format!("base hex\n0.0 0 0x123 Rx d 12{}\n0.0 1 0CF00400 Rx d 0", " 11".repeat(12));
    assert_eq!(
        read(long),
        [format!("0.000000 can0 123##0{}", "11".repeat(12)), "0.000000 can1 0CF00400#".into()]
    );
}

#[test]
fn fd_lines_of_a_decimal_log_go_by_the_files_evidence() {
    let log = |later: &str| {
        let line = |frame| format!("0.0 CANFD 1 Rx {frame} 100000 100 323000 0 0 0 0 0\n");
        format!("base dec\n{}0.0 1 291 Rx d 1 17\n{}", line("123 Brake 1 0 2 2 11 22"), line(later))
    };
    for (later, first, has_doubt) in [
        ("a4 1 0 1 1 11", "123##11122", false),
        ("123 1 0 1 1 cd", "123##11122", false),
        ("123 1 0 1 1 07", "123##11122", false),
        ("123 1 0 1 1 7", "07B##10B16", false),
        ("123 1 0 1 1 255", "07B##10B16", false),
        ("2000 1 0 1 1 11", "07B##10B16", false),
        ("123 1 0 1 1 11", "07B##10B16", true),
    ] {
        assert_eq!(read(log(later))[..2], [format!("0.000000 can0 {first}"), "0.000000 can0 123#11".into()]);
        assert_eq!(warnings(&log(later)).contains("nothing shows whether"), has_doubt, "{later}");
    }
}

#[test]
fn savvycans_csv_is_read_as_owners_save_it() {
    for log in [
        "Time Stamp,ID,Extended,Dir,Bus,LEN,D1,D2,D3,D4,D5,D6,D7,D8\n1000000,0000007B,false,Rx,1,2,01,22,\n",
        "Time Stamp,ID,Extended,Bus,LEN,D1,D2,D3,D4,D5,D6,D7,D8\n1000000,0000007B,false,1,2,01,22,00,00,00,00,00,00,",
        "\u{FEFF}Time Stamp,ID,Extended,Dir,Bus,DLC,D1,D2\r\n1000000,7B,FALSE,Rx,1,2,1,22\r\n,,,,,,,\r\n",
        "D2,D1,LEN,,Bus,ID,time_stamp\n# door opens\n22,01,2,,1,7B,1000000",
        "Timestamp;Arbitration ID;Extended;Bus;DLC;Data\n0.001,000000;0x7b;0;1;2;ASI=",
        "sep=;\nMonday;;;\nTime Stamp;ID;Extended;Bus;LEN;D1;D2\n1.000.000;7B;FALSCH;1;2;1;22",
        "\"Time Stamp\",\"ID\",\"Extended\",\"Bus\",\"LEN\",\"D1\",\"D2\"\n\"1,000,000\",\"7B\",0,1,2,=\"01\",22",
        "Time Stamp\tID\tExtended\tBus\tLEN\tD1\tD2\n1.00E+06\t7B\t0\t1.0\t2.0\t1.0\t22.0",
    ] {
        assert_eq!(read(log), ["1.000000 can1 07B#0122"], "{log}");
    }
    let rows =
        read("Time Stamp,ID,Extended,Bus,LEN,D1,D2\n1,7B,true,0,0\n2,1.00E+03,0,0,0\n3,7B,0,0,2,11,\n");
    assert_eq!(rows[0], "0.000001 can0 0000007B#");
    assert!(rows[1].contains("line 3: expected an id in hex, found `1.00E+03`"), "{rows:?}");
    assert!(rows[2].contains("line 4: the length is given as 2, but the data has 1"), "{rows:?}");
}

#[test]
fn a_row_whose_time_is_spoilt_is_reported() {
    for time in ["", "#N/A", "########"] {
        let rows = read(format!("Time Stamp,ID,Extended,Bus,LEN,D1\n1,7B,0,0,0\n{time},7B,0,0,0\n"));
        assert!(rows[1].contains("line 3: expected a time"), "{rows:?}");
    }
}

#[test]
fn busmasters_log_is_read_in_each_mode() {
    let log = |headers: &str, lines: &str| {
        read(format!(
            "***BUSMASTER Ver 3.2.2***\n***START DATE AND TIME 2:1:1970 23:59:0:0***\n{headers}\n{lines}"
        ))
    };
    assert_eq!(
        log(
            "***HEX***\n***SYSTEM MODE***",
            "23:59:59:0100 Rx 1 0x123 s 2 11 22\n00:00:00:0000 Tx 2 0x123 xr 3"
        ),
        ["172799.010000 can0 123#1122", "172800.000000 can1 00000123#R3"]
    );
    assert_eq!(
        log("***DEC***\n***ABSOLUTE MODE***", "00:00:01:5000 Rx 1 291 s 1 017"),
        ["172741.500000 can0 123#11"]
    );
    assert_eq!(
        log("***RELATIVE MODE***", &"00:00:01:0000 Rx 1 0x1 s 0\n".repeat(2))[1],
        "172742.000000 can0 001#"
    );
    assert_eq!(log("", "23:59:1:2 Rx 0 0000021A s 1 FE "), ["172741.002000 can0 21A#FE"]);
}

proptest! {
    #[test]
    fn no_input_causes_a_panic(
        bytes in vec(any::<u8>(), 0..200),
        words in "(base hex\n|base dec\n|;\\$FILEVERSION=2.1\n|Time Stamp,ID,LEN,D1\n)?((9:15:00|date|,|-|RX|\\(1.5\\)|1\\)|0.5|CANFD|Rx|d|r|DT|1|8|123|DE|\\[1\\]|123#|é|\n) ){0,30}",
    ) {
        fuzz::any(&bytes);
        fuzz::any(words.as_bytes());
    }
}
