//! What every format must do: read back, survive being cut, and refuse absurd sizes.

use std::io::{Cursor, Write};

use flate2::Compression;
use flate2::write::GzEncoder;
use proptest::collection::vec;
use proptest::prelude::*;

use super::*;
use crate::can::{Frame, Kind, Timestamp, any_frame};

/// Each record as `TIME INTERFACE FRAME` with a dash for what is absent, and each error as its text.
pub(super) fn read(bytes: impl Into<Vec<u8>>) -> Vec<String> {
    let show = |record: Record| {
        let time = record.time.map_or("-".to_owned(), |time| time.to_string());
        format!("{time} {} {}", record.interface.as_deref().unwrap_or("-"), record.frame)
    };
    match Reader::new("test", Cursor::new(bytes.into())) {
        Ok(reader) => reader.map(|record| record.map_or_else(|error| error.to_string(), show)).collect(),
        Err(error) => vec![error.to_string()],
    }
}

pub(super) fn warnings(log: &str) -> String {
    let mut reader = Reader::new("test", Cursor::new(log.to_owned())).unwrap();
    reader.by_ref().for_each(drop);
    reader.warnings().join("\n")
}

const RECORDS: [&str; 4] = [
    "1700000000.000001 can1 123#DEADBEEF",
    "1700000000.250000 can0 00000123#R3",
    "1700000001.000000 can0 456##3000102030405060708090A0B",
    "1700000002.999999 can1 20000080#0000000000000000",
];
const BINARY: [Format; 3] = [Format::Blf, Format::Mf4, Format::Pcapng];

fn writer(format: Format, records: &[impl AsRef<str>]) -> Writer<Cursor<Vec<u8>>> {
    let mut writer = Writer::new(Cursor::new(Vec::new()), format);
    for record in records {
        let [time, interface, frame] = record.as_ref().split(' ').collect::<Vec<_>>()[..] else { panic!() };
        let time = Timestamp::from_micros(time.replace('.', "").parse().unwrap());
        writer.write(Some(time), interface, &frame.parse().unwrap()).unwrap();
    }
    writer
}

fn written(format: Format, records: &[impl AsRef<str>]) -> Vec<u8> {
    writer(format, records).finalize().unwrap().into_inner()
}

fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = GzEncoder::new(Vec::new(), Compression::best());
    encoder.write_all(bytes).unwrap();
    encoder.finish().unwrap()
}

fn zstd(bytes: &[u8]) -> Vec<u8> {
    zstd::encode_all(bytes, 1).unwrap()
}

fn position(bytes: &[u8], part: &[u8]) -> usize {
    bytes.windows(part.len()).position(|window| window == part).unwrap()
}

#[track_caller]
fn assert_refused(bytes: Vec<u8>, phrase: &str) {
    let results = read(bytes);
    assert!(results.last().is_some_and(|last| last.contains(phrase)), "{:?}", results.last());
}

#[test]
fn the_text_formats_are_exact() {
    let text = |format, interface| {
        String::from_utf8(written(format, &[format!("1780847295.078524 {interface} 123#DEADBEEF")])).unwrap()
    };
    assert_eq!(text(Format::Text, "car/can1"), "(1780847295.078524) 123 [4] DE AD BE EF\n");
    assert_eq!(text(Format::Log, "car/can1"), "(1780847295.078524) can1 123#DEADBEEF\n");
    assert_eq!(text(Format::Log, "a,very,long,name"), "(1780847295.078524) a_very_long_nam 123#DEADBEEF\n");
    let json = r#"{"time":1780847295.078524,"id":291,"extended":false,"data":"DEADBEEF","length":4,"#
        .to_owned()
        + r#""remote":false,"error":false,"fd":false,"interface":"car/can1"}"#;
    assert_eq!(text(Format::Json, "car/can1"), json + "\n");
    assert_eq!(
        text(Format::Table, "=car/can1"),
        "time,interface,id,extended,remote,error,fd,brs,esi,length,data\n\
         1780847295.078524,'=car/can1,0x123,0,0,0,0,0,0,4,0xDEADBEEF\n"
    );
}

#[test]
fn a_log_reads_back_however_it_was_ended_or_packed() {
    for &format in &Format::ALL[1..] {
        let whole = written(format, &RECORDS);
        let mut abandoned = writer(format, &RECORDS);
        abandoned.flush().unwrap();
        let (first, second) = whole.split_at(whole.len() / 2);
        for bytes in [
            abandoned.get_mut().get_ref().clone(),
            writer(format, &RECORDS).finish().unwrap().into_inner(),
            [gzip(first), gzip(second)].concat(),
            [zstd(first), zstd(second)].concat(),
            whole.clone(),
        ] {
            assert_eq!(read(bytes), RECORDS, "{format}");
        }
        assert_eq!(read(written(format, &[""; 0])), [""; 0], "{format}");
    }
}

