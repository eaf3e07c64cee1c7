//! Every message against the bytes that upstream's client sent or accepted.

use std::time::Duration;

use super::*;
use crate::can::{Filter, Id, isotp};
use crate::wire::{Message, encode_page};

const CHANNEL: Channel = Channel(3);
const ID: TransactionId = TransactionId::new(0x1234);
const MS: Duration = Duration::from_millis(1);

fn vector(name: &str) -> Vec<u8> {
    let lines = include_str!("vectors.txt").lines().map(|line| line.split(' ').collect::<Vec<_>>());
    let line = { lines }.find(|words| words[0] == name).unwrap();
    let mut bytes = hex::decode(line[2]).unwrap();
    bytes.resize(line[1].parse().unwrap(), 0);
    bytes
}

#[track_caller]
fn check(name: &str, message: &impl Message) {
    let mut bytes = Vec::new();
    message.encode(&mut bytes);
    assert_eq!(hex::encode(bytes), hex::encode(vector(name)), "{name}");
}

fn frame(text: &str) -> Frame {
    text.parse().unwrap()
}

fn id(value: u32) -> Id {
    Id::new(value, value > 0x7FF).unwrap()
}

fn on_7e8() -> Pattern {
    Pattern::new(Filter::new(0x7E8, 0x8000_07FF))
}

#[test]
fn begin_is_read_in_three_layouts_and_written_in_one() {
    let keep_alive = |text, millis| Some(KeepAlive { frame: frame(text), period: millis * MS });
    let idle = |millis| Begin { idle_timeout: Some(millis * MS), ..Begin::default() };
    let leased = Begin { wants_lease: true, keep_alive: keep_alive("7E0#023E80", 2000), ..idle(60_000) };
    let fd = Begin { keep_alive: keep_alive("18DA10F1##10102030405060708090A0B0C", 500), ..idle(1500) };
    for (name, begin) in
        [("begin_default", &idle(5000)), ("begin_lease_keepalive", &leased), ("begin_keepalive_fd", &fd)]
    {
        let mut bytes = Vec::new();
        begin.encode(CHANNEL, &mut bytes);
        assert_eq!(bytes, vector(name));
        assert_eq!(Begin::decode(&bytes), Ok((CHANNEL, Some(begin.clone()))));
        assert!(Begin::decode(&bytes[..87]).is_err());
    }
    let old = Begin { uses_isotp: true, roster: Some(Roster::in_id(0xF0, &[1, 2, 5])), ..leased };
    let read = |bytes: &[u8]| Begin::decode(bytes).unwrap().1;
    assert_eq!(read(&vector("begin_352")), Some(old.clone()));
    assert_eq!(
        read(&vector("begin_352")[..272]),
        Some(Begin { idle_timeout: None, keep_alive: None, ..old })
    );
    assert_eq!(read(&vector("begin_352_default")), Some(Begin::default()));

    let mut nine_classic_bytes = vector("begin_lease_keepalive");
    nine_classic_bytes[20] = 9;
    assert_eq!(read(&nine_classic_bytes), None);
}

#[test]
fn the_short_messages_have_their_bytes() {
    check("begin_ack", &BeginAck { channel: CHANNEL, status: 0, id: ID, window_bytes: 8192.into() });
    check("begin_ack_busy", &BeginAck::refusal(CHANNEL, BeginStatus::Busy));
    let (completed_steps, released_bytes) = (1.into(), 16.into());
    check("progress", &Progress { channel: CHANNEL, reserved: 0, id: ID, completed_steps, released_bytes });
    check("abort", &Abort { channel: CHANNEL, reserved: 0, id: ID });
    check("abort_before_grant", &Abort { channel: CHANNEL, reserved: 0, id: TransactionId::PENDING });
    check(
        "roster_report",
        &RosterReport { channel: CHANNEL, id: ID, answered: 5.into(), ..Default::default() },
    );
    assert_eq!(TransactionId::new(u16::MAX).next(), TransactionId::new(1));

    let entry = TransactionEntry {
        id: ID,
        state: TransactionState::Active.into(),
        flags: TransactionEntry::LEASE,
        millis_since_progress: u32::MAX.into(),
        agent: Text::new("rig"),
        ..TransactionEntry::default()
    };
    let mut page = Vec::new();
    encode_page([entry].into_iter(), &mut page);
    assert_eq!(
        (page[0], &page[20..24], &page[36..43]),
        (0x3D, &b"\x34\x12\x02\x01"[..], &b"\xFF\xFF\xFF\xFFrig"[..])
    );
}

