//! The broker's sockets. A turn reads in large pieces, and then writes once to each client that has mail.

use std::collections::{HashMap, VecDeque};
use std::io::ErrorKind;
use std::time::{Duration, Instant};

use ring::rand::{SecureRandom, SystemRandom};

use super::broker::{Broker, ClientId};
use super::users::{RELOAD_EVERY, Watcher};
use crate::base::{Throttle, clock};
use crate::gateway::io::{PolledStream, listen};
use crate::gateway::{Counters, Edge, Poller, Ready, Setup};
use crate::net::{Listener, Stream};

const READ_BYTES: usize = 64 << 10;
const READ_BYTES_PER_TURN: usize = 256 << 10;
const ACCEPTS_PER_TURN: usize = 32;
/// For reading, and again for writing. Handshakes and wide fan-outs cost time that bytes do not show.
const TIME_PER_TURN: Duration = Duration::from_millis(2);

pub(crate) struct Server {
    broker: Broker,
    listener: Listener,
    watcher: Watcher,
    poller: Poller,
    streams: HashMap<ClientId, PolledStream>,
    /// The streams that are readable, in the order of their turns.
    unread: VecDeque<ClientId>,
    /// How many clients must have their turn at writing before the next read.
    writes_owed: usize,
    buffer: Box<[u8]>,
    last_turn: Instant,
    reloads: u64,
    reloads_refused: u64,
    warnings: Throttle,
}

impl Server {
    pub(super) fn new(broker: Broker, listener: Listener, watcher: Watcher, setup: &Setup) -> Self {
        Self {
            broker,
            listener,
            watcher,
            poller: setup.poller.clone(),
            streams: HashMap::new(),
            unread: VecDeque::new(),
            writes_owed: 0,
            buffer: vec![0; READ_BYTES].into(),
            last_turn: setup.now,
            reloads: 0,
            reloads_refused: 0,
            warnings: Throttle::default(),
        }
    }

    fn note(&mut self, ready: &Ready) {
        let id = ClientId(ready.slot);
        let Some(stream) = self.streams.get_mut(&id) else { return };
        if ready.readable && !stream.is_readable() {
            self.unread.push_back(id);
        }
        stream.note(ready);
        self.broker.touch(id);
    }

    fn reload(&mut self, now: Instant) {
        match self.watcher.change() {
            Some(Ok(users)) => {
                self.reloads += 1;
                log::info!("hpfeeds: reloaded the auth file, with {} idents", users.len());
                self.broker.set_users(users, now);
            }
            Some(Err(problem)) => {
                self.reloads_refused += 1;
                log::warn!("hpfeeds: keeping the old idents: {problem}");
            }
            None => {}
        }
    }

    fn admit(&mut self, stream: Stream, now: Instant) {
        let mut nonce = [0; 4];
        if SystemRandom::new().fill(&mut nonce).is_err() {
            return self.warnings.warn(now, format_args!("hpfeeds: the system gives no random numbers"));
        }
        let peer = stream.peer().map(|peer| peer.to_string()).unwrap_or_default();
        let Some(id) = self.broker.connect(&peer, nonce, now) else { return };
        match PolledStream::new(stream, &self.poller, id.0) {
            Ok(stream) => {
                self.streams.insert(id, stream);
                self.unread.push_back(id);
            }
            Err(error) => {
                self.warnings.warn(now, format_args!("hpfeeds: cannot take a client: {error}"));
                self.broker.remove(id);
            }
        }
    }

    fn read(&mut self, now: Instant) {
        let (mut total, end) = (0, clock::now() + TIME_PER_TURN);
        while let Some(id) = self.unread.pop_front() {
            total += self.read_once(id, now);
            if total >= READ_BYTES_PER_TURN || clock::now() >= end {
                break;
            }
        }
    }

    fn read_once(&mut self, id: ClientId, now: Instant) -> usize {
        let Some(stream) = self.streams.get_mut(&id) else { return 0 };
        match stream.read(&mut self.buffer) {
            Ok(bytes) => {
                self.broker.receive(id, bytes, now);
                self.unread.extend(stream.is_readable().then_some(id));
                bytes.len()
            }
            Err(error) => {
                if !matches!(
                    error.kind(),
                    ErrorKind::UnexpectedEof | ErrorKind::ConnectionReset | ErrorKind::BrokenPipe
                ) {
                    self.warnings.warn(now, format_args!("hpfeeds: lost {}: {error}", stream.peer()));
                }
                self.close(id);
                0
            }
        }
    }

    fn write(&mut self) {
        let end = clock::now() + TIME_PER_TURN;
        while let Some(id) = self.broker.next_to_write() {
            self.writes_owed = self.writes_owed.saturating_sub(1);
            let Some(stream) = self.streams.get_mut(&id) else { continue };
            let was_readable = stream.is_readable();
            if self.broker.write(id, |output| stream.write(output)) {
                // Closing outright could reset the connection, and so destroy the ERROR unread.
                stream.finish();
            }
            self.unread.extend((stream.is_readable() && !was_readable).then_some(id));
            if clock::now() >= end {
                break;
            }
        }
        self.writes_owed = self.writes_owed.min(self.broker.writes_waiting());
    }

    fn close(&mut self, id: ClientId) {
        if let Some(mut stream) = self.streams.remove(&id) {
            // A client that has only closed its own half still reads.
            self.broker.write(id, |output| stream.write(output));
            stream.finish();
            self.broker.remove(id);
            self.unread.retain(|other| *other != id);
        }
    }
}

impl Edge for Server {
    fn turn(&mut self, now: Instant, ready: &[Ready]) {
        self.last_turn = now;
        ready.iter().for_each(|ready| self.note(ready));
        self.reload(now);
        // First, so that a new subscriber's retained value is not followed by an older one.
        self.broker.relay(now);
        listen::note(&mut self.listener, now, ready);
        for _ in 0..ACCEPTS_PER_TURN {
            let Some(stream) = self.listener.accept(now) else { break };
            self.admit(stream, now);
        }
        // What was read is written before more is read, or a wide fan-out would pass for slow readers.
        if self.writes_owed == 0 {
            self.read(now);
            self.writes_owed = self.broker.writes_waiting();
        }
        self.broker.expire(now).into_iter().for_each(|id| self.close(id));
        self.write();
    }

    fn next_wake(&self) -> Option<Instant> {
        let is_busy = !self.unread.is_empty() || self.broker.writes_waiting() > 0;
        let own = if is_busy { self.last_turn } else { self.last_turn + RELOAD_EVERY };
        clock::earliest([Some(own), self.listener.next_wake(), self.broker.next_deadline()])
    }

    fn report(&self, counters: &mut Counters) {
        self.broker.report(counters);
        counters.count("auth_reloads", self.reloads);
        counters.count("auth_reloads_refused", self.reloads_refused);
    }

    fn stop(&mut self, now: Instant) {
        self.broker.relay(now);
        self.streams.keys().copied().collect::<Vec<_>>().into_iter().for_each(|id| self.close(id));
    }
}
