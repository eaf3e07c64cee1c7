//! A request to stop that any number of threads and polls can watch.

use std::io::{self, Write};
use std::os::fd::{AsFd, AsRawFd};
use std::os::unix::net::UnixStream;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use mio::unix::SourceFd;
use nix::poll::{PollFd, PollFlags, PollTimeout};
use signal_hook::consts::{SIGINT, SIGTERM};

/// Once raised it stays raised. Clones share the state.
#[derive(Clone)]
pub(crate) struct Stop {
    raised: Arc<AtomicBool>,
    /// Never read, so that it stays readable for every watcher.
    watched: Arc<UnixStream>,
    trigger: Arc<UnixStream>,
}

impl Stop {
    /// A request that only `raise` makes.
    pub(crate) fn new() -> io::Result<Self> {
        let (watched, trigger) = UnixStream::pair()?;
        trigger.set_nonblocking(true)?;
        Ok(Self { raised: Arc::default(), watched: Arc::new(watched), trigger: Arc::new(trigger) })
    }

    /// A request that SIGINT and SIGTERM make too. A second signal ends the process at once.
    pub(crate) fn on_signals() -> io::Result<Self> {
        let stop = Self::new()?;
        for signal in [SIGINT, SIGTERM] {
            signal_hook::flag::register_conditional_default(signal, stop.raised.clone())?;
            signal_hook::flag::register(signal, stop.raised.clone())?;
            signal_hook::low_level::pipe::register(signal, stop.trigger.try_clone()?)?;
        }
        Ok(stop)
    }

    pub(crate) fn raise(&self) {
        self.raised.store(true, Ordering::SeqCst);
        // A full socket is readable already.
        let _ = (&*self.trigger).write(&[0]);
    }

    pub(crate) fn is_raised(&self) -> bool {
        self.raised.load(Ordering::SeqCst)
    }

    /// Makes `token` readable when the request comes.
    pub(crate) fn register(&self, registry: &mio::Registry, token: mio::Token) -> io::Result<()> {
        registry.register(&mut SourceFd(&self.watched.as_raw_fd()), token, mio::Interest::READABLE)
    }

    /// Sleeps until the request comes, `timeout` passes or a signal interrupts. Tells whether it came.
    pub(crate) fn wait(&self, timeout: Option<Duration>) -> bool {
        let timeout = timeout.map_or(PollTimeout::NONE, |timeout| {
            PollTimeout::try_from(timeout.as_micros().div_ceil(1000)).unwrap_or(PollTimeout::MAX)
        });
        let _ = nix::poll::poll(&mut [PollFd::new(self.watched.as_fd(), PollFlags::POLLIN)], timeout);
        self.is_raised()
    }
}