#[test]
fn a_file_cut_anywhere_gives_its_whole_frames_and_says_where_it_ended() {
    let text = written(Format::Log, &RECORDS);
    let files = BINARY.map(|format| written(format, &RECORDS)).into_iter().chain([gzip(&text), zstd(&text)]);
    for whole in files {
        let (mut most, mut unnoticed) = (0, 0);
        for length in (4..whole.len()).filter(|length| length % 61 == 0 || whole.len() - length < 400) {
            let mut results = read(&whole[..length]);
            let end = format!(
                "test is truncated: it ends at byte {length}, after {} whole frames",
                results.len().max(1) - 1
            );
            unnoticed += usize::from(results.pop_if(|last| *last == end).is_none());
            assert_eq!(results, RECORDS[..results.len().min(4)], "{length} of {:?}", &whole[..4]);
            most = most.max(results.len());
        }
        // pcapng is a whole file after each block, and zstd gives nothing of a block that is cut.
        assert!(unnoticed <= 6, "{unnoticed} cuts of {:?}", &whole[..4]);
        assert!(most >= 3 || whole == zstd(&text), "{most} frames of {:?}", &whole[..4]);
    }
}

#[test]
fn a_size_beyond_belief_is_refused() {
    let with = |format, marker: &[u8], offset: usize, value: &[u8]| {
        let mut bytes = written(format, &RECORDS);
        let at = position(&bytes, marker) + offset;
        bytes[at..][..value.len()].copy_from_slice(value);
        bytes
    };
    assert_refused(with(Format::Blf, b"LOGG", 4, &[0xFF; 4]), "claims a header of 4294967295 bytes");
    assert_refused(with(Format::Blf, b"LOBJ", 8, &[0xFF; 4]), "claims an object");
    assert_refused(with(Format::Blf, b"LOBJ", 8, &[0; 4]), "is damaged");
    assert_refused(with(Format::Blf, b"LOBJ", 24, &[0xFF; 4]), "claims a container");
    assert_refused(with(Format::Blf, b"LOBJ", 24, &[9, 0, 0, 0]), "does not unpack as its header says");
    assert_refused(with(Format::Pcapng, b"\n\r\r\n", 4, &[0xFC; 4]), "claims a block");
    assert_refused(with(Format::Mf4, b"##CG", 96, &[0xFF; 4]), "claims a record");
    let group = position(&written(Format::Mf4, &RECORDS), b"##CG") as u64;
    assert_refused(with(Format::Mf4, b"##CG", 24, &group.to_le_bytes()), "its links have no end");

    let megabytes = |byte, count| zstd(&vec![byte; 1 << 20]).repeat(count);
    assert_refused(megabytes(0, 10_000), "a line of more than 16 MiB");
    assert_refused(megabytes(b'\n', 10_000), "blank or comments");
    assert_refused([zstd(b"UnFinMF "), megabytes(0, 10_000)].concat(), "expands to more than 900 times");
    assert_refused(gzip(&gzip(b"123#11")), "compressed twice");
    assert_refused(b"PK\x03\x04".into(), "a zip archive");
}

#[test]
fn an_unfinalised_mdf_may_end_in_unused_room() {
    let bytes = writer(Format::Mf4, &RECORDS).finish().unwrap().into_inner();
    assert_eq!(read([&bytes[..], &[0; 512]].concat()), RECORDS);
    assert_refused([&bytes[..], &[0, 0, 7]].concat(), "unknown kind 0");
}

#[test]
fn mdf_is_read_with_its_data_bytes_apart_from_the_frames() {
    let seed = |name| {
        std::fs::read(format!("{}/tests/fuzz/seeds/log-mdf/{name}", env!("CARGO_MANIFEST_DIR"))).unwrap()
    };
    let records = ["1.500000 can0 123#DEAD", "2.500000 can1 18FEF100##0000102030405060708090A0B"];
    assert_eq!(read(seed("sorted")), records);
    let bytes = seed("unfinalised");
    assert_eq!(read(&*bytes), records);
    for lost in 1..39 {
        let results = read(&bytes[..bytes.len() - lost]);
        assert!(results[0] == records[0] && results[1].ends_with("after 1 whole frames"), "{results:?}");
    }
}

#[test]
fn pcapng_is_read_with_its_resolution_and_offset() {
    let capture = include_bytes!("../../../tests/fuzz/seeds/log-pcap/pcapng");
    assert_eq!(read(capture), ["1.000005 can1 123#DEAD", "- can1 124#"]);
}

