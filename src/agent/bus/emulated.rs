//! Buses that exist only in the agent. They echo what is written, and may have traffic of their own.

use std::time::{Duration, Instant};

use super::{Bus, BusEvent, Ecu};
use crate::agent::port::{BusStatus, Written};
use crate::base::clock::earliest;
use crate::can::{Frame, Timestamp};

const FRAMES_PER_READ: usize = 256;
/// Traffic that has fallen this far behind, as in a suspended process, goes on from now instead of in a burst.
const MAX_LAG: Duration = Duration::from_secs(1);

/// Frames without end, each with the pause before it.
pub(super) type Traffic = Box<dyn Iterator<Item = (Duration, Frame)> + Send>;

pub(super) struct Emulated {
    traffic: Option<Traffic>,
    next: Option<(Instant, Frame)>,
    /// Bounded by how many unconfirmed frames the core allows.
    echoes: Vec<Frame>,
    ecu: Option<Ecu>,
}

impl Emulated {
    pub(super) fn new(traffic: Option<Traffic>, now: Instant) -> Self {
        let mut bus = Self { traffic, next: None, echoes: Vec::new(), ecu: None };
        bus.prepare_next(now);
        bus
    }

    pub(super) fn with_ecu(self) -> Self {
        Self { ecu: Some(Ecu::default()), ..self }
    }

    fn prepare_next(&mut self, previous: Instant) {
        let next = self.traffic.as_mut().and_then(Iterator::next);
        self.next = next.and_then(|(pause, frame)| Some((previous.checked_add(pause)?, frame)));
    }
}

impl Bus for Emulated {
    fn status(&self) -> BusStatus {
        BusStatus::VIRTUAL
    }

    fn read(&mut self, now: Instant, handle: &mut dyn FnMut(BusEvent<'_>)) -> bool {
        let time = Timestamp::now();
        for frame in self.echoes.drain(..) {
            handle(BusEvent::Frame { frame: &frame, time, is_echo: true });
            self.ecu.iter_mut().for_each(|ecu| ecu.handle_frame(&frame, now));
        }
        while let Some(frame) = self.ecu.as_mut().and_then(|ecu| ecu.poll_frame(now)) {
            handle(BusEvent::Frame { frame: &frame, time, is_echo: false });
        }
        for _ in 0..FRAMES_PER_READ {
            let Some((due, frame)) = self.next.filter(|(due, _)| *due <= now) else { return false };
            handle(BusEvent::Frame { frame: &frame, time, is_echo: false });
            self.prepare_next(if now > due + MAX_LAG { now } else { due });
        }
        true
    }

    fn write(&mut self, frames: &[Frame]) -> Written {
        self.echoes.extend_from_slice(frames);
        Written::Taken
    }

    fn next_wake(&self) -> Option<Instant> {
        earliest([self.next.map(|(due, _)| due), self.ecu.as_ref().and_then(Ecu::next_wake)])
    }
}
