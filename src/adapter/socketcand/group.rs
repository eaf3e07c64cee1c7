//! A connection to the hub, and the clients that share it.

use std::io;
use std::time::{Duration, Instant};

use mio::{Events, Registry};

use super::beacon::Beacon;
use super::client::Client;
use crate::adapter::Error;
use crate::adapter::hub_side::ANY;
use crate::base::clock;
use crate::client::{Event, Options, Session};
use crate::net::StallWatch;
use crate::wire::MAX_RELIABLE_CHANNELS;

pub(super) struct Group {
    session: Session,
    clients: Vec<Client>,
    /// Whether the first attempt to connect is over. Until then, clients wait instead of being refused.
    has_dialled: bool,
    /// Whether the hub has been asked for its buses, and has not answered yet.
    is_listing: bool,
}

impl Group {
    pub(super) fn new(options: Options, registry: &Registry) -> Result<Self, Error> {
        let session = Session::new(options)?;
        session.register(registry, ANY)?;
        Ok(Self { session, clients: Vec::new(), has_dialled: false, is_listing: false })
    }

    /// Another, which begins on the hub that this one is on.
    pub(super) fn sibling(&self, options: Options, registry: &Registry) -> Result<Self, Error> {
        let mut group = Self::new(options, registry)?;
        group.session.start_beside(&self.session);
        Ok(group)
    }

    pub(super) fn connect(&mut self) -> Result<(), Error> {
        self.has_dialled = true;
        Ok(self.session.connect()?)
    }

    pub(super) fn clients(&self) -> usize {
        self.clients.len()
    }

    /// Every client may come to need a reliable channel. With several hubs none shares a connection, since that
    /// is on one hub at a time.
    pub(super) fn has_room(&self) -> bool {
        self.clients.len() < MAX_RELIABLE_CHANNELS && !self.session.has_several_hubs()
    }

    /// Whether it was for one client, which has left and whose last frames have reached the hub.
    pub(super) fn is_spent(&mut self) -> bool {
        self.session.has_several_hubs() && self.clients.is_empty() && self.session.poll_drained()
    }

    pub(super) fn add(&mut self, client: Client) {
        self.clients.push(client);
    }

    /// Does all that is due, and tells when to come back if no event comes first.
    pub(super) fn turn(
        &mut self,
        events: &Events,
        mut beacon: Option<&mut Beacon>,
        stalls: &mut StallWatch,
    ) -> io::Result<Option<Instant>> {
        self.session.turn(Duration::ZERO)?;
        let now = clock::now();
        self.clients.iter_mut().for_each(|client| client.settle_channel(&mut self.session, now));
        while let Some(event) = self.session.next_event() {
            self.dispatch(event, now);
        }
        if let Some(listing) = self.session.take_listing() {
            self.is_listing = false;
            self.clients.iter_mut().for_each(|client| client.handle_listing(&listing, &mut self.session));
            beacon.iter_mut().for_each(|beacon| beacon.announce(&listing, now));
        }
        let mut wake = None;
        for client in &mut self.clients {
            events.iter().for_each(|event| client.notice(event));
            let session = Some(&mut self.session).filter(|_| self.has_dialled);
            wake = clock::earliest([wake, client.turn(session, stalls, now)]);
        }
        self.clients
            .extract_if(.., |client| client.is_done())
            .for_each(|client| client.finish(&mut self.session));
        self.ask_for_listing(beacon.as_deref_mut(), now);
        self.session.flush();
        let has_events = self.session.has_events().then_some(now);
        Ok(clock::earliest([
            wake,
            has_events,
            self.session.next_wake(),
            beacon.map(|beacon| beacon.next_wake()),
        ]))
    }

    fn dispatch(&mut self, event: Event, now: Instant) {
        match event.channel() {
            Some(channel) => {
                if let Some(client) = self.clients.iter_mut().find(|client| client.has_channel(channel)) {
                    client.handle_event(event, &mut self.session, now);
                } else if matches!(event, Event::Lost { .. }) {
                    self.session.log(&event);
                }
            }
            None => {
                self.has_dialled = true;
                self.session.log(&event);
            }
        }
    }

    /// One listing serves all who asked before it began.
    fn ask_for_listing(&mut self, beacon: Option<&mut Beacon>, now: Instant) {
        let is_for_beacon = beacon.is_some_and(|beacon| beacon.take_due(now));
        if !self.is_listing {
            let askers =
                self.clients.iter_mut().map(Client::take_listing_request).filter(|&asks| asks).count();
            if askers > 0 || is_for_beacon {
                self.is_listing = true;
                self.session.request_list();
            }
        }
    }

    /// Lets the last frames reach the hub.
    pub(super) fn finish(mut self, deadline: Instant) {
        self.clients.drain(..).for_each(|client| client.finish(&mut self.session));
        if let Err(error) = self.session.finish(deadline.saturating_duration_since(clock::now())) {
            log::warn!("the last frames may not have arrived: {error}");
        }
    }
}
