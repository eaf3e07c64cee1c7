//! Stories of a recording agent, and their promise: a fetch gives every frame exactly once, or a gap in its place.
//!
//! A channel writes and a bridge copies all the while, so the ledger would see a recorded frame reach either.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use fastrand::Rng;

use super::agent::{BUSES_PER_AGENT, Recorder};
use super::chaos::any_path;
use super::ledger::{Aired, BusId, Purpose};
use super::link::{Path, Side};
use super::world::World;
use crate::agent::recorder::testbed::Fault;
use crate::can::{Filter, Frame, Timestamp};
use crate::client::{FetchId, FetchOptions, Fetched, Gap, GapReason, When};

const CLIENTS: usize = 2;
const LENGTH: Duration = Duration::from_secs(25);
/// For every fetch to catch up after the last fault.
const CALM: Duration = Duration::from_secs(12);
/// The most that a power cut may cost.
const POWER_CUT_LOSS: Duration = Duration::from_secs(5);
/// A frame is stamped a little before the agent reads it.
const TOLERANCE: Duration = Duration::from_millis(110);
const DEFAULT_SEEDS: u64 = 16;

/// What may go wrong in a story. Each includes those before it.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Weather {
    /// Links are cut and stalled, and the hub restarts. Nothing may be lost.
    Outages,
    /// The agent is killed or stopped.
    Restarts,
    /// The disk fails, the ring is small, the agent is held up, buses go down.
    Losses,
    /// The agent's clock steps, and boots in 1970.
    Clocks,
}

/// A fetch, and all that it has given.
struct Reader {
    client: usize,
    id: FetchId,
    bus: BusId,
    filter: Option<Filter>,
    since: When,
    until: Option<When>,
    made_at: Instant,
    started_at: Option<Instant>,
    /// It takes nothing before then.
    asleep_until: Instant,
    given: Vec<Fetched>,
    is_closed: bool,
}

struct Story {
    random: Rng,
    weather: Weather,
    readers: Vec<Reader>,
    restarts: Vec<Instant>,
}

impl Story {
    fn one_in(&mut self, period: u32) -> bool {
        self.random.u32(..period) == 0
    }

    fn span(&mut self, longest_ms: u64) -> Duration {
        Duration::from_millis(self.random.u64(..longest_ms))
    }

    fn traffic(&mut self, world: &mut World) {
        (0..self.random.u32(..3)).for_each(|_| world.hear(BusId(0)));
        if self.one_in(100) {
            world.hear(BusId(1));
        }
        let writer = &mut world.clients[0];
        if let Some(&channel) = writer.taps.keys().next().filter(|_| self.one_in(20)) {
            writer.send(channel, 1, world.network.now, &mut world.ledger);
        }
    }

    fn start_fetch(&mut self, world: &mut World) {
        let (client, bus) = (self.random.usize(..CLIENTS), BusId(self.random.usize(..BUSES_PER_AGENT)));
        let (wall_time, back) = (world.agents[0].wall_time, self.span(20_000));
        let at = |micros| When::At(Timestamp::from_micros(micros));
        let first = wall_time.saturating_sub(back.as_micros() as u64);
        let (since, until) = match self.random.u32(..if self.weather == Weather::Clocks { 3 } else { 5 }) {
            0 => (When::NOW, None),
            1 => (When::Ago(back), None),
            2 => (When::Ago(back), Some(When::NOW)),
            3 => (at(first), None),
            _ => (at(first), Some(at(first + self.span(back.as_millis() as u64 + 3000).as_micros() as u64))),
        };
        let filter = self.one_in(3).then(|| Filter::new(self.random.u32(..4), 3));
        let options =
            until.into_iter().fold(FetchOptions::new(since).filters(filter.as_slice()), FetchOptions::until);
        let now = world.network.now;
        if let Ok(id) = world.clients[client].fetches().start(bus.name().into(), options.into()) {
            let (started_at, given) = (None, Vec::new());
            self.readers.push(Reader {
                client,
                id,
                bus,
                filter,
                since,
                until,
                made_at: now,
                started_at,
                asleep_until: now,
                given,
                is_closed: false,
            });
        }
    }

    fn read(&mut self, world: &mut World) {
        let now = world.network.now;
        for reader in self.readers.iter_mut().filter(|reader| !reader.is_closed && now >= reader.asleep_until)
        {
            let client = &mut world.clients[reader.client];
            while !reader.is_closed {
                match client.next_fetched(reader.id) {
                    Ok(None) => break,
                    Ok(Some(fetched)) => {
                        if matches!(fetched, Fetched::Started { .. }) {
                            reader.started_at = Some(now);
                        }
                        reader.is_closed = fetched == Fetched::Finished;
                        reader.given.push(fetched);
                    }
                    Err(error) => {
                        assert!(reader.started_at.is_none(), "a fetch that had started has failed: {error}");
                        reader.is_closed = true;
                    }
                }
            }
        }
    }

