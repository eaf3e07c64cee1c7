//! The router: the thread that feeds the core from the ring and writes what comes out.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, OnceLock};
use std::thread::Thread;
use std::time::{Duration, Instant};

use crossbeam_channel::{Receiver, Sender};
use foldhash::HashMap;
use parking_lot::Mutex;

use super::core::{Action, Core, Snapshot};
use super::policy::Change;
use super::transit::TransitTimes;
use crate::base::clock;
use crate::base::service::Watchdog;
use crate::net::server::{Batch, Destination, Entry, PeerId, PooledBatch, Port, ServerCounters};
use crate::net::{Arrival, Packets};

/// A sender waits when it is full. Each loop has only a few batches to put in it.
const RING_SLOTS: usize = 256;
/// Inputs handled between two flushes.
const INPUTS_PER_FLUSH: usize = 8;

pub(super) enum Input {
    Batch(PooledBatch),
    /// So many changes are on the disk, or failed together.
    Stored(usize, Result<(), String>),
    /// Answering proves that the router runs.
    Inspect(Sender<(Snapshot, TransitTimes)>),
}

/// What routes: the core, and the ports that it writes to.
struct Engine {
    core: Core,
    ports: HashMap<PeerId, Port>,
    packets: Packets,
    store: Sender<Change>,
    loops: Arc<ServerCounters>,
    transit: TransitTimes,
    /// When the oldest frames since the last flush were read.
    oldest_read: Option<Instant>,
    /// When the parked router thread will wake by itself.
    parked_until: Option<Instant>,
}

pub(super) struct Router {
    /// The router thread holds the lock for as long as it is not parked.
    engine: Mutex<Engine>,
    ring: (Sender<Input>, Receiver<Input>),
    thread: OnceLock<Thread>,
    /// Makes a parked router look at its timers, or at `stopping`.
    alarm: AtomicBool,
    stopping: AtomicBool,
    /// The largest batch that a loop routes by itself.
    shortcut_bytes: usize,
}

impl Router {
    /// `store` has room for all the changes that the core lets wait.
    pub(super) fn new(
        core: Core,
        store: Sender<Change>,
        loops: Arc<ServerCounters>,
        shortcut_bytes: usize,
    ) -> Arc<Self> {
        let engine = Engine {
            core,
            ports: HashMap::default(),
            packets: Packets::default(),
            store,
            loops,
            transit: TransitTimes::default(),
            oldest_read: None,
            parked_until: None,
        };
        Arc::new(Self {
            engine: Mutex::new(engine),
            ring: crossbeam_channel::bounded(RING_SLOTS),
            thread: OnceLock::new(),
            alarm: AtomicBool::new(false),
            stopping: AtomicBool::new(false),
            shortcut_bytes,
        })
    }

    /// Routes until `stop`, then tells the peers.
    pub(super) fn run(&self, busy_poll: bool) {
        self.thread.get_or_init(std::thread::current);
        let mut watchdog = Watchdog::new(clock::now());
        let mut engine = self.engine.lock();
        while !self.stopping.load(Ordering::Acquire) {
            let now = clock::now();
            watchdog.feed(now);
            engine.core.advance(now);
            self.ring.1.try_iter().take(INPUTS_PER_FLUSH).for_each(|input| engine.handle(input));
            engine.core.handle_timeouts();
            engine.flush();
            if self.ring.1.is_empty() {
                let wake = clock::earliest([engine.core.next_wake(), watchdog.next_wake()]);
                engine.parked_until = wake;
                parking_lot::MutexGuard::unlocked(&mut engine, || self.park(wake, busy_poll));
            }
        }
        engine.core.shut_down();
        engine.flush();
    }

    fn park(&self, wake: Option<Instant>, busy_poll: bool) {
        while self.ring.1.is_empty() && !self.alarm.swap(false, Ordering::Acquire) {
            match clock::until(wake) {
                Some(Duration::ZERO) => return,
                // Yielding lets a loop on the same core run, and costs nothing when there is none.
                _ if busy_poll => std::thread::yield_now(),
                Some(timeout) => std::thread::park_timeout(timeout),
                None => std::thread::park(),
            }
        }
    }

    fn unpark(&self) {
        if let Some(thread) = self.thread.get() {
            thread.unpark();
        }
    }

    fn raise_alarm(&self) {
        self.alarm.store(true, Ordering::Release);
        self.unpark();
    }

