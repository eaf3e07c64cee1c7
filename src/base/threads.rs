//! Threads that live and die together.

use std::io;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;

use parking_lot::Mutex;

use super::Stop;

/// Starts threads whose failure stops the whole, since a process that limps on looks healthy and is not.
#[derive(Clone)]
pub(crate) struct ThreadGroup {
    stop: Stop,
    failure: Arc<Mutex<Option<String>>>,
}

impl ThreadGroup {
    /// A failure raises `stop`.
    pub(crate) fn new(stop: Stop) -> Self {
        Self { stop, failure: Arc::default() }
    }

    pub(crate) fn spawn(
        &self,
        name: &str,
        work: impl FnOnce() -> io::Result<()> + Send + 'static,
    ) -> io::Result<std::thread::JoinHandle<()>> {
        let (threads, title) = (self.clone(), name.to_owned());
        std::thread::Builder::new().name(title.clone()).spawn(move || {
            let cause = match catch_unwind(AssertUnwindSafe(work)) {
                Ok(Ok(())) => return,
                Ok(Err(error)) => error.to_string(),
                Err(_) => "it panicked, which is a bug; please report it".to_owned(),
            };
            threads.failure.lock().get_or_insert(format!("the {title} thread failed: {cause}"));
            threads.stop.raise();
        })
    }

    /// The first failure so far.
    pub(crate) fn outcome(&self) -> Result<(), String> {
        self.failure.lock().clone().map_or(Ok(()), Err)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_thread_that_dies_stops_the_process_with_an_error() {
        let stop = Stop::new().unwrap();
        let threads = ThreadGroup::new(stop.clone());
        threads.spawn("calm", || Ok(())).unwrap().join().unwrap();
        assert!(!stop.is_raised() && threads.outcome().is_ok());
        threads.spawn("router", || panic!("on purpose")).unwrap().join().unwrap();
        assert!(stop.is_raised());
        assert!(threads.outcome().unwrap_err().contains("the router thread failed"));
    }
}