    fn fault(&mut self, world: &mut World) {
        let (now, length) = (world.network.now, self.span(4000));
        let World { network, ledger, hub, agents, clients } = world;
        let (agent, client) = (&mut agents[0], &mut clients[self.random.usize(..CLIENTS)]);
        let side = if self.random.bool() { Side::Hub } else { Side::Peer };
        match self.random.u32(..[6, 8, 16, 19][self.weather as usize]) {
            0 => agent.hang_up(network),
            1 => client.hang_up(network, length),
            2 => agent.host.stall(network, side, length),
            3 => client.host.stall(network, side, length),
            4 => hub.restart(network, ledger),
            5 => {
                let reader = self.random.usize(..self.readers.len().max(1));
                self.readers
                    .iter_mut()
                    .skip(reader)
                    .take(1)
                    .for_each(|reader| reader.asleep_until = now + length);
            }
            choice @ (6 | 7 | 16) => {
                if choice == 6 {
                    agent.stop_recording(now);
                } else if choice == 16 {
                    agent.wall_time = 20_000_000;
                }
                agent.restart(network, length / 10);
                agent.host.suspended_until = now + length / 4;
                self.restarts.push(now);
            }
            8 => agent.host.suspended_until = now + length / 2,
            9 => agent.set_up(1, !agent.buses[1].status.is_up),
            choice @ 10..=15 => {
                let mut disk = agent.recorder.as_ref().unwrap().disk.0.borrow_mut();
                let faults =
                    [Fault::Hung, Fault::ReadOnly, Fault::Unmounted, Fault::Full(3000), Fault::Tearing(900)];
                let file = self.random.usize(..disk.files.len().max(1));
                match (choice, disk.files.values_mut().nth(file).filter(|file| !file.is_empty())) {
                    (10, Some(file)) => {
                        let place = self.random.usize(..file.len());
                        file[place] ^= 4;
                    }
                    (11, Some(file)) => file.truncate(self.random.usize(..file.len())),
                    (12, _) => disk.fault = None,
                    _ => disk.fault = self.random.choice(faults),
                }
            }
            _ => agent.wall_time = self.random.u64(1 << 30..1 << 41) * 1000,
        }
    }
}

/// All but its frames, which are counted.
impl std::fmt::Display for Reader {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        writeln!(
            out,
            "{:?} to {:?}, made {:?}, started {:?}",
            self.since, self.until, self.made_at, self.started_at
        )?;
        let is_frames = |fetched: &Fetched| matches!(fetched, Fetched::Frame { .. } | Fetched::Progress(_));
        for run in self.given.chunk_by(|first, second| is_frames(first) && is_frames(second)) {
            writeln!(out, "  {} like {:?}", run.len(), run[0])?;
        }
        Ok(())
    }
}

impl Reader {
    /// Whether a frame must be given or lie in a gap, and whether it may be given.
    fn claim(&self, aired: &Aired, weather: Weather, end: Instant) -> (bool, bool) {
        let started_at = self.started_at.unwrap();
        // Across a restart, a span is measured by the clocks of two runs. With a wrong one it covers more.
        let is_loose = weather == Weather::Clocks;
        let (is_owed, is_allowed) = match self.since {
            When::At(since) => (aired.time >= since, aired.time >= since || weather >= Weather::Losses),
            When::Ago(span) => (
                aired.at + span > started_at + TOLERANCE,
                aired.at + span + TOLERANCE >= self.made_at || weather >= Weather::Losses,
            ),
        };
        let (is_in_time, may_be_in_time) = match self.until {
            None => (aired.at < end, true),
            Some(When::At(until)) => (aired.time <= until, aired.time <= until),
            Some(When::Ago(_)) => {
                (aired.at + TOLERANCE < self.made_at, aired.at <= started_at + TOLERANCE || is_loose)
            }
        };
        let passes = self.filter.is_none_or(|filter| filter.matches(&aired.frame));
        (passes && is_owed && is_in_time, passes && is_allowed && may_be_in_time)
    }