    pub(super) fn stop(&self) {
        self.stopping.store(true, Ordering::Release);
        self.raise_alarm();
    }

    /// Gives back the batches of loops that would wait for a router that has ended.
    pub(super) fn discard_inputs(&self) {
        self.ring.1.try_iter().for_each(drop);
    }

    pub(super) fn send(&self, input: Input) {
        // The receiver is our own field, so this cannot fail.
        let _ = self.ring.0.send(input);
        self.unpark();
    }

    /// The router's state, unless it does not answer within `limit`.
    #[cfg_attr(not(feature = "full"), allow(dead_code))]
    pub(super) fn inspect(&self, limit: Duration) -> Option<(Snapshot, TransitTimes)> {
        let (reply, answer) = crossbeam_channel::bounded(1);
        self.ring.0.send_timeout(Input::Inspect(reply), limit).ok()?;
        self.unpark();
        answer.recv_timeout(limit).ok()
    }
}

impl Destination for Router {
    fn try_route(&self, batch: &mut Batch) -> bool {
        if batch.inbound.buffer.filled() > self.shortcut_bytes {
            return false;
        }
        // With the lock ours and the ring empty, all that this loop sent before has been handled.
        let Some(mut engine) = self.engine.try_lock().filter(|_| self.ring.1.is_empty()) else {
            return false;
        };
        engine.core.advance(clock::now());
        engine.handle_batch(batch);
        engine.flush();
        let wake = engine.core.next_wake();
        if wake.is_some_and(|wake| engine.parked_until.is_none_or(|until| wake < until)) {
            engine.parked_until = wake;
            drop(engine);
            self.raise_alarm();
        }
        true
    }

    fn enqueue(&self, pooled: PooledBatch) {
        self.send(Input::Batch(pooled));
    }
}

impl Engine {
    fn handle(&mut self, input: Input) {
        match input {
            Input::Batch(mut pooled) => self.handle_batch(&mut pooled.batch),
            Input::Stored(count, result) => {
                (0..count)
                    .for_each(|_| self.core.handle_stored(result.as_ref().map_err(String::as_str).copied()));
            }
            Input::Inspect(reply) => drop(reply.try_send((self.core.snapshot(), self.transit.clone()))),
        }
    }

    fn handle_batch(&mut self, batch: &mut Batch) {
        self.core.set_dropped_packets(self.loops.dropped_packets.load(Ordering::Relaxed));
        for (peer, entry) in batch.entries.drain(..) {
            match entry {
                Entry::Arrived(arrival) => {
                    if matches!(arrival, Arrival::Messages(..)) {
                        self.oldest_read = self.oldest_read.or(batch.read_at);
                    }
                    self.core.handle_arrival(peer, arrival, &batch.inbound.buffer);
                }
                Entry::Writable => self.core.handle_writable(peer),
                Entry::Oversized => self.core.handle_oversized(peer),
                Entry::Connected(newcomer) => {
                    let (info, port) = *newcomer;
                    self.ports.insert(peer, port);
                    self.core.handle_connected(peer, info);
                }
                Entry::Closed(cause) => {
                    self.ports.remove(&peer);
                    self.core.handle_closed(peer, &cause);
                }
            }
        }
    }

    /// Writes to every touched peer once, and carries out the core's actions.
    fn flush(&mut self) {
        while let Some(peer) = self.core.poll_touched() {
            if let Some(port) = self.ports.get(&peer) {
                port.write(&mut self.packets, |sink| self.core.flush(peer, sink));
            }
        }
        while let Some(action) = self.core.poll_action() {
            self.perform(action);
        }
        self.packets.flush();
        if let Some(read_at) = self.oldest_read.take() {
            self.transit.record(clock::now().saturating_duration_since(read_at));
        }
    }

    fn perform(&mut self, action: Action) {
        match action {
            Action::Pause { peer, channel, paused } => {
                if let Some(port) = self.ports.get(&peer) {
                    port.pause(channel, paused);
                }
            }
            Action::Close { peer, farewell, reason } => {
                if let Some(port) = self.ports.remove(&peer) {
                    port.close(farewell, &reason, &mut self.packets);
                }
            }
            // There is always room. If the store's thread has died, the hub is stopping already.
            Action::Store(change) => drop(self.store.try_send(change)),
        }
    }
}
