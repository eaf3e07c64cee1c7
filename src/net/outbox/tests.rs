use std::time::Duration;

use proptest::prelude::*;

use super::*;
use crate::can::{Frame, Id};
use crate::net::{Lane, Sink};
use crate::wire::control::Ping;
use crate::wire::{FrameBuffer, FrameView};

const MS: Duration = Duration::from_millis(1);

/// A connection that takes `room` more bytes and keeps them.
#[derive(Default)]
pub(crate) struct Recorder {
    pub lanes: bool,
    pub room: usize,
    pub blocked_lane: Option<Lane>,
    pub sent: Vec<(Lane, Vec<u8>)>,
    pub writes: usize,
    pub opened: Vec<Channel>,
    pub finished: Vec<Channel>,
}

impl Sink for Recorder {
    fn has_lanes(&self) -> bool {
        self.lanes
    }

    fn send(&mut self, lane: Lane, offer: &[u8]) -> usize {
        let mut taken = 0;
        for message in messages(offer) {
            if message.len() > self.room || self.blocked_lane == Some(lane) {
                break;
            }
            self.sent.push((lane, message.to_vec()));
            self.room -= message.len();
            taken += message.len();
        }
        self.writes += usize::from(taken > 0);
        taken
    }

    fn open_lane(&mut self, channel: Channel) -> bool {
        self.opened.push(channel);
        true
    }

    fn finish_lane(&mut self, channel: Channel) {
        self.finished.push(channel);
    }
}

struct Bench {
    outbox: Outbox,
    sink: Recorder,
    now: Instant,
    pushed: u64,
    fates: Vec<(Flow, Fate, usize)>,
}

fn flow(channel: u8, origin: u8, reliable: bool) -> Flow {
    Flow { channel: Channel(channel), origin: Origin(origin), reliable }
}

impl Bench {
    fn new(lanes: bool) -> Self {
        let sink = Recorder { lanes, ..Recorder::default() };
        Self { outbox: Outbox::default(), sink, now: Instant::now(), pushed: 0, fates: Vec::new() }
    }

    /// Frames of 28 bytes whose id names their flow and whose timestamp counts up.
    fn push(&mut self, flow: Flow, count: usize, life: Duration) {
        let frame = Frame::new(Self::id(flow), &[0; 8]).unwrap();
        for _ in 0..count {
            self.pushed += 1;
            let expires = (!flow.reliable).then_some(self.now + life);
            self.outbox.push(flow, FrameBuffer::new(&frame).timestamp(self.pushed).bytes(), 1, expires);
        }
    }

    fn id(flow: Flow) -> Id {
        Id::extended(u32::from_be_bytes([0, flow.channel.0, flow.origin.0, flow.reliable.into()])).unwrap()
    }

    fn flush(&mut self, room: usize) -> Option<Instant> {
        self.sink.room = room;
        let record = |flow, fate, frames| self.fates.push((flow, fate, frames));
        self.outbox.flush(&mut self.sink, &mut Scratch::default(), self.now, record)
    }

    fn count(&self, flow: Flow, fate: Fate) -> usize {
        self.fates.iter().filter(|each| (each.0, each.1) == (flow, fate)).map(|each| each.2).sum()
    }

    fn serials(&self, flow: Flow) -> Vec<u64> {
        let frames = self.sink.sent.iter().filter_map(|(_, message)| FrameView::parse(message).ok());
        frames.filter(|frame| frame.to_frame().id() == Self::id(flow)).map(FrameView::timestamp).collect()
    }
}

#[test]
fn control_goes_first_and_all_flows_share_one_write() {
    let mut bench = Bench::new(false);
    bench.push(flow(1, 0, false), 3, MS);
    bench.push(flow(2, 0, true), 3, MS);
    bench.outbox.send(&Ping {});
    bench.flush(usize::MAX);
    assert_eq!((bench.sink.writes, bench.sink.sent.len(), bench.sink.sent[0].1[0]), (1, 7, Ping::KIND));
}

#[test]
fn a_flood_loses_its_own_oldest_frames_and_not_a_neighbours() {
    let (mut bench, flood, quiet) = (Bench::new(false), flow(1, 0, false), flow(2, 0, false));
    bench.push(quiet, 10, MS);
    bench.push(flood, 100_000, MS);
    bench.flush(0);
    assert!(bench.outbox.queued_bytes(|_| true) <= LOSSY_BUDGET_BYTES);
    bench.flush(20_000);
    assert_eq!(bench.count(quiet, Fate::Sent), 10);
    assert_eq!(bench.serials(flood)[0], 11 + bench.count(flood, Fate::OverBudget) as u64);
}