    fn check(&self, story: &Story, history: &[Aired], end: Instant, tally: &mut BTreeMap<&'static str, u64>) {
        assert_eq!(self.is_closed, self.until.is_some(), "{self}");
        let mut count = |what| *tally.entry(what).or_default() += 1;
        let (mut rest, mut gaps) = (history, Vec::new());
        let check_missing = |missing: &[Aired], gaps: &[Gap]| {
            for aired in missing.iter().filter(|aired| self.claim(aired, story.weather, end).0) {
                let micros = aired.time.as_micros();
                let tolerance = TOLERANCE.as_micros() as u64;
                let covers = |gap: &Gap| {
                    gap.from.as_micros() <= micros + tolerance && micros <= gap.until.as_micros() + tolerance
                };
                let is_reported =
                    if story.weather == Weather::Clocks { !gaps.is_empty() } else { gaps.iter().any(covers) };
                assert!(is_reported, "{aired:?} is lost in silence by {self}");
                let is_near = |&restart: &Instant| {
                    aired.at + POWER_CUT_LOSS > restart && aired.at <= restart + Duration::from_secs(1)
                };
                assert!(
                    story.weather >= Weather::Losses || story.restarts.iter().any(is_near),
                    "{aired:?} need not be lost: {gaps:?}"
                );
            }
        };
        let is = |aired: &Aired, time: Timestamp, frame: &Frame| (aired.time, &aired.frame) == (time, frame);
        for fetched in &self.given {
            match fetched {
                Fetched::Frame { time, frame } => {
                    let place = rest.iter().position(|aired| is(aired, *time, frame));
                    let place =
                        place.unwrap_or_else(|| panic!("{frame} is doubled, out of order or made up"));
                    assert!(
                        self.claim(&rest[place], story.weather, end).1,
                        "{:?} was not asked for by {self}",
                        rest[place]
                    );
                    check_missing(&rest[..place], &gaps);
                    rest = &rest[place + 1..];
                    gaps.clear();
                    count("frame");
                }
                Fetched::Gap(gap) => {
                    gaps.push(*gap);
                    count(gap.reason.name());
                    let is_before_all = gap.reason == GapReason::Stopped
                        && history.first().is_none_or(|first| gap.until <= first.time);
                    assert!(story.weather > Weather::Outages || is_before_all, "{gap}");
                }
                Fetched::Resumed => count("resumed"),
                Fetched::Live => count("live"),
                Fetched::Finished => count("finished"),
                _ => {}
            }
        }
        check_missing(rest, &gaps);
    }
}

fn play(seed: u64, tally: &mut BTreeMap<&'static str, u64>) {
    let mut random = Rng::with_seed(seed);
    let paths: Vec<Path> = (0..2 + CLIENTS).map(|_| any_path(&mut random)).collect();
    let mut world = World::new(random.fork(), &paths[..2], &paths[2..]);
    let weather = [Weather::Outages, Weather::Restarts, Weather::Losses, Weather::Clocks][seed as usize % 4];
    let (capacity, memory_bytes) =
        if weather >= Weather::Losses { (12 << 10, 4 << 10) } else { (1 << 20, 1 << 20) };
    world.agents[0].wall_time = 1_800_000_000_000_000;
    world.agents[0].recorder = Some(Recorder::new(capacity, memory_bytes));
    world.bridge(BusId(0), BusId(BUSES_PER_AGENT));
    world.clients[0].open(
        BusId(0),
        Purpose { filter: Some(Filter::new(0, 7)), ..Purpose::default() },
        &mut world.ledger,
    );
    world.tick();
    let mut story = Story { random, weather, readers: Vec::new(), restarts: Vec::new() };
    world.run(LENGTH, |world| {
        story.traffic(world);
        if story.one_in(500) {
            story.start_fetch(world);
        }
        if story.one_in(if weather >= Weather::Losses { 200 } else { 500 }) {
            story.fault(world);
        }
        story.read(world);
    });
    let end = world.network.now;
    world.agents[0].recorder.as_ref().unwrap().disk.0.borrow_mut().fault = None;
    world.agents[0].set_up(1, true);
    world.run(CALM, |world| story.read(world));
    for reader in &story.readers {
        match reader.started_at {
            Some(_) => reader.check(&story, &world.ledger.aired[reader.bus.0], end, tally),
            None => assert!(reader.is_closed, "a fetch has neither started nor failed"),
        }
    }
    world.finish();
}

#[test]
fn a_fetch_gives_every_frame_exactly_once_or_a_gap() {
    let first = super::setting("CANHUB_SEED");
    let count = super::setting("CANHUB_SEEDS").unwrap_or(if first.is_some() { 1 } else { DEFAULT_SEEDS });
    let mut tally = BTreeMap::new();
    let seeds = (0..count).map(|index| first.unwrap_or(0).wrapping_add(index));
    let play = |&seed: &u64| {
        std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| play(seed, &mut tally))).is_err()
    };
    let failed: Vec<u64> = seeds.filter(play).collect();
    println!("{tally:?}");
    assert!(failed.is_empty(), "to repeat a failure, set CANHUB_SEED to one of {failed:?}");
    let must_happen = [
        "bus_down",
        "damaged",
        "finished",
        "frame",
        "live",
        "not_written",
        "overrun",
        "overwritten",
        "resumed",
        "stopped",
    ];
    let missing: Vec<_> = must_happen.into_iter().filter(|what| !tally.contains_key(what)).collect();
    assert!(count < DEFAULT_SEEDS || missing.is_empty(), "these never happened: {missing:?}");
}
