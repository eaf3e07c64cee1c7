//! The hub's buses, read again and again while somebody asks for them. None is opened for that.

mod rows;

use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};
use serde_json::Value;

use self::rows::{Rates, only_listed};
use crate::base::service::Watchdog;
use crate::base::{Stop, clock};
use crate::client::{Error, Event, Session};

/// Between the end of one reading and the start of the next, for each thousand buses or part of one.
const PERIOD: Duration = Duration::from_secs(1);
/// Reading goes on for this long after the last request.
const INTEREST: Duration = Duration::from_secs(10);
const ANSWER_LIMIT: Duration = Duration::from_secs(9);
const TURN: Duration = Duration::from_millis(100);

/// The rows of `GET /api/buses`, by name.
pub(super) type Buses = Arc<Vec<Value>>;

#[derive(Default)]
struct State {
    wanted_until: Option<Instant>,
    /// Absent while nobody asks, so that an old one is never served.
    latest: Option<Result<Buses, Error>>,
}

#[derive(Default)]
pub(super) struct Fleet {
    state: Mutex<State>,
    changed: Condvar,
}

impl Fleet {
    /// Waits only if nobody has asked lately.
    pub(super) fn buses(&self) -> Result<Buses, Error> {
        let mut state = self.state.lock();
        state.wanted_until = Some(clock::now() + INTEREST);
        self.changed.wait_while_for(&mut state, |state| state.latest.is_none(), ANSWER_LIMIT);
        state.latest.clone().unwrap_or(Err(Error::TimedOut))
    }

    fn publish(&self, latest: Option<Result<Buses, Error>>) {
        self.state.lock().latest = latest;
        self.changed.notify_all();
    }

    /// Drives the console's own connection until `stop`.
    pub(super) fn follow(&self, mut session: Session, stop: &Stop) -> io::Result<()> {
        session.wake_on(stop)?;
        let (mut watchdog, mut rates) = (Watchdog::new(clock::now()), Rates::default());
        // Absent while a request is out.
        let mut due = Some(clock::now());
        while !stop.is_raised() {
            session.turn(TURN)?;
            let now = clock::now();
            watchdog.feed(now);
            while let Some(event) = session.next_event() {
                session.log(&event);
                match event {
                    Event::Disconnected { reason } => self.publish(Some(Err(reason))),
                    Event::Connected => {
                        (due, rates) = (Some(now), Rates::default());
                        self.publish(None);
                    }
                    _ => {}
                }
            }
            if session.connection_state().is_err() {
                continue;
            }
            let listed = session.take_listing().map(|buses| buses.into_iter().map(only_listed).collect());
            if let Some(buses) = listed.or_else(|| session.request().take_overview()) {
                due = Some(now + PERIOD * (1 + buses.len() / 1000) as u32);
                self.publish(Some(Ok(Arc::new(rates.describe(&buses, now)))));
            }
            if self.state.lock().wanted_until.is_none_or(|until| now > until) {
                rates = Rates::default();
                self.publish(None);
            } else if due.take_if(|due| now >= *due).is_some() && !session.request().request_overview() {
                session.request_list();
            }
        }
        Ok(())
    }
}
