use std::io::Cursor;
use std::path::Path;

use proptest::collection::vec;
use proptest::prelude::*;

use super::block::{DecodeError, with_checksums};
use super::*;
use crate::can::{Timestamp, any_frame};

const ORIGIN: i64 = 1_800_000_000_000_000;

fn frame(micros: u64, text: &str) -> Entry {
    Entry::Frame(Timestamp::from_micros(ORIGIN as u64 + micros), text.parse().unwrap())
}

fn section(bus: &str, first: u64, entries: Vec<Entry>) -> Section {
    Section { bus: bus.to_owned(), first, is_down: false, entries }
}

fn block(run: u64, second: i64, sections: Vec<Section>) -> Block {
    let (start, end) = (second * 1_000_000, (second + 1) * 1_000_000);
    Block { period: Period { run: RunId(run), start, end, origin: ORIGIN }, is_behind: false, sections }
}

/// Blocks of a second each, with one frame that holds their number.
fn numbered(count: u64) -> Vec<Vec<u8>> {
    let entries = |number: u64| vec![frame(number * 1_000_000 + 5, &format!("123#{number:02X}"))];
    let block = |number| block(1, number as i64, vec![section("can0", number, entries(number))]);
    (0..count).map(|number| block(number).encode().bytes).collect()
}

fn lines(reader: Reader) -> Vec<String> {
    let line = |item| match item {
        Item::Frame { bus, time, frame } => format!("{time} {bus} {frame}"),
        Item::Gap(words) | Item::Damage(words) => words,
    };
    reader.map(Result::unwrap).map(line).collect()
}

fn read(bytes: Vec<u8>) -> Vec<String> {
    lines(Reader::from_stream(Cursor::new(bytes)))
}

/// Two runs with every kind of entry, a hole, a bus that was down and a step of the clock.
fn story() -> Vec<Block> {
    let time = |micros| Timestamp::from_micros(ORIGIN as u64 + micros);
    let overrun = Gap { from: time(10), until: time(30), reason: GapReason::Overrun, frames: Some(7) };
    let can0 = vec![frame(10, "123#DEADBEEF"), Entry::Gap(overrun), frame(30, "18FEF100#R3")];
    let can1 = vec![frame(20, "456##3000102030405060708090A0B"), frame(40, "20000004#0008000000000000")];
    let down = Section { is_down: true, ..section("can1", 2, Vec::new()) };
    let mut early = block(
        2,
        0,
        vec![section("can0", 0, vec![Entry::Frame(Timestamp::from_micros(9), "7FF#".parse().unwrap())])],
    );
    early.period.origin = 0;
    vec![
        block(1, 0, vec![section("can0", 0, can0), section("can1", 0, can1)]),
        block(1, 2, vec![section("can0", 8, vec![frame(2_000_001, "123#01")]), down]),
        early,
        block(2, 1, vec![section("can0", 1, vec![frame(1_000_001, "7FF#02")])]),
    ]
}

/// The fixture was written when version 1 was first released, and must never be made anew.
#[test]
fn a_folder_of_version_1_reads_as_it_did() {
    let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures/recording-1");
    let expected = [
        "1800000000.000010 can0 123#DEADBEEF",
        "can0: gap from 2027-01-15T08:00:00.000010Z to 2027-01-15T08:00:00.000030Z (7 frames): overrun; frames came \
         faster than the agent took them",
        "1800000000.000020 can1 456##3000102030405060708090A0B",
        "1800000000.000030 can0 18FEF100#R3",
        "1800000000.000040 can1 20000004#0008000000000000",
        "can0: gap from 2027-01-15T08:00:01.000000Z to 2027-01-15T08:00:02.000000Z (5 frames): the agent's disk did \
         not take them, or has lost them",
        "1800000002.000001 can0 123#01",
        "can1: gap from 2027-01-15T08:00:02.000000Z to 2027-01-15T08:00:03.000000Z: the interface was down",
        "gap from 2027-01-15T08:00:03.000000Z to 1970-01-01T00:00:00.000000Z: the agent was stopped or not recording",
        "0.000009 can0 7FF#",
        "1800000001.000001 can0 7FF#02",
    ];
    assert_eq!(lines(Reader::open_folder(&folder).unwrap()), expected);
    let stored: Vec<u8> = list(&folder)
        .unwrap()
        .iter()
        .flat_map(|(file, _)| std::fs::read(folder.join(file.name())).unwrap())
        .collect();
    assert_eq!(stored, story().iter().flat_map(|block| block.encode().bytes).collect::<Vec<u8>>());
}

#[test]
fn any_damaged_byte_costs_its_own_block_and_is_reported() {
    let blocks = numbered(3);
    let whole = read(blocks.concat());
    for (index, block) in blocks.iter().enumerate() {
        for place in 0..block.len() {
            let mut damaged = blocks.clone();
            damaged[index][place] ^= 0x10;
            let (flaws, frames): (Vec<_>, Vec<_>) =
                read(damaged.concat()).into_iter().partition(|line| !line.contains('#'));
            assert_eq!(frames, [&whole[..index], &whole[index + 1..]].concat());
            let start = blocks[..index].concat().len();
            assert_eq!(flaws[0], format!("{} bytes from byte {start} on are torn or damaged", block.len()));
            assert_eq!(
                flaws.iter().any(|flaw| flaw.contains("(1 frames): the recording is torn")),
                index == 1
            );
        }
    }
}

#[test]
fn a_write_that_was_torn_and_made_again_gives_each_frame_once() {
    let blocks = numbered(3);
    for length in 1..blocks[1].len() {
        let mut lines = read([&blocks[0][..], &blocks[1][..length], &blocks.concat()].concat());
        assert!(lines.remove(1).contains("torn"));
        assert_eq!(lines, read(blocks.concat()));
    }
}

#[test]
fn a_block_of_a_later_version_is_named_and_passed_over() {
    let mut blocks = numbered(2);
    blocks[0][8] = 2;
    blocks[0] = with_checksums(&blocks[0]);
    let lines = read(blocks.concat());
    assert_eq!(lines[0], format!("cannot read the block at byte 0: {}", DecodeError::Version(2)));
    assert_eq!(lines[1..], ["1800000001.000005 can0 123#01"]);
}

#[test]
fn only_exact_names_are_a_rings() {
    assert_eq!(FileNumber::from_name("canhub-0000000012.canrec"), Some(FileNumber(12)));
    for name in [
        "canhub-12.canrec",
        "canhub-+000000012.canrec",
        "canhub-0000000000.canrec",
        "canhub-0000000012.canrec~",
    ] {
        assert_eq!(FileNumber::from_name(name), None, "{name}");
    }
}

proptest! {
    #[test]
    fn any_entries_survive_a_block(entries in vec((any_frame(), any::<u64>(), 0..10), 0..200)) {
        let entry = |(frame, micros, kind)| {
            let time = Timestamp::from_micros(micros);
            let gap = Gap { from: time, until: time, reason: GapReason::Overrun, frames: Some(3) };
            if kind == 0 { Entry::Gap(gap) } else { Entry::Frame(time, frame) }
        };
        let other = section("can0", 0, vec![frame(1, "123#")]);
        let block = block(1, 0, vec![other, section("fifteen-letters", 9, entries.into_iter().map(entry).collect())]);
        prop_assert_eq!(block.encode().decode(|_| true), Ok(block.clone()));
        prop_assert_eq!(&block.encode().decode(|bus| bus != "can0").unwrap().sections[..], &block.sections[1..]);
    }
}
