//! A server, its manager and some nodes on a bus in memory, with a virtual clock.

use std::time::{Duration, Instant};

use super::event::{Event, MAX_VALUE_BYTES};
use super::manager::{self, AddressBook, ClientId, Manager, Notice};
use super::server::{self, Report, Server};
use super::{ChannelUse, Node, Udid};
use crate::can::{Frame, Timestamp};

pub(super) const SETTINGS: manager::Settings =
    manager::Settings { writable: true, ping_interval: Some(Duration::from_secs(5)) };

pub(super) struct Testbed {
    pub now: Instant,
    pub server: Server,
    pub nodes: Vec<Node>,
    pub reports: Vec<Report>,
    /// Every frame that the bus carried.
    pub carried: Vec<Frame>,
    /// Lets a frame through, changes it or loses it.
    pub tamper: Box<dyn FnMut(Frame) -> Option<Frame>>,
}

impl Testbed {
    pub(super) fn new(node_count: u8) -> Self {
        let mut bed = Self::with(SETTINGS, AddressBook::default(), Instant::now());
        (1..=node_count).for_each(|number| bed.power_up(number));
        bed
    }

    pub(super) fn with(settings: manager::Settings, book: AddressBook, now: Instant) -> Self {
        let mut manager = Manager::new(settings, book);
        manager.bus_found(now);
        let started_at = "2026-12-20T00:16:17Z".to_owned();
        let settings = server::Settings { token: "password".to_owned(), started_at, can_switch_power: false };
        let server = Server::new(manager, settings, now);
        Self {
            now,
            server,
            nodes: Vec::new(),
            reports: Vec::new(),
            carried: Vec::new(),
            tamper: Box::new(Some),
        }
    }

    /// Starts the node whose udid begins with `number`.
    pub(super) fn power_up(&mut self, number: u8) {
        let node = Node::new(Udid([number, 2, 3, 4, 5, 6, 7, 8]), self.now);
        let node = node.with_channel("temp", ChannelUse::Publish).unwrap();
        self.nodes.push(node.with_channel("node$(ID)/led", ChannelUse::Subscribe).unwrap());
        self.settle();
    }

    pub(super) fn inject(&mut self, frame: &Frame) {
        self.server.manager.handle_frame(frame, Timestamp::from_micros(1_000_000), self.now);
        self.nodes.iter_mut().for_each(|node| node.handle_frame(frame, self.now));
    }

    /// Carries frames until there are none, while the clock stands still.
    pub(super) fn settle(&mut self) {
        loop {
            self.server.turn(self.now);
            self.reports.extend(std::iter::from_fn(|| self.server.poll_report()));
            self.nodes.iter_mut().for_each(|node| node.handle_timeout(self.now));
            let ours = self.server.manager.poll_frame();
            let frame = ours.or_else(|| self.nodes.iter_mut().find_map(Node::poll_frame));
            if frame.is_none() && !self.server.has_work() {
                return assert!(
                    self.server.next_wake().is_some_and(|wake| wake > self.now),
                    "the loop would spin"
                );
            }
            let Some(frame) = frame.and_then(&mut self.tamper) else { continue };
            self.carried.push(frame);
            if ours.is_some() {
                self.server.manager.handle_echo(&frame, Timestamp::default(), self.now);
                self.nodes.iter_mut().for_each(|node| node.handle_frame(&frame, self.now));
            } else {
                self.inject(&frame);
            }
        }
    }

    pub(super) fn run(&mut self, seconds: u32) {
        for _ in 0..seconds * 10 {
            self.settle();
            self.now += Duration::from_millis(100);
        }
        self.settle();
    }

    pub(super) fn notices(&mut self) -> impl Iterator<Item = Notice> {
        self.reports
            .drain(..)
            .filter_map(|report| if let Report::Notice(notice) = report { Some(notice) } else { None })
    }

    /// A client that has authenticated, and subscribed to `numbers`.
    pub(super) fn client(&mut self, numbers: &[u8]) -> ClientId {
        let client = self.server.connect(self.now).unwrap();
        self.ask(client, &Event::Auth(b"password".to_vec()));
        self.ask(client, &Event::Subscribe(numbers.to_vec()));
        client
    }

    /// Writes to the server, and gives all that it has for the client by the time that the bus is quiet.
    pub(super) fn exchange(&mut self, client: ClientId, bytes: &[u8]) -> Vec<u8> {
        if !bytes.is_empty() {
            self.server.client_state(client).unwrap().receive(bytes);
        }
        self.settle();
        self.server.client_state(client).unwrap().output().drain(..).collect()
    }

    pub(super) fn ask(&mut self, client: ClientId, request: &Event) -> Vec<Event> {
        decode_all(&self.exchange(client, &request.encode()))
    }

    pub(super) fn listen(&mut self, client: ClientId) -> Vec<Event> {
        decode_all(&self.exchange(client, &[]))
    }

    pub(super) fn is_closed(&mut self, client: ClientId) -> bool {
        self.server.client_state(client).unwrap().is_finished()
    }
}

fn decode_all(mut bytes: &[u8]) -> Vec<Event> {
    let events = std::iter::from_fn(|| {
        let (event, size) = Event::decode(bytes, MAX_VALUE_BYTES).unwrap()?;
        bytes = &bytes[size..];
        Some(event)
    });
    events.collect()
}
