//! Standard error behind a queue, so that a reader that stops cannot stop the threads that log.

use std::io::{self, Write};
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use parking_lot::{Condvar, Mutex};

/// A line that finds this much waiting is dropped. The writer may hold as much again.
const MAX_QUEUED_BYTES: usize = 256 << 10;
const FLUSH_LIMIT: Duration = Duration::from_secs(2);

/// None until `start_queue`.
static QUEUE: Mutex<Option<Queue>> = Mutex::new(None);
static CHANGED: Condvar = Condvar::new();
static DROPPED_LINES: AtomicU64 = AtomicU64::new(0);

#[derive(Default)]
struct Queue {
    lines: Vec<u8>,
    is_writing: bool,
}

/// Takes whole lines. Once the queue has started, it never waits for them to be written.
pub(crate) struct Stderr;

impl Write for Stderr {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        push(line, MAX_QUEUED_BYTES);
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// Starts the thread that writes. Call it before pinning to a CPU, which the thread would inherit.
pub(crate) fn start_queue() -> io::Result<()> {
    std::thread::Builder::new().name("log".to_owned()).spawn(write_for_ever)?;
    QUEUE.lock().get_or_insert_default();
    Ok(())
}

/// Adds `last_lines` however full the queue is, and waits a while for everything to be written.
pub(crate) fn finish(last_lines: &str) {
    push(last_lines.as_bytes(), usize::MAX);
    let is_busy = |queue: &Queue| queue.is_writing || !queue.lines.is_empty();
    CHANGED.wait_while_for(&mut QUEUE.lock(), |queue| queue.as_ref().is_some_and(is_busy), FLUSH_LIMIT);
}

/// How many lines of this process never reached standard error.
#[cfg(feature = "full")]
pub(crate) fn dropped_lines() -> u64 {
    DROPPED_LINES.load(Ordering::Relaxed)
}

fn push(lines: &[u8], limit: usize) {
    match &mut *QUEUE.lock() {
        None => drop(io::stderr().write_all(lines)),
        Some(queue) if queue.lines.len() < limit => {
            queue.lines.extend_from_slice(lines);
            CHANGED.notify_all();
        }
        Some(_) => {
            DROPPED_LINES.fetch_add(1, Ordering::Relaxed);
        }
    }
}

fn write_for_ever() {
    let (mut reported, mut is_flowing) = (0, true);
    loop {
        let lines = take_lines();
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

fn take_lines() -> Vec<u8> {
    let mut guard = QUEUE.lock();
    loop {
        if let Some(queue) = &mut *guard {
            queue.is_writing = !queue.lines.is_empty();
            if queue.is_writing {
                return std::mem::take(&mut queue.lines);
            }
        }
        CHANGED.notify_all();
        CHANGED.wait(&mut guard);
    }
}