#[test]
fn templates_are_read_and_written() {
    let waiting = |success, millis| Template {
        mode: Mode::Count(1),
        success: Some(success),
        timeout: Some(millis * MS),
        ..Template::default()
    };
    let three = Template {
        aborts_on_mismatch: true,
        failure: Some(on_7e8().byte(1, 0x7F)),
        pending: Some(on_7e8().byte(1, 0x7F).byte(3, 0x78)),
        timeout_after_pending: Some(5000 * MS),
        ..waiting(on_7e8().byte(1, 0x76).byte(2, 0), 50)
    };
    let any_two = waiting(Pattern::new(Filter::new(0x650, 0x8000_07FF)).byte(0, 0xA5), 1000);
    let padded = isotp::Options { send_padding: Some(0xCC), ..isotp::Options::default() };
    let fd = isotp::Options {
        send_address: Some(0x10),
        receive_address: Some(0xF1),
        fd: isotp::Fd::new(32, true),
        block_size: 4,
        separation: 0xF5,
        ..isotp::Options::default()
    };
    let on_fd = waiting(Pattern::new(Filter::exact(id(0x18DA_F110))).byte(0, 0x62), 1000);
    for (name, number, template) in [
        ("template_no_wait", 0, Template::default()),
        ("template_gap", 1, Template { gap: 10 * MS, ..Template::default() }),
        ("template_count", 0, waiting(on_7e8().byte(1, 0x50), 50)),
        ("template_three_patterns", 0, three),
        ("template_any_id", 0, waiting(Pattern::new(Filter::new(0, 0)).bits(0, 0xF0, 0x30), 1000)),
        ("template_roster_k", 0, Template { mode: Mode::AnyNodes(2), ..any_two }),
        (
            "template_isotp",
            0,
            Template { isotp: Some((id(0x7E8), padded)), ..waiting(on_7e8().byte(0, 0x76), 50) },
        ),
        ("template_isotp_fd", 0, Template { isotp: Some((id(0x18DA_F110), fd)), gap: 2 * MS, ..on_fd }),
    ] {
        check(name, &TemplateMessage::new(CHANNEL, ID, number, &template));
        assert_eq!(TemplateMessage::decode(&vector(name)).unwrap().to_template(), Some(template));
    }
    let all = TemplateMessage::decode(&vector("template_roster_all")).unwrap();
    assert_eq!(
        all.to_template().map(|template| (template.mode, template.is_soft)),
        Some((Mode::AllNodes, true))
    );
    for invalid in [
        TemplateMessage { timeout_millis: 0.into(), ..all },
        TemplateMessage { mode: 4, ..all },
        TemplateMessage { mode: 1, count: 0, ..all },
        TemplateMessage { is_isotp: 1, ..all },
    ] {
        assert_eq!(invalid.to_template(), None);
    }
}

#[test]
fn rosters_find_the_node_in_the_id_or_the_data() {
    for (name, roster, answer, bit) in [
        ("roster_from_id", Roster::in_id(0x0F, &[1, 2, 5, 9]), "705#", 4),
        ("roster_from_payload", Roster::in_data(2, 0xFF, &[200, 3, 9]), "650#A5000301", 2),
        ("roster_shifted", Roster::in_id(0xFF00, &[7, 8]), "18FE0900#", 0),
    ] {
        check(name, &RosterMessage::new(CHANNEL, ID, &roster));
        assert_eq!(roster.bit_of(&frame(answer)), bit);
        assert_eq!(RosterMessage::decode(&vector(name)).unwrap().to_roster(), Some(roster));
    }
    assert_eq!(Roster::in_id(0x0F, &[1, 2, 5, 9]).missing(0b0101), [2, 9]);
    assert!(!Roster::in_id(1, &[]).is_valid() && !Roster::in_id(1, &[1, 1]).is_valid());
}