#[test]
fn buses_of_the_same_name_get_channels_of_their_own() {
    let records =
        ["1.000000 a/can1 001#", "1.000000 b/can1 002#", "1.000000 left 003#", "1.000000 a/can1 004#"];
    for format in [Format::Asc, Format::Blf, Format::Mf4] {
        let names: Vec<String> =
            read(written(format, &records)).iter().map(|record| record[9..13].into()).collect();
        assert_eq!(names, ["can1", "can0", "can2", "can1"]);
        let mut writer =
            writer(format, &(0..255).map(|bus| format!("1.000000 bus{bus}x 001#")).collect::<Vec<_>>());
        let refusal = writer.write(None, "one more", &"001#".parse().unwrap()).unwrap_err();
        assert!(refusal.to_string().contains("at most 255 interfaces"));
    }
}

#[test]
fn a_time_before_the_header_is_kept_where_the_format_allows() {
    for (format, time) in [(Format::Asc, "5.000000"), (Format::Blf, "5.000000"), (Format::Mf4, "1.000000")] {
        let mut writer = writer(format, &["9.000000 can0 001#", "5.500000 can0 001#"]);
        writer.flush().unwrap();
        writer.write(Some(Timestamp::from_micros(1_000_000)), "can0", &"001#".parse().unwrap()).unwrap();
        let expected = ["9.000000", "5.500000", time].map(|time| format!("{time} can0 001#"));
        assert_eq!(read(writer.finalize().unwrap().into_inner()), expected);
    }
}

#[test]
fn pcap_is_read_in_either_byte_order_and_behind_a_cooked_header() {
    let cooked = "0000 0118 0000 0000000000000000";
    for (header, packet, record) in [
        (
            "d4c3b2a1 02000400 0000000000000000 ffff0000 e3000000 01000000 05000000 0a000000 0a000000",
            "00000123 02000000 dead".into(),
            "1.000005 - 123#DEAD",
        ),
        (
            "a1b23c4d 00020004 0000000000000000 0000ffff 000000e3 00000001 00001388 00000008 00000008",
            "c0000123 03000000".into(),
            "1.000005 - 00000123#R3",
        ),
        (
            "d4c3b2a1 02000400 0000000000000000 ffff0000 71000000 01000000 05000000 19000000 19000000",
            format!("{cooked} 000d 23010000 01010000 de"),
            "1.000005 - 123##1DE",
        ),
        (
            "d4c3b2a1 02000400 0000000000000000 ffff0000 14010000 01000000 05000000 1c000000 1c000000",
            "000c 0000 00000003 0118 0000 0000000000000000 23010000 00000000".into(),
            "1.000005 if3 123#",
        ),
    ] {
        assert_eq!(read(hex::decode(format!("{header}{packet}").replace(' ', "")).unwrap()), [record]);
    }
    assert_refused(
        hex::decode("d4c3b2a1020004000000000000000000ffff000001000000").unwrap(),
        "not of SocketCAN frames",
    );
}

#[test]
fn a_blf_object_may_span_containers_and_count_in_tens_of_microseconds() {
    let object = hex::decode(concat!(
        "4c4f424a200001003000000001000000",
        "01000000000000000700000000000000",
        "02000002230100801122000000000000"
    ))
    .unwrap();
    let container = |part: &[u8]| {
        let length = part.len() as u8;
        [
            b"LOBJ\x10\0\x01\0",
            &[length + 32, 0, 0, 0, 10, 0, 0, 0][..],
            &[0; 8],
            &[length, 0, 0, 0, 0, 0, 0, 0],
            part,
            &vec![0; part.len() % 4],
        ]
        .concat()
    };
    let header = written(Format::Blf, &[""; 0]);
    let spanning = [header.clone(), container(&object[..21]), container(&object[21..])].concat();
    for bytes in [spanning, [header, object].concat()] {
        assert_eq!(read(bytes), ["0.000070 can1 00000123#1122"]);
    }
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(64))]

    #[test]
    fn what_is_written_reads_back(frames in vec((any_frame(), any::<bool>(), 0..1_000_000_000_u64, 0..3), 0..8), start in 0..4_000_000_000_000_000_u64) {
        for &format in Format::ALL {
            let show = |&(frame, passive, offset, bus): &(Frame, bool, u64, i32)| {
                let frame = match frame.kind() {
                    Kind::Error if format == Format::Asc => fields::bus_error().unwrap(),
                    _ => frame.with_error_passive(passive),
                };
                let interface = if format == Format::Text { "-".into() } else { format!("can{bus}") };
                format!("{} {interface} {frame}", Timestamp::from_micros(start + offset))
            };
            let records: Vec<String> = frames.iter().map(show).collect();
            prop_assert_eq!(read(written(format, &records)), records, "{}", format);
        }
    }

    #[test]
    fn no_damage_causes_a_panic(changes in vec((any::<prop::sample::Index>(), prop_oneof![Just(0), Just(0xFF), any::<u8>()]), 1..12)) {
        for format in BINARY {
            let mut bytes = written(format, &RECORDS);
            changes.iter().for_each(|(index, byte)| *index.get_mut(&mut bytes) = *byte);
            fuzz::any(&bytes);
        }
    }
}
