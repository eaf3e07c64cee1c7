//! A blocking step, such as a name lookup or the opening of a device, run on a thread of its own.

use std::io;
use std::time::{Duration, Instant};

use crossbeam_channel::{Receiver, TryRecvError};

const POLL_PERIOD: Duration = Duration::from_millis(5);

pub(crate) struct Task<T> {
    result: Receiver<io::Result<T>>,
    next_poll: Instant,
}

impl<T: Send + 'static> Task<T> {
    pub(crate) fn start(now: Instant, work: impl FnOnce() -> io::Result<T> + Send + 'static) -> Self {
        let (sender, result) = crossbeam_channel::bounded(1);
        // If no thread can be had, the sender is dropped, and `finished` reports that.
        let _ = std::thread::Builder::new().name("task".into()).spawn(move || drop(sender.send(work())));
        Self { result, next_poll: now + POLL_PERIOD }
    }

    pub(crate) fn finished(&mut self, now: Instant) -> Option<io::Result<T>> {
        self.next_poll = now + POLL_PERIOD;
        match self.result.try_recv() {
            Ok(result) => Some(result),
            Err(TryRecvError::Empty) => None,
            Err(TryRecvError::Disconnected) => Some(Err(io::Error::other("cannot start a thread"))),
        }
    }

    pub(crate) fn next_wake(&self) -> Instant {
        self.next_poll
    }
}
