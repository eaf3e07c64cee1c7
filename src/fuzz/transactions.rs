//! The agent's transaction engine by itself, and the messages of transactions for the other targets.

use std::time::{Duration, Instant};

use super::script::{Script, encoded, written};
use crate::agent::port::{BusIndex, BusStatus, Written};
use crate::agent::transactions::Transactions;
use crate::can::{Filter, Frame, Id, Timestamp, isotp};
use crate::net::Arrival;
use crate::wire::isotp::{SocketClose, SocketData, SocketNews, SocketOpen, SocketReport};
use crate::wire::transaction::*;
use crate::wire::{self, Channel, Message, ReadBuffer};

const BUS: BusIndex = BusIndex(0);
const CHANNEL: Channel = Channel(0);
/// The first that every core picks.
const ID: TransactionId = TransactionId::new(1);

pub(super) fn config() -> isotp::Config {
    isotp::Config { send_id: Id::ZERO, receive_id: Id::ZERO, options: isotp::Options::default() }
}

/// What a client sends, and a hub passes on.
pub(super) fn requests() -> Vec<Vec<u8>> {
    let frame: Frame = "000#0101".parse().unwrap();
    let keep_alive = Some(KeepAlive { frame, period: Duration::from_millis(100) });
    let success = Some(Pattern::new(Filter::new(0, 0)).byte(1, 1));
    let waiting = Template {
        mode: Mode::Count(1),
        timeout: Some(Duration::from_secs(1)),
        success,
        ..Template::default()
    };
    let templates = [
        Template { gap: Duration::from_millis(4), ..Template::default() },
        Template { mode: Mode::AllNodes, is_soft: true, ..waiting.clone() },
        Template { isotp: Some((Id::ZERO, isotp::Options::default())), ..waiting },
    ];
    let message = Content::Message { id: Id::ZERO, bytes: &[1; 30], is_continued: false };
    let steps = [
        (0, Content::Frame(frame)),
        (1, Content::Wait(Id::ZERO)),
        (2, message),
        (2, Content::Wait(Id::ZERO)),
    ];
    let batch = |first: usize| {
        written(|out| {
            let mut writer = BatchWriter::new(CHANNEL, ID);
            steps[first..].iter().for_each(|&(template, content)| {
                writer.push(Record { template, content, expected: None }, out)
            });
            if first.is_multiple_of(2) { writer.flush(out) } else { writer.finish(out) }
        })
    };
    let mut models = vec![
        written(|out| Begin { wants_lease: true, keep_alive, ..Begin::default() }.encode(CHANNEL, out)),
        encoded(RosterMessage::new(CHANNEL, ID, &Roster::in_id(1, &[0, 1]))),
        encoded(Abort { channel: CHANNEL, reserved: 0, id: ID }),
        encoded(SocketOpen::new(CHANNEL, ID, &config())),
        written(|out| SocketData::encode_with(CHANNEL, ID, Timestamp::default(), &[1; 30], out)),
        encoded(SocketClose { channel: CHANNEL, reserved: 0, id: ID }),
        encoded(OwnerCheck { is_answer: 1, ..OwnerCheck::default() }),
    ];
    models.extend(
        templates
            .iter()
            .zip(0..)
            .map(|(template, number)| encoded(TemplateMessage::new(CHANNEL, ID, number, template))),
    );
    models.extend((0..steps.len()).map(batch));
    models
}

/// What an agent answers.
pub(super) fn answers() -> Vec<Vec<u8>> {
    vec![
        encoded(BeginAck { channel: CHANNEL, status: 0, id: ID, window_bytes: 8192.into() }),
        encoded(Progress { id: ID, released_bytes: 16.into(), ..Progress::default() }),
        encoded(RosterReport { id: ID, ..RosterReport::default() }),
        encoded(Status::new(CHANNEL, ID, &Outcome::default())),
        encoded(SocketReport::new(CHANNEL, ID, SocketNews::Opened)),
        encoded(SocketReport::new(CHANNEL, ID, SocketNews::Sent { result: Ok(()), bytes: 46 })),
    ]
}

/// Besides not panicking, the engine must never spin, and end each transaction that it grants exactly once.
pub(super) fn engine(input: &[u8]) {
    let (script, mut now) = (&mut Script::new(input, requests()), Instant::now());
    let mut engine = Transactions::new([(CHANNEL, BusStatus::VIRTUAL)].into_iter());
    let (mut buffer, mut out, mut unconfirmed) = (ReadBuffer::default(), Vec::new(), Vec::new());
    while !script.is_over() {
        match script.below(8) {
            0 => now += script.pause() / 16,
            1 | 2 => {
                let data: Vec<u8> = (0..script.below(9)).map(|_| script.byte()).collect();
                let frame = Frame::new(Id::ZERO, &data).unwrap();
                engine.handle_frame(BUS, (&frame, Timestamp::default()), false, now, &mut out);
            }
            3 => unconfirmed.drain(..).for_each(|echo| {
                _ = engine.handle_frame(BUS, (&echo, Timestamp::default()), true, now, &mut out)
            }),
            _ => {
                let Arrival::Messages(_, range) = script.arrival(false, &mut buffer) else { continue };
                for message in
                    wire::messages(buffer.get(range)).filter(|it| Transactions::handles(wire::kind(it)))
                {
                    let _ = engine.handle_message(message, |_| script.flag(), now, &mut out);
                }
            }
        }
        let verdict = if script.below(8) == 7 { Written::Busy } else { Written::Taken };
        let mut write = |frame: &Frame| {
            unconfirmed.extend((verdict == Written::Taken).then_some(*frame));
            verdict
        };
        engine.poll(BUS, now, &mut write, &mut out);
        assert!(engine.next_wake().is_none_or(|wake| wake > now));
    }
    engine.handle_bus_status(BUS, BusStatus::ABSENT, &mut out);
    assert!(!engine.is_active(BUS));
    let of_type = |kind| wire::messages(&out).filter(move |message| wire::kind(message) == kind);
    let granted =
        of_type(BeginAck::KIND).filter(|ack| BeginAck::decode(ack).unwrap().status() == BeginStatus::Granted);
    assert_eq!(granted.count(), of_type(Status::KIND).count());
}
