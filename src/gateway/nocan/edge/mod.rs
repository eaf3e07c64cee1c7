//! The edge that runs a manager and its event server.

mod config;
mod power;
mod sockets;
mod store;
mod topics;

use std::collections::HashSet;
use std::time::{Duration, Instant};

pub(crate) use config::Config;
use power::Switch;
use sockets::Sockets;
use store::Store;
use topics::Topics;

use super::message::{Function, Message, Subject};
use super::server::{Report, Server};
use crate::base::Throttle;
use crate::base::clock::earliest;
use crate::can::Frame;
use crate::client::{BusEvent, RemoteBus};
use crate::gateway::device::{self, EVENTS_PER_TURN};
use crate::gateway::{Counters, Edge, Ready};

/// How long a stuck disk may keep the gateway from stopping.
const LAST_WRITE_LIMIT: Duration = Duration::from_secs(5);

pub(crate) struct Network {
    server: Server,
    bus: RemoteBus,
    sockets: Sockets,
    topics: Topics,
    store: Store,
    /// Frames that wait for the disk: at most one for each address.
    addresses: HashSet<Frame>,
    switch: Option<Switch>,
    last_turn: Instant,
    warnings: Throttle,
}

impl Network {
    fn check_power_command(&mut self, now: Instant) {
        let Some(outcome) = self.switch.as_mut().and_then(|switch| switch.poll(now)) else { return };
        if let Err(problem) = &outcome {
            log::warn!("{}: power was not switched: {problem}", self.topics.root);
        }
        self.server.power_switched(outcome.is_ok(), now);
    }

    /// What a frame promises should be on disk first. An address waits for that however long it takes: nodes
    /// ask again, and two with one address are a hazard. Other answers wait a little, since nodes give up on them.
    fn save_and_send(&mut self, now: Instant) {
        let manager = &mut self.server.manager;
        manager.poll_book().into_iter().for_each(|book| self.store.save(book, now));
        self.store.turn(now);
        if self.store.holds_frames(now) {
            return;
        }
        let mut frames: Vec<Frame> = std::iter::from_fn(|| manager.poll_frame()).collect();
        if self.store.is_saving() {
            self.addresses.extend(frames.extract_if(.., |frame| gives_address(frame)));
        } else {
            frames.extend(self.addresses.drain());
        }
        self.bus.send_all(frames);
    }

    fn handle_reports(&mut self, now: Instant) {
        while let Some(report) = self.server.poll_report() {
            match report {
                Report::Notice(notice) => self.topics.relay(notice, now),
                Report::SwitchPower(on) => self.switch.iter_mut().for_each(|switch| switch.start(on, now)),
                Report::ClientError(client, reason) => {
                    let (root, peer) = (&self.topics.root, self.sockets.peer(client));
                    self.warnings.warn(now, format_args!("{root}: client {peer}: {reason}"));
                }
            }
        }
    }
}

fn gives_address(frame: &Frame) -> bool {
    matches!(Message::header(frame), Some((_, Subject::System(Function::ADDRESS_CONFIGURE, _))))
}

impl Edge for Network {
    fn turn(&mut self, now: Instant, ready: &[Ready]) {
        self.last_turn = now;
        let manager = &mut self.server.manager;
        for event in self.bus.events().take(EVENTS_PER_TURN) {
            match event {
                BusEvent::Online => manager.bus_found(now),
                BusEvent::Offline(_) => {
                    self.addresses.clear();
                    manager.bus_lost();
                }
                BusEvent::StillOffline(_) | BusEvent::Gap => {}
                BusEvent::Frame(got) if got.own => manager.handle_echo(&got.frame, got.time, now),
                BusEvent::Frame(got) => manager.handle_frame(&got.frame, got.time, now),
            }
        }
        self.topics.take_calls(manager, now);
        self.check_power_command(now);
        self.sockets.read(&mut self.server, now, ready);
        self.server.turn(now);
        self.handle_reports(now);
        self.sockets.write(&mut self.server, now);
        // A client that has just gone may have ended its job.
        self.handle_reports(now);
        self.save_and_send(now);
    }

    fn next_wake(&self) -> Option<Instant> {
        let is_busy = self.server.has_work() || self.sockets.has_input(&self.server);
        earliest([
            is_busy.then_some(self.last_turn),
            self.server.next_wake(),
            self.bus.next_wake(),
            self.sockets.next_wake(),
            self.store.next_wake(),
            self.switch.as_ref().and_then(Switch::next_wake),
        ])
    }

    fn report(&self, counters: &mut Counters) {
        let (server, (manager, broken)) = (self.server.counters, self.server.manager.counters());
        counters.gauge("nodes", self.server.manager.nodes().len() as u64);
        counters.gauge("clients", self.sockets.count() as u64);
        counters.count("values", manager.values);
        counters.count("firmware_jobs", manager.jobs);
        counters.count("firmware_jobs_failed", manager.failed_jobs);
        counters.count("foreign_frames", manager.foreign);
        counters.count("wrong_tokens", server.wrong_tokens);
        counters.count("requests_refused", server.refused);
        counters.count("protocol_errors", server.protocol_errors);
        counters.count("clients_timed_out", server.timed_out);
        counters.count("state_writes_failed", self.store.failures);
        counters.dropped("unexpected_message", manager.unexpected);
        counters.dropped("broken_message", broken);
        counters.dropped("not_echoed", manager.unconfirmed);
        counters.dropped("slow_client", server.slow_readers);
        counters.dropped("client_over_limit", server.over_limit);
        device::report(&self.bus, counters);
    }

    fn stop(&mut self, now: Instant) {
        self.server.manager.bus_lost();
        self.server.close_all(now);
        self.handle_reports(now);
        self.sockets.write(&mut self.server, now);
        self.store.finish(now, LAST_WRITE_LIMIT);
    }
}
