//! The load generator: which frames are sent when.

mod comeback;
mod dialect;
mod frames;
mod peer;
mod swarm;

use std::time::{Duration, Instant};

pub use comeback::Comeback;
use dialect::Role;
pub use dialect::{Protocol, hpfeeds_users};
use frames::Source;
pub use frames::Tally;
use swarm::Swarm;

use crate::Result;
use crate::endpoint::Endpoint;
use crate::net::identity::Identity;

/// A window that has not moved for this long has lost its last frames, and opens again.
const WINDOW_PATIENCE: Duration = Duration::from_millis(200);
/// At the end, what is missing is lost once nothing has come for this long.
const DRAIN_PATIENCE: Duration = Duration::from_millis(600);

/// What the load connects to, and as whom.
pub struct Target<'a> {
    pub endpoint: &'a Endpoint,
    pub protocol: Protocol,
    pub identity: &'a Identity,
    pub offers_packing: bool,
}

/// Agents with a client each, that send on time whatever becomes of their frames.
#[derive(Debug, Clone, Copy)]
pub struct Paced {
    pub agents: usize,
    pub frames_per_second: u32,
}

/// One agent that sends as fast as its slowest client receives.
#[derive(Debug, Clone, Copy)]
pub struct Flood {
    pub clients: usize,
    pub in_flight: u32,
}

/// Of a shape with both kinds of traffic, the paced kind is measured and the flood disturbs it.
#[derive(Debug, Clone, Copy)]
pub struct Shape {
    pub paced: Option<Paced>,
    pub flood: Option<Flood>,
    pub visits_per_second: u32,
}

/// What happened after the warm-up.
pub struct Outcome {
    pub measured: Tally,
    /// The deliveries of a flood, or the visits, beside the measured traffic.
    pub disturbances: Option<u64>,
    pub elapsed: Duration,
    /// The share of its time that the load was not waiting.
    pub busy: f64,
}

/// Evenly spaced moments.
struct Beat {
    start: Instant,
    per_second: u64,
    count: u64,
}

impl Beat {
    fn next(&self) -> Option<Instant> {
        (self.count * 1_000_000_000)
            .checked_div(self.per_second)
            .map(|nanos| self.start + Duration::from_nanos(nanos))
    }

    /// The next moment and its number, if it has come.
    fn pop_due(&mut self, now: Instant) -> Option<(Instant, u64)> {
        let due = self.next().filter(|due| *due <= now)?;
        self.count += 1;
        Some((due, self.count - 1))
    }
}

struct Bus {
    agent: usize,
    source: Source,
    clients: Vec<usize>,
}

struct Window {
    size: u32,
    /// Frames before this one are no longer in flight.
    settled: u32,
    moved_at: Instant,
}

pub struct Load {
    swarm: Swarm,
    /// The paced buses, and then the flooded one.
    buses: Vec<Bus>,
    paced_buses: usize,
    frames: Beat,
    visits: Beat,
    window: Option<Window>,
    counting_since: Instant,
}

impl Load {
    /// Connects every agent and client. A load that `spins` takes a whole core, and adds no wake-up of its own.
    pub fn connect(target: &Target<'_>, shape: Shape, spins: bool) -> Result<Self> {
        let paced = shape.paced.unwrap_or(Paced { agents: 0, frames_per_second: 0 });
        let mut audiences = vec![1; paced.agents];
        audiences.extend(shape.flood.map(|flood| flood.clients));
        let mut swarm = Swarm::new(target)?;
        let buses = join(&mut swarm, &audiences)?;
        (swarm.flooded_bus, swarm.spins) = (shape.flood.map(|_| paced.agents), spins);
        let start = Instant::now();
        let beat = |per_second| Beat { start, per_second, count: 0 };
        Ok(Self {
            swarm,
            buses,
            paced_buses: paced.agents,
            frames: beat(paced.agents as u64 * u64::from(paced.frames_per_second)),
            visits: beat(shape.visits_per_second.into()),
            window: shape.flood.map(|flood| Window { size: flood.in_flight, settled: 0, moved_at: start }),
            counting_since: start,
        })
    }

    pub fn peers(&self) -> usize {
        self.buses.iter().map(|bus| 1 + bus.clients.len()).sum()
    }

