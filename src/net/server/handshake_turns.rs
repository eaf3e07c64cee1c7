//! How a loop divides its time between frames and handshakes.
//!
//! A handshake costs as much as a hundred frames, and after a restart a whole fleet asks for one at once. So they get
//! the time that frames leave, in short turns, and a small share even when frames leave none.

use std::time::{Duration, Instant};

/// The step that is under way at the end of a turn is finished.
const TURN: Duration = Duration::from_micros(200);
const LONGEST_WAIT: Duration = Duration::from_millis(2);

#[derive(Default)]
pub(super) struct HandshakeTurns {
    last_began_at: Option<Instant>,
}

impl HandshakeTurns {
    /// Until when handshakes may be served, if they may be now.
    pub(super) fn begin(&mut self, frames_wait: bool, now: Instant) -> Option<Instant> {
        if frames_wait && self.last_began_at.is_some_and(|began_at| now < began_at + LONGEST_WAIT) {
            return None;
        }
        self.last_began_at = Some(now);
        Some(now + TURN)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn handshakes_get_all_the_spare_time_and_a_tenth_of_a_busy_loop() {
        let start = Instant::now();
        let turns_of_100 = |frames_wait| {
            let mut turns = HandshakeTurns::default();
            (0..100).filter_map(|step| turns.begin(frames_wait, start + TURN * step)).count()
        };
        assert_eq!((turns_of_100(false), turns_of_100(true)), (100, 10));
    }
}
