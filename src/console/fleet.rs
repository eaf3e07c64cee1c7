//! The hub's buses, read again and again while somebody asks for them. None is opened for that.

use std::collections::HashMap;
use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};
use serde_json::{Value, json};

use crate::base::service::Watchdog;
use crate::base::{Stop, clock};
use crate::client::{BusName, Error, Event, Interface, Session};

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
            if let Some(buses) = session.take_listing() {
                due = Some(now + PERIOD * (1 + buses.len() / 1000) as u32);
                self.publish(Some(Ok(Arc::new(rates.describe(buses, now)))));
            }
            if self.state.lock().wanted_until.is_none_or(|until| now > until) {
                rates = Rates::default();
                self.publish(None);
            } else if due.take_if(|due| now >= *due).is_some() {
                session.request_list();
            }
        }
        Ok(())
    }
}

#[derive(Default)]
struct Rates(HashMap<BusName, u64>);

impl Rates {
    fn describe(&mut self, mut buses: Vec<Interface>, _now: Instant) -> Vec<Value> {
        self.0.clear();
        buses.sort_by(|one, other| one.name.cmp(&other.name));
        buses
            .iter()
            .map(|bus| json!({"name": bus.name.to_string(), "agent": bus.name.agent(), "state": "listed"}))
            .collect()
    }
}