#[test]
fn a_stale_frame_is_not_sent_even_from_behind_a_fresh_one() {
    let (mut bench, lossy) = (Bench::new(false), flow(1, 0, false));
    for life in [100, 10, 100] {
        bench.push(lossy, 1, life * MS);
    }
    bench.now += 50 * MS;
    bench.flush(usize::MAX);
    assert_eq!((bench.serials(lossy), bench.count(lossy, Fate::Stale)), (vec![1, 3], 1));
}

#[test]
fn pacing_keeps_the_rate_and_lets_a_quiet_writer_past_a_flood() {
    let (mut bench, flood, quiet) = (Bench::new(true), flow(1, 1, true), flow(1, 2, false));
    let end = bench.now + 1000 * MS;
    bench.outbox.set_rate(Channel(1), 144_000, bench.now);
    bench.push(flood, 5000, MS);
    while bench.now < end {
        let wake = bench.flush(usize::MAX).unwrap();
        if bench.count(quiet, Fate::Sent) + 5000 == bench.pushed as usize {
            bench.push(quiet, 1, 10 * MS);
        }
        bench.now = wake;
    }
    assert!((1000..1025).contains(&bench.sink.sent.len()), "{}", bench.sink.sent.len());
    assert!(bench.count(quiet, Fate::Sent) > 100 && bench.count(quiet, Fate::Stale) == 0);
}

#[test]
fn a_blocked_lane_or_a_closed_window_holds_up_no_other_flow() {
    let mut bench = Bench::new(true);
    let flows = [flow(1, 0, true), flow(2, 0, true), flow(2, 0, false), flow(3, 0, true)];
    bench.sink.blocked_lane = Some(Lane::Reliable(Channel(1)));
    bench.outbox.grant(Channel(2), 4);
    flows.iter().for_each(|&flow| bench.push(flow, 1000, MS));
    bench.outbox.finish_lane(Channel(1));
    bench.outbox.finish_lane(Channel(3));
    bench.flush(usize::MAX);
    assert_eq!(flows.map(|flow| bench.count(flow, Fate::Sent)), [0, 4, 1000, 1000]);
    assert_eq!(bench.sink.finished, [Channel(3)]);
}

#[test]
fn flows_that_are_long_in_turn_do_not_each_keep_their_memory() {
    let mut bench = Bench::new(false);
    for channel in 0..12 {
        bench.push(flow(channel, 0, false), 30_000, MS);
        bench.now += 2 * MS;
        bench.flush(0);
    }
    assert!(bench.outbox.allocated_bytes() < 2 * LOSSY_BUDGET_BYTES);
}

#[test]
fn the_last_control_messages_are_whole_even_after_a_partial_write() {
    let mut outbox = Outbox::default();
    (0..10).for_each(|_| outbox.send(&Ping {}));
    outbox.drain_control(5);
    assert_eq!(outbox.take_control(10), [0, 0, 0, Ping::KIND, 0, 0, 0]);
}

proptest! {
    #[test]
    fn every_frame_meets_one_fate_and_keeps_its_order(
        lanes: bool,
        steps in proptest::collection::vec((0..3u8, any::<bool>(), 0..900usize, 0..30_000usize, 0..20u32), 1..20),
    ) {
        let mut bench = Bench::new(lanes);
        bench.outbox.set_rate(Channel(2), 5_000_000, bench.now);
        for &(channel, reliable, count, room, pause) in &steps {
            bench.push(flow(channel, 0, reliable), count, 25 * MS);
            bench.now += pause * MS;
            bench.flush(room);
        }
        while let Some(wake) = bench.flush(usize::MAX) {
            bench.now = wake;
        }
        prop_assert!(bench.outbox.is_empty());
        prop_assert_eq!(bench.fates.iter().map(|each| each.2 as u64).sum::<u64>(), bench.pushed);
        for &(channel, reliable, ..) in &steps {
            let flow = flow(channel, 0, reliable);
            prop_assert!(bench.serials(flow).is_sorted());
            prop_assert_eq!(bench.serials(flow).len(), bench.count(flow, Fate::Sent));
            prop_assert!(!reliable || bench.count(flow, Fate::Stale) == 0);
        }
    }
}
