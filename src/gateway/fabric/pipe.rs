//! Moves a session's bytes over a stream, no faster than the wire behind it.

use std::collections::VecDeque;
use std::io;
use std::time::{Duration, Instant};

use super::session::FabricSession;
use crate::base::clock;
use crate::gateway::Ready;
use crate::gateway::io::PolledStream;

const READ_BYTES: usize = 8 << 10;
const BATCH_BYTES: usize = 64 << 10;
/// How far writing may run ahead of a serial line. A ping or a reply waits this long, and for one line.
const LEAD: Duration = Duration::from_millis(20);
/// A start bit, eight data bits and a stop bit.
const BITS_PER_BYTE: u32 = 10;

/// Drivers and USB adapters buffer seconds of output, in which nothing could overtake or merge.
pub(super) struct Pace {
    baud: u32,
    busy_until: Instant,
}

impl Pace {
    pub(super) fn new(baud: u32, now: Instant) -> Self {
        Self { baud, busy_until: now }
    }

    fn has_room(&self, now: Instant) -> bool {
        self.busy_until <= now + LEAD
    }

    fn charge(&mut self, bytes: usize, now: Instant) {
        let bits = bytes as u64 * u64::from(BITS_PER_BYTE);
        self.busy_until = self.busy_until.max(now) + Duration::from_secs(bits) / self.baud;
    }

    fn next_room(&self) -> Instant {
        self.busy_until.checked_sub(LEAD / 2).unwrap_or(self.busy_until)
    }
}

pub(super) struct Pipe {
    stream: PolledStream,
    pace: Option<Pace>,
    output: VecDeque<u8>,
    /// Since when input has waited because the peer does not read, until all of it has been taken.
    held_since: Option<Instant>,
    /// A client has closed its half, and may still be reading.
    has_input_ended: bool,
    last_turn: Instant,
}

impl Pipe {
    pub(super) fn new(stream: PolledStream, pace: Option<Pace>, now: Instant) -> Self {
        Self {
            stream,
            pace,
            output: VecDeque::new(),
            held_since: None,
            has_input_ended: false,
            last_turn: now,
        }
    }

    pub(super) fn note(&mut self, ready: &Ready) {
        self.stream.note(ready);
    }

    /// Whether input is still being read, which may yet prove to be the end of the stream.
    pub(super) fn has_unread(&self, session: &FabricSession) -> bool {
        !self.has_input_ended
            && self.stream.is_readable()
            && (session.wants_input() || self.stream.is_broken())
    }

    /// Whether a client has said all that it will, and has been answered or has gone.
    pub(super) fn is_finished(&self, session: &FabricSession) -> bool {
        let is_answered = || self.output.is_empty() && !session.has_output() && !session.owes_replies();
        self.has_input_ended && (is_answered() || self.stream.is_closed())
    }

    /// Reads once and writes once.
    pub(super) fn turn(&mut self, session: &mut FabricSession, now: Instant) -> io::Result<()> {
        self.last_turn = now;
        if self.has_unread(session) {
            session.input_delay = self.held_since.map_or(Duration::ZERO, |since| now - since);
            match self.stream.read(&mut [0; READ_BYTES]) {
                Err(error) if error.kind() == io::ErrorKind::UnexpectedEof && session.is_for_client() => {
                    self.has_input_ended = true;
                }
                bytes => session.receive(bytes?, now),
            }
        }
        if !self.stream.is_readable() {
            self.held_since = None;
        } else if !session.wants_input() {
            self.held_since.get_or_insert(now);
        }
        session.tick(now);
        self.stream.write(&mut self.output);
        if !self.output.is_empty() {
            return Ok(());
        }
        while self.output.len() < BATCH_BYTES
            && self.pace.as_ref().is_none_or(|pace| pace.has_room(now))
            && let Some(line) = session.next_line(now)
        {
            self.output.extend(line.as_bytes());
            self.output.push_back(b'\n');
            self.pace.iter_mut().for_each(|pace| pace.charge(line.len() + 1, now));
        }
        self.stream.write(&mut self.output);
        Ok(())
    }

    pub(super) fn next_wake(&self, session: &FabricSession) -> Option<Instant> {
        let can_read = self.has_unread(session);
        let can_write = self.output.is_empty() && session.has_output();
        let room = self.pace.as_ref().map_or(self.last_turn, Pace::next_room);
        clock::earliest([can_read.then_some(self.last_turn), can_write.then_some(room), session.next_wake()])
    }
}

#[cfg(test)]
mod tests {
    use std::io::{Read, Write};

    use super::*;
    use crate::gateway::Poller;
    use crate::gateway::bus::{CALL_TIMEOUT, TopicBus};
    use crate::gateway::fabric::socket;
    use crate::net::Stream;

    #[test]
    fn a_call_that_waited_unread_behind_unsent_lines_is_refused() {
        const CALL: &[u8] = b"{\"t\":\"call\",\"id\":\"1\",\"topic\":[\"a\"]}\n";
        let (bus, start) = (TopicBus::default(), Instant::now());
        let (server, (ours, mut peer)) = (bus.port(), mio::net::UnixStream::pair().unwrap());
        server.serve(&"a".parse().unwrap());
        let mut session = FabricSession::new(socket::settings().into(), bus.port(), None, start);
        let poller = Poller::new(mio::Poll::new().unwrap().registry().try_clone().unwrap().into(), 0);
        let mut pipe = Pipe::new(PolledStream::new(Stream::unix(ours), &poller, 0).unwrap(), None, start);
        session.open(start);
        let mut turn = |now| {
            pipe.note(&Ready { slot: 0, readable: true, writable: true });
            pipe.turn(&mut session, now).unwrap();
            session.wants_input()
        };
        while turn(start) {
            peer.write_all(&b"{\"t\":\"ping\"}\n".repeat(100)).unwrap();
        }
        peer.write_all(CALL).unwrap();
        turn(start);

        let (later, mut heard) = (start + CALL_TIMEOUT, Vec::new());
        for _ in 0..10 {
            assert_eq!(peer.read_to_end(&mut heard).unwrap_err().kind(), io::ErrorKind::WouldBlock);
            turn(later);
        }
        assert!(server.next_call().is_none() && String::from_utf8(heard).unwrap().contains("stale"));
        peer.write_all(CALL).unwrap();
        turn(later);
        assert!(server.next_call().is_some());
    }

    #[test]
    fn a_second_at_115200_baud_takes_11520_bytes_and_idling_saves_nothing_up() {
        let opened = Instant::now();
        let (mut pace, start, mut sent) = (Pace::new(115_200, opened), opened + Duration::from_secs(60), 0);
        let mut now = start;
        while now < start + Duration::from_secs(1) {
            while pace.has_room(now) {
                pace.charge(64, now);
                sent += 64;
            }
            now = pace.next_room();
        }
        assert!((11_520..11_900).contains(&sent), "{sent}");
    }
}
