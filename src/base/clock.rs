//! The clock that drivers hand to cores.

use std::sync::LazyLock;
use std::time::{Duration, Instant};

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
) -> std::io::Result<()> {
    match poll.poll(events, timeout) {
        Err(error) if error.kind() == std::io::ErrorKind::Interrupted => Ok(()),
        result => result,
    }
}
