//! Packets that call for the work of a handshake, while they wait for their turn.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use quiche::RecvInfo;

/// For each stage. It holds about a second of work.
const MAX_BYTES: usize = 2 << 20;
/// What a packet costs besides its own bytes.
const ENTRY_BYTES: usize = size_of::<Waiting>();
/// By now its sender has sent another.
const MAX_WAIT: Duration = Duration::from_secs(1);

/// Handshakes that have begun go first, so that work is not spent on many that then all time out.
#[derive(Debug, Clone, Copy)]
pub(super) enum Stage {
    Begun,
    Stranger,
}

pub(super) struct Waiting {
    pub packet: Box<[u8]>,
    pub path: RecvInfo,
    since: Instant,
}

#[derive(Default)]
struct Queue {
    packets: VecDeque<Waiting>,
    bytes: usize,
}

#[derive(Default)]
pub(super) struct Backlog {
    stages: [Queue; 2],
    dropped: u64,
}

impl Backlog {
    pub(super) fn push(&mut self, stage: Stage, packet: &[u8], path: RecvInfo, now: Instant) {
        let (queue, cost) = (&mut self.stages[stage as usize], ENTRY_BYTES + packet.len());
        if queue.bytes + cost > MAX_BYTES {
            self.dropped += 1;
        } else {
            queue.bytes += cost;
            queue.packets.push_back(Waiting { packet: packet.into(), path, since: now });
        }
    }

    pub(super) fn pop(&mut self, now: Instant) -> Option<Waiting> {
        for queue in &mut self.stages {
            while let Some(waiting) = queue.packets.pop_front() {
                queue.bytes -= ENTRY_BYTES + waiting.packet.len();
                if now < waiting.since + MAX_WAIT {
                    return Some(waiting);
                }
                self.dropped += 1;
            }
        }
        None
    }

    pub(super) fn is_empty(&self) -> bool {
        self.stages.iter().all(|queue| queue.packets.is_empty())
    }

    /// How many packets found no room, or waited too long, since the last call.
    pub(super) fn take_dropped(&mut self) -> u64 {
        std::mem::take(&mut self.dropped)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn path() -> RecvInfo {
        let address = "127.0.0.1:1".parse().unwrap();
        RecvInfo { from: address, to: address }
    }

    #[test]
    fn a_flood_of_strangers_is_bounded_counted_and_behind_a_handshake_that_has_begun() {
        let (mut backlog, now) = (Backlog::default(), Instant::now());
        (0..10_000).for_each(|_| backlog.push(Stage::Stranger, &[0; 1200], path(), now));
        backlog.push(Stage::Begun, &[1], path(), now);
        assert_eq!(*backlog.pop(now).unwrap().packet, [1]);
        let kept = std::iter::from_fn(|| backlog.pop(now)).count();
        assert_eq!(kept, MAX_BYTES / (ENTRY_BYTES + 1200));
        assert_eq!((backlog.take_dropped(), backlog.is_empty()), (10_000 - kept as u64, true));
    }

    #[test]
    fn a_packet_that_has_waited_too_long_is_passed_over() {
        let (mut backlog, start) = (Backlog::default(), Instant::now());
        backlog.push(Stage::Stranger, &[1], path(), start);
        backlog.push(Stage::Stranger, &[2], path(), start + MAX_WAIT / 2);
        assert_eq!(*backlog.pop(start + MAX_WAIT).unwrap().packet, [2]);
        assert_eq!(backlog.take_dropped(), 1);
    }
}
