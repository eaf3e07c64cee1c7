//! The recorder on a disk in memory, asked as a hub asks it.

use super::testbed::{Backend, Fault, MemoryDisk};
use super::*;
use crate::can::block::Decoder;
use crate::can::recording::{FileNumber, Gap, GapReason, RunId};
use crate::can::{Filter, Id};
use crate::wire::Text;
use crate::wire::fetch::{CREDIT_BYTES, FetchData, FetchNumber, MAX_AGENT_FETCHES};
use crate::wire::history::{Extent, Item, MAX_ITEM_FRAMES, Place, Position, Selection, When};

const TICK: Duration = Duration::from_millis(10);
const TODAY: u64 = 1_800_000_000_000_000;
const BUS: BusIndex = BusIndex(0);

/// With the number of frames before it.
type PlacedGap = (usize, Gap);

/// One bus with a frame every tick, which holds its serial number.
struct Bench {
    disk: MemoryDisk,
    capacity: u64,
    recorder: Recorder,
    backend: Backend,
    now: Instant,
    wall: u64,
    serial: u32,
    last_fetch: FetchNumber,
}

/// What a fetch gave: runs of consecutive serial numbers, and gaps.
#[derive(Debug, PartialEq)]
enum Got {
    Frames(u32, u32),
    Gap(GapReason, Option<u64>),
}

fn seconds(seconds: u64) -> Duration {
    Duration::from_secs(seconds)
}

fn ago(span: u64) -> When {
    When::Ago(seconds(span))
}

impl Bench {
    fn new(capacity: u64) -> Self {
        let (disk, now) = (MemoryDisk::default(), Instant::now());
        let (recorder, backend) = Self::start(&disk, capacity, now, TODAY);
        Self {
            disk,
            capacity,
            recorder,
            backend,
            now,
            wall: TODAY,
            serial: 0,
            last_fetch: FetchNumber::default(),
        }
    }

    fn start(disk: &MemoryDisk, capacity: u64, now: Instant, wall: u64) -> (Recorder, Backend) {
        let buses = ["can0".to_owned()];
        let recorder = Recorder::new(&buses, now, Timestamp::from_micros(wall));
        (recorder, Backend::new(disk, &buses, capacity, (capacity as usize >> 10).max(8 << 10), wall))
    }

    /// The power goes for a second, and the clock then shows `wall`.
    fn power_cut(&mut self, wall: u64) {
        (self.now, self.wall) = (self.now + seconds(1), wall);
        (self.recorder, self.backend) = Self::start(&self.disk, self.capacity, self.now, wall);
    }

    fn fault(&self, fault: Option<Fault>) {
        self.disk.0.borrow_mut().fault = fault;
    }

    fn tick(&mut self, has_frame: bool) {
        (self.now, self.wall) = (self.now + TICK, self.wall + TICK.as_micros() as u64);
        self.recorder.handle_timeouts(self.now, Timestamp::from_micros(self.wall));
        if has_frame {
            let frame =
                Frame::new(Id::standard(self.serial % 2).unwrap(), &self.serial.to_le_bytes()).unwrap();
            self.recorder.record(BUS, &frame, Timestamp::from_micros(self.wall), self.now);
            self.serial += 1;
        }
        self.backend.turn(&mut self.recorder);
    }

    fn run(&mut self, length: u64) {
        (0..length * 100).for_each(|_| self.tick(true));
    }

    fn tell(&mut self, encode: impl FnOnce(&mut Vec<u8>)) -> Vec<u8> {
        let (mut message, mut out) = (Vec::new(), Vec::new());
        encode(&mut message);
        self.recorder.handle_message(&message, &mut out, self.now).unwrap();
        out
    }

    fn ask(&mut self, query: &Query) -> Vec<u8> {
        let request = AgentFetch { fetch: self.last_fetch.advance(), interface: Text::new("can0") };
        self.tell(|out| request.encode_with(&query.encode(), out))
    }

