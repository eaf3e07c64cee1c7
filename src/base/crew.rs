//! Threads that live and die together.

use std::io;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;

use parking_lot::Mutex;

use super::Stop;

/// Starts threads whose failure stops the whole, since a process that limps on looks healthy and is not.
#[derive(Clone)]
pub(crate) struct Crew {
    stop: Stop,
    failure: Arc<Mutex<Option<String>>>,
}

impl Crew {
    /// A failure raises `stop`.
    pub(crate) fn new(stop: Stop) -> Self {
        Self { stop, failure: Arc::default() }
    }

    pub(crate) fn spawn(
        &self,
        name: &str,
        work: impl FnOnce() -> io::Result<()> + Send + 'static,
    ) -> io::Result<std::thread::JoinHandle<()>> {
        let (crew, title) = (self.clone(), name.to_owned());
        std::thread::Builder::new().name(title.clone()).spawn(move || {
            let cause = match catch_unwind(AssertUnwindSafe(work)) {
                Ok(Ok(())) => return,
                Ok(Err(error)) => error.to_string(),
                Err(_) => "it panicked, which is a bug; please report it".to_owned(),
            };
            crew.failure.lock().get_or_insert(format!("the {title} thread failed: {cause}"));
            crew.stop.raise();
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
        let crew = Crew::new(stop.clone());
        crew.spawn("calm", || Ok(())).unwrap().join().unwrap();
        assert!(!stop.is_raised() && crew.outcome().is_ok());
        crew.spawn("router", || panic!("on purpose")).unwrap().join().unwrap();
        assert!(stop.is_raised());
        assert!(crew.outcome().unwrap_err().contains("the router thread failed"));
    }
}
