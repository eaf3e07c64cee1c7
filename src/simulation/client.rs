//! A client's core, driven as a session drives it, and a program that shows the ledger all it hears.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use super::ledger::{BusId, Ledger, Purpose, TapId};
use super::link::{Path, Side};
use super::network::{Host, Network, assert_rests};
use crate::can::{Filter, Timestamp};
use crate::client::core::{Core, Fetches};
use crate::client::{ChannelId, Direction, Error, Event, FetchId, Fetched, OpenOptions};
use crate::net::Inbound;
use crate::net::dial::DisconnectReason;

pub(super) struct Client {
    pub host: Host,
    pub core: Core,
    pub taps: BTreeMap<ChannelId, TapId>,
    inbound: Inbound,
    /// The program has called since the last turn, or something has arrived.
    has_news: bool,
}

impl Client {
    pub(super) fn new(number: usize, path: Path, now: Instant) -> Self {
        let host = Host::new(&format!("client{number}"), path, now);
        let core = Core::new(String::new(), host.key);
        Self { host, core, taps: BTreeMap::new(), inbound: Inbound::default(), has_news: false }
    }

    pub(super) fn open(&mut self, bus: BusId, purpose: Purpose, ledger: &mut Ledger) -> Option<ChannelId> {
        let options = OpenOptions::new()
            .reliable(purpose.is_reliable)
            .echo(!purpose.hides_echo)
            .filters(purpose.filter.as_slice());
        let channel = self.core.open(bus.name().into(), options).ok()?;
        self.taps.insert(channel, ledger.add_tap(bus, purpose, self.host.key));
        self.has_news = true;
        Some(channel)
    }

    /// Lends the core for a call, which gives it a turn.
    pub(super) fn request(&mut self) -> &mut Core {
        self.has_news = true;
        &mut self.core
    }

    pub(super) fn close(&mut self, channel: ChannelId, ledger: &mut Ledger) {
        self.core.close(channel);
        self.taps.remove(&channel).into_iter().for_each(|tap| ledger.tap(tap).is_closed = true);
        self.has_news = true;
    }

    pub(super) fn set_filter(&mut self, channel: ChannelId, filter: Option<Filter>, ledger: &mut Ledger) {
        self.core.set_filters(channel, filter.as_slice()).unwrap();
        let tap = ledger.tap(self.taps[&channel]);

        (tap.purpose.filter, tap.promise, tap.is_refiltered) = (filter, None, true);
        self.has_news = true;
    }

    /// Sends until the core refuses. Tells how many frames it took.
    pub(super) fn send(
        &mut self,
        channel: ChannelId,
        count: usize,
        now: Instant,
        ledger: &mut Ledger,
    ) -> usize {
        let (Some(&tap), Some(link)) = (self.taps.get(&channel), self.host.link) else { return 0 };
        self.has_news = true;
        let carries_fd = self.core.status(channel).is_some_and(|status| status.carries_fd);
        let mut send_one = || {
            let is_taken =
                self.core.send(channel, &ledger.next_frame(carries_fd), now, Timestamp::default).is_ok();
            is_taken.then(|| ledger.note_sent(tap, link, carries_fd, now))
        };
        (0..count).map_while(|_| send_one()).count()
    }

    pub(super) fn fetches(&mut self) -> &mut Fetches {
        self.has_news = true;
        &mut self.core.fetches
    }

    pub(super) fn next_fetched(&mut self, fetch: FetchId) -> Result<Option<Fetched>, Error> {
        let next = self.core.fetches.next(fetch);
        self.has_news |= self.core.fetches.has_news();
        next
    }

    /// The connection breaks, which the hub notices only `after` a while.
    pub(super) fn hang_up(&mut self, network: &mut Network, after: Duration) {
        self.core.handle_disconnected(Some("gone".to_owned()));
        self.host.hang_up(network, after);
    }

    pub(super) fn turn(&mut self, network: &mut Network, ledger: &mut Ledger) {
        let now = network.now;
        if now < self.host.suspended_until {
            return;
        }
        if self.host.dial(network) {
            self.core.handle_connected(now);
            ledger.note_client_link(self.host.link.unwrap(), self.host.key);
            self.has_news = true;
        }
        if self.exchange(network).is_err() {
            self.hang_up(network, self.host.path.delay);
        }
        self.take_events(now, ledger);
    }

    fn exchange(&mut self, network: &mut Network) -> Result<(), DisconnectReason> {
        let now = network.now;
        let Some(link) = self.host.link(network) else { return Ok(()) };
        let is_open = link.read(Side::Peer, now, &mut self.inbound);
        self.has_news |=
            std::mem::take(&mut link.end(Side::Peer).is_blocked) || !self.inbound.arrivals.is_empty();
        let Inbound { buffer, arrivals } = &mut self.inbound;
        arrivals.drain(..).try_for_each(|arrival| self.core.handle_arrival(arrival, buffer, now))?;
        if std::mem::take(&mut self.has_news) || self.core.next_wake().is_some_and(|wake| wake <= now) {
            self.core.handle_timeouts(now)?;
            self.core.flush(&mut link.writer(Side::Peer, now), now);
            assert_rests("client", self.core.next_wake(), now);
        }
        if is_open { Ok(()) } else { Err(DisconnectReason::Silent) }
    }

    pub(super) fn take_events(&mut self, now: Instant, ledger: &mut Ledger) {
        while let Some(event) = self.core.next_event() {
            match event {
                Event::Frame(received) => ledger.note_received(self.taps[&received.channel], &received),
                Event::Lost { channel, loss } => match self.taps.get(&channel) {
                    Some(&tap) => ledger.note_loss(tap, loss),
                    // What a channel has sent can still be dropped after it has closed.
                    None => assert_eq!(loss.direction, Direction::Outgoing),
                },
                Event::Online { channel } => ledger.note_online(self.taps[&channel]),
                Event::Offline { channel, .. } => ledger.note_offline(self.taps[&channel], now),
                Event::Failed { channel, .. } => ledger.note_failed(self.taps.remove(&channel).unwrap()),
                Event::Connected | Event::Disconnected { .. } => {}
            }
        }
    }
}
