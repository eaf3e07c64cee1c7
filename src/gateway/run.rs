//! The loop that gives every edge its turns.

use std::io;
use std::rc::Rc;
use std::time::{Duration, Instant};

use mio::{Events, Poll, Token};

use super::bus::{CALL_TIMEOUT, Payload, Port, Topic, TopicBus, WakeFlag};
use super::config::{Config, ConfigError};
use super::counters::{Monitor, Snapshot, Source};
use super::{Counters, Edge, Poller, Ready, Setup};
use crate::base::service::{self, Watchdog};
use crate::base::{Stop, Throttle, clock};

const STOP: Token = Token(usize::MAX);
const SNAPSHOT_EVERY: Duration = Duration::from_secs(1);
/// How long it takes, after a stall, to read what gathered in the sockets.
const RECOVERY: Duration = Duration::from_secs(1);

#[derive(Debug, thiserror::Error)]
pub(crate) enum StartError {
    #[error(transparent)]
    Config(#[from] ConfigError),
    #[error("cannot start the gateway: {0}")]
    Io(#[from] io::Error),
}

struct Running {
    source: Source,
    edge: Box<dyn Edge>,
    wake_flag: WakeFlag,
    ready: Vec<Ready>,
}

pub(crate) struct Gateway {
    poll: Poll,
    bus: TopicBus,
    edges: Vec<Running>,
    /// Serves `gateway/counters`.
    port: Port,
    monitor: Monitor,
    next_snapshot: Instant,
    last_look: Instant,
    recovered: Instant,
    /// One for each source of a snapshot.
    drop_warnings: Vec<Throttle>,
}

impl Gateway {
    /// Starts every edge, or none.
    pub(crate) fn start(config: &Config) -> Result<Self, StartError> {
        let (poll, bus, now) = (Poll::new()?, TopicBus::default(), clock::now());
        let registry = Rc::new(poll.registry().try_clone()?);
        let port = bus.port();
        port.serve(&(&Topic::new(["gateway", "counters"])).into());
        let (hub, state_dir, mut edges) = (config.hub()?, config.state_dir(), Vec::new());
        for section in config.sections() {
            let wake_flag = WakeFlag::new(true.into());
            let setup = Setup {
                bus: bus.waking(wake_flag.clone()),
                poller: Poller::new(registry.clone(), edges.len()),
                folder: config.folder(),
                now,
                hub: &hub,
                state_dir: state_dir.as_deref(),
            };
            let edge = section.start(&setup)?;
            edges.push(Running { source: section.source(), edge, wake_flag, ready: Vec::new() });
        }
        let now = clock::now();
        let drop_warnings = (0..=edges.len()).map(|_| Throttle::default()).collect();
        Ok(Self {
            poll,
            bus,
            edges,
            port,
            monitor: Monitor::new(now),
            next_snapshot: now,
            last_look: now,
            recovered: now,
            drop_warnings,
        })
    }

    pub(crate) fn monitor(&self) -> &Monitor {
        &self.monitor
    }

    pub(crate) fn run(mut self, stop: &Stop) -> io::Result<()> {
        stop.register(self.poll.registry(), STOP)?;
        let (mut events, mut watchdog) = (Events::with_capacity(1024), Watchdog::new(clock::now()));
        self.turn();
        service::ready();
        log::info!("the gateway is ready");
        while !stop.is_raised() {
            let wake = clock::earliest([self.next_wake(), watchdog.next_wake()]);
            clock::poll(&mut self.poll, &mut events, clock::until(wake))?;
            for (edge, ready) in events.iter().map(Ready::from_event) {
                if let Some(running) = self.edges.get_mut(edge) {
                    running.ready.push(ready);
                }
            }
            self.turn();
            watchdog.feed(clock::now());
        }
        self.edges.iter_mut().for_each(|running| running.edge.stop(clock::now()));
        self.take_snapshot(clock::now());
        log::info!("the gateway has stopped");
        Ok(())
    }

    fn next_wake(&self) -> Option<Instant> {
        if self.edges.iter().any(|running| running.wake_flag.get()) {
            return Some(clock::now());
        }
        let edges = self.edges.iter().map(|running| running.edge.next_wake());
        clock::earliest(edges.chain([self.bus.next_wake(), Some(self.next_snapshot)]))
    }

    fn turn(&mut self) {
        for index in 0..self.edges.len() {
            // Asked before the clock is read, since an edge may answer with a reading of its own.
            let wake = self.edges[index].edge.next_wake();
            // Each edge sees the time afresh, and no call that expired during another's turn.
            let now = clock::now();
            self.expire_calls(now);
            let running = &mut self.edges[index];

            if running.wake_flag.take() || !running.ready.is_empty() || wake.is_some_and(|wake| wake <= now) {
                running.edge.turn(now, &running.ready);
                running.ready.clear();
            }
        }
        let now = clock::now();
        while let Some(call) = self.port.next_call() {
            self.port.reply(call.id, Ok(Payload::json(self.snapshot(now).to_json())));
        }
        if now >= self.next_snapshot {
            self.take_snapshot(now);
        }
    }

    /// Ends overdue calls. After a suspend or a freeze it also refuses those that waited unread in a
    /// socket, whose makers gave up long ago.
    fn expire_calls(&mut self, now: Instant) {
        let gap = now.saturating_duration_since(std::mem::replace(&mut self.last_look, now));
        if gap > CALL_TIMEOUT {
            log::warn!(
                "the gateway stood still for {} s; refusing the calls that came meanwhile",
                gap.as_secs()
            );
            self.recovered = now + RECOVERY;
        }
        self.bus.refuse_calls(now < self.recovered);
        self.bus.expire(now);
    }

    fn snapshot(&self, now: Instant) -> Snapshot {
        let mut sources = vec![(Source { kind: "bus", name: None }, Counters::default())];
        self.bus.report(&mut sources[0].1);
        for running in &self.edges {
            let mut counters = Counters::default();
            running.edge.report(&mut counters);
            sources.push((running.source.clone(), counters));
        }
        Snapshot { last_turn: now, sources }
    }

    /// Hands the numbers to the monitor, and warns of every loss since the last time.
    fn take_snapshot(&mut self, now: Instant) {
        let (before, snapshot) = (self.monitor().snapshot(), self.snapshot(now));
        self.next_snapshot = snapshot.last_turn + SNAPSHOT_EVERY;
        for (index, (source, counters)) in snapshot.sources.iter().enumerate() {
            let risen = counters.drops_since(before.sources.get(index).map(|(_, earlier)| earlier));
            if !risen.is_empty() {
                self.drop_warnings[index].warn(now, format_args!("{source}: dropped {}", risen.join(", ")));
            }
        }
        self.monitor.update(snapshot);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn start() -> Gateway {
        let folder = tempfile::tempdir().unwrap();
        Gateway::start(&Config::parse(&folder.path().join("gateway.toml"), "socket = 's'".into()).unwrap())
            .unwrap()
    }

    #[test]
    fn a_call_read_just_after_a_stall_is_refused() {
        let mut gateway = start();
        let (caller, woken) = (gateway.bus.port(), clock::now() + 2 * CALL_TIMEOUT);
        for (now, is_served) in [(woken, false), (woken + RECOVERY, true)] {
            gateway.expire_calls(now);
            caller.call(&Topic::new(["gateway", "counters"]), Payload::json(1), now + CALL_TIMEOUT);
            assert_eq!(
                (gateway.port.next_call().is_some(), caller.next_reply().is_none()),
                (is_served, is_served)
            );
        }
    }

    #[test]
    fn another_thread_sees_the_counters_and_the_last_turn() {
        let mut gateway = start();
        gateway.port.publish(&Topic::new(["a"]), Payload::json(1));
        let (monitor, before) = (gateway.monitor().clone(), clock::now());
        gateway.turn();
        let snapshot = std::thread::spawn(move || monitor.snapshot()).join().unwrap();
        assert!(snapshot.last_turn >= before);
        assert_eq!(snapshot.to_json()["bus"]["messages"], 1);
        assert_eq!(snapshot.to_json()["socket"]["clients"], 0);
    }
}
