//! The bridge's connection, made again whenever it is lost.

use std::io;
use std::net::TcpStream;
use std::sync::Arc;
use std::time::{Duration, Instant};

use rustls::pki_types::ServerName;

use super::bridge::Bridge;
use crate::base::{Printable, Task, clock};
use crate::gateway::io::PolledStream;
use crate::gateway::{Counters, Edge, Poller, Ready, Setup};
use crate::net::trust::pem;
use crate::net::{Stream, resolver};

const CONNECT_TIME: Duration = Duration::from_secs(10);
const FIRST_RETRY: Duration = Duration::from_millis(250);
const LAST_RETRY: Duration = Duration::from_secs(15);
const READ_BYTES: usize = 32 << 10;

pub(super) struct Broker {
    /// `HOST:PORT`.
    pub(super) address: String,
    pub(super) tls: Option<(Arc<rustls::ClientConfig>, ServerName<'static>)>,
}

enum Transport {
    AbsentUntil(Instant),
    Dialling(Task<TcpStream>),
    Open { stream: PolledStream, since: Instant },
}

pub(crate) struct Dialler {
    broker: Broker,
    bridge: Bridge,
    poller: Poller,
    transport: Transport,
    retry: Duration,
    /// So that an outage is logged once.
    last_failure: String,
    last_turn: Instant,
}

impl Dialler {
    pub(super) fn new(broker: Broker, bridge: Bridge, setup: &Setup) -> Self {
        Self {
            broker,
            bridge,
            poller: setup.poller.clone(),
            transport: Transport::AbsentUntil(setup.now),
            retry: FIRST_RETRY,
            last_failure: String::new(),
            last_turn: setup.now,
        }
    }

    fn advance(&mut self, now: Instant, ready: &[Ready]) -> Result<(), String> {
        match &mut self.transport {
            Transport::AbsentUntil(due) if *due <= now => {
                let address = self.broker.address.clone();
                self.transport =
                    Transport::Dialling(Task::start(now, move || resolver::connect(&address, CONNECT_TIME)));
            }
            Transport::AbsentUntil(_) => {}
            Transport::Dialling(task) => {
                if let Some(socket) = task.finished(now) {
                    let stream =
                        socket.and_then(|socket| self.wrap(socket)).map_err(|error| error.to_string())?;
                    self.transport = Transport::Open { stream, since: now };
                    self.bridge.open(now)?;
                }
            }
            Transport::Open { stream, .. } => {
                ready.iter().for_each(|ready| stream.note(ready));
                if self.bridge.wants_input() {
                    self.bridge.receive(
                        stream
                            .read(&mut [0; READ_BYTES])
                            .map_err(|error| pem::explain_io(error).to_string())?,
                        now,
                    )?;
                }
            }
        }
        self.bridge.tick(now)?;
        self.flush();
        Ok(())
    }

    fn wrap(&self, socket: TcpStream) -> io::Result<PolledStream> {
        socket.set_nonblocking(true)?;
        let mut stream = Stream::from(socket);
        if let Some((config, name)) = self.broker.tls.clone() {
            stream = stream.with_tls(rustls::ClientConnection::new(config, name).map_err(io::Error::other)?);
        }
        PolledStream::new(stream, &self.poller, 0)
    }

    fn flush(&mut self) {
        if let (Transport::Open { stream, .. }, Some(output)) = (&mut self.transport, self.bridge.output()) {
            stream.write(output);
        }
    }

    fn fail(&mut self, reason: String, now: Instant) {
        if self.bridge.is_connected() || reason != self.last_failure {
            log::warn!("mqtt: {}: {}; trying again", self.broker.address, Printable(&reason));
        }
        // A connection that is accepted and then dropped must not be retried at full speed for ever.
        if matches!(self.transport, Transport::Open { since, .. } if now >= since + LAST_RETRY) {
            self.retry = FIRST_RETRY;
        }
        // The spread keeps a fleet from returning in step.
        self.transport = Transport::AbsentUntil(now + self.retry.mul_f64(0.5 + fastrand::f64() / 2.0));
        self.retry = LAST_RETRY.min(self.retry * 2);
        self.bridge.close(&reason);
        self.last_failure = reason;
    }
}

impl Edge for Dialler {
    fn turn(&mut self, now: Instant, ready: &[Ready]) {
        self.last_turn = now;
        if let Err(reason) = self.advance(now, ready) {
            self.fail(reason, now);
            // Takes the replies that the failure kept it from.
            let _ = self.bridge.tick(now);
        }
    }

    fn next_wake(&self) -> Option<Instant> {
        match &self.transport {
            Transport::AbsentUntil(due) => Some(*due),
            Transport::Dialling(task) => Some(task.next_wake()),
            Transport::Open { stream, .. } => {
                let is_busy = stream.is_readable() && self.bridge.wants_input() || self.bridge.has_work();
                clock::earliest([is_busy.then_some(self.last_turn), self.bridge.next_wake()])
            }
        }
    }

    fn report(&self, counters: &mut Counters) {
        self.bridge.report(counters);
    }

    fn stop(&mut self, now: Instant) {
        let _ = self.bridge.tick(now);
        self.bridge.disconnect();
        self.flush();
    }
}