    /// What the recorder sends in one tick of a silent bus.
    fn receive(&mut self) -> Vec<u8> {
        self.tick(false);
        let (mut out, mut bytes) = (Vec::new(), Vec::new());
        while self.recorder.send(&mut out, false, self.now) {}
        for message in wire::messages(&out).filter(|message| message[0] == FetchData::KIND) {
            bytes.extend(FetchData::decode_with(message).unwrap().1);
            self.tell(|out| FetchReceipt { messages: 1.into() }.encode(out));
        }
        bytes
    }

    fn fetch_raw(
        &mut self,
        since: When,
        until: When,
        selection: Selection,
    ) -> (Vec<(Timestamp, Frame)>, Vec<PlacedGap>) {
        assert!(
            self.ask(&Query { extent: Extent::Times { since, until: Some(until) }, selection }).is_empty()
        );
        let (fetch, mut bytes, deadline) = (self.last_fetch, Vec::new(), self.now + seconds(60));
        while wire::messages(&bytes).last().map(Item::decode) != Some(Ok(Some(Item::Finished))) {
            let more = self.receive();
            self.tell(|out| FetchCredit { fetch, bytes: (more.len() as u32).into() }.encode(out));
            bytes.extend(more);
            assert!(self.now < deadline, "the fetch does not end");
        }
        self.tell(|out| FetchEnd::new(fetch, FetchStatus::Closed).encode(out));
        let (mut decoder, mut frames, mut gaps) = (Decoder::default(), Vec::new(), Vec::new());
        for item in wire::messages(&bytes) {
            match Item::decode(item).unwrap().unwrap() {
                Item::Frames { block: block @ [_, ..], .. } => {
                    decoder
                        .decode(block, MAX_ITEM_FRAMES, |time, frame| frames.push((time, *frame)))
                        .unwrap();
                }
                Item::Gap { gap, .. } => gaps.push((frames.len(), gap)),
                _ => {}
            }
        }
        (frames, gaps)
    }

    fn fetch(&mut self, since: When, until: When) -> Vec<Got> {
        let (frames, gaps) = self.fetch_raw(since, until, Selection::default());
        let mut got = Vec::new();
        for index in 0..=frames.len() {
            got.extend(
                gaps.iter().filter(|(at, _)| *at == index).map(|(_, gap)| Got::Gap(gap.reason, gap.frames)),
            );
            let Some((_, frame)) = frames.get(index) else { break };
            match (u32::from_le_bytes(frame.data().try_into().unwrap()), got.last_mut()) {
                (serial, Some(Got::Frames(_, last))) if serial == *last + 1 => *last = serial,
                (serial, _) => got.push(Got::Frames(serial, serial)),
            }
        }
        got
    }

    fn status(&self) -> Recording {
        self.recorder.status.unwrap()
    }
}

/// The time of the frame with this serial number, in a first run.
fn time_of(serial: u64) -> When {
    When::At(Timestamp::from_micros(TODAY + (serial + 1) * TICK.as_micros() as u64))
}

#[test]
fn a_fetch_has_exactly_the_frames_of_its_times_from_disk_and_from_memory() {
    let mut bench = Bench::new(1 << 20);
    bench.run(30);
    assert_eq!(bench.fetch(ago(30), When::NOW), [Got::Frames(0, 2999)]);
    for (first, last) in [(0, 0), (5, 1234), (1500, 2999), (2990, 2995)] {
        assert_eq!(bench.fetch(time_of(first.into()), time_of(last.into())), [Got::Frames(first, last)]);
    }
    assert_eq!(bench.fetch(ago(3600), time_of(9)), [Got::Gap(GapReason::Stopped, None), Got::Frames(0, 9)]);
    assert_eq!(bench.fetch(ago(3600), ago(1800)), [Got::Gap(GapReason::Stopped, None)]);
    assert!(bench.disk.0.borrow().appends <= 11);
}

