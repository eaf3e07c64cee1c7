//! The clock that drivers hand to cores.

use std::io;
use std::os::fd::{AsFd, AsRawFd};
use std::sync::LazyLock;
use std::time::{Duration, Instant};

use mio::unix::SourceFd;
use nix::sys::timerfd::{self, Expiration, TimerFd, TimerFlags, TimerSetTimeFlags};
use nix::time::{ClockId, clock_gettime};

/// The monotonic time, counting the time that the machine slept.
///
/// `Instant::now` stands still during a suspend, which would make an old frame look fresh on waking.
/// Compare the result only with other results of this function.
pub(crate) fn now() -> Instant {
    static START: LazyLock<(Instant, Duration)> = LazyLock::new(|| (Instant::now(), since_boot()));
    let (start, start_since_boot) = *START;
    start + since_boot().saturating_sub(start_since_boot)
}

fn since_boot() -> Duration {
    clock_gettime(ClockId::CLOCK_BOOTTIME).expect("Linux has had CLOCK_BOOTTIME since 2.6.39").into()
}

/// The first of some deadlines, any of which may be absent.
pub(crate) fn earliest(deadlines: impl IntoIterator<Item = Option<Instant>>) -> Option<Instant> {
    deadlines.into_iter().flatten().min()
}

/// How long a poll may wait for `deadline`; `None` waits for ever.
pub(crate) fn until(deadline: Option<Instant>) -> Option<Duration> {
    deadline.map(|deadline| deadline.saturating_duration_since(now()))
}

/// Polls, taking a signal for an early wake-up with no events.
pub(crate) fn poll(
    poll: &mut mio::Poll,
    events: &mut mio::Events,
    timeout: Option<Duration>,
) -> io::Result<()> {
    match poll.poll(events, timeout) {
        Err(error) if error.kind() == io::ErrorKind::Interrupted => Ok(()),
        result => result,
    }
}

/// Wakes a poll to the microsecond, where its own timeout counts whole milliseconds.
pub(crate) struct Alarm(TimerFd);

impl Alarm {
    /// `token` becomes readable when the alarm rings.
    pub(crate) fn new(registry: &mio::Registry, token: mio::Token) -> io::Result<Self> {
        let flags = TimerFlags::TFD_NONBLOCK | TimerFlags::TFD_CLOEXEC;
        let timer = TimerFd::new(timerfd::ClockId::CLOCK_MONOTONIC, flags)?;
        registry.register(&mut SourceFd(&timer.as_fd().as_raw_fd()), token, mio::Interest::READABLE)?;
        Ok(Self(timer))
    }

    /// Has it ring once, after `wait` and no longer at any time set before.
    pub(crate) fn set(&self, wait: Duration) -> io::Result<()> {
        // A wait of zero would disarm it.
        let wait = wait.max(Duration::from_micros(1));
        Ok(self.0.set(Expiration::OneShot(wait.into()), TimerSetTimeFlags::empty())?)
    }
}
