//! Sending history only in the room that a link has to spare. No I/O.
//!
//! A transport's own congestion control fills the modem's queue, where nothing can overtake. This keeps that
//! queue short instead: it times the receipt of each message, and scales its window by how far the round trip
//! is from the shortest one plus `TARGET`. So it also gives way to whatever else uses the link.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use crate::wire::Message;
use crate::wire::fetch::{FetchData, FetchReceipt};

/// The delay that history may add to the link.
const TARGET: Duration = Duration::from_millis(30);
/// A message is as long as the link carries in this time.
const MESSAGE_TIME: Duration = Duration::from_millis(10);
const MIN_MESSAGE_BYTES: usize = 256;
/// About what the packet around a message takes.
const OVERHEAD_BYTES: usize = 80;
/// What a link is first taken to carry: 64 kbit/s.
const FIRST_BYTES_PER_SECOND: f64 = 8000.0;
const MAX_FIRST_WINDOW_BYTES: f64 = 6000.0;
const MIN_WINDOW_BYTES: f64 = 100.0;
const MAX_WINDOW_BYTES: f64 = 256.0 * 1024.0;
/// In one round trip, as a part of the window.
const MAX_GROWTH: f64 = 0.4;
/// Messages are spread over this part of a round trip.
const SPREAD: f64 = 0.9;
/// How much of a late wake-up is made up for.
const CATCH_UP: Duration = Duration::from_millis(5);
/// The link is let run empty this often, to measure it without our own queue. Two such periods are remembered.
const PROBE_PERIOD: Duration = Duration::from_secs(10);
/// After this long without use, the link may be another.
const IDLE_LIMIT: Duration = Duration::from_secs(2);

struct InFlight {
    sent_at: Instant,
    bytes: usize,
    /// Whether the window was all that held its sender back.
    was_full: bool,
}

/// The sending side, for all fetches of one connection together.
pub(crate) struct Background {
    window: f64,
    /// Bounded by the window, since each counts at least `OVERHEAD_BYTES`.
    in_flight: VecDeque<InFlight>,
    in_flight_bytes: usize,
    next_send: Instant,
    /// The last round trip. It takes two long ones to shrink the window, so that one late packet does not.
    previous: Duration,
    /// The shortest round trip of this period and of the one before.
    shortest: [Duration; 2],
    probe_due: Instant,
}

impl Background {
    pub(crate) fn new(now: Instant) -> Self {
        Self {
            window: FIRST_BYTES_PER_SECOND * TARGET.as_secs_f64(),
            in_flight: VecDeque::new(),
            in_flight_bytes: 0,
            next_send: now,
            previous: Duration::ZERO,
            shortest: [Duration::MAX; 2],
            probe_due: now + PROBE_PERIOD,
        }
    }

    /// The round trip that the window aims for.
    fn aim(&self) -> Duration {
        self.shortest[0].min(self.shortest[1]).checked_add(TARGET).unwrap_or(TARGET)
    }

    fn first_window(&self) -> f64 {
        (FIRST_BYTES_PER_SECOND * self.aim().as_secs_f64()).min(MAX_FIRST_WINDOW_BYTES)
    }

    fn message_bytes(&self) -> usize {
        let bytes = self.window * MESSAGE_TIME.div_duration_f64(self.aim());
        (bytes as usize).clamp(MIN_MESSAGE_BYTES, FetchData::MAX_BYTES)
    }

    /// When the next message may go, unless it has to wait for a receipt.
    pub(crate) fn next_wake(&self, now: Instant) -> Option<Instant> {
        let has_room = ((self.in_flight_bytes + self.message_bytes() / 2) as f64) < self.window;
        (self.in_flight.is_empty() || has_room && now < self.probe_due).then_some(self.next_send)
    }

    /// How many of `waiting` bytes go now, in one message. The caller must send them.
    pub(crate) fn take(&mut self, waiting: usize, now: Instant) -> Option<usize> {
        self.next_wake(now).filter(|due| *due <= now && waiting > 0)?;
        if self.in_flight.is_empty() && now > self.next_send + IDLE_LIMIT {
            self.window = self.window.min(self.first_window());
        }
        let mut length = waiting.min(self.message_bytes());
        if now >= self.probe_due {
            (self.shortest, self.probe_due) = ([Duration::MAX, self.shortest[0]], now + PROBE_PERIOD);
            length = length.min(MIN_MESSAGE_BYTES);
        }
        let bytes = length + OVERHEAD_BYTES;
        self.in_flight.push_back(InFlight { sent_at: now, bytes, was_full: length < waiting });
        self.in_flight_bytes += bytes;
        let start = self.next_send.max(now.checked_sub(CATCH_UP).unwrap_or(now));
        self.next_send = start + self.aim().mul_f64(SPREAD * bytes as f64 / self.window);
        Some(length)
    }

