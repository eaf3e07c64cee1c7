//! A fleet of agents that all dial at once, and try again as the real agent does.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use super::dialect::Role;
use super::frames::Source;
use super::swarm::Swarm;
use super::{Beat, Target};
use crate::Result;

/// These three are the real agent's.
const FIRST_BACKOFF: Duration = Duration::from_millis(250);
const LONGEST_BACKOFF: Duration = Duration::from_secs(8);
const HANDSHAKE_LIMIT: Duration = Duration::from_secs(5);
/// What each agent sends once it is back.
const FRAMES_PER_SECOND: u64 = 2;
const REVIEW_PERIOD: Duration = Duration::from_millis(20);
/// Between these, the load reads.
const DIALS_PER_TURN: usize = 64;

enum State {
    Waiting {
        until: Instant,
    },
    /// Its time has come, and the load has not got to it yet.
    Due,
    Dialling {
        key: usize,
        until: Instant,
    },
    Back {
        key: usize,
        source: Source,
    },
}

struct Agent {
    state: State,
    backoff: Duration,
}

impl Agent {
    fn back_off(&mut self, now: Instant) {
        self.state = State::Waiting { until: now + self.backoff.mul_f64(0.5 + fastrand::f64() / 2.0) };
        self.backoff = (self.backoff * 2).min(LONGEST_BACKOFF);
    }
}

pub struct Comeback {
    swarm: Swarm,
    /// Each has the bus after its index, which leaves bus 0 to another load.
    agents: Vec<Agent>,
    due: VecDeque<usize>,
}

impl Comeback {
    pub fn new(target: &Target<'_>, agents: usize) -> Result<Self> {
        let (mut swarm, now) = (Swarm::new(target)?, Instant::now());
        swarm.forgives = true;
        let new_agent = |_| {
            let mut agent = Agent { state: State::Due, backoff: FIRST_BACKOFF };
            agent.back_off(now);
            agent
        };
        Ok(Self { swarm, agents: (0..agents).map(new_agent).collect(), due: VecDeque::new() })
    }

    /// Runs until all are registered at one time, which has to be within `limit`.
    pub fn run(&mut self, limit: Duration) -> Result {
        let (start, count) = (Instant::now(), self.agents.len());
        let mut frames = Beat { start, per_second: count as u64 * FRAMES_PER_SECOND, count: 0 };
        let (mut now, mut review_due) = (start, start);
        loop {
            if now >= review_due {
                review_due = now + REVIEW_PERIOD;
                match count - (0..count).filter(|&index| self.review(index, now)).count() {
                    0 => return Ok(()),
                    away if now >= start + limit => {
                        return Err(format!("{away} agents never came back").into());
                    }
                    _ => {}
                }
            }
            for index in self.due.drain(..DIALS_PER_TURN.min(self.due.len())) {
                let key = self.swarm.dial(Role::Agent { bus: index + 1 })?;
                self.agents[index].state = State::Dialling { key, until: now + HANDSHAKE_LIMIT };
            }
            while let Some((due, number)) = frames.pop_due(now) {
                if let State::Back { key, source } = &mut self.agents[number as usize % count].state {
                    self.swarm.send(*key, source, 1, due);
                }
            }
            now = self.swarm.turn(now, now)?;
        }
    }

    /// Moves an agent on, and tells whether it is back.
    fn review(&mut self, index: usize, now: Instant) -> bool {
        let (agent, peers) = (&mut self.agents[index], &self.swarm.peers);
        match agent.state {
            State::Waiting { until } if now >= until => {
                agent.state = State::Due;
                self.due.push_back(index);
            }
            State::Dialling { key, .. } if peers[key].dialect.is_ready() => {
                agent.state =
                    State::Back { key, source: Source::new(index + 1, peers[key].dialect.envelope()) };
            }
            State::Dialling { key, until } if now >= until || peers[key].has_failed => {
                self.swarm.hang_up(key);
                agent.back_off(now);
            }
            State::Back { key, .. } if peers[key].has_failed => {
                self.swarm.hang_up(key);
                agent.back_off(now);
            }
            _ => {}
        }
        matches!(agent.state, State::Back { .. })
    }
}
