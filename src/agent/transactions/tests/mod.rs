//! The engine on a virtual clock, with a bus that takes 250 µs for a frame.

mod isotp;
mod steps;

use std::collections::VecDeque;
use std::time::Duration;

use super::*;
use crate::agent::Ecu;
use crate::can::{Filter, Id};
use crate::wire::transaction::{BatchWriter, Content, Mode, Outcome, Pattern, Record, Template};

const BUS: BusIndex = BusIndex(0);
const CHANNEL: Channel = Channel(5);
const MS: Duration = Duration::from_millis(1);
const FRAME_TIME: Duration = Duration::from_micros(250);

struct Rig {
    engine: Transactions,
    start: Instant,
    now: Instant,
    /// What the bus does with a frame, and whether it confirms those that it takes.
    verdict: Written,
    confirms: bool,
    ecu: Option<Ecu>,
    on_wire: VecDeque<(Instant, Frame)>,
    /// What the engine has written, and when.
    written: Vec<(Duration, Frame)>,
    to_hub: Vec<u8>,
    is_link_late: bool,
    id: TransactionId,
    writer: BatchWriter,
}

impl Rig {
    fn new() -> Self {
        let (now, id) = (Instant::now(), TransactionId::PENDING);
        Self {
            engine: Transactions::new(
                [CHANNEL, Channel(6)].into_iter().map(|channel| (channel, BusStatus::VIRTUAL)),
            ),
            start: now,
            now,
            verdict: Written::Taken,
            confirms: true,
            ecu: None,
            on_wire: VecDeque::new(),
            written: Vec::new(),
            to_hub: Vec::new(),
            is_link_late: false,
            id,
            writer: BatchWriter::new(CHANNEL, id),
        }
    }

    /// With a transaction that has these templates.
    fn with(templates: &[Template]) -> Self {
        Self::begun(&Begin::default(), templates)
    }

    fn begun(begin: &Begin, templates: &[Template]) -> Self {
        let mut rig = Self::new();
        let ack = rig.begin(CHANNEL, begin);
        assert_eq!(ack.status(), BeginStatus::Granted);
        (rig.id, rig.writer) = (ack.id, BatchWriter::new(CHANNEL, ack.id));
        for (template, number) in templates.iter().zip(0..) {
            rig.tell(&TemplateMessage::new(CHANNEL, rig.id, number, template));
        }
        rig
    }

    fn begin(&mut self, channel: Channel, begin: &Begin) -> BeginAck {
        let mut bytes = Vec::new();
        begin.encode(channel, &mut bytes);
        self.input(&bytes);
        self.told().pop().unwrap()
    }

    fn input(&mut self, bytes: &[u8]) {
        for message in wire::messages(bytes) {
            assert!(Transactions::handles(wire::kind(message)));
            self.engine.handle_message(message, |_| self.is_link_late, self.now, &mut self.to_hub).unwrap();
        }
    }

    fn tell(&mut self, message: &impl Message) {
        let mut bytes = Vec::new();
        message.encode(&mut bytes);
        self.input(&bytes);
    }

    fn push(&mut self, record: Record<'_>) {
        let mut bytes = Vec::new();
        self.writer.push(record, &mut bytes);
        self.writer.flush(&mut bytes);
        self.input(&bytes);
    }

    fn step(&mut self, template: u8, content: Content<'_>) {
        self.push(Record { template, content, expected: None });
    }

    fn send(&mut self, template: u8, frame: &str) {
        self.step(template, Content::Frame(frame.parse().unwrap()));
    }

    fn finish(&mut self) {
        let mut bytes = Vec::new();
        self.writer.finish(&mut bytes);
        self.input(&bytes);
    }

    fn deliver(&mut self, frame: &Frame, is_echo: bool) {
        self.engine.handle_frame(BUS, (frame, Timestamp::default()), is_echo, self.now, &mut self.to_hub);
    }

    /// A node sends these frames, which the agent reads at once, and then a millisecond passes.
    fn hear(&mut self, frames: &[&str]) {
        self.run(Duration::ZERO);
        frames.iter().for_each(|frame| self.deliver(&frame.parse().unwrap(), false));
        self.run(MS);
    }

    /// Lets time pass, waking the engine only when it has asked for that or the bus has a frame.
    fn run(&mut self, span: Duration) {
        let end = self.now + span;
        loop {
            while let Some((_, echo)) = self.on_wire.front().copied().filter(|(at, _)| *at <= self.now) {
                self.on_wire.pop_front();
                self.deliver(&echo, true);
                self.ecu.iter_mut().for_each(|ecu| ecu.handle_frame(&echo, self.now));
            }
            while let Some(frame) = self.ecu.as_mut().and_then(|ecu| ecu.poll_frame(self.now)) {
                self.deliver(&frame, false);
            }
            let mut write = |frame: &Frame| {
                if self.verdict == Written::Taken {
                    let free_at = self.on_wire.back().map_or(self.now, |(at, _)| *at);
                    self.on_wire.extend(self.confirms.then_some((free_at + FRAME_TIME, *frame)));
                    self.written.push((self.now - self.start, *frame));
                }
                self.verdict
            };
            self.engine.poll(BUS, self.now, &mut write, &mut self.to_hub);
            let ecu = self.ecu.as_ref().and_then(Ecu::next_wake);
            let wake = earliest([self.engine.next_wake(), self.on_wire.front().map(|(at, _)| *at), ecu]);
            assert!(wake.is_none_or(|wake| wake > self.now), "the agent would spin");
            self.now = wake.map_or(end, |wake| wake.min(end));
            if wake.is_none_or(|wake| wake > end) {
                return;
            }
        }
    }

    fn frames(&self) -> Vec<String> {
        self.written.iter().map(|(_, frame)| frame.to_string()).collect()
    }

    fn told<M: Message>(&self) -> Vec<M> {
        let of_type = wire::messages(&self.to_hub).filter(|message| wire::kind(message) == M::KIND);
        of_type.map(|message| M::decode(message).unwrap()).collect()
    }

    fn outcome(&self) -> Option<Outcome> {
        let statuses = self.told::<Status>();
        assert!(statuses.len() <= 1);
        statuses.first().map(|status| status.to_outcome())
    }

    fn reason(&self) -> Option<AbortReason> {
        self.outcome()?.reason
    }
}

fn id(value: u32) -> Id {
    Id::standard(value).unwrap()
}

fn on_7e8() -> Pattern {
    Pattern::new(Filter::exact(id(0x7E8)))
}

fn waiting(success: Pattern, millis: u32) -> Template {
    Template {
        mode: Mode::Count(1),
        success: Some(success),
        timeout: Some(millis * MS),
        ..Template::default()
    }
}

fn done(completed_steps: u32) -> Option<Outcome> {
    Some(Outcome { completed_steps, ..Outcome::default() })
}