    pub(crate) fn handle_receipt(&mut self, receipt: FetchReceipt, now: Instant) {
        let count = self.in_flight.len().min(receipt.messages.get() as usize);
        let (mut bytes, mut was_full, mut round_trip) = (0, false, None);
        for message in self.in_flight.drain(..count) {
            (bytes, was_full) = (bytes + message.bytes, was_full || message.was_full);
            round_trip = Some(now.saturating_duration_since(message.sent_at));
        }
        let Some(round_trip) = round_trip else { return };
        self.in_flight_bytes -= bytes;
        let is_first = self.shortest == [Duration::MAX; 2];
        self.shortest[0] = self.shortest[0].min(round_trip);
        if is_first {
            self.window = self.first_window();
        }
        // Over one round trip, the changes add up to the window times this.
        let change = |round_trip| self.aim().div_duration_f64(round_trip) - 1.0;
        let (last, previous) = (change(round_trip), change(self.previous));
        let change = match last {
            ..0.0 => last.max(previous).min(0.0),
            _ if was_full => (last.min(previous) / 2.0).clamp(0.0, MAX_GROWTH),
            _ => 0.0,
        };
        self.previous = round_trip;
        self.window = (self.window + change * bytes as f64).clamp(MIN_WINDOW_BYTES, MAX_WINDOW_BYTES);
    }
}

/// The receiving side: the FETCH_DATA that have not been confirmed yet.
#[derive(Debug, Default)]
pub(crate) struct Receipts(u32);

impl Receipts {
    pub(crate) fn note(&mut self) {
        self.0 = self.0.saturating_add(1);
    }

    /// Appends the receipt that is owed, if any.
    pub(crate) fn encode_owed(&mut self, out: &mut Vec<u8>) {
        if let messages @ 1.. = std::mem::take(&mut self.0) {
            FetchReceipt { messages: messages.into() }.encode(out);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MS: Duration = Duration::from_millis(1);
    const SECONDS: u32 = 60;

    /// A link with a bottomless queue, of which live traffic takes `live` bytes a second from the 20th second on.
    /// Gives the longest that anything queued, and the part of the spare room that history used.
    fn run(bytes_per_second: u32, round_trip: Duration, live: u32) -> (Duration, f64) {
        let start = Instant::now();
        let (mut sender, mut receipts) = (Background::new(start), VecDeque::new());
        let (mut free_at, mut longest, mut sent) = (start, Duration::ZERO, 0);
        for now in (0..SECONDS * 1000).map(|ms| start + ms * MS) {
            let mut carry = |bytes: u32| {
                free_at = free_at.max(now) + Duration::from_secs(bytes.into()) / bytes_per_second;
                longest = longest.max(free_at - now);
                free_at
            };
            carry(if now >= start + 20_000 * MS { live / 1000 } else { 0 });
            while receipts.front().is_some_and(|due| *due <= now) {
                receipts.pop_front();
                sender.handle_receipt(FetchReceipt { messages: 1.into() }, now);
            }
            while let Some(length) = sender.take(usize::MAX, now) {
                receipts.push_back(carry((length + OVERHEAD_BYTES) as u32) + round_trip);
                sent += length + OVERHEAD_BYTES;
            }
        }
        (longest, sent as f64 / f64::from(bytes_per_second * SECONDS - live * (SECONDS - 20)))
    }

    #[test]
    fn history_fills_a_link_and_keeps_its_queue_short() {
        for (bytes_per_second, round_trip) in [(32_000, 0), (32_000, 80), (32_000, 250), (1_000_000, 80)] {
            let (longest, used) = run(bytes_per_second, round_trip * MS, 0);
            assert!(longest < 80 * MS && used > 0.85, "{bytes_per_second} {round_trip}: {longest:?} {used}");
        }
    }

    #[test]
    fn history_gives_way_to_live_traffic() {
        for (live, limit) in [(12_000, 100), (26_000, 200)] {
            let (longest, used) = run(32_000, 80 * MS, live);
            assert!(longest < limit * MS && used > 0.85, "{live}: {longest:?} {used}");
        }
    }

    #[test]
    fn a_peer_that_confirms_nothing_or_too_much_gets_one_message() {
        let start = Instant::now();
        let mut sender = Background::new(start);
        sender.handle_receipt(FetchReceipt { messages: u32::MAX.into() }, start);
        let sent: usize = (0..100_000).filter_map(|ms| sender.take(usize::MAX, start + ms * MS)).sum();
        assert_eq!(sent, MIN_MESSAGE_BYTES);
    }
}