#[test]
fn frames_that_waited_in_the_kernel_for_a_stalled_agent_are_not_cut_off_by_the_end() {
    for backlog in [10, 3000] {
        let mut bench = Bench::new(1 << 20);
        bench.run(1);
        let stalled_at = bench.wall;
        (bench.now, bench.wall) = (bench.now + seconds(10), bench.wall + 10_000_000);
        bench.tick(false);
        for serial in 0..backlog {
            bench.recorder.record(
                BUS,
                &"123#".parse().unwrap(),
                Timestamp::from_micros(stalled_at + serial),
                bench.now,
            );
        }
        bench.run(10);
        let until = When::At(Timestamp::from_micros(stalled_at + 1_000_000));
        assert_eq!(bench.fetch_raw(time_of(0), until, Selection::default()).0.len() as u64, 100 + backlog);
    }
}

#[test]
fn filters_thinning_and_error_frames_are_applied_before_the_link() {
    let mut bench = Bench::new(1 << 20);
    bench.run(5);
    bench.recorder.record(
        BUS,
        &Frame::error(4, &[0; 8]).unwrap(),
        Timestamp::from_micros(bench.wall),
        bench.now,
    );
    let filters = vec![Filter::exact(Id::standard(1).unwrap())];
    let mut count = |selection| bench.fetch_raw(time_of(0), When::NOW, selection).0.len();
    assert_eq!(count(Selection::default()), 500);
    assert_eq!(count(Selection { filters: filters.clone(), error_frames: true, every: Duration::ZERO }), 251);
    assert_eq!(count(Selection { filters, error_frames: false, every: seconds(1) }), 5);
}

#[test]
fn a_power_cut_at_any_moment_loses_under_four_seconds() {
    for ticks in (0..700).step_by(23) {
        let mut bench = Bench::new(1 << 20);
        bench.run(4);
        (0..ticks).for_each(|_| bench.tick(true));
        let lost_from = bench.serial;
        bench.power_cut(bench.wall + 1_000_000);
        bench.run(1);
        let got = bench.fetch(time_of(0), When::NOW);
        let [Got::Frames(0, last), Got::Gap(GapReason::Stopped, None), Got::Frames(next, _)] = got[..] else {
            panic!("{got:?}")
        };
        assert!(lost_from - last < 400 && next == lost_from, "{got:?}");
    }
}

#[test]
fn a_clock_that_boots_in_1970_changes_neither_the_order_nor_the_stamps() {
    let mut bench = Bench::new(1 << 20);
    bench.run(7);
    bench.power_cut(20_000_000);
    bench.run(10);
    assert_eq!(bench.fetch(ago(5), When::NOW), [Got::Frames(1200, 1699)]);
    bench.wall = TODAY + 3_600_000_000;
    bench.run(5);
    let (frames, gaps) = bench.fetch_raw(
        When::At(Timestamp::from_micros(TODAY + 3_598_000_000)),
        When::NOW,
        Selection::default(),
    );
    let in_1970 = frames.iter().take_while(|(time, _)| time.as_micros() < TODAY).count();
    assert!(gaps.is_empty() && (150..=201).contains(&in_1970) && frames.len() == in_1970 + 500, "{in_1970}");
    let got = bench.fetch(time_of(0), When::NOW);
    assert!(
        matches!(got[..], [Got::Frames(0, _), Got::Gap(GapReason::Stopped, _), Got::Frames(700, 2199)]),
        "{got:?}"
    );
}

#[test]
fn a_short_disk_fault_loses_nothing_and_a_long_one_is_a_counted_gap() {
    for fault in [Fault::Hung, Fault::ReadOnly, Fault::Unmounted, Fault::Full(0), Fault::Tearing(100)] {
        for (length, is_lossy) in [(10, false), (120, true)] {
            let mut bench = Bench::new(1 << 20);
            bench.run(4);
            bench.fault(Some(fault));
            bench.run(length);
            assert!(bench.status().is_failing, "{fault:?}");
            bench.fault(None);
            bench.run(5);
            let (status, last) = (bench.status(), bench.serial - 1);
            assert_eq!((status.is_failing, status.gaps), (false, is_lossy.into()), "{fault:?}");
            match bench.fetch(time_of(0), When::NOW)[..] {
                [Got::Frames(0, end)] if !is_lossy => assert_eq!(end, last),
                [Got::Frames(0, before), Got::Gap(_, Some(lost)), Got::Frames(after, end)] if is_lossy => {
                    assert_eq!((lost, status.lost_frames, end), ((after - before - 1).into(), lost, last));
                }
                ref got => panic!("{fault:?} {length}: {got:?}"),
            }
        }
    }
}

