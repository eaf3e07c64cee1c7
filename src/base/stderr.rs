//! Standard error behind a queue, so that a reader that stops cannot stop the threads that log.

use std::io::{self, Write};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use parking_lot::{Condvar, Mutex};

/// A line that finds this much waiting is dropped. The writer may hold as much again.
const MAX_QUEUED_BYTES: usize = 256 << 10;
const FLUSH_LIMIT: Duration = Duration::from_secs(2);

static DROPPED_LINES: AtomicU64 = AtomicU64::new(0);

/// How many lines of this process never reached standard error.
#[cfg(feature = "full")]
pub(crate) fn dropped_lines() -> u64 {
    DROPPED_LINES.load(Ordering::Relaxed)
}

/// Takes whole lines, and never waits for them to be written. Clones share the queue.
#[derive(Clone, Default)]
pub(crate) struct QueuedStderr(Arc<Shared>);

#[derive(Default)]
struct Shared {
    queue: Mutex<Queue>,
    changed: Condvar,
}

#[derive(Default)]
struct Queue {
    lines: Vec<u8>,
    is_writing: bool,
}

impl QueuedStderr {
    /// Starts the thread that writes. Call it before pinning to a CPU, which the thread would inherit.
    pub(crate) fn start() -> io::Result<Self> {
        let stderr = Self::default();
        let shared = stderr.0.clone();
        std::thread::Builder::new().name("log".to_owned()).spawn(move || shared.write_for_ever())?;
        Ok(stderr)
    }

    /// Queues `last_lines` however full the queue is, and waits a while for everything to be written.
    pub(crate) fn finish(&self, last_lines: &str) {
        let mut queue = self.0.queue.lock();
        queue.lines.extend_from_slice(last_lines.as_bytes());
        self.0.changed.notify_all();
        let is_busy = |queue: &mut Queue| queue.is_writing || !queue.lines.is_empty();
        self.0.changed.wait_while_for(&mut queue, is_busy, FLUSH_LIMIT);
    }
}

impl Write for QueuedStderr {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        let mut queue = self.0.queue.lock();
        if queue.lines.len() < MAX_QUEUED_BYTES {
            queue.lines.extend_from_slice(line);
            self.0.changed.notify_all();
        } else {
            DROPPED_LINES.fetch_add(1, Ordering::Relaxed);
        }
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Shared {
    fn write_for_ever(&self) {
        let (mut reported, mut is_flowing) = (0, true);
        loop {
            let lines = self.take_lines();
            // The queue has room just now. While writes fail, the report would only be one more line to fail.
            let dropped = DROPPED_LINES.load(Ordering::Relaxed);
            if is_flowing && dropped > reported {
                log::error!("dropped {} log lines that standard error did not take", dropped - reported);
                reported = dropped;
            }
            // One at a time, so that lines stay whole in a pipe that other processes write too.
            for line in lines.split_inclusive(|&byte| byte == b'\n') {
                is_flowing = io::stderr().write_all(line).is_ok();
                DROPPED_LINES.fetch_add(u64::from(!is_flowing), Ordering::Relaxed);
            }
        }
    }

    fn take_lines(&self) -> Vec<u8> {
        let mut queue = self.queue.lock();
        queue.is_writing = false;
        self.changed.notify_all();
        self.changed.wait_while(&mut queue, |queue| queue.lines.is_empty());
        queue.is_writing = true;
        std::mem::take(&mut queue.lines)
    }
}