fn record(template: u8, content: Content<'_>) -> Record<'_> {
    Record { template, content, expected: None }
}

#[test]
fn steps_are_read_and_written() {
    let send = |template, text| record(template, Content::Frame(frame(text)));
    let bytes: Vec<u8> = (0..20).collect();
    for (name, earlier, step) in [
        ("steps_frame", 0, send(0, "7E0#021003")),
        ("steps_empty_frame", 1, send(1, "123#")),
        ("steps_fd", 2, send(0, "00000123##1000102030405060708090A0B")),
        ("steps_expect_value", 0, Record { expected: Some(0x01_7600), ..send(0, "7E0#023601") }),
        ("steps_wait_only", 0, record(0, Content::Wait(id(0)))),
        (
            "steps_message",
            0,
            record(0, Content::Message { id: id(0x7E0), bytes: &bytes, is_continued: false }),
        ),
        ("steps_message_wait_only", 1, record(0, Content::Wait(id(0x7E0)))),
    ] {
        let (mut writer, mut out) = (BatchWriter::new(CHANNEL, ID), Vec::new());
        for _ in 0..=earlier {
            out.clear();
            writer.push(step, &mut out);
            writer.flush(&mut out);
        }
        assert_eq!(out, vector(name), "{name}");
        let records = vec![(step, step.size() as u32)];
        assert_eq!(Batch::decode(&out), Ok(Batch { first_step: earlier, records, is_last: false }));
        assert!(Batch::decode(&out[..out.len() - 1]).is_err());
    }
}

#[test]
fn the_end_is_a_flag_of_the_batch_or_of_a_record() {
    let (mut writer, mut out) = (BatchWriter::new(CHANNEL, ID), Vec::new());
    for text in ["7E0#021001", "7E0#021002", "7E0#021003"] {
        writer.push(record(0, Content::Frame(frame(text))), &mut out);
    }
    writer.finish(&mut out);
    assert_eq!(out, vector("steps_script_batch"));
    for (name, records) in [("steps_script_batch", 3), ("steps_end", 0), ("steps_last_flag", 1)] {
        let bytes = vector(name);
        assert_eq!(
            Batch::decode(&bytes).map(|batch| (batch.is_last, batch.records.len())),
            Ok((true, records))
        );
    }
}

#[test]
fn a_long_message_spans_batches_as_one_step() {
    let bytes: Vec<u8> = (0..600).map(|index| index as u8).collect();
    let content = Content::Message { id: id(0x7E0), bytes: &bytes, is_continued: false };
    let step = Record { template: 0, content, expected: Some(0x0976) };
    let (mut writer, mut out) = (BatchWriter::new(CHANNEL, ID), Vec::new());
    writer.push(step, &mut out);
    writer.flush(&mut out);
    assert_eq!(out, [vector("steps_message_600_first"), vector("steps_message_600_rest")].concat());
    assert_eq!(step.size(), out.len() - 32);
}

#[test]
fn outcomes_are_read_and_written() {
    let mismatch = Outcome {
        frame: Some(frame("7E8#027602")),
        frame_length: 3,
        expected: 0x01_7600,
        got: 0x02_7602,
        ..Outcome::aborted(AbortReason::ValueMismatch, 0)
    };
    let message = Outcome {
        frame: Some(frame("7E8##07F0102030405060708090A0B0C0D0E0F10111213")),
        frame_length: 20,
        ..Outcome::aborted(AbortReason::FailureMatched, 1)
    };
    for (name, outcome) in [
        ("status_done", Outcome { completed_steps: 1, ..Outcome::default() }),
        ("status_mismatch", mismatch),
        ("status_roster_timeout", Outcome { answered: Some(5), ..Outcome::aborted(AbortReason::Timeout, 0) }),
        ("status_long_message", message),
        ("status_cancelled", Outcome::aborted(AbortReason::Cancelled, 0)),
    ] {
        check(name, &Status::new(CHANNEL, ID, &outcome));
        assert_eq!(Status::decode(&vector(name)).unwrap().to_outcome(), outcome);
    }
}
