//! When each QUIC connection next needs its loop.
//!
//! The loop sleeps on a timer descriptor and not on its poll's timeout. With many connections the next deadline is
//! always near, and a timeout would have the kernel program the hardware timer twice for every packet.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use crate::base::clock::Alarm;

/// How late a deadline may be served, so that most are met in a wake-up that a packet has caused.
const SLACK: Duration = Duration::from_millis(3);

pub(super) struct Timers {
    state: Mutex<State>,
    alarm: Alarm,
}

#[derive(Default)]
struct State {
    /// An entry whose connection has been rescheduled or has gone is passed over when it comes up.
    heap: BinaryHeap<Reverse<(Instant, usize)>>,
    rings_at: Option<Instant>,
}

impl Timers {
    /// `token` becomes readable when the alarm rings.
    pub(super) fn new(registry: &mio::Registry, token: mio::Token) -> io::Result<Arc<Self>> {
        Ok(Arc::new(Self { state: Mutex::default(), alarm: Alarm::new(registry, token)? }))
    }

    /// Has the loop come back for the connection at `key`. Any thread may call it.
    pub(super) fn set(&self, due: Instant, key: usize) {
        let mut state = self.state.lock();
        state.heap.push(Reverse((due, key)));
        // Should this fail, the loop meets the same error before it next sleeps.
        let _ = self.ring_by(&mut state, due);
    }

    pub(super) fn pop_due(&self, now: Instant) -> Option<(Instant, usize)> {
        let mut state = self.state.lock();
        state.rings_at.take_if(|rang_at| *rang_at <= now);
        state.heap.peek().filter(|Reverse((due, _))| *due <= now)?;
        state.heap.pop().map(|Reverse(first)| first)
    }

    /// Sets the alarm for the first deadline, or for `other` if that is sooner. Call it before sleeping.
    pub(super) fn arm(&self, other: Option<Instant>) -> io::Result<()> {
        let mut state = self.state.lock();
        let first = state.heap.peek().map(|Reverse((due, _))| *due).into_iter().chain(other).min();
        first.map_or(Ok(()), |due| self.ring_by(&mut state, due))
    }

    fn ring_by(&self, state: &mut State, due: Instant) -> io::Result<()> {
        let latest = due + SLACK;
        if state.rings_at.is_none_or(|rings_at| latest < rings_at) {
            self.alarm.set(latest.saturating_duration_since(Instant::now()))?;
            state.rings_at = Some(latest);
        }
        Ok(())
    }
}
