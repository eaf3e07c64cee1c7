//! All the load's connections, on one thread.

use std::time::{Duration, Instant};

use mio::{Events, Poll, Token};
use slab::Slab;

use super::Target;
use super::dialect::Role;
use super::frames::{Epoch, Source, Tally};
use super::peer::{Buffers, Dialler, Peer};
use crate::Result;
use crate::net::{Alarm, Timers, Touched};

/// The peers take turns to be checked, so that thousands do not speak at once. A silent one speaks within two
/// rounds, 3 s, which is well within a hub's idle timeout of 6 s.
const KEEP_ALIVE_STEP: Duration = Duration::from_millis(50);
const KEEP_ALIVE_GROUPS: usize = 30;
const JOINING_AT_ONCE: usize = 32;
const JOIN_LIMIT: Duration = Duration::from_secs(10);
/// Few, so that a frame that is due never waits long behind reads.
const EVENTS_PER_TURN: usize = 64;

pub struct Swarm {
    pub peers: Slab<Peer>,
    /// Of the paced buses, and of the flooded one.
    pub tallies: [Tally; 2],
    pub flooded_bus: Option<usize>,
    /// Visitors that have been answered.
    pub visits: u64,
    /// The time spent on anything but waiting.
    pub busy: Duration,
    /// Whether to poll without ever sleeping.
    pub spins: bool,
    /// Whether a peer may fail without ending the trial.
    pub forgives: bool,
    joining: usize,
    dialler: Dialler,
    epoch: Epoch,
    poll: Poll,
    events: Events,
    alarm: Alarm,
    timers: Timers,
    touched: Touched,
    buffers: Buffers,
    keep_alive_due: Instant,
    keep_alive_group: usize,
}

impl Swarm {
    pub fn new(target: &Target<'_>) -> Result<Self> {
        let poll = Poll::new()?;
        Ok(Self {
            peers: Slab::new(),
            tallies: Default::default(),
            flooded_bus: None,
            visits: 0,
            busy: Duration::ZERO,
            spins: false,
            forgives: false,
            joining: 0,
            dialler: Dialler::new(target)?,
            epoch: Epoch::now(),
            alarm: Alarm::new(poll.registry())?,
            poll,
            events: Events::with_capacity(EVENTS_PER_TURN),
            timers: Timers::default(),
            touched: Touched::default(),
            buffers: Buffers::default(),
            keep_alive_due: Instant::now(),
            keep_alive_group: 0,
        })
    }

    /// Starts to connect a peer, and gives its key.
    pub fn dial(&mut self, role: Role) -> Result<usize> {
        let peer = self.dialler.dial(role, self.poll.registry(), self.peers.vacant_key())?;
        let key = self.peers.insert(peer);
        self.touched.add(key);
        self.joining += 1;
        Ok(key)
    }

    pub fn hang_up(&mut self, key: usize) {
        let peer = self.peers.remove(key);
        self.joining -= usize::from(!peer.dialect.is_ready());
        peer.close(&mut self.buffers);
    }

    /// Connects peers until all are ready, and gives their keys.
    pub fn join(&mut self, roles: impl IntoIterator<Item = Role>) -> Result<Vec<usize>> {
        let join_one = |role| self.await_joining(JOINING_AT_ONCE - 1).and_then(|()| self.dial(role));
        let keys = roles.into_iter().map(join_one).collect::<Result<_>>()?;
        self.await_joining(0).map(|()| keys)
    }

    fn await_joining(&mut self, most: usize) -> Result {
        let deadline = Instant::now() + JOIN_LIMIT;
        while self.joining > most {
            if self.turn(Instant::now(), deadline)? >= deadline {
                return Err(format!("no answer after {} peers", self.peers.len() - self.joining).into());
            }
        }
        Ok(())
    }

    /// Queues `count` frames of `agent` that were due at `due`.
    pub fn send(&mut self, agent: usize, source: &mut Source, count: u32, due: Instant) {
        source.set_time(due, self.epoch);
        self.peers[agent].send(source, count);
        self.touched.add(agent);
    }

    /// Sends what was queued since `began`, waits until `deadline` at most, reads, and tells the time.
    pub fn turn(&mut self, began: Instant, deadline: Instant) -> Result<Instant> {
        self.handle_timeouts(began);
        self.flush(began)?;
        if !self.spins {
            self.alarm.ring_by(
                self.timers.next_wake().unwrap_or(deadline).min(deadline).min(self.keep_alive_due),
            )?;
        }
        self.poll.poll(&mut self.events, self.spins.then_some(Duration::ZERO))?;
        let woken = Instant::now();
        for event in self.events.iter().filter(|event| event.token() != Alarm::TOKEN) {
            let Token(key) = event.token();
            let Some(peer) = self.peers.get_mut(key) else { continue };
            let was_ready = peer.dialect.is_ready();
            let tally = &mut self.tallies[usize::from(Some(peer.cursor.bus) == self.flooded_bus)];
            let mut result = Ok(());
            if event.is_readable() || event.is_error() {
                result = peer.read(&mut self.buffers, tally, self.epoch);
            }
            if event.is_read_closed() {
                result = result.and(Err("the server has closed a connection".into()));
            }
            forgive(result, peer, self.forgives)?;
            self.touched.add(key);
            if !was_ready && peer.dialect.is_ready() {
                self.joining -= 1;
                if peer.role == Role::Visitor {
                    self.peers.remove(key).close(&mut self.buffers);
                    self.visits += 1;
                }
            }
        }
        self.flush(woken)
    }

    fn handle_timeouts(&mut self, now: Instant) {
        while let Some(key) = self.timers.pop_due(now) {
            if let Some(peer) = self.peers.get_mut(key) {
                peer.handle_timeout(now);
                self.touched.add(key);
            }
        }
        while now >= self.keep_alive_due {
            self.keep_alive_due += KEEP_ALIVE_STEP;
            self.keep_alive_group = (self.keep_alive_group + 1) % KEEP_ALIVE_GROUPS;
            for key in (self.keep_alive_group..self.peers.capacity()).step_by(KEEP_ALIVE_GROUPS) {
                if self.peers.get_mut(key).is_some_and(Peer::keep_alive) {
                    self.touched.add(key);
                }
            }
        }
    }

    /// Finishes the work that began at `began`, if there was any, and tells the time.
    fn flush(&mut self, began: Instant) -> Result<Instant> {
        if self.touched.is_empty() {
            return Ok(began);
        }
        for key in self.touched.drain() {
            if let Some(peer) = self.peers.get_mut(key) {
                self.timers.set(key, forgive(peer.flush(&mut self.buffers), peer, self.forgives)?);
            }
        }
        let now = Instant::now();
        self.busy += now - began;
        Ok(now)
    }
}

fn forgive<T: Default>(result: Result<T>, peer: &mut Peer, forgives: bool) -> Result<T> {
    peer.has_failed |= result.is_err();
    if forgives { Ok(result.unwrap_or_default()) } else { result }
}

impl Drop for Swarm {
    /// A deployed hub should not have to wait for the connections to time out.
    fn drop(&mut self) {
        self.peers.drain().for_each(|peer| peer.close(&mut self.buffers));
    }
}