#[test]
fn live_frames_can_be_fetched_while_the_disk_has_never_answered() {
    let mut bench = Bench::new(1 << 20);
    bench.fault(Some(Fault::Hung));
    bench.run(10);
    assert_eq!(bench.fetch(time_of(5), When::NOW), [Got::Frames(5, 999)]);
}

#[test]
fn a_time_that_is_ahead_of_the_present_clock_waits_for_the_first_look_at_the_disk() {
    let mut bench = Bench::new(1 << 20);
    bench.run(10);
    bench.power_cut(TODAY - 3_600_000_000);
    assert_eq!(bench.fetch(time_of(5), time_of(9)), [Got::Frames(5, 9)]);
}

#[test]
fn the_ring_keeps_to_its_size_and_says_what_was_overwritten() {
    let mut bench = Bench::new(2 << 10);
    for _ in 0..120 {
        bench.run(1);
        assert!(bench.disk.0.borrow().bytes() <= 2 << 10);
    }
    assert_eq!(bench.status().bytes, bench.disk.0.borrow().bytes() as u64);
    let (oldest, got) = (bench.status().oldest, bench.fetch(time_of(0), When::NOW));
    let [Got::Gap(GapReason::Overwritten, None), Got::Frames(first, 11_999)] = got[..] else {
        panic!("{got:?}")
    };
    assert_eq!(time_of(first.into()), When::At(oldest));
}

#[test]
fn a_ring_on_too_small_a_disk_goes_on_but_a_flood_takes_only_half_of_it() {
    let mut bench = Bench::new(16 << 10);
    bench.fault(Some(Fault::Full(3000)));
    bench.run(120);
    assert_eq!((bench.status().gaps, bench.status().is_failing), (0, false));
    bench.fault(Some(Fault::Full(0)));
    bench.run(20);
    assert!(bench.status().is_failing && (1300..1900).contains(&bench.status().bytes));
}

#[test]
fn damage_overruns_and_a_bus_that_is_down_are_gaps_in_their_places() {
    let mut bench = Bench::new(1 << 20);
    bench.run(20);
    bench.recorder.record_overrun(BUS, 9, bench.now);
    bench.run(1);
    (0..20).for_each(|_| bench.tick(false));
    bench.recorder.set_down(BUS, true);
    (0..500).for_each(|_| bench.tick(false));
    bench.recorder.set_down(BUS, false);
    (0..20).for_each(|_| bench.tick(false));
    bench.run(1);
    bench.disk.0.borrow_mut().files.get_mut(&FileNumber::FIRST).unwrap()[400] ^= 1;
    let got = bench.fetch(time_of(0), When::NOW);
    let [
        Got::Frames(0, before),
        Got::Gap(GapReason::Damaged, Some(lost)),
        Got::Frames(after, 1999),
        ref rest @ ..,
    ] = got[..]
    else {
        panic!("{got:?}")
    };
    assert!(u64::from(after - before - 1) == lost && lost < 350);
    let gaps: Vec<_> = rest.iter().filter(|got| matches!(got, Got::Gap(..))).collect();
    assert_eq!(gaps, [&Got::Gap(GapReason::Overrun, Some(9)), &Got::Gap(GapReason::BusDown, None)]);
    assert_eq!(rest.last(), Some(&Got::Frames(2100, 2199)));
}

