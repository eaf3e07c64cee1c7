//! The fuzzer's targets. Each has seeds of its own, and keeps the input in its format.

use std::io::Cursor;

use super::{Format, Pace, Reader, Record, Writer};

/// Enough for a round trip, which is slow.
const MAX_RECORDS: usize = 64;

fn read(bytes: Vec<u8>) -> impl Iterator<Item = Result<Record, super::Error>> {
    Reader::new("fuzz", Cursor::new(bytes)).into_iter().flatten()
}

/// Reads `input` as a log, and checks that its frames read back from one of the formats that we write.
pub(crate) fn any(input: &[u8]) {
    let (mut records, mut pace) = (Vec::new(), Pace::default());
    for record in read(input.to_vec()).flatten() {
        pace.offset(record.time);
        records.extend((records.len() < MAX_RECORDS).then_some(record));
    }
    let format = Format::ALL[input.len() % Format::ALL.len()];
    // ASC has no room for what an error frame says.
    records.retain(|record| format != Format::Asc || record.frame.kind() != crate::can::Kind::Error);
    let mut writer = Writer::new(Vec::new(), format);
    records.iter().for_each(|record| writer.write_record(record).unwrap());
    let frames: Vec<_> = read(writer.finish().unwrap()).map(|record| record.unwrap().frame).collect();
    assert_eq!(frames, records.iter().map(|record| record.frame).collect::<Vec<_>>());
}

fn with_magic(magic: &[u8], input: &[u8]) {
    any(&[magic, input.get(magic.len()..).unwrap_or_default()].concat());
}

pub(crate) fn blf(input: &[u8]) {
    with_magic(super::blf::MAGIC, input);
}

pub(crate) fn mdf(input: &[u8]) {
    with_magic(if input.starts_with(b"U") { b"UnFinMF " } else { b"MDF     " }, input);
}

pub(crate) fn pcap(input: &[u8]) {
    if super::pcap::Pcap::claims(input) { any(input) } else { with_magic(&super::pcap::PCAPNG_MAGIC, input) }
}