    pub fn run(&mut self, span: Duration) -> Result {
        let mut now = Instant::now();
        let end = now + span;
        while now < end {
            self.send_paced(now);
            self.fill_window(now);
            while self.visits.pop_due(now).is_some() {
                self.swarm.dial(Role::Visitor)?;
            }
            let stalled = self.window.as_ref().map(|window| window.moved_at + WINDOW_PATIENCE);
            let wakes = [self.frames.next(), self.visits.next(), stalled];
            now = self.swarm.turn(now, wakes.into_iter().flatten().fold(end, Instant::min))?;
        }
        // However late the load itself is, no frame that was due goes unsent.
        self.send_paced(end);
        Ok(())
    }

    /// Ends the warm-up.
    pub fn start_counting(&mut self) {
        // Clearing the histograms takes a moment, which must not count as the next frame's delay.
        self.swarm.tallies.iter_mut().for_each(|tally| tally.delays.reset());
        let now = Instant::now();
        self.send_paced(now);
        for bus in &self.buses {
            for &client in &bus.clients {
                self.swarm.peers[client].cursor.first_counted = bus.source.serial;
            }
        }
        for tally in &mut self.swarm.tallies {
            (tally.expected, tally.delivered) = (0, 0);
        }
        (self.swarm.visits, self.swarm.busy, self.counting_since) = (0, Duration::ZERO, now);
    }

    /// Waits for the frames that are on their way. The connections stay open.
    pub fn finish(&mut self) -> Result<Outcome> {
        let missing = |swarm: &Swarm| {
            swarm.tallies.iter().map(|each| each.expected.saturating_sub(each.delivered)).sum::<u64>()
        };
        let mut last_arrival = Instant::now();
        let busy = self.swarm.busy.div_duration_f64(last_arrival - self.counting_since);
        while let before @ 1.. = missing(&self.swarm) {
            let now = self.swarm.turn(Instant::now(), last_arrival + DRAIN_PATIENCE)?;
            if missing(&self.swarm) < before {
                last_arrival = now;
            } else if now >= last_arrival + DRAIN_PATIENCE {
                break;
            }
        }
        let [paced, flood] = std::mem::take(&mut self.swarm.tallies);
        let visits = (self.visits.per_second > 0).then_some(self.swarm.visits);
        let (measured, disturbances) = match (self.paced_buses, &self.window) {
            (0, _) => (flood, visits),
            (_, Some(_)) => (paced, Some(flood.delivered)),
            (_, None) => (paced, visits),
        };
        Ok(Outcome { measured, disturbances, elapsed: last_arrival - self.counting_since, busy })
    }

    /// The agents take turns, so that no two frames are due together.
    fn send_paced(&mut self, now: Instant) {
        while let Some((due, number)) = self.frames.pop_due(now) {
            let bus = &mut self.buses[number as usize % self.paced_buses];
            self.swarm.send(bus.agent, &mut bus.source, 1, due);
            self.swarm.tallies[0].expected += 1;
        }
    }

    fn fill_window(&mut self, now: Instant) {
        let (Some(window), Some(bus)) = (&mut self.window, self.buses.last_mut()) else { return };
        let slowest =
            bus.clients.iter().map(|&client| self.swarm.peers[client].cursor.next).min().unwrap_or(0);
        let has_stalled = now >= window.moved_at + WINDOW_PATIENCE;
        if slowest > window.settled || has_stalled {
            window.settled = if slowest > window.settled { slowest } else { bus.source.serial };
            window.moved_at = now;
        }
        let room = window.size - bus.source.serial.saturating_sub(window.settled);
        if room > 0 {
            self.swarm.send(bus.agent, &mut bus.source, room, now);
            self.swarm.tallies[1].expected += u64::from(room) * bus.clients.len() as u64;
        }
    }
}

/// Connects an agent for each of `audiences`, and that many clients to it.
fn join(swarm: &mut Swarm, audiences: &[usize]) -> Result<Vec<Bus>> {
    let agents = swarm.join((0..audiences.len()).map(|bus| Role::Agent { bus }))?;
    let mut roles = audiences.iter().enumerate().flat_map(|(bus, &count)| vec![Role::Client { bus }; count]);
    // The first client goes alone, and lists the buses for all.
    let mut clients = swarm.join(roles.next())?.into_iter().chain(swarm.join(roles)?);
    let buses = agents.into_iter().zip(audiences).enumerate().map(|(bus, (agent, &count))| Bus {
        agent,
        source: Source::new(bus, swarm.peers[agent].dialect.envelope()),
        clients: clients.by_ref().take(count).collect(),
    });
    Ok(buses.collect())
}