#[test]
fn fetches_are_limited_in_number_and_each_by_its_credit() {
    let mut bench = Bench::new(1 << 20);
    for _ in 0..2000 {
        let data: [u8; 64] = std::array::from_fn(|_| fastrand::u8(..));
        let frame = Frame::fd(Id::standard(1).unwrap(), &data).unwrap();
        bench.recorder.record(BUS, &frame, Timestamp::from_micros(TODAY), bench.now);
    }
    let query =
        Query { extent: Extent::Times { since: ago(1), until: None }, selection: Selection::default() };
    bench.ask(&query);
    assert_eq!((0..500).map(|_| bench.receive().len()).sum::<usize>(), CREDIT_BYTES);
    let refusals: Vec<u8> = (0..MAX_AGENT_FETCHES).flat_map(|_| bench.ask(&query)).collect();
    assert_eq!(FetchEnd::decode(&refusals), Ok(FetchEnd::new(bench.last_fetch, FetchStatus::TooMany)));
    bench.recorder = Recorder::default();
    let refusal = bench.ask(&query);
    assert_eq!(FetchEnd::decode(&refusal), Ok(FetchEnd::new(bench.last_fetch, FetchStatus::NoRecorder)));
}

#[test]
fn a_metered_link_hears_of_a_failing_disk_at_once_and_of_the_size_seldom() {
    let mut bench = Bench::new(1 << 20);
    let reports = |bench: &mut Bench, is_metered| {
        let mut is_sent = || {
            bench.run(1);
            bench.recorder.send(&mut Vec::new(), is_metered, bench.now)
        };
        (0..30).filter(|_| is_sent()).count()
    };
    assert!((9..=11).contains(&reports(&mut bench, false)));
    assert_eq!(reports(&mut bench, true), 0);
    bench.fault(Some(Fault::ReadOnly));
    assert_eq!(reports(&mut bench, true), 1);
}

#[test]
fn no_position_that_a_client_makes_up_upsets_the_recorder() {
    let mut bench = Bench::new(1 << 20);
    bench.run(7);
    let run = RunId(TODAY);
    let uptimes = [i64::MIN, -1, 0, 3_000_000, i64::MAX];
    let mut random = fastrand::Rng::with_seed(1);
    let mut position = || Position {
        place: Place {
            run: random.choice([run, RunId(0)]).unwrap(),
            file: random.choice([None, Some(FileNumber(1)), Some(FileNumber(u64::MAX))]).unwrap(),
            uptime: random.choice(uptimes).unwrap(),
        },
        next: random.choice([None, Some(0), Some(300), Some(u64::MAX - 1)]).unwrap(),
        time: Timestamp::from_micros(random.choice([0, TODAY, u64::MAX]).unwrap()),
    };
    for round in 0..300 {
        let extent = Extent::Rest { from: position(), until: (round % 3 > 0).then(&mut position) };
        assert!(bench.ask(&Query { extent, selection: Selection::default() }).is_empty());
        let answer: Vec<u8> = (0..10).flat_map(|_| bench.receive()).collect();
        assert_eq!(wire::kind(&answer), RecorderStatus::KIND, "{extent:?}");
        let fetch = bench.last_fetch;
        bench.tell(|out| FetchEnd::new(fetch, FetchStatus::Closed).encode(out));
    }
}

#[test]
#[ignore = "needs CANHUB_CORPUS"]
fn corpus_logs_are_kept_to_the_microsecond_in_under_four_and_a_half_bytes_a_frame() {
    for name in ["car-first-10000.log", "icsim-sample.log"] {
        let path = std::path::Path::new(&std::env::var("CANHUB_CORPUS").unwrap()).join(name);
        let records = crate::can::log::Reader::open(path).unwrap().map(Result::unwrap);
        let frames: Vec<_> = records.map(|record| (record.time.unwrap(), record.frame)).collect();
        let mut bench = Bench::new(1 << 30);
        bench.power_cut(frames[0].0.as_micros() - 1);
        for (time, frame) in &frames {
            while bench.wall < time.as_micros() {
                bench.tick(false);
            }
            bench.recorder.record(BUS, frame, *time, bench.now);
        }
        (0..400).for_each(|_| bench.tick(false));
        assert!(
            bench.fetch_raw(When::At(frames[0].0), When::NOW, Selection::default())
                == (frames.clone(), Vec::new())
        );
        let each = bench.status().bytes as f64 / frames.len() as f64;
        println!("{name}: {each:.2} bytes a frame");
        assert!(each <= 4.5);
    }
}
